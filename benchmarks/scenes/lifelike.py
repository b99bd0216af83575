"""The scenarios of `recording` with the troubles of measured MEG. Nothing is marked bad."""

from dataclasses import replace

import mne
import numpy as np
from scipy import signal

from benchmarks.scenes import DATA
from benchmarks.scenes.recording import (
    CSI,
    CSII,
    ISI,
    ORIGIN,
    SCENARIOS,
    Link,
    Scenario,
    evoked_trains,
    impulse_responses,
    make_info,
)

TROUBLES = {
    "varying": "the response's size and latency vary between trials, in all sources together",
    "hidden": "a source without an evoked response drives the first two, 15 ms apart",
    "rhythmic": "the sources' own activity has 10 and 20 Hz rhythms",
    "patches": "each source is a bent strip of 24 mm, whose parts act a little on their own",
    "faint": "the fluctuations are a third of their usual size",
    "shock": "the stimulator's pulse is picked up, with a tail of 8 ms",
    "body": "heartbeat, blinks and bursts of the jaw muscles",
    "sensors": "one channel is noisy, and two jump",
    "room": "drifting outside fields; the mains wanders, and has harmonics",
    "moving": "the head sinks 8 mm during the run",
    "lowpass": "a zero-phase filter at 100 Hz has been applied",
    "anatomy": "a real skull (BEM), head shape and head position; Vectorview only",
}
EVERYDAY = ("varying", "rhythmic", "patches", "shock", "body", "sensors", "room")
SCENARIOS = SCENARIOS | {
    "network306": Scenario(
        system="neuromag",
        n_channels=None,
        sfreq=1000.0,
        rate=2.0,
        n_stimuli=400,
        jitter=0.2,
        mains=50.0,
        evoked=(25.0, 20.0, 15.0, 12.0, 12.0),
        latencies=(0.020, 0.070, 0.095, 0.085, 0.050),
        positions=(CSI, CSII, (0.056, 0.010, 0.060), (-0.028, -0.034, 0.098), ISI),
        links=(
            Link(0, 1, 0.012, 0.002, 0.7),
            Link(1, 2, 0.018, 0.003, 0.6),
            Link(0, 3, 0.008, 0.002, 0.6),
            Link(0, 4, 0.030, 0.003, 0.6),
        ),
    ),
}


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def coloured(rng, pole, n_times):
    series = signal.lfilter([1], [1, -pole], rng.standard_normal(n_times))
    return series / series.std()


def rhythm(rng, frequency, sfreq, n_times):
    radius = np.exp(-5 / sfreq)
    poles = [1, -2 * radius * np.cos(2 * np.pi * frequency / sfreq), radius**2]
    series = signal.lfilter([1], poles, rng.standard_normal(n_times))
    return series / series.std()


class Head:
    """Gives the fields of dipoles in the sphere, or in the skull of MNE's sample subject."""

    def __init__(self, scenario, real):
        self.info, self.trans, self.centre = make_info(scenario), None, ORIGIN
        self.model = mne.make_sphere_model(ORIGIN, head_radius=None)
        if real:
            measured = mne.io.read_info(DATA / "vectorview/test-ave.fif.gz")
            with self.info._unlock():
                self.info["dig"], self.info["dev_head_t"] = measured["dig"], measured["dev_head_t"]
            surfaces = mne.read_bem_surfaces(DATA / "anatomy/sample-1280-bem.fif")
            self.model = mne.make_bem_solution(surfaces)
            self.trans = mne.read_trans(DATA / "anatomy/sample_audvis_trunc-trans.fif")
            to_head = mne.transforms.invert_transform(self.trans)
            self.skull = mne.transforms.apply_trans(to_head, surfaces[0]["rr"])
            self.centre = np.array([-0.004, 0.016, 0.058])

    def place(self, positions):
        """Keep each direction and relative depth, where the sphere's radius counts as 90 mm."""
        if self.trans is None:
            return positions
        offsets, walls = positions - ORIGIN, self.skull - self.centre
        radii = np.linalg.norm(walls, axis=1)[(unit(offsets) @ unit(walls).T).argmax(axis=1)]
        return self.centre + offsets * radii[:, None] / 0.09

    def tangential(self, rng, positions):
        return unit(np.cross(positions - self.centre, rng.standard_normal(positions.shape)))

    def fields(self, positions, directions, sunk=0.0, centre=None):
        """Return (channel, dipole). With `centre`, the dipoles lie in another, spherical body."""
        info = self.info.copy()
        info["dev_head_t"]["trans"][2, 3] += sunk
        model, trans = (
            (self.model, self.trans)
            if centre is None
            else (mne.make_sphere_model(centre, None), None)
        )
        places = positions if trans is None else mne.transforms.apply_trans(trans, positions)
        space = mne.setup_volume_source_space(pos={"rr": places, "nn": directions})
        gain = mne.make_forward_solution(info, trans, space, model, eeg=False)["sol"]["data"]
        return np.einsum("cdk,dk->cd", gain.reshape(len(gain), len(positions), 3), directions)

    def outside(self, rng, place, count):
        """Return `count` patterns of currents around a place outside the brain."""
        offsets = 0.01 * unit(rng.standard_normal((count, 3)))
        centre = self.centre + np.array(place)
        return self.fields(centre + offsets, unit(rng.standard_normal((count, 3))), centre=centre)


def responses_by_trial(rng, scenario, onsets, n_times):
    gains = rng.lognormal(0, 0.35, len(onsets)) * np.linspace(1.2, 0.8, len(onsets))
    slowness = 1 + 0.05 * rng.standard_normal(len(onsets))
    length = int(scenario.sfreq / scenario.rate)
    trains = np.zeros((len(scenario.positions), n_times + length))
    for onset, gain, slow in zip(onsets, gains, slowness, strict=True):
        trial = replace(scenario, latencies=tuple(slow * np.array(scenario.latencies)))
        trains[:, onset : onset + length] += gain * evoked_trains(trial, [0], length)
    return trains[:, :n_times]


def cortex(rng, scenario, troubles, head, onsets, n_times):
    """Return the dipoles' positions, directions and moments (nAm), and the truth about them."""
    sfreq, n_sources = scenario.sfreq, len(scenario.positions)
    positions = head.place(np.array(scenario.positions))
    directions = head.tangential(rng, positions)
    responses = impulse_responses(scenario, int(0.1 * sfreq))
    truth = {
        "positions": positions.tolist(),
        "directions": directions.tolist(),
        "impulse_responses": responses.tolist(),
    }

    drive = np.array(
        [
            signal.lfilter([1, 0.4], [1, -rng.uniform(0.82, 0.92)], rng.standard_normal(n_times))
            for _ in positions
        ]
    )
    drive /= drive.std()
    if "rhythmic" in troubles:
        for row in drive:
            row += sum(
                size * rhythm(rng, f * rng.uniform(0.9, 1.1), sfreq, n_times)
                for f, size in ((10, 1.2), (20, 0.7))
            )
    if "hidden" in troubles:
        driver = coloured(rng, 0.88, n_times)
        for row, delay in zip(drive, (0.006, 0.021), strict=False):
            row += 0.7 * np.roll(driver, round(delay * sfreq))
    loop = np.eye(n_sources) - np.fft.rfft(responses, n_times).transpose(2, 0, 1)
    series = np.fft.irfft(np.linalg.solve(loop, np.fft.rfft(drive).T[..., None])[..., 0].T, n_times)
    size = (
        scenario.fluctuation
        / (3 if "faint" in troubles else 1)
        * (1.7 if "rhythmic" in troubles else 1)
    )
    evoked = (
        responses_by_trial(rng, scenario, onsets, n_times)
        if "varying" in troubles
        else evoked_trains(scenario, onsets, n_times)
    )
    moments = evoked + size * series / series.std()

    if "patches" in troubles:
        along = unit(np.cross(directions, positions - head.centre))
        steps = np.linspace(-1, 1, 5)[:, None, None]
        positions = (positions + 0.012 * steps * along).reshape(-1, 3)
        directions = unit(directions + 0.5 * steps * along).reshape(-1, 3)
        moments = np.tile(moments / 5, (5, 1))
        moments += [0.1 * size * coloured(rng, 0.9, n_times) for _ in moments]
    if "hidden" in troubles:
        place = head.place(np.array([[-0.005, 0.045, 0.097]]))
        positions, directions = (
            np.r_[positions, place],
            np.r_[directions, head.tangential(rng, place)],
        )
        moments = np.r_[moments, [size * driver]]
        truth["hidden_position"] = place[0].tolist()
        truth["hidden_gain"] = 0.7 / series.std()

    count = scenario.n_background
    rays = unit(rng.standard_normal((count, 3)))
    rays[:, 2] = np.abs(rays[:, 2])
    places = head.place(ORIGIN + rays * rng.uniform(0.04, 0.072, (count, 1)))
    alpha = [15 * rhythm(rng, rng.uniform(9, 12), sfreq, n_times) for _ in range(6)]
    rest = [
        scenario.background * coloured(rng, rng.uniform(0.9, 0.995), n_times)
        for _ in range(count - 6)
    ]
    return (
        np.r_[positions, places],
        np.r_[directions, head.tangential(rng, places)],
        np.r_[moments, alpha, rest],
        truth,
    )


def interference(rng, scenario, troubles, head, onsets, brain):
    """Yield patterns (channel, part) and their series; sizes are multiples of the brain's field."""
    sfreq, n_times = scenario.sfreq, len(brain[0])
    times, kinds = np.arange(n_times) / sfreq, np.array(head.info.get_channel_types())
    usual = np.array([brain[kinds == kind].std() for kind in np.unique(kinds)])[
        np.unique(kinds, return_inverse=True)[1]
    ]

    def sized(place, count, size):
        patterns = head.outside(rng, place, count)
        return size * patterns / np.abs(patterns / usual[:, None]).max(axis=0)

    def train(moments, wave):
        impulses = np.zeros(n_times)
        impulses[moments[moments < n_times]] = 1 + 0.05 * rng.standard_normal(
            (moments < n_times).sum()
        )
        return signal.fftconvolve(impulses, wave)[:n_times]

    def bump(centre, width):
        return np.exp(-0.5 * ((times[: int(0.6 * sfreq)] - centre) / width) ** 2)

    if "shock" in troubles:
        tail = np.exp(-times[: int(0.05 * sfreq)] / 0.008)
        yield (
            sized((0.25, 0.2, -0.4), 2, 1),
            [train(onsets, 30 * bump(0.001, 0.0005)), train(onsets, 2 * tail)],
        )
    if "body" in troubles:
        beats = (sfreq * np.cumsum(rng.normal(0.9, 0.04, int(times[-1] / 0.8)))).astype(int)
        waves = (bump(0.05, 0.009), 0.6 * bump(0.072, 0.008), 0.3 * bump(0.33, 0.04))
        yield sized((-0.03, 0.04, -0.32), 3, 5), [train(beats, wave) for wave in waves]
        blinks = rng.integers(n_times, size=int(times[-1] / 4))
        yield (
            sized((0.03, 0.085, -0.03), 1, 15) + sized((-0.03, 0.085, -0.03), 1, 15),
            [train(blinks, bump(0.2, 0.05))],
        )
        clench = train(
            rng.integers(n_times, size=int(times[-1] / 20)), signal.windows.hann(int(1.5 * sfreq))
        )
        for side in (-1, 1):
            yield (
                sized((0.078 * side, 0.03, -0.02), 3, 4),
                clench * rng.standard_normal((3, n_times)),
            )
    if "sensors" in troubles:
        broken = rng.choice(len(usual), 3, replace=False)
        steps = [60 * (times > rng.uniform(0, times[-1], (3, 1))).sum(axis=0) for _ in range(2)]
        yield np.diag(usual)[:, broken], [8 * rng.standard_normal(n_times), *steps]
    if "room" in troubles:
        yield sized((2.0, 1.0, 0.5), 3, 10), [coloured(rng, 0.9995, n_times) for _ in range(3)]
        phase = 2 * np.pi * np.cumsum(scenario.mains + 0.03 * np.sin(times / 9)) / sfreq
        yield (
            sized((-1.0, 0.5, -0.8), 3, 1),
            [size * np.sin(k * phase + k) for k, size in ((1, 3), (2, 0.5), (3, 1))],
        )


def simulate(scenario, troubles, seed):
    """Return the recording as an ``mne.io.Raw`` and the truth as a dict."""
    rng, head, sfreq = (
        np.random.default_rng(seed),
        Head(scenario, "anatomy" in troubles),
        scenario.sfreq,
    )
    period = sfreq / scenario.rate
    intervals = period * (1 + scenario.jitter * rng.uniform(-1, 1, scenario.n_stimuli))
    onsets = np.round(np.cumsum(intervals) - intervals[0] + period / 2).astype(int)
    n_times = int(onsets[-1] + period)

    positions, directions, moments, truth = cortex(rng, scenario, troubles, head, onsets, n_times)
    field = 1e-9 * head.fields(positions, directions) @ moments
    if "moving" in troubles:
        field += (
            1e-9 * head.fields(positions, directions, sunk=0.008) @ moments - field
        ) * np.linspace(0, 1, n_times)
    for patterns, series in list(interference(rng, scenario, troubles, head, onsets, field)):
        field += patterns @ np.array(series)

    info = head.info
    planar = np.array(info.get_channel_types()) == "grad"
    field += (
        np.where(planar, 3e-13, 4e-15)[:, None]
        * np.sqrt(sfreq / 2)
        * rng.standard_normal(field.shape)
    )
    field = signal.sosfilt(signal.butter(4, info["lowpass"], fs=sfreq, output="sos"), field)

    trigger = np.zeros((1, n_times))
    trigger[0, onsets[:, None] + np.arange(5)] = 1
    raw = mne.io.RawArray(field, info, first_samp=12345)
    if "lowpass" in troubles:
        raw.filter(None, 100)
    trigger_info = mne.create_info(["STI101"], sfreq, "stim")
    raw.add_channels(
        [mne.io.RawArray(trigger, trigger_info, first_samp=12345)], force_update_info=True
    )
    origin = None if "anatomy" in troubles else ORIGIN.tolist()
    return raw, truth | {
        "origin": origin,
        "sfreq": sfreq,
        "links": [vars(link) for link in scenario.links],
        "troubles": list(troubles),
    }

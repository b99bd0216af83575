"""Periodic-stimulus MEG with known sources and links, from MNE's forward model."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy import signal

ORIGIN = np.array([0.0, 0.0, 0.05])
CSI, ISI, CSII = (-0.052, 0.009, 0.095), (0.047, 0.008, 0.098), (-0.056, 0.012, 0.058)


@dataclass(frozen=True)
class Link:
    """A coupling whose impulse response is a Gaussian bump. Times are in seconds."""

    source: int
    target: int
    delay: float
    width: float
    gain: float


@dataclass(frozen=True)
class Scenario:
    """Sources are in head coordinates (m), their amplitudes in nAm."""

    system: str = "ctf151"
    n_channels: int | None = 64
    sfreq: float = 1250.0
    rate: float = 5.0
    n_stimuli: int = 500
    jitter: float = 0.0  # of the stimulus interval
    mains: float = 60.0
    positions: tuple = (CSI, ISI)
    evoked: tuple = (25.0, 10.0)
    latencies: tuple = (0.020, 0.050)
    links: tuple = (Link(0, 1, 0.030, 0.003, 0.7), Link(1, 0, 0.005, 0.0015, -0.3))
    fluctuation: float = 12.0
    n_background: int = 200
    background: float = 1.5


SCENARIOS = {
    "sef5hz": Scenario(),
    "sef2hz": Scenario(
        rate=2.0,
        n_stimuli=350,
        positions=(CSI, CSII),
        latencies=(0.020, 0.090),
        links=(
            Link(0, 1, 0.004, 0.0012, 0.3),
            Link(0, 1, 0.030, 0.004, 0.6),
            Link(1, 0, 0.004, 0.0012, -0.25),
        ),
    ),
    "sparse": Scenario(n_background=20, background=5.0, evoked=(30.0, 20.0), fluctuation=20.0),
    "uncoupled": Scenario(links=()),
    "chain306": Scenario(
        system="neuromag",
        n_channels=None,
        sfreq=1000.0,
        rate=2.0,
        n_stimuli=300,
        jitter=0.2,
        mains=50.0,
        positions=(CSI, CSII, ISI),
        evoked=(25.0, 14.0, 10.0),
        latencies=(0.020, 0.060, 0.100),
        links=(Link(0, 1, 0.012, 0.002, 0.7), Link(1, 2, 0.025, 0.003, 0.7)),
    ),
}


def make_info(scenario):
    """Return a real helmet's geometry, thinned evenly to the scenario's channel count."""
    info = mne.channels.read_meg_canonical_info(scenario.system)
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    if scenario.n_channels:
        kept = [int(places[:, 2].argmax())]
        while len(kept) < scenario.n_channels:
            gaps = np.linalg.norm(places[:, None] - places[kept], axis=2).min(axis=1)
            kept.append(int(gaps.argmax()))
        info = mne.pick_info(info, sorted(kept))
    centre = np.linalg.lstsq(np.c_[2 * places, np.ones(len(places))], (places**2).sum(1))[0][:3]
    device_to_head = np.eye(4)
    device_to_head[:3, 3] = ORIGIN - centre
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", device_to_head)
    with info._unlock():
        info["sfreq"], info["lowpass"] = scenario.sfreq, 0.24 * scenario.sfreq
    info["line_freq"] = scenario.mains
    return info


def tangential(rng, positions):
    directions = np.cross(positions - ORIGIN, rng.standard_normal(positions.shape))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def patterns(info, positions, directions):
    """Return the field of each unit dipole, shaped (channel, dipole)."""
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": directions})
    sphere = mne.make_sphere_model(ORIGIN, head_radius=None)
    gain = mne.make_forward_solution(info, None, space, sphere, eeg=False)["sol"]["data"]
    return np.einsum("cdk,dk->cd", gain.reshape(len(gain), -1, 3), directions)


def impulse_responses(scenario, n_lags):
    """Return the couplings, shaped (target, source, lag)."""
    lags = np.arange(n_lags) / scenario.sfreq
    responses = np.zeros((len(scenario.positions),) * 2 + (n_lags,))
    for link in scenario.links:
        bump = np.exp(-0.5 * ((lags - link.delay) / link.width) ** 2) * (lags > 0)
        responses[link.target, link.source] += link.gain * bump / bump.sum()
    return responses


def fluctuations(rng, responses, n_times):
    """Drive the feedback loop with independent coloured noise; unit variance on average."""
    n_sources = len(responses)
    poles = rng.uniform(0.82, 0.92, n_sources)
    drive = [signal.lfilter([1, 0.4], [1, -pole], rng.standard_normal(n_times)) for pole in poles]
    loop = np.eye(n_sources) - np.fft.rfft(responses, n_times).transpose(2, 0, 1)
    series = np.fft.irfft(np.linalg.solve(loop, np.fft.rfft(drive).T[..., None])[..., 0].T, n_times)
    return series / series.std()


def evoked_trains(scenario, onsets, n_times):
    impulses = np.zeros(n_times)
    impulses[onsets] = 1.0
    times = np.arange(int(0.7 * scenario.sfreq / scenario.rate)) / scenario.sfreq
    trains = []
    for amplitude, latency in zip(scenario.evoked, scenario.latencies, strict=True):
        width = 0.002 + 0.08 * latency
        wave = np.exp(-0.5 * ((times - latency) / width) ** 2)
        wave -= 0.7 * np.exp(-0.5 * ((times - latency - 4 * width) / (2 * width)) ** 2)
        trains.append(signal.fftconvolve(impulses, amplitude * wave)[:n_times])
    return np.array(trains)


def background_field(rng, scenario, info, n_times):
    """Spontaneous activity: many weak broadband dipoles, six of them with an alpha rhythm."""
    directions = rng.standard_normal((scenario.n_background, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    positions = ORIGIN + directions * rng.uniform(0.04, 0.072, (scenario.n_background, 1))
    series = np.empty((scenario.n_background, n_times))
    for index, row in enumerate(series):
        alpha = index < 6
        angle = 2 * np.pi * rng.uniform(9, 12) / scenario.sfreq
        poles = [1, -1.99 * np.cos(angle), 0.995**2] if alpha else [1, -rng.uniform(0.9, 0.995)]
        row[:] = signal.lfilter([1], poles, rng.standard_normal(n_times))
        row *= (15.0 if alpha else scenario.background) * 1e-9 / row.std()
    return patterns(info, positions, tangential(rng, positions)) @ series


def simulate(scenario, seed):
    """Return the recording as an ``mne.io.Raw`` and the truth as a dict."""
    rng = np.random.default_rng(seed)
    info = make_info(scenario)
    period = scenario.sfreq / scenario.rate
    intervals = period * (1 + scenario.jitter * rng.uniform(-1, 1, scenario.n_stimuli))
    onsets = np.round(np.cumsum(intervals) - intervals[0] + period / 2).astype(int)
    n_times = int(onsets[-1] + period)

    positions = np.array(scenario.positions)
    directions = tangential(rng, positions)
    responses = impulse_responses(scenario, int(0.1 * scenario.sfreq))
    moments = evoked_trains(scenario, onsets, n_times)
    moments += scenario.fluctuation * fluctuations(rng, responses, n_times)
    field = patterns(info, positions, directions) @ (1e-9 * moments)
    field += background_field(rng, scenario, info, n_times)

    planar = np.array(
        [channel["unit"] == mne.io.constants.FIFF.FIFF_UNIT_T_M for channel in info["chs"]]
    )
    noise = np.where(planar, 3e-13, 4e-15)[:, None] * np.sqrt(scenario.sfreq / 2)
    hum = np.sin(2 * np.pi * (scenario.mains + 0.013) * np.arange(n_times) / scenario.sfreq)
    field += noise * (rng.standard_normal(field.shape) + 2 * rng.standard_normal(noise.shape) * hum)
    field = signal.sosfilt(
        signal.butter(4, info["lowpass"], fs=scenario.sfreq, output="sos"), field
    )

    trigger = np.zeros((1, n_times))
    trigger[0, onsets[:, None] + np.arange(5)] = 1
    raw = mne.io.RawArray(field, info, first_samp=12345)
    trigger_info = mne.create_info(["STI101"], scenario.sfreq, "stim")
    raw.add_channels(
        [mne.io.RawArray(trigger, trigger_info, first_samp=12345)], force_update_info=True
    )
    truth = {
        "origin": ORIGIN.tolist(),
        "sfreq": scenario.sfreq,
        "positions": positions.tolist(),
        "directions": directions.tolist(),
        "links": [vars(link) for link in scenario.links],
        "impulse_responses": responses.tolist(),
    }
    return raw, truth

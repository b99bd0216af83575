"""Runs, conditions and people with known links. Every field comes from MNE's forward model."""

from typing import NamedTuple

import mne
import numpy as np
from scipy import signal

import megjax as mj
from megjax.simulate import Link

ORIGIN = np.array([0.0, 0.0, 0.045])
PLACES = np.array([[-0.050, 0.010, 0.092], [0.048, 0.008, 0.094], [-0.002, 0.050, 0.090]])
LINKS = (Link(0, 1, 0.030), Link(1, 0, 0.008, 0.002, -0.3))


class Condition(NamedTuple):
    """A kind of trial. The sizes are multiples of the usual ones.

    `late` are the links in the second half of each trial, if they differ.
    """

    links: tuple = LINKS
    share: float = 1.0  # of the trials
    response: float = 1.0
    latency: float = 1.0
    varying: float = 0.0  # the deviation of the response's size between trials
    sensor_noise: float = 1.0
    background: float = 1.0
    fluctuation: float = 1.0
    late: tuple | None = None


USUAL = (Condition(),)


def _tangential(rng, places):
    directions = np.cross(places - ORIGIN, rng.standard_normal(places.shape))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _fields(info, places, directions):
    space = mne.setup_volume_source_space(pos={"rr": places, "nn": directions}, verbose="error")
    sphere = mne.make_sphere_model(ORIGIN, head_radius=None, verbose="error")
    gain = mne.make_forward_solution(info, None, space, sphere, eeg=False, verbose="error")
    return np.einsum("cdk,dk->cd", gain["sol"]["data"].reshape(-1, len(places), 3), directions)


def _noise(rng, corners, n_times, sfreq):
    poles = np.exp(-2 * np.pi * np.asarray(corners) / sfreq)
    rows = [signal.lfilter([1], [1, -pole], rng.standard_normal(n_times)) for pole in poles]
    return np.array(rows) * np.sqrt(1 - poles**2)[:, None]


def _coupled(drive, link_sets, numbers, sfreq):
    """Solve ``y = drive + F y`` by iteration, with the links of each sample's own condition."""
    shape = {"n_series": len(drive), "n_lags": round(0.1 * sfreq), "sfreq": sfreq}
    series = drive
    for _ in range(12):
        sent = np.zeros_like(drive)
        for number, links in enumerate(link_sets):
            for link in links:
                taps = mj.simulate.link_responses([link], **shape)[link.target, link.source]
                passed = signal.oaconvolve(series[link.source], taps)[: len(numbers)]
                sent[link.target] += passed * (numbers == number)
        series = drive + sent
    return series


class Person:
    """A spherical head with two or three sources, and 60 other dipoles, six with alpha rhythms."""

    def __init__(self, seed, *, n_sources=2, n_channels=64, sfreq=500.0, rate=4.0):
        self.rng = rng = np.random.default_rng(seed)
        setup = {"n_channels": n_channels, "sfreq": sfreq, "n_stimuli": 2, "n_background": 1}
        self.info = mj.simulate.recording(mains=0, **setup)[0].info
        self.sfreq, self.period, self.positions = sfreq, round(sfreq / rate), PLACES[:n_sources]
        rays = rng.standard_normal((60, 3))
        rays[:, 2] = np.abs(rays[:, 2])
        rays *= rng.uniform(0.04, 0.07, (60, 1)) / np.linalg.norm(rays, axis=1, keepdims=True)
        self.places = np.vstack([self.positions, ORIGIN + rays])
        self.directions = _tangential(rng, self.places)
        self.corners = np.append(rng.uniform(15, 35, n_sources), rng.uniform(1, 20, 60))

    def run(self, conditions=USUAL, *, n_stimuli=400, shift=(0, 0, 0), block=1, rest=False):
        """Return a run whose conditions, with the codes 1, 2, ..., take turns in random blocks."""
        rng, n, period = self.rng, len(self.positions), self.period
        shares = np.cumsum([one.share for one in conditions])
        blocks = -(-n_stimuli // block)
        kinds = np.searchsorted(shares / shares[-1], (np.arange(blocks) + 0.5) / blocks)
        kinds = np.repeat(rng.permutation(kinds), block)[:n_stimuli]
        numbers = np.repeat(np.append(kinds[0], kinds), period)
        n_times, onsets = len(numbers), period * np.arange(1, n_stimuli + 1)

        def sizes(name):
            return np.array([getattr(one, name) for one in conditions])[numbers]

        drive = _noise(rng, self.corners, n_times, self.sfreq)
        link_sets = [x for one in conditions for x in (one.links, one.late or one.links)]
        halves = 2 * numbers + (np.arange(n_times) % period >= period / 2)
        own = _coupled(drive[:n] * sizes("fluctuation"), link_sets, halves, self.sfreq)
        for row in drive[n : n + 6]:
            wave = signal.lfilter(*signal.iirpeak(rng.uniform(9, 12), 6, self.sfreq), row)
            row[:] = 6 * wave / wave.std()
        moments = np.vstack([11 * own, 2.5 * drive[n:] * sizes("background")])
        for onset, kind in zip(() if rest else onsets, kinds, strict=False):
            moments[:n, onset : onset + period] += self._response(conditions[kind])[:n]

        info = self.info.copy()
        info["dev_head_t"]["trans"][:3, 3] += shift
        field = _fields(info, self.places, self.directions) @ (1e-9 * moments)
        noise = 4e-15 * np.sqrt(self.sfreq / 2) * sizes("sensor_noise")
        field += noise * rng.standard_normal(field.shape)
        field = signal.sosfilt(
            signal.butter(4, info["lowpass"], fs=self.sfreq, output="sos"), field
        )
        trigger = np.zeros(n_times)
        trigger[onsets[:, None] + np.arange(3)] = (1 + kinds[:, None]) * (not rest)
        return mne.io.RawArray(np.vstack([field, trigger]), info, verbose="error")

    def _response(self, condition):
        times = np.arange(self.period) / self.sfreq
        latency = condition.latency * np.array([[0.02], [0.05], [0.08]])
        width = 0.003 + 0.08 * latency
        waves = np.exp(-0.5 * ((times - latency) / width) ** 2)
        waves -= 0.7 * np.exp(-0.5 * ((times - latency - 4 * width) / (2 * width)) ** 2)
        size = condition.response * (1 + condition.varying * self.rng.standard_normal())
        return size * np.array([[25], [14], [14]]) * waves


def write_study(root, seeds, *, damaged=None, scatter=0.008, troubles="anatomy", **setup):
    """Write a BIDS data set of people with their own heads; return each one's true delay.

    Their sources scatter by `scatter` metres along each axis, and their delays are 30 ± 3 ms. The
    file of the person numbered `damaged` is cut short.
    """
    import mne_bids

    delays = {}
    for number, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        offsets = PLACES[:2] - ORIGIN + rng.normal(0, scatter, (2, 3))
        offsets *= np.minimum(1, 0.072 / np.linalg.norm(offsets, axis=1, keepdims=True))
        name = f"{number + 1:02}"
        delays[f"sub-{name}"] = delay = rng.normal(0.030, 0.003)
        scene = {"positions": ORIGIN + offsets, "links": [Link(0, 1, delay)], "troubles": troubles}
        raw = mj.simulate.recording(seed=seed, **scene, **setup)[0]
        path = mne_bids.BIDSPath(subject=name, task="touch", datatype="meg", root=root)
        events = {"events": mne.find_events(raw, verbose="error"), "event_id": {"touch": 1}}
        path = mne_bids.write_raw_bids(
            raw, path, allow_preload=True, format="FIF", verbose="error", **events
        )
        if number == damaged:
            path.fpath.write_bytes(path.fpath.read_bytes()[:200_000])
    return delays

"""Interference to add to a simulated recording. Sizes are multiples of the brain's own field."""

import mne
import numpy as np
from scipy import signal

import megjax as mj


def outside_pattern(rng, sensors, distance):
    """Return the readings of a small coil so far from the head, below the helmet's rim."""
    ray, moment = rng.standard_normal((2, 3))
    ray[2] = -abs(ray[2]) - 0.5
    place = sensors.positions.mean(axis=0) + distance * ray / np.linalg.norm(ray)

    def field(points):
        offsets = np.asarray(points) - place
        radii = np.linalg.norm(offsets, axis=-1, keepdims=True)
        return 3 * offsets * (offsets @ moment)[..., None] / radii**5 - moment / radii**3

    return np.asarray(sensors.measure(field))


def bump(times, centre, width):
    return np.exp(-0.5 * ((times - centre) / width) ** 2)


def pulse(times):
    return bump(times, 0.002, 0.0012) - 0.5 * bump(times, 0.005, 0.0015)


# The pattern's distance in metres (None for pickup in the channels' leads), the size, the waveform.
ARTEFACTS = {
    "shock": [(0.5, 30, pulse), (0.4, 2, lambda t: np.exp(-t / 0.01))],
    "huge shock": [(0.5, 1e5, pulse), (0.4, 2, lambda t: np.exp(-t / 0.01))],
    "faint shock": [(0.5, 1, pulse)],
    "pickup": [(None, 5, lambda t: np.exp(-t / 0.03) * np.cos(2 * np.pi * 35 * t))],
    "earphone": [(0.2, 5, lambda t: (t < 0.05) * np.sin(2 * np.pi * 90 * t))],
    "late valve": [(0.6, 5, lambda t: bump(t, 0.045, 0.006))],
}
TROUBLES = (*ARTEFACTS, "bad channels", "room", "huge room")


def with_trouble(raw, name, seed=0):
    """Return a copy of a recording with one of `TROUBLES` added."""
    rng, sensors = np.random.default_rng(seed), mj.io.sensors_from_info(raw.info)
    rows = mne.pick_channels(raw.ch_names, sensors.names, ordered=True)
    data, times = raw.get_data(), raw.times
    usual = sensors.typical_noise * np.median(data[rows].std(axis=1) / sensors.typical_noise)

    def add(pattern, series):
        data[rows] += np.outer(pattern / np.abs(pattern / usual).max(), series)

    if name in ARTEFACTS:
        onsets = mne.find_events(raw, verbose="error")[:, 0] - raw.first_samp
        for distance, size, wave in ARTEFACTS[name]:
            impulses = np.zeros(len(times))
            impulses[onsets] = size * rng.normal(1, 0.05, len(onsets))
            pattern = usual * rng.standard_normal(len(usual))
            if distance:
                pattern = outside_pattern(rng, sensors, distance)
            add(pattern, signal.lfilter(wave(times[times < 0.15]), 1, impulses))
    elif name == "bad channels":
        noisy, jumping = np.eye(len(rows))[rng.choice(len(rows), 2, replace=False)]
        add(noisy, 6 * rng.standard_normal(len(times)))
        add(jumping, 100 * np.cumsum(rng.poisson(4 / len(times), len(times))))
    else:
        for _ in range(3):
            drift = signal.lfilter([1], [1, -0.9995], rng.standard_normal(len(times)))
            size = {"room": 300, "huge room": 1e5}[name]
            add(outside_pattern(rng, sensors, 3.0), size * drift / drift.std())
    return mne.io.RawArray(data, raw.info, first_samp=raw.first_samp, verbose="error")

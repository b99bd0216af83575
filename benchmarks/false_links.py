"""Ordinary series that invite a false link.

Each row is a function of a seed, which returns the arguments of `connect` and the true links.
"""

import warnings

import mne
import numpy as np
from scipy import signal

import megjax as mj

Link = mj.simulate.Link
SFREQ, N_TIMES = 250.0, 12_000
ONE_WAY = (Link(0, 1, 0.03, 0.008),)
ONSETS = np.arange(25, N_TIMES - 25, 50)  # at 5 Hz


def series(links, seed, n_series=2):
    given = {"n_series": n_series, "sfreq": SFREQ}
    data = mj.simulate.coupled_series(list(links), n_times=N_TIMES, seed=seed, **given)
    truth = mj.simulate.link_responses(list(links), n_lags=32, **given).any(axis=-1)
    return data / data.std(axis=1, keepdims=True), truth


def with_responses(data, onsets, codes, sizes):
    """Return a recording with a response of `sizes` deviations, which is 32 ms later in row 2."""
    waves = np.exp(-0.5 * ((np.arange(25) - np.array([[6], [14]])) / 1.5) ** 2)
    rows = np.vstack([data, np.zeros(N_TIMES)])
    for onset, code, size in zip(onsets, codes, sizes, strict=True):
        rows[:2, onset : onset + 25] += size * waves
        rows[2, onset] = code
    info = mne.create_info(["a", "b", "STI"], SFREQ, ["eeg", "eeg", "stim"])
    return mne.io.RawArray(rows * [[1e-5], [1e-5], [1]], info, verbose="error")


def conditions(seed, links=(), event=(1, 2)):
    (data, truth), rng = series(links, seed), np.random.default_rng([seed, 1])
    codes = rng.permutation(1 + np.arange(len(ONSETS)) % 2)
    raw = with_responses(data, ONSETS, codes, rng.uniform(2, 4) * (codes == 2))
    return {"data": raw, "event": list(event)}, truth


def overlapping_epochs(seed, links=()):
    (data, truth), ones = series(links, seed), np.ones(len(ONSETS), int)
    raw, events = with_responses(data, ONSETS, ones, 2 * ones), np.c_[ONSETS, 0 * ones, ones]
    return {"data": mne.Epochs(raw, events, None, -0.5, 1.5, preload=True, verbose="error")}, truth


def band(seed, low, high, links=ONE_WAY):
    data, truth = series(links, seed)
    return {"data": mne.filter.filter_data(data, SFREQ, low, high, verbose="error")}, truth


def noisy_three(seed, second, noise, told=False):
    """`noise` is white, as a share of each series' power."""
    data, truth = series([Link(0, 1, 0.012, 0.004, 0.9), second], seed, 3)
    data += np.sqrt(noise) * np.random.default_rng([seed, 1]).standard_normal(data.shape)
    return {"data": data, "n_blocks": 16, "noise": noise / (1 + noise) if told else None}, truth


def periodic_drive(seed, links=()):
    """A drifting grating: a rectified wave, which reaches the second series 30 ms later."""
    (data, truth), hertz = series(links, seed), np.random.default_rng([seed, 1]).uniform(2, 8)
    times = np.arange(N_TIMES) / SFREQ - np.array([[0], [0.03]])
    return {"data": data + 3 * np.maximum(0, np.sin(2 * np.pi * hertz * times))}, truth


def shared_rhythms(seed, hertz):
    """Each rhythm is 0.5 to 4 Hz wide, and reaches the second series at a random phase."""
    (data, truth), rng = series((), seed), np.random.default_rng([seed, 1])
    for centre in hertz:
        radius, angle = 1 - np.pi * rng.uniform(0.5, 4) / SFREQ, 2 * np.pi * centre / SFREQ
        poles = [1, -2 * radius * np.cos(angle), radius**2]
        wave = signal.lfilter([1], poles, rng.standard_normal(N_TIMES))
        wave = signal.hilbert(wave / wave.std()) * rng.uniform(0.3, 2) * hertz[0] / centre
        weights = [[1], [rng.uniform(0.3, 1) * np.exp(2j * np.pi * rng.random())]]
        data += (weights * wave).real
    return {"data": data}, truth


def mixed(seed):
    data, truth = series((), seed)
    data[0] = signal.lfilter([1, -0.5], 1, data[0])
    return {"data": np.array([[1, 0.6], [0.4, 1]]) @ data}, truth


FORK, CHAIN = Link(0, 2, 0.04, 0.005, 0.9), Link(1, 2, 0.02, 0.005, 0.9)
ROWS = {
    "mixed": mixed,
    "pooled-conditions": conditions,
    "one-of-two-conditions": lambda seed: conditions(seed, event=(1,)),
    "overlapping-epochs": overlapping_epochs,
    "periodic-drive": periodic_drive,
    "alpha-band": lambda seed: band(seed, 8, 13),
    "beta-band": lambda seed: band(seed, 13, 30),
    "noisy-fork": lambda seed: noisy_three(seed, FORK, 0.2),
    "noisy-chain": lambda seed: noisy_three(seed, CHAIN, 0.2),
    "noisy-chain-told": lambda seed: noisy_three(seed, CHAIN, 0.2, told=True),
}
# A common input that the series do not hold. These rows measure a limit, so no test runs them.
UNSEEN_DRIVES = {
    "shared-alpha": lambda seed: shared_rhythms(seed, [10]),
    "shared-alpha-and-beta": lambda seed: shared_rhythms(seed, [10, 20]),
}


def run(row, seed):
    """Return the result of one row's series, and their true links."""
    given, truth = row(seed)
    with warnings.catch_warnings(action="ignore"):
        return mj.connect(**given, sfreq=SFREQ, n_resamples=200, progress=False), truth

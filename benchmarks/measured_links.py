"""`connect` on measured series whose links are known: ``python -m benchmarks.measured_links``.

It needs ``MEGJAX_SHARED`` with two public sets in its folder ``data``:

- ``retina_lgn``, spikes of retinal cells and of the thalamic neurons that they drive (Alexander,
  Alitto, Fisher, Rathbun, Weyand and Usrey, eNeuro, 2022; MIT licence);
- ``meg_trials``, one MEG series for each of ten people (Shin and others, eLife, 2017; BSD licence).
"""

import itertools
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal
from statsmodels.tsa.api import VAR

import megjax as mj

CLEAR = 8  # standard deviations of the correlogram's peak
BINS = np.arange(120_001) / 1000
MEG_RATE, PLANTED, PEER_LAGS = 600.0, mj.simulate.Link(0, 1, 0.03), 20


def connect(data, sfreq):
    with warnings.catch_warnings(action="ignore"):
        return mj.connect(data, sfreq=sfreq, n_resamples=200, progress=False)


def granger_test(data):
    """Return whether statsmodels' F test finds the forward link, and the backward one."""
    fit = VAR(data.T / data.std(axis=1)).fit(PEER_LAGS)
    return [fit.test_causality(1 - k, k).pvalue <= 0.05 / 2 for k in (0, 1)]


def net_granger(trials, sfreq):
    """Return mne-connectivity's time-reversed net causality. It has a sign, and no test."""
    from mne_connectivity import spectral_connectivity_epochs

    found = spectral_connectivity_epochs(
        trials / trials.std(),
        method=["gc", "gc_tr"],
        indices=([[0], [1]], [[1], [0]]),
        sfreq=sfreq,
        mode="fourier",
        gc_n_lags=PEER_LAGS,
        verbose="error",
    )
    plain, reverse = (x.get_data().mean(axis=1) @ [1, -1] for x in found)
    return plain - reverse


def spike_counts(folder, name):
    with np.load(folder / "retina_lgn" / "spikes.npz") as spikes:
        rows = [np.histogram(spikes[f"{name}_{cell}"], BINS)[0] for cell in ("retina", "lgn")]
    return np.array(rows, float)


def retina(folder):
    table, rows = pd.read_csv(folder / "retina_lgn" / "delays.csv"), []
    for name, peak in zip(table["name"], table["ccg_peak_ms"], strict=True):
        result = connect(data := spike_counts(folder, name), 1000.0)
        error, found = abs(1e3 * result["delay"].values[1, 0] - peak), result["significant"].values
        net = net_granger(data.reshape(2, -1, 500).swapaxes(0, 1), 1000.0)
        rows.append([found[1, 0], found[0, 1], *granger_test(data), net > 0, net < 0, error])
        print(name, rows[-1], file=sys.stderr, flush=True)
    rows, clear = np.array(rows, float), table["peak_z"].values > CLEAR
    print(f"retina: {len(rows)} recordings, {clear.sum()} with a clear peak")
    for k, name in enumerate(["megjax", "statsmodels", "mne-connectivity"]):
        forward, backward = rows[clear, 2 * k].sum(), rows[:, 2 * k + 1].sum()
        print(
            f"  {name}: forwards in {forward:.0f} of the clear, backwards in {backward:.0f} of all"
        )
    errors = rows[clear & (rows[:, 0] > 0), -1]
    print(f"  megjax's delay: {np.sum(errors <= 0.5)} within 0.5 ms, the worst {errors.max():.2f}")


def people(folder, pair, kind):
    """Return two people's trials (trial, person, time): plain, mixed, or with a planted link."""
    trials = np.load(folder / "meg_trials" / "ten_people.npy")[list(pair)].astype(float)
    trials /= trials.std(axis=(1, 2), keepdims=True)
    if kind == "mixed":
        trials = np.tensordot([[1, 0.6], [0.4, 1]], trials, 1)
    if kind == "planted":
        taps = mj.simulate.link_responses([PLANTED], n_series=2, n_lags=40, sfreq=MEG_RATE)[1, 0]
        trials[1] += signal.lfilter(taps, 1, trials[0])
    return trials[..., 40:].swapaxes(0, 1)


def meg(folder):
    pairs = list(itertools.combinations(range(10), 2))
    for kind in "plain", "mixed", "planted":
        rows = []
        for pair in pairs:
            result = connect(trials := people(folder, pair, kind), MEG_RATE)
            found, error = (
                result["significant"].values,
                result["delay"].values[1, 0] - PLANTED.delay,
            )
            theirs = granger_test(np.hstack(trials - trials.mean(axis=0)))
            rows.append([found[1, 0], found[0, 1], *theirs, found[1, 0] and abs(error) <= 0.002])
        rows = np.array(rows)
        print(f"MEG, {kind}: {len(pairs)} pairs of people")
        for name, links in ("megjax", rows[:, :2]), ("statsmodels", rows[:, 2:4]):
            false = links[:, int(kind == "planted") :].any(axis=1).sum()
            print(f"  {name}: a false link in {false}, the forward link in {links[:, 0].sum()}")
        if kind == "planted":
            print(f"  megjax's delay: {rows[:, -1].sum()} within 2 ms", flush=True)


if __name__ == "__main__":
    for job in sys.argv[1:] or ("retina", "meg"):
        {"retina": retina, "meg": meg}[job](Path(os.environ["MEGJAX_SHARED"]) / "data")

"""Cleaning, the average and the statistics, against SciPy and dense least squares."""

import jax
import numpy as np
import pytest
from scipy import signal

from megjax import timeseries
from tests.helpers import relative_error

RNG = np.random.default_rng(0)
DATA = 1e-13 * RNG.standard_normal((3, 2000)) + 1e-11
ONSETS = np.cumsum(RNG.integers(20, 60, 48))
SPANS = np.array([[10, 700], [760, 1300], [1300, 2000]])
GOOD = np.isin(np.arange(2000), np.r_[10:700, 760:2000])
TIMING = timeseries.stimulus_timing(
    ONSETS, DATA.shape, sfreq=64.0, spans=SPANS, options=timeseries.TimingOptions(drift=0.05)
)


@pytest.fixture(scope="module")
def cleaned():
    return np.asarray(timeseries.clean(np.where(GOOD, DATA, np.nan), TIMING).data)


def test_each_span_passes_a_high_pass_of_its_own(cleaned):
    pole = np.exp(-2 * np.pi * 0.05 / 64)
    assert TIMING.block == 512 and not cleaned[:, ~GOOD].any()
    for start, stop in SPANS:
        # A span's offset is the mean of one time constant, as far as its first block reaches.
        end = min(start + round(1 / (1 - pole)), stop, (start // 512 + 1) * 512)
        rows = DATA[:, start:stop] - DATA[:, start:end].mean(axis=1, keepdims=True)
        assert (
            relative_error(cleaned[:, start:stop], signal.lfilter([1, -1], [1, -pole], rows)) < 1e-9
        )


def test_overlapping_responses_are_those_of_least_squares(cleaned):
    sums = timeseries.evoked_sums(cleaned, TIMING)
    lags = np.round(sums.times * 64).astype(int)
    design = (np.arange(2000)[:, None, None] == ONSETS[:, None] + lags).sum(axis=1)[GOOD]
    assert design.sum(axis=1).max() > 1
    centred = cleaned[:, GOOD] - cleaned[:, GOOD].mean(axis=1, keepdims=True)
    assert relative_error(sums.average, np.linalg.lstsq(design, centred.T)[0].T) < 1e-6
    rest = np.asarray(timeseries.fluctuations(cleaned, TIMING, sums.average))
    assert relative_error(rest[:, GOOD], cleaned[:, GOOD] - sums.average @ design.T) < 1e-12


def test_the_pieces_of_a_recording_add_up_to_the_whole(cleaned):
    first = timeseries.clean(DATA[:, :1024], TIMING)
    second = timeseries.clean(DATA[:, 1024:], TIMING, start=1024, level=first.level)
    pieces = {0: first.data, 1024: second.data}
    average = sum(timeseries.evoked_sums(x, TIMING, start=n) for n, x in pieces.items()).average
    added = sum(
        timeseries.evoked_statistics(x, TIMING, average=average, start=n, n_lags=4)
        for n, x in pieces.items()
    )
    whole = timeseries.evoked_statistics(cleaned, TIMING, n_lags=4)
    assert np.max(jax.tree.leaves(jax.tree.map(relative_error, added, whole))) < 1e-9
    assert whole.n_samples == GOOD.sum()
    rest = np.asarray(timeseries.fluctuations(cleaned, TIMING, average))[:, GOOD]
    assert relative_error(whole.covariance, np.cov(rest)) < 0.1

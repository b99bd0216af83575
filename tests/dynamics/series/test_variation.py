"""Variation between trials is measured and removed, and the stationary activity is kept."""

import numpy as np
import pytest
from scipy import signal

import megjax as mj
from megjax import dynamics, timeseries
from tests.helpers import relative_error

SFREQ, PERIOD, COUNT = 500.0, 125, 400
ONSETS = 60 + PERIOD * np.arange(COUNT)


def wave(times, latency):
    width = 0.002 + 0.08 * latency
    early, late = (times - latency) / width, (times - latency - 4 * width) / (2 * width)
    return np.exp(-(early**2) / 2) - 0.7 * np.exp(-(late**2) / 2)


def make(seed=0, link=0.0, size=8.0, spread=0.35, jitter=0.001):
    """Return two series with responses, the same without, and the trials' gains and shifts."""
    rng = np.random.default_rng(seed)
    pure = signal.lfilter([0.4, 0.16], [1, -0.85], rng.standard_normal((2, ONSETS[-1] + PERIOD)))
    pure[1, 12:] += link * pure[0, :-12]
    pure += 0.2 * rng.standard_normal(pure.shape)
    gains, shifts = rng.lognormal(0, spread, COUNT), rng.normal(0, jitter, COUNT)
    data, times = pure.copy(), np.arange(100) / SFREQ - shifts[:, None]
    for row, latency in zip(data, (0.02, 0.05), strict=True):
        row[ONSETS[:, None] + np.arange(100)] += size * gains[:, None] * wave(times, latency)
    return data, pure, gains / gains.mean(), shifts


def removed(data, spans=None, **options):
    timing = timeseries.stimulus_timing(ONSETS, data.shape, sfreq=SFREQ, spans=spans)
    average = timeseries.evoked_sums(data, timing).average
    given = timeseries.fluctuations(data, timing, average)
    options = dynamics.VariationOptions(**options)
    return given, dynamics.remove_variation(given, timing, average, options=options)


def cross(series):
    """The correlation of the two series' steps, from -60 to 60 ms."""
    steps = np.diff(series)
    return signal.correlate(*steps, "same")[len(steps[0]) // 2 - 30 :][:61] / len(steps[0])


@pytest.mark.parametrize("link", [0.0, 0.5])
@pytest.mark.parametrize("size", [8.0, 25.0])
def test_the_correlations_become_those_of_the_activity_alone(link, size):
    data, pure = make(link=link, size=size)[:2]
    given, found = removed(data)
    before, after = (np.linalg.norm(cross(x) - cross(pure)) for x in (given, found.series))
    assert found.vary and after < 0.05 * before


def test_each_trial_is_measured_within_its_error():
    data, _, gains, shifts = make(spread=0.2, jitter=0.0005)
    found = removed(data)[1]
    for errors, stated in (
        (found.amplitude - gains, found.amplitude_error),
        (found.latency - shifts, found.latency_error),
    ):
        assert np.abs(np.std(errors, axis=1) / stated - 1).max() < 0.2
    assert np.corrcoef(found.latency[0], shifts)[0, 1] > 0.7


def test_equal_trials_are_left_as_they_are():
    runs = [removed(make(seed, link=0.5, spread=0, jitter=0)[0]) for seed in range(40)]
    assert sum(found.vary for _, found in runs) <= 2
    assert all(found.vary or np.array_equal(given, found.series) for given, found in runs)


def test_series_without_a_response_have_no_trials():
    for seed in range(20):
        given, found = removed(make(seed, size=0)[0])
        assert np.isnan(found.amplitude).all() and np.array_equal(given, found.series)


def test_the_removal_can_be_turned_off():
    given, found = removed(make()[0], remove=False)
    assert found.vary and np.array_equal(given, found.series)


def test_trials_that_bad_spans_cut_are_cleaned_too():
    data, pure = make()[:2]
    edges = ONSETS[::3] + np.random.default_rng(0).integers(0, 60, len(ONSETS[::3]))
    spans = np.column_stack([edges[:-1] + 40, edges[1:]])
    good = np.searchsorted(spans.ravel(), np.arange(data.shape[1]), "right") % 2
    given, found = removed(data, spans)
    clean = removed(pure, spans)[0]
    before, after = (np.linalg.norm(cross(x) - cross(clean)) for x in (given, found.series))
    assert after < 0.1 * before and not np.asarray(found.series)[:, good == 0].any()
    assert 0.1 < np.isnan(found.amplitude).mean() < 0.4


@pytest.mark.parametrize("link", [0.0, 0.5])
def test_connect_finds_only_the_true_link_in_trials_that_vary(link):
    data, _, gains, _ = make(link=link)
    trials = data[:, ONSETS[:, None] + np.arange(PERIOD)].swapaxes(0, 1)
    settings = {"sfreq": SFREQ, "n_blocks": 25, "n_resamples": 100, "progress": False}
    result = mj.connect(trials, **settings)
    assert result["significant"].values.tolist() == [[False, False], [link > 0, False]]
    assert relative_error(result["trial_amplitude"].values[0], gains) < 0.15
    if link:
        during, between = (result[f"gain_{when}"].values[1, 0] for when in ("during", "between"))
        assert abs(during - 1) < 0.2 and abs(between - 1) < 0.2
    else:
        kept = mj.connect(trials, options=dynamics.VariationOptions(remove=False), **settings)
        link = kept.isel(target=1, source=0)
        assert link["p_value"] <= 0.05 and link["gain_between"] < 0.3 * link["gain_during"]
        assert not link["significant"] and "only during" in link["rejection"].item()
        assert "not between them" in kept.attrs["cautions"]

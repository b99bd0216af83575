import numpy as np
import pytest
from scipy import signal

import megjax as mj
from megjax import dynamics
from megjax.dynamics.regression import condition_samples
from tests.helpers import relative_error

SFREQ, N_TIMES, N_BLOCKS = 500.0, 48_000, 25
NUMBERS = np.arange(N_TIMES) // 100 % 2  # Each lasts only four times the model's memory.


def series(gains=(0.7, 0.7), delays=(0.03, 0.03), seed=0):
    rng = np.random.default_rng(seed)
    rows = signal.lfilter([1], [1, -0.7], rng.standard_normal((2, N_TIMES)))
    for number, (gain, delay) in enumerate(zip(gains, delays, strict=True)):
        link = mj.simulate.Link(0, 1, delay, gain=gain)
        taps = mj.simulate.link_responses([link], n_series=2, n_lags=50, sfreq=SFREQ)[1, 0]
        rows[1] += signal.lfilter(taps, 1, rows[0]) * (number == NUMBERS)
    return rows


def measured(rows, shares=0.0):
    found = dynamics.measure_series(rows, sfreq=SFREQ, n_blocks=N_BLOCKS, prefilter=False)
    return dynamics.remove_noise(found, dynamics.white_noise(rows, shares))


def compared(found, levels=1.0, numbers=NUMBERS):
    levels = np.broadcast_to(np.reshape(levels, (-1, 1, 1)), (2, *found.noise.own.shape))
    return dynamics.compare_links(found, numbers, levels=levels, n_resamples=300)


def test_a_conditions_link_is_that_of_least_squares():
    rows = series((0.7, 0.3))
    found = compared(measured(rows))
    for number in 0, 1:
        times = np.flatnonzero(number == NUMBERS)[N_BLOCKS + 1 :]
        past = rows[:, times[:, None] - np.arange(1, N_BLOCKS + 1)].transpose(1, 0, 2)
        taps = np.linalg.lstsq(past.reshape(len(times), -1), rows[1, times])[0].reshape(2, -1)
        expected = signal.lfilter([0, *taps[0]], [1, *-taps[1]], np.eye(51)[0])
        assert relative_error(found.links.response.value[number, 1, 0], expected) < 0.02


@pytest.mark.parametrize(
    ("gains", "delays", "differ"),
    [
        ((0.7, 0.4), (0.03, 0.03), "gain"),
        ((0.7, -0.5), (0.03, 0.03), "gain"),
        ((0.7, 0.7), (0.03, 0.034), "delay"),
        ((0.7, 0.7), (0.03, 0.03), None),
    ],
)
def test_what_differs_is_found_and_measured(gains, delays, differ):
    found = compared(measured(series(gains, delays)))
    assert found.status == mj.Status.OK
    assert found.significant.tolist() == [[[False, False], [True, False]]] * 2
    assert found.different.tolist() == [[False, False], [differ is not None, False]]
    for name, truth, error in ("gain", gains, 0.07), ("delay", delays, 5e-4):
        assert np.abs(getattr(found.links, name).value[:, 1, 0] - np.array(truth)).max() < error
        assert (getattr(found.difference_p_values, name)[0, 1, 0] <= 0.05) == (name == differ)


def test_a_link_of_one_condition_has_no_delay_in_the_other():
    found = compared(measured(series((0.7, 0.0))))
    assert found.significant[:, 1, 0].tolist() == [True, False] and found.different[1, 0]
    assert np.isnan(found.links.delay.value[1, 1, 0])
    assert np.isnan(found.difference_p_values.delay[0, 1, 0])


def test_noise_in_one_condition_passes_for_a_difference_only_if_it_is_not_told():
    rows = series()
    rows += np.random.default_rng(1).standard_normal(rows.shape) * np.array([0.3, 1.2])[NUMBERS]
    power = np.array([0.3, 1.2]) ** 2
    assert compared(measured(rows)).different[1, 0]
    told = compared(measured(rows, power.mean() / rows.var(axis=1)), power / power.mean())
    assert told.significant[:, 1, 0].all() and not told.different.any()


def test_the_bands_have_the_width_of_the_scatter():
    found = [compared(measured(series(seed=seed))).differences.gain for seed in range(80)]
    scores = [x.value[0, 1, 0] / (x.high - x.low)[0, 1, 0] * 2 * 1.96 for x in found]
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_no_sample_is_regressed_on_another_spans_past():
    spans = np.array([[0, 20_000], [20_010, N_TIMES]])
    rows = np.arange(N_TIMES) + np.random.default_rng(0).standard_normal((2, N_TIMES)) * 1e3
    found = dynamics.measure_series(rows, sfreq=SFREQ, n_blocks=N_BLOCKS, spans=spans)
    places = condition_samples(found, NUMBERS, spans)
    places = places[places < found.series.shape[1]]
    assert len(places) == N_TIMES - 10 - 2 * (N_BLOCKS + 1)
    assert np.asarray(found.weights)[places[:, None] - np.arange(N_BLOCKS + 1)].all()


@pytest.mark.parametrize(
    ("numbers", "options", "message"),
    [
        (0 * NUMBERS, {}, "at least two"),
        (NUMBERS[1:], {}, "do not fit the series"),
        (1 * (np.arange(N_TIMES) < 300), {}, "condition 2 has .* more trials"),
        (NUMBERS, {"n_resamples": 40}, "ask for 60 or more"),
        (NUMBERS, {"levels": np.ones(2)}, "levels has shape"),
    ],
)
def test_bad_input_is_refused(numbers, options, message):
    with pytest.raises(mj.InputError, match=message):
        dynamics.compare_links(measured(series()), numbers, **options)

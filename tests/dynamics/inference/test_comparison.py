import numpy as np
import pytest
from scipy import signal

import megjax as mj
from megjax import dynamics
from megjax.dynamics.inference.comparison import condition_samples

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


def test_a_sender_that_gets_louder_amid_steady_noise_has_the_same_gain():
    rng, louder = np.random.default_rng(1), np.array([1, 2])[NUMBERS]
    rows = series() * louder
    rows += 0.7 * rng.standard_normal(rows.shape) + signal.lfilter(
        [2], [1, -0.7], rng.standard_normal(rows.shape)
    )
    found = dynamics.measure_series(rows, sfreq=SFREQ, n_blocks=N_BLOCKS, prefilter=False)
    half = mj.timeseries.NoiseShares(np.array([0, 0.5]), np.tile(0.5 * np.eye(2), (2, 1, 1)))
    told = compared(dynamics.remove_noise(found, half))
    assert told.significant[:, 1, 0].all() and not told.different.any()
    assert (told.links.gain.low[:, 1, 0] < 0.7).all() and (
        told.links.gain.high[:, 1, 0] > 0.7
    ).all()


def test_series_alone_compare_delays_and_no_gains():
    rows = series((0.7, 0.4), (0.03, 0.034))
    alone = dynamics.measure_series(rows, sfreq=SFREQ, n_blocks=N_BLOCKS, prefilter=False)
    chances = dynamics.compare_links(alone, NUMBERS).difference_p_values
    assert np.isnan(chances.gain[0, 1, 0]) and chances.delay[0, 1, 0] < 0.05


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
    rows += np.random.default_rng(1).standard_normal(rows.shape) * np.array([0.3, 2.0])[NUMBERS]
    power = np.array([0.3, 2.0]) ** 2
    assert compared(measured(rows)).different[1, 0]
    told = compared(measured(rows, power.mean() / rows.var(axis=1)), power / power.mean())
    assert told.significant[:, 1, 0].all() and not told.different.any()


def test_the_bands_are_no_narrower_than_the_scatter():
    found = [compared(measured(series(seed=seed))).differences for seed in range(30)]
    for name in "gain", "delay":
        changes = [getattr(x, name) for x in found]
        scores = [x.value[0, 1, 0] / (x.high - x.low)[0, 1, 0] * 2 * 1.96 for x in changes]
        assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.2


def test_each_sample_keeps_its_condition_across_a_gap():
    spans, rows = np.array([[0, 20_000], [20_010, N_TIMES]]), series() + 100 * NUMBERS
    found = dynamics.measure_series(rows, sfreq=SFREQ, spans=spans, prefilter=False)
    places = condition_samples(found, NUMBERS, spans)
    assert places.sum() == N_TIMES - 10
    assert (
        np.asarray(found.series)[0, places[0]].max()
        < 0
        < np.asarray(found.series)[0, places[1]].min()
    )


@pytest.mark.parametrize(
    ("numbers", "options", "message"),
    [
        (0 * NUMBERS, {}, "at least two"),
        (NUMBERS[1:], {}, "do not fit the series"),
        (1 * (np.arange(N_TIMES) < 300), {}, "condition 2 has .* more trials"),
        (NUMBERS, {"n_resamples": 0}, "not tested"),
        (NUMBERS, {"levels": np.ones(2)}, "levels has shape"),
    ],
)
def test_bad_input_is_refused(numbers, options, message):
    with pytest.raises(mj.InputError, match=message):
        dynamics.compare_links(measured(series()), numbers, **options)

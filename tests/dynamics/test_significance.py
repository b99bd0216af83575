"""What leakage can make of a link."""

import numpy as np

import megjax as mj
from megjax import dynamics

LINKS = [mj.simulate.Link(0, 1, 0.03, 0.008)]


def test_a_share_of_a_third_series_does_not_lend_its_link():
    """Series 2 is on its own, but holds a fifth of series 1, which 0 drives."""
    series = np.array(mj.simulate.coupled_series(LINKS, n_series=3, n_times=60000, sfreq=250.0))
    series[2] += 0.2 * series[1]
    measured = dynamics.measure_series(series * [[1], [1e3], [1e-3]], sfreq=250.0)
    model = dynamics.identify_correlations(measured)
    options = dynamics.AssessOptions(crosstalk=0, echo=0), dynamics.AssessOptions(echo=0)
    found = [dynamics.assess_links(measured, model, n_resamples=100, options=x) for x in options]
    assert found[0].significant[2, 0]
    assert np.argwhere(found[1].significant).tolist() == [[1, 0]]


def test_a_link_before_the_earliest_lag_is_not_significant():
    series = np.random.default_rng(0).standard_normal((3, 60000))
    series[1] += 0.5 * np.roll(series[0], 1)
    series[2] += 0.5 * np.roll(series[0], 2)
    measured = dynamics.measure_series(series, sfreq=250.0)
    model = dynamics.identify_correlations(measured)
    for earliest, targets in (0.0, [1, 2]), (0.008, [2]):
        found = dynamics.assess_links(measured, model, n_resamples=100, earliest=earliest)
        assert np.argwhere(found.significant).tolist() == [[target, 0] for target in targets]


def test_where_no_series_blocks_a_path_no_link_skips_the_noisy_middle_of_a_chain():
    chain = [mj.simulate.Link(0, 1, 0.012, 0.004, 0.9), mj.simulate.Link(1, 2, 0.028, 0.004, 0.9)]
    series = np.array(mj.simulate.coupled_series(chain, n_series=3, n_times=60000, sfreq=250.0))
    series[1] += 2 * series[1].std() * np.random.default_rng(0).standard_normal(60000)
    measured = dynamics.measure_series(series, sfreq=250.0)
    model = dynamics.identify_correlations(measured)
    # A small echo stands for sensors, in which the third series removes little of its path.
    options = [dynamics.AssessOptions(echo=0.3, blocking=x) for x in (True, False)]
    found = [dynamics.assess_links(measured, model, n_resamples=100, options=x) for x in options]
    assert found[0].significant[2, 0]
    assert np.argwhere(found[1].significant).tolist() == [[1, 0], [2, 1]]

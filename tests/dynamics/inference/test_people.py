import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import megjax as mj
from megjax import dynamics
from megjax.dynamics.inference.people import aligned_signs
from megjax.inverse.matching import match_places


def test_links_are_counted_averaged_and_tested():
    rng = np.random.default_rng(0)
    gains, lags = rng.normal(0.7, 0.1, 10), rng.normal(0.03, 0.003, 10)
    links = [[mj.simulate.Link(0, 1, x, gain=y)] for x, y in zip(lags, gains, strict=True)]
    shape = {"n_series": 2, "n_lags": 100, "sfreq": 1000.0}
    responses = np.array([mj.simulate.link_responses(x, **shape) for x in links])
    delays = np.full((10, 2, 2), np.nan)
    delays[:7, 1, 0], delays[0, 0, 1], responses[9] = lags[:7], 0.01, np.nan
    found = dynamics.group_links(responses, delays, sfreq=1000.0)
    assert found.n_people[1, 0] == 9 and found.count.tolist() == [[0, 1], [7, 0]]
    assert found.significant.tolist() == [[False, False], [True, False]]
    tails = [stats.binomtest(k, 9, 0.05, "greater").pvalue for k in (7, 1)]
    assert np.allclose([found.p_value[1, 0], found.p_value[0, 1]], [2 * tails[0], tails[1]], atol=0)
    band = stats.ttest_1samp(lags[:7], 0).confidence_interval()
    assert np.allclose([x[1, 0] for x in found.means.delay], [lags[:7].mean(), *band], rtol=1e-5)
    assert np.allclose(found.gains[:7, 1, 0], gains[:7], rtol=0.03)
    assert np.allclose(found.means.response.value, responses[:9].mean(axis=0))


@pytest.mark.parametrize("paired", [False, True])
def test_differences_are_scipys_with_holms_correction(paired):
    rng = np.random.default_rng(1)
    first, second = rng.normal(0, 1, (9, 5)), rng.normal(np.arange(5), 2, (9, 5))
    first[0, 1], second[2:, 4] = np.nan, np.nan
    test = stats.ttest_rel if paired else lambda *x, **y: stats.ttest_ind(*x, equal_var=False, **y)
    expected = test(second[:, :4], first[:, :4], nan_policy="omit")
    found = dynamics.compare_people(first, second, paired=paired)
    assert np.allclose(found.p_value[:4], multipletests(expected.pvalue, method="holm")[1])
    assert np.isnan(found.p_value[4])
    ends = np.array(found.estimate)[1:, :4]
    assert np.allclose(ends, expected.confidence_interval(), atol=1e-3)


def test_a_difference_counts_only_beyond_its_margin():
    first = np.random.default_rng(2).normal(2, 0.01, (2, 30))
    second = first[1] + 0.15
    found = [
        dynamics.compare_people(first[0], second, share=0.05, margin=x).p_value
        for x in (0.02, 0.06)
    ]
    assert found[0] < 1e-6 and found[1] == 1


def test_signs_follow_the_responses_despite_their_latencies_and_else_the_directions():
    times, turned = np.arange(100.0), np.array([1, -1, 1, 1, -1, 1])
    lags = (times - np.array([30, 36, 42, 28, 33, 30])[:, None]) / 3
    waves = np.exp(-(lags**2) / 2) - 0.7 * np.exp(-((lags - 4) ** 2) / 8)
    waveforms = np.stack([waves * turned[:, None], 0 * waves], axis=1)
    waveforms[4] = 0
    directions = np.random.default_rng(0).normal([1, 0, 0], 0.3, (6, 2, 3)) * turned[:, None, None]
    assert aligned_signs(waveforms, directions, 20).T.tolist() == [turned.tolist()] * 2


@pytest.mark.parametrize("seed", range(10))
def test_scattered_sources_are_matched_in_any_order(seed):
    rng = np.random.default_rng(seed)
    centres = np.array([[-0.05, 0, 0.09], [0.05, 0, 0.09], [0, -0.06, 0.06]])
    owned = [rng.permutation(3)[: rng.integers(2, 4)] for _ in range(12)]
    places = [centres[own] + rng.normal(0, 0.006, (len(own), 3)) for own in owned]
    # The first two lie too far apart to be paired with each other.
    places[0][0], places[1][0] = centres[owned[0][0]] + np.outer([1, -1], [0, 0.02, 0])
    places[1], owned[1] = places[1][:1], owned[0][:1]
    pairs = set(zip(np.concatenate(owned), np.concatenate(match_places(places, 0.03)), strict=True))
    assert len(pairs) == len({number for _, number in pairs}) == 3

import numpy as np
import pytest
from scipy import linalg, stats

import megjax as mj
from benchmarks import accuracy_instruments as accuracy
from megjax import instruments
from tests.helpers import relative_error

RNG = np.random.default_rng(0)
# Two kinds of channel whose units differ by 1e8, as MEG's and EEG's do.
UNITS = np.repeat([1e-13, 1e-5], 4)
GAIN = 1e9 * UNITS[:, None, None] * RNG.standard_normal((8, 6, 3))
NOISE = np.outer(UNITS, UNITS) * np.cov(RNG.standard_normal((8, 30)))
REGION = np.array([1, 0.5, 0, 0, 0, 0])


def covariance(weights):
    """The data's covariance in each channel's own unit."""
    columns = (1e-9 * GAIN * np.reshape(weights, (-1, 1))).reshape(8, -1)
    return (columns @ columns.T + NOISE) / np.outer(UNITS, UNITS)


def bits(weights):
    return stats.multivariate_normal(cov=covariance(weights)).entropy() / np.log(2)


def test_information_is_a_difference_of_entropies():
    total = instruments.total_information(GAIN, NOISE, moment=1e-9)
    regional = instruments.total_information(GAIN, NOISE, moment=1e-9, region=REGION)
    np.testing.assert_allclose([total, regional], [bits(1) - bits(0), bits(1) - bits(1 - REGION)])


def test_triple_sensors_do_best_near_320_channels_and_axial_ones_level_off():
    figures = accuracy.information_by_count((252, 306, 420), n_sources=250)
    assert figures["triple 252"] < figures["triple 306"] > figures["triple 420"]
    assert figures["axial 420"] < 1.02 * figures["axial 252"] < figures["triple 306"]


def test_the_divergence_and_estimator_follow_their_definition():
    both, rest = covariance(1), covariance(1 - REGION)
    found = instruments.resolving_power(GAIN, NOISE, moment=1e-9, region=REGION)
    expected = np.trace((both - rest) @ (np.linalg.inv(rest) - np.linalg.inv(both))) / 2
    assert found.divergence == pytest.approx(expected)
    rows = np.asarray(found.estimator) * UNITS
    ratios = linalg.eigvalsh(both, rest)[::-1]
    assert relative_error(rows @ rest @ rows.T, np.diag((ratios - 1) ** 2 / ratios)) < 1e-9


def test_the_divergence_and_the_posters_law_agree_with_sampling():
    figures = accuracy.resolving_law(n_regions=6, n_samples=2000)
    assert figures["divergence against sampling"] < 0.1
    assert figures["worst error of the law's area"] < 0.05


def test_angles_equal_scipys():
    patterns = GAIN[..., 0]
    white = np.linalg.solve(np.linalg.cholesky(covariance(0)), patterns / UNITS[:, None])
    theirs = [[linalg.subspace_angles(a[:, None], b[:, None])[0] for a in white.T] for b in white.T]
    ours = instruments.lead_field_angles(patterns, noise_cov=NOISE)
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize(
    ("noise", "region", "message"),
    [(np.ones(3), REGION, "8 rows"), (0.0, REGION, "not positive"), (1.0, 2 * REGION, "0 to 1")],
)
def test_bad_input_is_explained(noise, region, message):
    with pytest.raises(mj.InputError, match=message):
        instruments.total_information(GAIN, noise, moment=1e-9, region=region)

import numpy as np

from megjax.timeseries import whitener
from tests.helpers import relative_error


def test_the_whitener_finds_the_rank_of_stored_data_in_mixed_units():
    rng = np.random.default_rng(0)
    units = np.repeat([1e-13, 1e-11], 10)[:, None]
    data = (units * (rng.standard_normal((20, 14)) @ rng.standard_normal((14, 5000)))).astype("f4")
    covariance = np.cov(data.astype(float))
    white = whitener(covariance)
    assert white.rank == 14
    expected = np.diag(np.arange(20) < 14).astype(float)
    assert relative_error(white.matrix @ covariance @ white.matrix.T, expected) < 1e-9
    assert relative_error(white.inverse @ white.inverse.T, covariance) < 1e-9
    assert whitener(covariance, rank=5).rank == 5

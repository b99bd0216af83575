"""The weights that the residual of a wrong head calls for."""

import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, brain
from benchmarks.source_scenes import helmet

SENSORS = helmet("ctf151")
NOISE = SENSORS.typical_noise


@pytest.mark.parametrize("strength", [0, 3e-9, 3e-8])
def test_residual_noise_is_as_correlated_as_the_residuals_source(strength):
    rng = np.random.default_rng(0)
    gain = np.asarray(mj.lead_field(SENSORS, HEAD, brain(200, radius=0.09)))
    mixing = np.hstack([strength * gain.reshape(len(NOISE), -1) / 10, np.diag(NOISE)])
    found = mj.inverse.residual_noise(mixing @ rng.normal(size=(751, 5)), SENSORS, HEAD)

    def closest(covariance):
        sizes = np.sqrt(np.diag(covariance))
        return np.triu(covariance / sizes / sizes[:, None], 1).max(axis=1).mean()

    assert closest(np.asarray(found)) == pytest.approx(closest(mixing @ mixing.T), abs=0.15)

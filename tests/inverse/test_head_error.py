"""What a wrong head leaves in the residual, and the weights that it calls for."""

import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN, brain
from benchmarks.source_scenes import helmet
from megjax.forward.regions import unit_sphere
from megjax.inverse.head_error import head_error
from tests.helpers import relative_error

SENSORS = helmet("ctf151")
NOISE = SENSORS.typical_noise
PLACES = ORIGIN + np.array([[0.05, 0, 0.04], [-0.05, 0, 0.04]])
WAVES = 5e-8 * np.sin(np.arange(12) * np.array([[0.5], [1.3]]))


def measure(patterns, n_sources=2, waves=WAVES):
    noise = NOISE[:, None] * np.random.default_rng(0).normal(size=(20, len(NOISE), 12))
    gain = mj.lead_field(SENSORS, HEAD, PLACES[:n_sources])
    return head_error(patterns @ waves + noise, gain, NOISE, np.diag(1 / NOISE), 0.3)


def fields(head):
    return np.asarray(mj.lead_field(SENSORS, head, PLACES))[..., 1]


def test_a_wrong_heads_patterns_are_measured_and_a_right_ones_are_kept():
    true = fields(mj.OverlappingSpheres(ORIGIN + unit_sphere(300) * [0.068, 0.1, 0.075]))
    found = measure(true)
    cosines = [np.corrcoef(x[:, 0], true[:, 0])[0, 1] for x in (fields(HEAD), found.patterns)]
    assert 1 - abs(cosines[1]) < (1 - cosines[0]) / 3 and found.trust.min() > 0.5
    assert not measure(fields(HEAD)).trust.any()


def test_a_synchronous_source_is_not_taken_for_the_heads_error():
    true = fields(HEAD)
    found = measure(true, 1, WAVES[[0, 0]])
    assert relative_error(found.error, np.outer(true[:, 1], WAVES[0])) > 0.6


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

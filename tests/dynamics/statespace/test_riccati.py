import numpy as np
import pytest
from scipy import linalg

import megjax as mj
from megjax import dynamics
from tests.helpers import relative_error


def random_system(seed):
    rng = np.random.default_rng(seed)
    a, c, root = (
        rng.standard_normal((7, 7)),
        rng.standard_normal((2, 7)),
        rng.standard_normal((9, 9)),
    )
    joint = 1e-26 * root @ root.T
    return (
        a * (0.9 + 0.1 * seed) / np.abs(linalg.eigvals(a)).max(),
        c,
        joint[:7, :7],
        joint[7:, 7:],
        joint[:7, 7:],
    )


@pytest.mark.parametrize("seed", range(4))
def test_riccati_matches_scipy_for_stable_and_unstable_systems(seed):
    a, c, q, r, s = random_system(seed)
    solution = dynamics.solve_riccati(a, c, q, r, s)
    expected = 1e-26 * linalg.solve_discrete_are(a.T, c.T, 1e26 * q, 1e26 * r, s=1e26 * s)
    assert solution.status == mj.Status.OK and solution.residual < 1e-12
    assert relative_error(solution.covariance, expected) < 1e-10


def test_riccati_reports_that_no_predictor_is_stable():
    a, c, q, r, s = random_system(3)
    assert dynamics.solve_riccati(a, 0 * c, q, r, 0 * s).status == mj.Status.NO_VALID_MODEL


@pytest.mark.parametrize("noise", [1.0, 0.0])
def test_riccati_finds_an_unstable_state_that_no_noise_drives(noise):
    a, q, eye = np.diag([1.2, 0.5, 0.3, 0.1]), np.diag([0.0, 1, 1, 1]), np.eye(4)
    r = np.diag([1, 1, 1, noise])
    found = dynamics.solve_riccati(a, eye, q, r, 0 * eye)
    assert found.status == mj.Status.OK
    assert relative_error(found.covariance, linalg.solve_discrete_are(a.T, eye, q, r)) < 1e-10

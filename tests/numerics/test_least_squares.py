import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from megjax.forward.regions import Ball
from megjax.numerics import Status
from megjax.numerics.least_squares import least_squares
from tests.helpers import relative_error

TIMES = np.linspace(0, 3, 30)
SAMPLES = 2 * np.exp(-1.3 * TIMES) + 0.3 * np.random.default_rng(0).normal(size=30)


@jax.jit
def fit_decay(samples):
    return least_squares(lambda x: x[0] * jnp.exp(-x[1] * TIMES) - samples, jnp.array([0.5, 0.1]))


def scipy_decay(samples):
    def residual(x):
        return x[0] * np.exp(-x[1] * TIMES) - samples

    return scipy.optimize.least_squares(residual, [2, 1], "cs", xtol=1e-15, ftol=None, gtol=1e-15).x


def test_a_noisy_fit_and_its_gradient_match_scipy():
    found, step = fit_decay(SAMPLES), 1e-3 * np.cos(5 * TIMES)
    assert found.status == Status.OK
    assert relative_error(found.x, scipy_decay(SAMPLES)) < 1e-6
    slope = jax.jacrev(lambda samples: fit_decay(samples).x)(SAMPLES) @ step
    assert (
        relative_error(slope, (scipy_decay(SAMPLES + step) - scipy_decay(SAMPLES - step)) / 2)
        < 1e-3
    )


def test_a_solution_on_the_edge_is_the_constrained_minimum_with_its_gradient():
    weights = np.array([1.0, 3.0, 0.5])

    def solve(target):
        return least_squares(
            lambda x: weights * (x - target), jnp.zeros(3), clip=Ball(0.0, 1.0).clip
        ).x

    def exact(target):
        def point(multiplier):
            return weights**2 * target / (weights**2 + multiplier)

        return point(scipy.optimize.brentq(lambda m: np.linalg.norm(point(m)) - 1, 0, 100))

    target, step = np.array([1.0, 0.7, -1.2]), np.array([1e-4, -2e-4, 3e-4])
    found, slope = jax.jit(lambda target: jax.jvp(solve, (target,), (step,)))(target)
    assert relative_error(found, exact(target)) < 1e-5
    assert relative_error(slope, (exact(target + step) - exact(target - step)) / 2) < 1e-3


def test_failure_is_a_status():
    assert fit_decay(SAMPLES * np.nan).status == Status.NOT_FINITE
    stopped = least_squares(lambda x: jnp.exp(x) - 1, jnp.array([20.0]), max_steps=3)
    assert stopped.status == Status.NOT_CONVERGED

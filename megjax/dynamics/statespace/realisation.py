"""From correlations to a state-space system whose leading states give every lower order.

Correlations here are (lag, source, source) for lags 0 to 2 k - 1, standardised to order one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...numerics import Status, lapack, safe_divide, safe_sqrt, symmetrize
from ...numerics.linalg import descending_eigh, spectral_radius
from .correlations import add_load, block_matrix, past_covariance
from .model import Model
from .riccati import Equation, checked_solution, recursion, stabilising_solution

METHODS = ("canonical", "hankel", "var")


class System(NamedTuple):
    """A and C, the covariance of the next state with the series, and that of the series."""

    transition: Float[Array, "state state"]
    output: Float[Array, "source state"]
    cross: Float[Array, "state source"]
    variance: Float[Array, "source source"]


def whitened_hankel(correlations: Array) -> tuple[Array, Array]:
    """Return the past's Cholesky factor, and the whitened covariance of past with future."""
    index = np.arange(len(correlations) // 2)
    past = lapack.cholesky(past_covariance(correlations, len(index)))
    future = lapack.cholesky(past_covariance(correlations.mT, len(index)))
    hankel = block_matrix(correlations, index + index[:, None] + 1)
    half = lapack.solve_triangular(future, hankel, lower=True)
    return past, lapack.solve_triangular(past, half.T, lower=True)


def autoregression(correlations: Array, past: Array) -> Float[Array, "lag target source"]:
    """Solve Yule and Walker's equations for the coefficients of ``y(n - 1), y(n - 2), ...``.

    `past` is the Cholesky factor of the `past_covariance`, which is as deep as the order.
    """
    n = correlations.shape[1]
    ahead = correlations[1 : len(past) // n + 1].mT.reshape(len(past), n)
    half = lapack.solve_triangular(past, ahead, lower=True)
    return lapack.solve_triangular(past, half, lower=True, trans=1).reshape(-1, n, n).mT


def prediction_error_filter(correlations: Array) -> Float[Array, "lag target source"]:
    """Return the filter from series to their innovations, with as many lags as are given."""
    past = lapack.cholesky(past_covariance(correlations, len(correlations) - 1))
    eye = jnp.eye(correlations.shape[1], dtype=correlations.dtype)
    return jnp.concatenate([eye[None], -autoregression(correlations, past)])


def regress_on_state(correlations: Array, past: Array, directions: Array) -> System:
    """Take `directions` of the whitened past as the state, and regress on it.

    `past` is the Cholesky factor of the past's covariance, so the state has unit covariance.
    """
    n, n_blocks = correlations.shape[1], len(correlations) // 2
    weights = lapack.solve_triangular(past, directions, lower=True, trans=1).T
    output = block_matrix(correlations, np.arange(1, n_blocks + 1)[None]) @ weights.T
    # The next past is y(n) on top of all but the oldest block of this one.
    transition = weights @ jnp.concatenate([output, (past @ directions)[:-n]])
    cross = weights @ block_matrix(correlations, -np.arange(n_blocks)[:, None])
    return System(transition, output, cross, correlations[0])


def realise(correlations: Array, load: Array, method: str, size: int) -> System:
    """Return the system of `size` states, with the states in order of importance."""
    loaded = add_load(correlations, load)
    if method == "hankel":
        return System(*_balanced(correlations, size), variance=loaded[0])
    past, whitened = whitened_hankel(loaded)
    if method == "var":  # The state is the past itself, which gives every `autoregression` at once.
        return regress_on_state(loaded, past, jnp.eye(len(past), size, dtype=past.dtype))
    return regress_on_state(loaded, past, descending_eigh(whitened @ whitened.T)[1][:, :size])


def _balanced(correlations: Array, size: int) -> tuple[Array, Array, Array]:
    """Eq. A1 of Kishida (2009), with the state advanced by one step."""
    n, index = correlations.shape[1], np.arange(len(correlations) // 2)
    hankel = block_matrix(correlations, index + index[:, None])
    left, values, right = lapack.svd(hankel, full_matrices=False)
    values = jnp.where(values > 16 * jnp.finfo(values.dtype).eps * values[0], values, 0)
    roots = safe_divide(1, safe_sqrt(values[:size]))
    left, right = (left[:, :size] * roots).T, right[:size].T * roots
    shifted = left @ block_matrix(correlations, index + index[:, None] + 1)
    return shifted @ right, hankel[:n] @ right, shifted[:, :n]


def _riccati_terms(system: System, order: ArrayLike, method: str) -> Equation:
    transition, output, cross, variance = system
    kept = jnp.arange(len(transition)) < order * (len(output) if method == "var" else 1)
    a, c, cross = transition * kept * kept[:, None], output * kept, cross * kept[:, None]
    if method == "hankel":  # eq. A2, whose E is -P
        return Equation(a, c, jnp.zeros_like(a), variance, cross)
    state_cov = jnp.diag(kept.astype(a.dtype)) - a @ a.T
    return Equation(a, c, symmetrize(state_cov), symmetrize(variance - c @ c.T), cross - a @ c.T)


def innovation_model(system: System, order: ArrayLike, method: str) -> Model:
    """Cut the system to `order` and solve for its innovations, without checking the answer."""
    terms = _riccati_terms(system, order, method)
    # A VAR's state is known exactly, so its P is zero.
    solution = jnp.zeros_like(terms.a) if method == "var" else stabilising_solution(terms)
    gain, innovation_cov, _ = recursion(terms, solution)
    return Model(terms.a, gain, terms.c, innovation_cov)


def checked_model(system: System, order: ArrayLike, method: str) -> tuple[Model, Array]:
    """Return the model of `order`, and whether it meets both eigenvalue conditions (eq. A4)."""
    system = lax.stop_gradient(system)
    if method == "var":  # Yule-Walker solutions are stable whenever they exist
        model = innovation_model(system, order, method)
        return model, jnp.isfinite(model.gain).all()
    terms = _riccati_terms(system, order, method)
    solution = checked_solution(terms)
    valid = (solution.status == Status.OK) & (spectral_radius(terms.a) < 1)
    return Model(terms.a, solution.gain, terms.c, solution.innovation_cov), valid

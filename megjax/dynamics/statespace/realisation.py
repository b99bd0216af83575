"""From correlations to a state-space system whose leading states give every lower order.

Correlations here are (lag, source, source) for lags 0 to 2 k - 1, standardised to order one.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ...numerics import Status, lapack, safe_divide, safe_sqrt, symmetrize
from ...numerics.linalg import descending_eigh, spectral_radius
from .model import Model
from .riccati import checked_solution, recursion, stabilising_solution

METHODS = ("canonical", "hankel", "var")
System = tuple[Array, Array, Array, Array]  # A, C, cov(next state, y), cov(y)


def block_matrix(correlations: Array, lags: np.ndarray) -> Array:
    """Return the matrix whose block (i, j) is the correlation at ``lags[i, j]``, of either sign."""
    both = jnp.concatenate([correlations[:0:-1].mT, correlations])
    blocks = both[lags + len(correlations) - 1]
    return blocks.transpose(0, 2, 1, 3).reshape(blocks.shape[0] * blocks.shape[2], -1)


def past_covariance(correlations: Array, n_blocks: int) -> Array:
    """Return the covariance of ``y(n), y(n - 1), ...`` stacked `n_blocks` deep."""
    index = np.arange(n_blocks)
    return block_matrix(correlations, index - index[:, None])


def add_load(correlations: Array, load: Array) -> Array:
    """Add white noise of variance `load` to each series."""
    return correlations.at[0].add(jnp.diag(load))


def whitened_hankel(correlations: Array) -> tuple[Array, Array]:
    """Return the past's Cholesky factor, and the whitened covariance of past with future."""
    index = np.arange(len(correlations) // 2)
    past = lapack.cholesky(past_covariance(correlations, len(index)))
    future = lapack.cholesky(past_covariance(correlations.mT, len(index)))
    hankel = block_matrix(correlations, index + index[:, None] + 1)
    return past, lapack.solve_triangular(
        past, lapack.solve_triangular(future, hankel, lower=True).T, lower=True
    )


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
    return transition, output, cross, correlations[0]


def realise(correlations: Array, load: Array, method: str, size: int) -> System:
    """Return the system of `size` states, with the states in order of importance."""
    loaded = add_load(correlations, load)
    if method == "hankel":
        return *_balanced(correlations, size), loaded[0]
    past, whitened = whitened_hankel(loaded)
    if method == "var":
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


def _riccati_terms(system: System, order: ArrayLike, method: str) -> tuple[Array, ...]:
    transition, output, cross, variance = system
    kept = jnp.arange(len(transition)) < order * (len(output) if method == "var" else 1)
    a, c, cross = transition * kept * kept[:, None], output * kept, cross * kept[:, None]
    if method == "hankel":  # eq. A2, whose E is -P
        return a, c, jnp.zeros_like(a), variance, cross
    state_cov = jnp.diag(kept.astype(a.dtype)) - a @ a.T
    return a, c, symmetrize(state_cov), symmetrize(variance - c @ c.T), cross - a @ c.T


def innovation_model(system: System, order: ArrayLike, method: str) -> Model:
    """Cut the system to `order` and solve for its innovations, without checking the answer."""
    terms = _riccati_terms(system, order, method)
    # A VAR's state is known exactly, so its P is zero.
    solution = jnp.zeros_like(terms[0]) if method == "var" else stabilising_solution(terms)
    gain, innovation_cov, _ = recursion(terms, solution)
    return Model(terms[0], gain, terms[1], innovation_cov)


def checked_model(system: System, order: ArrayLike, method: str) -> tuple[Model, Array]:
    """Return the model of `order`, and whether it meets both eigenvalue conditions (eq. A4)."""
    system = lax.stop_gradient(system)
    if method == "var":  # Yule-Walker solutions are stable whenever they exist
        model = innovation_model(system, order, method)
        return model, jnp.isfinite(model.gain).all()
    terms = _riccati_terms(system, order, method)
    solution = checked_solution(terms)
    valid = (solution.status == Status.OK) & (spectral_radius(terms[0]) < 1)
    return Model(terms[0], solution.gain, terms[1], solution.innovation_cov), valid

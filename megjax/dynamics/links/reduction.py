"""Balanced truncation of a link, which removes poles and zeros that cancel."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ...numerics import (
    InputError,
    Status,
    as_float,
    kernel,
    lapack,
    magnitude,
    safe_divide,
    safe_sqrt,
)
from ...numerics.gradients import no_gradient
from ...numerics.linalg import solve_lyapunov, spectral_radius


class Reduction(NamedTuple):
    """A link of `order` states, padded with zeros to its old size.

    At no frequency does it differ from the full link by more than `error_bound`, twice the sum of
    the `hankel_values` left out. An unstable link has none of these: it comes back unchanged, with
    status ``NO_VALID_MODEL``.
    """

    transition: Float[Array, "state state"]
    input: Float[Array, " state"]
    output: Float[Array, " state"]
    order: Int[Array, ""]
    hankel_values: Float[Array, " state"]
    error_bound: Float[Array, ""]
    status: Int[Array, ""]


@kernel(brief=True)
@no_gradient()
def reduce_link(
    transition: Float[ArrayLike, "state state"],
    input: Float[ArrayLike, " state"],
    output: Float[ArrayLike, " state"],
    *,
    order: ArrayLike | None = None,
    tolerance: float = 0.1,
) -> Reduction:
    """Keep the states of one link, from `feedback_links`, that its input and output both reach.

    Parameters
    ----------
    transition, input, output : (state, state), (state,), (state,)
        The link's A, b and c.
    order : int, optional
        The states to keep. By default, the fewest whose error bound is within `tolerance`.
    tolerance : float
        The error that is allowed, as a share of the largest Hankel singular value.

    Returns
    -------
    Reduction
        The smaller link, padded with zeros, and a bound on its error. It has no gradient.
    """
    a, b, c = map(as_float, (transition, input, output))
    if b.ndim != 1 or c.shape != b.shape or a.shape != b.shape * 2:
        raise InputError(
            f"the link has shapes {a.shape}, {b.shape} and {c.shape}; pass one link, such as "
            "links.transition[1, 0], links.input[1, 0], links.output[1, 0]"
        )
    reached, seen = _gramian_root(a, b), _gramian_root(a.T, c)
    left, values, right = lapack.svd(seen.T @ reached, full_matrices=False)
    bounds = 2 * jnp.append(jnp.cumsum(values[::-1])[::-1], 0)
    wanted = jnp.sum(bounds > tolerance * values[0]) if order is None else jnp.asarray(order)
    order = jnp.minimum(wanted, jnp.sum(values > jnp.finfo(a.dtype).eps ** 0.5 * values[0]))
    weights = safe_divide(jnp.arange(len(a)) < order, safe_sqrt(values))
    project, lift = (seen @ left * weights).T, reached @ right.T * weights
    stable = spectral_radius(a) < 1
    return Reduction(
        transition=jnp.where(stable, project @ a @ lift, a),
        input=jnp.where(stable, project @ b, b),
        output=jnp.where(stable, c @ lift, c),
        order=jnp.where(stable, order, len(a)),
        hankel_values=jnp.where(stable, values, jnp.nan),
        error_bound=jnp.where(stable, bounds[order], jnp.nan),
        status=jnp.where(stable, Status.OK, Status.NO_VALID_MODEL),
    )


def _gramian_root(transition: Array, vector: Array) -> Array:
    scale = magnitude(vector)
    gramian = solve_lyapunov(transition, jnp.outer(vector / scale, vector / scale))
    values, vectors = lapack.eigh(gramian)
    return vectors * safe_sqrt(values) * scale

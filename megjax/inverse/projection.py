"""Linear least squares on a few field patterns.

Patterns are rows, so that channels run along the last axis.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..numerics import lapack, magnitude


def orthonormalize(
    patterns: Float[Array, "pattern channel"],
) -> tuple[Float[Array, "pattern channel"], Float[Array, "pattern pattern"]]:
    """Return orthonormal rows with the same span, and the lower-triangular map to them.

    A ridge at rounding level lets patterns be silent or repeated; their rows then come out small.
    """
    sizes = jnp.abs(lax.stop_gradient(patterns)).max(axis=1, keepdims=True)
    weights = 1 / jnp.maximum(sizes, 1e-2 * magnitude(patterns))
    scaled = patterns * weights
    gram = scaled @ scaled.T
    ridge = 8 * jnp.finfo(gram.dtype).eps * jnp.maximum(lax.stop_gradient(jnp.diag(gram)), 1)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    lower = lapack.cholesky(gram + ridge * identity, symmetrize_input=False)
    inverse = lapack.solve_triangular(lower, identity, lower=True)
    return inverse @ scaled, inverse * weights.T


def unexplained(
    patterns: Float[Array, "pattern channel"], data: Float[Array, "time channel"]
) -> Float[Array, "time channel"]:
    """Return what the best combination of the patterns leaves of the data."""
    basis = orthonormalize(patterns)[0]
    return data - (data @ basis.T) @ basis


def unexplained_near(
    patterns_of: Callable[[Float[Array, "source k"]], Float[Array, "source term coil"]],
    weigh: Callable[[Float[Array, "... coil"]], Float[Array, "... channel"]],
    positions: Float[Array, "source k"],
    data: Float[Array, "time channel"],
    basis_of: Callable[[Array], tuple[Array, Array]] = orthonormalize,
) -> Float[Array, "time channel"]:
    """Return `unexplained`, with a cheap stand-in for its Jacobian in the positions.

    The stand-in is Kaufman's (1975), which holds the amplitudes still and gives the exact gradient
    of the cost. A source moves only its own patterns, so k directions serve for any number of them.
    `weigh` is the linear map that takes the patterns to the channels of `data`.
    """
    here = lax.stop_gradient(positions)

    def along(axis: Array) -> tuple[Array, Array]:
        return jax.jvp(patterns_of, (here,), (jnp.broadcast_to(axis, here.shape),))

    patterns, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(here.shape[1], dtype=here.dtype))
    weighted = weigh(jnp.concatenate([patterns[None], slopes]))
    patterns, slopes = weighted[0], weighted[1:]
    basis, inverse = basis_of(patterns.reshape(-1, data.shape[1]))
    series = ((data @ basis.T) @ inverse).reshape(-1, *patterns.shape[:2])
    shifts = jnp.einsum("tsa,ksac->sktc", series, slopes)
    moved = jnp.concatenate([data[None], shifts.reshape(-1, *data.shape)])
    moved -= (moved @ basis.T) @ basis
    return moved[0] - jnp.tensordot((positions - here).ravel(), moved[1:], 1)


def amplitudes(
    patterns: Float[Array, "pattern channel"], data: Float[Array, "time channel"]
) -> Float[Array, "time pattern"]:
    """Return the best combination of the patterns."""
    basis, inverse = orthonormalize(patterns)
    return (data @ basis.T) @ inverse


def unit_gain(patterns: Array, white: Float[Array, "direction channel"]) -> Array:
    """Return the filters of least output with unit gain on one column and nulls on the others."""
    whitened = white @ patterns
    scale = magnitude(whitened)
    whitened /= scale
    return lapack.solve(whitened.T @ whitened, whitened.T) @ white / scale

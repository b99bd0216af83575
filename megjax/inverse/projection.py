"""Linear least squares on a few field patterns, and the few patterns that hold a signal.

Patterns are rows, so that channels run along the last axis.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..numerics import InputError, as_float, kernel, lapack, magnitude, safe_sqrt
from ..numerics.linalg import descending_eigh
from ..numerics.status import first_failure, precision_status, reports_status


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


def _with_its_precision(status: Array, given: dict[str, Any]) -> Array:
    covariance = as_float(given["covariance"])
    values = descending_eigh(covariance / magnitude(covariance))[0]
    return first_failure(status, precision_status(values[given["rank"] - 1] / values[0]))


@kernel("rank", "return_status")
@functools.partial(reports_status, judge=_with_its_precision)
def signal_space(
    covariance: Float[ArrayLike, "channel channel"], *, rank: int
) -> Float[Array, "channel rank"]:
    """Return a covariance's leading eigenvectors, each times the root of its eigenvalue.

    They serve as the field of any fit or scan, whose `gof` is then the share of that part of the
    covariance which the dipoles explain.

    Parameters
    ----------
    covariance : (channel, channel)
        In the square of the data's unit. Channels of several kinds need a common unit first.
    rank : int
        How many to keep.
    return_status : bool
        Also return a `Status`: ``IMPRECISE`` if the last of them is lost in rounding.

    Returns
    -------
    (channel, rank)
        In the data's unit, each with its largest entry positive.

    Notes
    -----
    They span the signal subspace of Kishida (2009, eq. 7; 2012, eq. 14).
    """
    covariance = as_float(covariance)
    if covariance.shape != covariance.shape[:1] * 2 or not 1 <= rank <= len(covariance):
        raise InputError(
            f"covariance has shape {covariance.shape} and rank is {rank}; pass (channel, channel), "
            "and a rank from 1 to the channels"
        )
    scale = magnitude(covariance)
    values, vectors = (x[..., :rank] for x in descending_eigh(covariance / scale))
    values = jnp.where(values > len(covariance) * jnp.finfo(scale.dtype).eps * values[0], values, 0)
    signs = jnp.sign(vectors[jnp.abs(vectors).argmax(axis=0), np.arange(rank)])
    return vectors * signs * safe_sqrt(values) * jnp.sqrt(scale)


def signal_subspace(data: Float[Array, "time channel"], rank: int) -> Float[Array, "rank channel"]:
    """Return the strongest orthonormal patterns. Those at rounding level are zero."""
    _, strengths, patterns = lapack.svd(jnp.nan_to_num(data), full_matrices=False)
    present = strengths > 1e2 * jnp.finfo(data.dtype).eps * strengths[0]
    return (patterns * present[:, None])[:rank]

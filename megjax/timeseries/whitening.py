"""The package's one whitener."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..numerics import (
    InputError,
    as_float,
    highest_precision,
    kernel,
    lapack,
    magnitude,
    safe_divide,
    safe_sqrt,
    symmetrize,
)
from ..numerics.linalg import descending_eigh
from ..numerics.scaling import safe_unit
from ..numerics.status import precision_status
from .correlation import centre


class Whitener(NamedTuple):
    """A map to uncorrelated unit-variance directions, strongest first, and the map back.

    Rows of `matrix` and columns of `inverse` past `rank` are zero, so shapes stay fixed.
    """

    matrix: Float[Array, "direction channel"]
    inverse: Float[Array, "channel direction"]
    rank: Int[Array, ""]

    @property
    def status(self) -> Array:
        """A `Status`, for each of a batch: ``IMPRECISE`` if it reaches down into rounding."""
        rows = safe_unit(self.inverse / magnitude(self.inverse, -1, keepdims=True))
        powers = jnp.sum(rows**2, axis=-2)
        weakest = jnp.where(powers == 0, jnp.inf, powers).min(axis=-1)
        return precision_status(weakest / powers.max(axis=-1))


@kernel()
def whitener(
    covariance: Float[ArrayLike, "channel channel"], *, rank: ArrayLike | None = None
) -> Whitener:
    """Whiten a covariance at its true rank, whatever the units of its channels.

    Parameters
    ----------
    covariance : (channel, channel)
        Channels of zero variance get no weight.
    rank : int, optional
        The most directions to keep. Directions at rounding level are always dropped. Without
        `rank`, so is all that lies beyond a thousandfold fall in the eigenvalues to below a
        millionth of the largest: the trace that projection, ICA or SSS leaves in stored data.

    Returns
    -------
    Whitener
        Its `matrix` is in the inverse of the data's unit.

    Notes
    -----
    Directions of equal variance are defined up to a rotation. Their derivative is the one that does
    not rotate, which is exact for whatever depends on ``matrix.T @ matrix`` alone.
    """
    covariance = as_float(covariance)
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise InputError(f"covariance has shape {covariance.shape}; pass (channel, channel)")
    scale = magnitude(covariance)
    covariance = symmetrize(covariance / scale)
    deviation = safe_sqrt(jnp.diag(covariance))
    weight = safe_divide(1, deviation)
    matrix, inverse, kept = _whiten(covariance * weight * weight[:, None], rank)
    return Whitener(
        matrix * weight / jnp.sqrt(scale),
        deviation[:, None] * inverse * jnp.sqrt(scale),
        kept.sum().astype(int),
    )


def _roots(correlation: Array, rank: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, the eigenvectors, and the roots of the eigenvalues that are kept."""
    values, vectors = descending_eigh(correlation)
    kept = _kept(values, rank, floor=4 * float(jnp.finfo(values.dtype).eps), trace=1e-6)
    return values, vectors, safe_sqrt(jnp.where(kept, values, 0))


@jax.custom_jvp
def _whiten(correlation: Array, rank: ArrayLike | None) -> tuple[Array, Array, Array]:
    _, vectors, roots = _roots(correlation, rank)
    return safe_divide(1, roots)[:, None] * vectors.T, vectors * roots, jnp.sign(roots)


@_whiten.defjvp
@highest_precision
def _whiten_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    values, vectors, roots = _roots(*primals)
    weights, eps = safe_divide(1, roots)[:, None], jnp.finfo(values.dtype).eps
    change, gaps = vectors.T @ tangents[0] @ vectors, values[:, None] - values
    # A turn by 1 / gap would lose half the digits of whatever does not depend on it.
    equal = jnp.abs(gaps) <= jnp.sqrt(eps) * jnp.abs(values + values[:, None])
    turn = safe_divide(1, jnp.where(equal, 0, gaps))
    matrix = change * weights * (turn - equal * weights * weights.T / 2)
    inverse = change * (roots[:, None] * turn + equal * weights / 2)
    slopes = matrix @ vectors.T, vectors @ inverse.T, jnp.zeros_like(roots)
    return (weights * vectors.T, vectors * roots, jnp.sign(roots)), slopes


def _kept(values: Array, rank: ArrayLike | None, floor: float, trace: float) -> Array:
    """Say which falling eigenvalues are neither rounding, nor the `trace` of a projection."""
    relative = values / magnitude(values)
    kept = relative > max(1e-12, floor)
    if rank is not None:
        return kept & (jnp.arange(len(values)) < rank)
    cliff = (relative < trace) & (relative < 1e-3 * jnp.roll(relative, 1))
    return kept & (jnp.cumsum(cliff) == 0)


@kernel()
def whiten_data(
    data: Float[Array, "*epoch channel time"], good: ArrayLike | None, rank: ArrayLike | None
) -> tuple[Float[Array, "*epoch direction time"], Whitener]:
    """Return centred data that are nearly white, and the fixed map that made them so.

    A covariance squares the data's condition, and in float32 loses what is a thousand times below
    the largest direction. So it only serves to level the data. Their covariance then loses nothing,
    and the two roots together factor the data themselves.
    """
    centred, scale, count = centre(data, good)
    still, eps = lax.stop_gradient(centred), jnp.finfo(centred.dtype).eps

    def covariance(rows: Array) -> Array:
        return jnp.einsum("eit,ejt->ij", rows, rows) / count

    first = covariance(still)
    deviation = safe_sqrt(jnp.diag(first))
    weight = safe_divide(1, deviation)
    values, vectors = lapack.eigh(first * weight * weight[:, None])
    roots = jnp.sqrt(jnp.abs(values) + 4 * eps * magnitude(values))
    values, turn = lapack.eigh(covariance((vectors / roots).T * weight @ still))
    factor = (vectors * roots) @ (turn * safe_sqrt(values))
    directions, sizes, _ = lapack.svd(factor)
    # What is kept of a trace is one more component, so only the faintest is dropped.
    kept = _kept(sizes**2, rank, floor=0, trace=1e-9)
    matrix = safe_divide(kept, sizes)[:, None] * directions.T * weight
    inverse = (scale * deviation)[:, None] * directions * sizes * kept
    white = Whitener(matrix / scale, inverse, kept.sum().astype(int))
    return (matrix @ centred).reshape(data.shape), white

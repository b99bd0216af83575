"""The exhaustive search over all pairs of grid points."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..forward import Sensors
from ..numerics import InputError, kernel, magnitude
from .inputs import Weighting
from .problem import compress, whiten
from .scans import Scan, scan_inputs, scan_result, signal_subspace, strongest_bases

Criterion = Literal["least-squares", "determinant"]
Matrix = dict[tuple[int, int], Any]  # the lower triangle of a small matrix, one array an entry


def scan_pairs(
    field: Float[ArrayLike, "channel time"],
    gain: Float[ArrayLike, "channel point 3"],
    positions: Float[ArrayLike, "point 3"],
    *,
    sensors: Sensors | None = None,
    noise_cov: Any = None,
    criterion: Criterion = "least-squares",
    rank: int = 2,
    n_axes: int = 2,
    block_size: int = 256,
) -> Scan:
    """Return the best of all pairs of grid points, however correlated the two sources are.

    Parameters
    ----------
    field : (channel, time) or (channel,)
    gain : (channel, point, 3), (channel, 3 * point) or (channel, point)
        From `lead_field` or made elsewhere, with rows in the order of `field`.
    positions : (point, 3)
    sensors : Sensors, optional
        They supply the projector, the names for an ``mne.Covariance`` and, without `noise_cov`, the
        weights of the kinds of channel. With neither, all rows weigh alike.
    noise_cov : (channel, channel), (channel,) or mne.Covariance, optional
    criterion : "least-squares" or "determinant"
        The share of the field left unexplained; or Kishida's (2012) determinant divided by that of
        the lead fields, which is the product of the squared sines of the angles between the pair's
        fields and the signal subspace. One right dipole is enough to make that small.
    rank : int
        The dimension of the signal subspace, for the determinant: 1 for synchronous sources.
    n_axes : int
        How many of each point's strongest moment directions are fitted.
    block_size : int
        Points on each side of the blocks of pairs. Memory beyond the gain grows with its square.

    Returns
    -------
    Scan
        Its `cost` is the criterion of each point with its best partner.
    """
    field, gain, positions, weights = scan_inputs(
        field, gain, positions, sensors, noise_cov, n_axes
    )
    if criterion not in ("least-squares", "determinant"):
        raise InputError(f"criterion is {criterion!r}; pass 'least-squares' or 'determinant'")
    if len(positions) < 2 or min(rank, block_size) < 1:
        raise InputError("a pair search needs two grid points, and a positive rank and block_size")
    size = min(block_size, len(positions))
    return _scan_pairs(field, gain, positions, weights, criterion, rank, n_axes, size)


@kernel("criterion", "rank", "n_axes", "size")
def _scan_pairs(
    field: Array,
    gain: Array,
    positions: Array,
    weights: Weighting,
    criterion: Criterion,
    rank: int,
    n_axes: int,
    size: int,
) -> Scan:
    count = len(positions)
    bases, axes = strongest_bases(*lax.stop_gradient((gain, weights)), n_axes)
    data = lax.stop_gradient(compress(whiten(field, weights)[0]))
    if criterion == "determinant":
        loadings, evaluate = bases @ signal_subspace(data, rank).T, _determinant
    else:
        loadings, evaluate = bases @ data.T / magnitude(jnp.linalg.norm(data)), _unexplained
    own = jnp.sum(loadings[:, None] * loadings, axis=-1)

    def costs(first: Array, n_first: int, second: Array, n_second: int) -> Array:
        """Return the criterion of each pair from two runs of points."""
        (basis_1, loads_1, own_1), (basis_2, loads_2, own_2) = (
            [
                lax.dynamic_slice_in_dim(x, at, n, axis)
                for x, axis in ((bases, 1), (loadings, 1), (own, 2))
            ]
            for at, n in ((first, n_first), (second, n_second))
        )
        kept = len(bases)
        gram: Matrix = {(i, j): float(i == j) for i in range(2 * kept) for j in range(i + 1)}
        power: Matrix = {}
        for i in range(kept):
            for j in range(kept):
                gram[kept + i, j] = basis_1[j] @ basis_2[i].T
                power[kept + i, j] = loads_1[j] @ loads_2[i].T
                if j <= i:
                    power[i, j], power[kept + i, kept + j] = own_1[i, j, :, None], own_2[i, j]
        same = (first + jnp.arange(n_first))[:, None] == second + jnp.arange(n_second)
        return jnp.where(same, jnp.inf, evaluate(gram, power, 2 * kept))

    def lower(best: Array, start: Array, values: Array) -> Array:
        least = jnp.minimum(lax.dynamic_slice_in_dim(best, start, size), values)
        return lax.dynamic_update_slice_in_dim(best, least, start, 0)

    def visit_row(row: Array, best: Array) -> Array:
        def visit(column: Array, best: Array) -> Array:
            first, second = (jnp.minimum(block * size, count - size) for block in (row, column))
            values = costs(first, size, second, size)
            return lower(lower(best, first, values.min(axis=1)), second, values.min(axis=0))

        return lax.fori_loop(row, n_blocks, visit, best)

    n_blocks = -(-count // size)
    best = lax.fori_loop(0, n_blocks, visit_row, jnp.full(count, jnp.inf, data.dtype))
    one = jnp.argmin(best)
    indices = jnp.sort(jnp.stack([one, jnp.argmin(costs(one, 1, jnp.zeros_like(one), count))]))
    return scan_result(
        field, gain, positions, weights, indices, axes[indices], jnp.clip(best, 0, 1)
    )


def _ridge(power: Matrix) -> float:
    """Return what keeps the pivots of neighbouring points above their rounding errors."""
    return 256 * float(jnp.finfo(power[0, 0].dtype).eps)


def _unexplained(gram: Matrix, power: Matrix, size: int) -> Array:
    """Return ``1 - trace(inv(gram) @ power)``, by one symmetric elimination of both."""
    gram, power, left = dict(gram), dict(power), 1.0
    for j in range(size):
        inverse = 1.0 if j < size // 2 else 1 / (jnp.maximum(gram[j, j], 0) + _ridge(power))
        left -= power[j, j] * inverse
        factors = {i: gram[i, j] * inverse for i in range(max(j + 1, size // 2), size)}
        for i, factor in factors.items():
            for k in range(j + 1, i + 1):
                power[i, k] -= factor * power[k, j]
                if k in factors:
                    power[i, k] -= factors[k] * (power[i, j] - factor * power[j, j])
                    gram[i, k] -= factor * gram[k, j]
    return jnp.asarray(left)


def _determinant(gram: Matrix, power: Matrix, size: int) -> Array:
    """Return ``det(gram - power) / det(gram)``."""

    def determinant(matrix: Matrix) -> Array:
        product = jnp.asarray(1.0)
        for j in range(size):
            pivot = jnp.maximum(matrix[j, j], 0) + _ridge(power)
            product *= pivot
            for i in range(j + 1, size):
                for k in range(j + 1, i + 1):
                    matrix[i, k] -= matrix[i, j] * matrix[k, j] / pivot
        return product

    return determinant({key: gram[key] - power[key] for key in gram}) / determinant(dict(gram))

"""What one more dipole, or a pair, would explain of a field, at every point of a grid at once.

Each point or pair has a small symmetric problem. Its elimination is written out entry by entry, so
that the arithmetic runs along the grid and all else is matrix products. The scans and the search of
`fit_dipoles` all choose their points by these.
"""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..numerics import magnitude, safe_divide, safe_norm

Criterion = Literal["least-squares", "determinant"]
Bases = Float[Array, "axis point channel"]
Matrix = dict[tuple[int, int], Any]  # the lower triangle of a small matrix, one array an entry


def grid_bases(patterns: Float[Array, "axis point channel"]) -> Bases:
    """Orthonormalise each point's patterns. One that adds nothing to the others becomes zero."""
    patterns = patterns / magnitude(patterns, axis=(0, 2), keepdims=True)
    floor = jnp.finfo(patterns.dtype).eps ** 0.5
    bases: list[Array] = []
    for pattern in patterns:
        for basis in bases:
            pattern -= jnp.sum(pattern * basis, axis=-1, keepdims=True) * basis
        length = safe_norm(pattern, keepdims=True)
        bases.append(pattern * safe_divide(1, jnp.where(length > floor, length, 0)))
    return jnp.stack(bases)


def conditional_loadings(
    bases: Bases, others: Float[Array, "pattern channel"], left: Float[Array, "time channel"]
) -> Float[Array, "axis point time"]:
    """Return the loadings on each point's basis of what the orthonormal `others` have `left`.

    The others are first projected out of the basis, by a Cholesky solve. So the squares of the
    result add up to what the point would explain beyond them.
    """
    overlaps, rows = bases @ others.T, list(bases @ left.T)
    count, ridge = len(bases), jnp.finfo(left.dtype).eps ** 0.5
    gram = {
        (i, j): (i == j) * (1 + ridge) - jnp.sum(overlaps[i] * overlaps[j], axis=-1, keepdims=True)
        for i in range(count)
        for j in range(i + 1)
    }
    for j in range(count):
        pivot = lax.rsqrt(jnp.maximum(gram[j, j], ridge))
        rows[j] *= pivot
        for i in range(j + 1, count):
            rows[i] -= gram[i, j] * pivot * rows[j]
            for k in range(j + 1, i + 1):
                gram[i, k] -= gram[i, j] * gram[k, j] * pivot**2
    return jnp.stack(rows)


class Points(NamedTuple):
    """Each point's orthonormal fields, their products with the data, and the Gram of those."""

    bases: Bases
    loadings: Float[Array, "axis point row"]
    power: Float[Array, "axis point axis"]


def load_points(bases: Array, data: Float[Array, "row channel"]) -> Points:
    loadings = bases @ data.T
    return Points(bases, loadings, jnp.einsum("apr,bpr->apb", loadings, loadings))


def pair_costs(first: Points, second: Points, criterion: Criterion) -> Float[Array, "first second"]:
    """Return the criterion: for data of unit norm, or for the determinant, of orthonormal rows."""
    kept = len(first.bases)
    gram: Matrix = {(i, j): float(i == j) for i in range(2 * kept) for j in range(i + 1)}
    power: Matrix = {}
    for i in range(kept):
        for j in range(kept):
            gram[kept + i, j] = first.bases[j] @ second.bases[i].T
            power[kept + i, j] = first.loadings[j] @ second.loadings[i].T
            if j <= i:
                power[i, j] = first.power[i, :, j, None]
                power[kept + i, kept + j] = second.power[i, :, j]
    return (_determinant if criterion == "determinant" else _unexplained)(gram, power, 2 * kept)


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

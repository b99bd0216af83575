"""The package's one basis of real solid harmonics, in Cartesian form and so smooth at the poles.

Terms run over degrees l = 1..`degree`, and within each over m = -l..l: sines, the zonal term,
cosines. The Y_lm are orthonormal on the unit sphere and carry no Condon-Shortley phase. Divide
the points by a typical radius first, so that their powers stay of order one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..numerics import as_float, kernel


def harmonic_indices(degree: int) -> tuple[Int[np.ndarray, " term"], Int[np.ndarray, " term"]]:
    """Return l and m of each of the ``degree * (degree + 2)`` terms."""
    terms = np.arange(1, (degree + 1) ** 2)
    degrees = np.sqrt(terms).astype(int)
    return degrees, terms - degrees * (degrees + 1)


@kernel("degree")
def regular_harmonics(points: Float[ArrayLike, "... 3"], degree: int) -> Float[Array, "... term"]:
    """Return r**l Y_lm."""
    x, y, z = jnp.unstack(as_float(points)[..., None, :], axis=-1)
    squared = x * x + y * y + z * z
    orders = np.arange(-degree, degree + 1)
    level = np.arange(1, degree + 1)[:, None]
    below = np.abs(orders) < level
    span = np.where(below, level**2 - orders**2, 1)
    rise = below * np.sqrt((4 * level**2 - 1) / span)
    earlier = below * ((level - 1) ** 2 - orders**2) / np.abs(2 * level - 3)
    fall = np.sqrt((2 * level + 1) * earlier / span)
    norm = np.sqrt(np.cumprod((2 * level + 1) / (2 * level), axis=0) / (2 * np.pi))
    table = np.stack([rise, fall, norm * (orders == level), norm * (orders == -level)], axis=1)

    def step(carry: tuple, row: Array) -> tuple[tuple, Array]:
        last, before, cosine, sine = carry
        cosine, sine = x * cosine - y * sine, x * sine + y * cosine
        new = row[0] * z * last - row[1] * squared * before + row[2] * cosine + row[3] * sine
        return (new, last, cosine, sine), new

    constant = jnp.ones_like(x) * ((orders == 0) / np.sqrt(4 * np.pi)).astype(x.dtype)
    start = (constant, jnp.zeros_like(constant), jnp.ones_like(x), jnp.zeros_like(x))
    levels = lax.scan(step, start, jnp.asarray(table, x.dtype))[1]
    ls, ms = harmonic_indices(degree)
    return jnp.moveaxis(levels, 0, -2)[..., ls - 1, ms + degree]


@kernel("degree")
def irregular_harmonics(points: Float[ArrayLike, "... 3"], degree: int) -> Float[Array, "... term"]:
    """Return Y_lm / r**(l + 1), as the Kelvin transform of the regular harmonics."""
    points = as_float(points)
    squared = jnp.sum(points**2, axis=-1, keepdims=True)
    return regular_harmonics(points / squared, degree) * lax.rsqrt(squared)


@kernel("degree")
def regular_gradients(points: Float[ArrayLike, "... 3"], degree: int) -> Float[Array, "... term 3"]:
    """Return the gradient of each regular harmonic: the field of sources outside."""
    return _gradients(regular_harmonics, as_float(points), degree)


@kernel("degree")
def irregular_gradients(
    points: Float[ArrayLike, "... 3"], degree: int
) -> Float[Array, "... term 3"]:
    """Return the gradient of each irregular harmonic: the field of sources inside."""
    return _gradients(irregular_harmonics, as_float(points), degree)


def _gradients(harmonics: Callable, points: Array, degree: int) -> Array:
    def along(axis: Array) -> Array:
        direction = jnp.broadcast_to(axis, points.shape)
        return jax.jvp(lambda at: harmonics(at, degree), (points,), (direction,))[1]

    return jax.vmap(along, out_axes=-1)(jnp.eye(3, dtype=points.dtype))

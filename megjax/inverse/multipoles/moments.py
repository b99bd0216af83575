"""Nara's moments of the radial field, from a whole sphere of sensors or from a helmet.

With b the radial field on the unit sphere, w = x + iy and <.> the mean over that sphere,

    c_m = (2m + 3) / (m + 1) <b w**(m + 1)>,    d_m = (2m + 3) <b w**m z>.

They are taken in several frames, and stored as real parts followed by imaginary parts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...forward import Sensors
from ...forward.harmonics import harmonic_indices, irregular_gradients, regular_harmonics
from ...numerics import lapack, magnitude
from ...timeseries.whitening import whitener
from ..inputs import Weighting

DEGREE = 16
_SOURCE_RADIUS = 0.8  # of the search region: the prior is that of random dipoles within it
_NOISE_LEVELS = np.geomspace(1e-3, 3, 36)  # of the data's RMS; a lower floor amplifies truncation


class Moments(NamedTuple):
    """Each frame's c and d, and the matrices that give their errors unit variance."""

    values: Float[Array, "frame 2 part"]
    whiteners: Float[Array, "frame 2 part part"]


def icosahedral_frames() -> Float[np.ndarray, "7 3 3"]:
    """Return the head frame, and six with z through the vertices of an icosahedron, as rows."""
    golden = (1 + np.sqrt(5)) / 2
    poles = np.array([np.roll([0, sign, golden], shift) for sign in (1, -1) for shift in range(3)])
    poles /= np.linalg.norm(poles, axis=1, keepdims=True)
    firsts = np.cross([1.0, 1.0, 1.0], poles)
    firsts /= np.linalg.norm(firsts, axis=1, keepdims=True)
    return np.concatenate([np.eye(3)[None], np.stack([firsts, np.cross(poles, firsts), poles], 1)])


def gauss_sphere(n_rings: int) -> tuple[Float[np.ndarray, "point 3"], Float[np.ndarray, " point"]]:
    """Return directions and weights that average polynomials below degree 2 `n_rings` exactly."""
    heights, weights = np.polynomial.legendre.leggauss(n_rings)
    rings = np.sqrt(1 - heights**2)[:, None] * np.exp(1j * np.pi * np.arange(2 * n_rings) / n_rings)
    points = np.stack([rings.real, rings.imag, np.broadcast_to(heights[:, None], rings.shape)], -1)
    return points.reshape(-1, 3), np.repeat(weights, 2 * n_rings) / (4 * n_rings)


def by_quadrature(
    offsets: Float[Array, "channel 3"],
    areas: Float[Array, " channel"],
    frames: np.ndarray,
    count: int,
) -> Callable[[Array], Moments]:
    """Return the map to moments from radial fields at `offsets`, on a sphere about the origin."""
    rule = _integrands(offsets, frames, count) * areas / areas.sum()
    whiteners = _whiteners(rule)

    def moments(field: Array) -> Moments:
        noise = jnp.finfo(field.dtype).eps ** 0.75 * magnitude(field)
        return Moments(rule @ field, whiteners / noise)

    return moments


def by_harmonics(
    sensors: Sensors, weights: Weighting, origin: Array, size: Array, frames: np.ndarray, count: int
) -> Callable[[Array], Moments]:
    """Return the map to moments from a whitened field, for sensors of any kind and coverage.

    The field is expanded in internal harmonics under a Gaussian prior, and the moments are those of
    the posterior. The ratio of noise to signal is the one that makes the field most likely.
    """
    degrees = harmonic_indices(DEGREE)[0]
    variances = degrees * (degrees + 1) / ((2 * degrees + 1) ** 2 * (2 * degrees + 3))
    prior = np.sqrt(variances) * _SOURCE_RADIUS**degrees
    basis = sensors.measure(lambda points: irregular_gradients((points - origin) / size, DEGREE))
    design = weights.matrix @ basis * (-prior / (degrees + 1))
    design /= magnitude(design)
    design *= jnp.sqrt(weights.rank) / jnp.linalg.norm(design)
    missing = max(len(degrees) - len(design), 0)
    left, strengths, right = lapack.svd(
        jnp.pad(design, ((0, missing), (0, 0))), full_matrices=False
    )
    directions, areas = gauss_sphere(DEGREE + 1)
    rule = _integrands(jnp.asarray(directions), frames, count) * areas
    loadings = rule @ (regular_harmonics(directions, DEGREE) * prior @ right.T)
    ratios = jnp.asarray(_NOISE_LEVELS[:, None] ** 2)

    def moments(data: Array) -> Moments:
        parts = data @ left[: len(design)]
        outside = jnp.sum((data - left[: len(design)] @ parts) ** 2)
        misfits = jnp.sum(parts**2 / (strengths**2 + ratios), axis=1) + outside / ratios[:, 0]
        volumes = jnp.sum(jnp.log1p(strengths**2 / ratios), axis=1)
        best = jnp.argmin(weights.rank * jnp.log(misfits * ratios[:, 0]) + volumes)
        totals = strengths**2 + ratios[best]
        spread = jnp.sqrt(misfits[best] / weights.rank * ratios[best] / totals)
        return Moments(loadings @ (parts * strengths / totals), _whiteners(loadings * spread))

    return moments


def integer_powers(base: Array, exponents: np.ndarray) -> Array:
    """Raise to whole powers by repeated squaring, which unlike ``pow`` is exact and smooth at 0."""
    result = jnp.where(exponents & 1, base, 1)
    for bit in range(1, int(exponents.max()).bit_length()):
        base *= base
        result *= jnp.where(exponents >> bit & 1, base, 1)
    return result


def _integrands(
    points: Array, frames: np.ndarray, count: int
) -> Float[Array, "frame 2 part point"]:
    x, y, z = jnp.einsum("fij,pj->ifp", frames, points)[:, :, None]
    orders = np.arange(count)[:, None]
    planar = jax.lax.complex(x, y)
    powers = integer_powers(planar, orders) * (2 * orders + 3)
    both = jnp.stack([powers * planar / (orders + 1), powers * z], axis=1)
    return jnp.concatenate([both.real, both.imag], axis=2)


def _whiteners(errors: Float[Array, "frame 2 part cause"]) -> Array:
    whiten = jax.vmap(jax.vmap(lambda cov: whitener(cov, rank=errors.shape[2]).matrix))
    return whiten(errors @ errors.mT)

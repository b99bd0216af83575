"""Spatial filters that extract the series of known sources, and the noise that they let through."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics import InputError, as_float, kernel, lapack, magnitude, safe_divide
from ..numerics.tracing import AnyArray
from ..timeseries import Whitener, whitener

_CONTROL_ANGLE = 0.45  # radians; about 30 mm for a cortical source
_N_BEARINGS = 8


@kernel()
def source_filters(
    patterns: Float[ArrayLike, "channel source"], covariance: Float[ArrayLike, "channel channel"]
) -> Float[Array, "source channel"]:
    """Return the filters of least output with unit gain on one source and nulls on the others.

    This is the pseudo-inverse of the whitened `patterns`, the fields of unit sources.
    `covariance` is that of the data, at any rank.
    """
    patterns, covariance = as_float(patterns), as_float(covariance)
    if patterns.ndim != 2 or len(patterns) != len(covariance):
        raise InputError(
            f"patterns has shape {patterns.shape} but covariance has {len(covariance)} channels; "
            "pass (channel, source)"
        )
    white = whitener(covariance).matrix
    whitened = white @ patterns
    scale = magnitude(whitened)
    whitened /= scale
    return lapack.solve(whitened.T @ whitened, whitened.T) @ white / scale


def control_sources(positions: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and directions of tangential dipoles in a ring about each source.

    They lie at the source's depth and pick up the same noise. Both are (source, control, 3).
    """
    radii = np.linalg.norm(positions - origin, axis=1)[:, None, None]
    radial = (positions - origin)[:, None] / radii
    first = np.cross(radial, np.eye(3)[np.abs(radial).argmin(axis=-1)])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    bearings = np.linspace(0, 2 * np.pi, _N_BEARINGS, endpoint=False)[:, None]
    outward = np.cos(bearings) * first + np.sin(bearings) * np.cross(radial, first)
    ring = np.cos(_CONTROL_ANGLE) * radial + np.sin(_CONTROL_ANGLE) * outward
    along = np.cross(radial, outward)
    directions = np.concatenate([along, np.cross(ring, along)], axis=1)
    return origin + radii * np.concatenate([ring, ring], axis=1), directions


class BandFilters(NamedTuple):
    """In each band: the filters of least output, their output's covariance, and its noise."""

    filters: Float[Array, "band source channel"]
    output: Float[Array, "band source source"]
    noise: Float[Array, "band source source"]


@kernel()
def band_filters(
    patterns: Float[AnyArray, "channel source"],
    controls: Float[AnyArray, "channel source control"],
    bands: Float[AnyArray, "band channel channel"],
    white: Whitener,
    top: int,
) -> BandFilters:
    """Filter each band on its own, and estimate the noise that is left in the series.

    Noise along a source's own pattern cannot be told from the source. It is taken to be the sensor
    noise that the filter passes, times the factor by which the output of the `controls` around the
    source exceeds theirs. `white` whitens the sum of `bands`; band `top` ends the pass band.
    """
    n_channels, n_sources = patterns.shape
    null = jnp.diag(jnp.arange(n_channels) >= white.rank)
    gain = white.matrix @ patterns
    probes = white.matrix @ controls.reshape(n_channels, -1)

    def invert(covariance: AnyArray) -> Array:
        whitened = white.matrix @ covariance @ white.matrix.T
        level = jnp.trace(whitened) / white.rank
        return lapack.inv(whitened + level * (null + 1e-6 * jnp.eye(n_channels)))

    precisions = jax.vmap(invert)(bands)
    # What the other channels cannot predict of a channel, high in the band, is its own noise.
    leverage = jnp.sum(white.inverse * white.matrix.T, axis=1)
    unique = safe_divide(leverage, jnp.sum(white.matrix * (precisions[top] @ white.matrix), axis=0))
    colouring = white.matrix * jnp.sqrt(unique)

    def solve(precision: Array) -> BandFilters:
        weighted = precision @ gain
        output = lapack.inv(gain.T @ weighted)
        filters = output @ weighted.T
        beside = precision @ probes - weighted @ (filters @ probes)
        excess = jnp.sum(beside * probes, axis=0) / jnp.sum((beside.T @ colouring) ** 2, axis=1)
        factor = jnp.sqrt(jnp.nanmedian(excess.reshape(n_sources, -1), axis=1))
        passed = factor[:, None] * filters @ colouring
        return BandFilters(filters @ white.matrix, output, passed @ passed.T)

    found = jax.vmap(solve)(precisions)
    return found._replace(noise=_calibrate(found.noise, found.output, top))


def _calibrate(noise: Array, output: Array, top: int) -> Array:
    """Keep the noise below the output, and correct its correlations by those of the top band.

    Where noise makes up half of the top band, whatever the series share there and above is
    taken for noise. That covers sensors whose noise is not independent, as after SSS.
    """
    power = jnp.diagonal(output, axis1=1, axis2=2)
    estimate = jnp.diagonal(noise, axis1=1, axis2=2)
    level = jnp.minimum(estimate, 0.98 * power)
    scale, size = jnp.sqrt(estimate)[..., None], jnp.sqrt(level)[..., None]
    correlation = noise / (scale * scale.mT)
    share = jnp.sqrt(level[top] / power[top])
    trust = jnp.minimum(1, 2 * share * share[:, None]) ** 2
    surplus = output / (size * size.mT) - correlation
    correlation += trust * surplus[jnp.maximum(jnp.arange(len(noise)), top)]
    correlation = jnp.where(jnp.eye(noise.shape[1]), 1, jnp.clip(correlation, -0.98, 0.98))
    return correlation * size * size.mT

"""The sources' fields as the fluctuations show them, for filters whose nulls do not miss.

A null on a model's pattern lets the error of that pattern through, and the leak looks like a link.
The true pattern lies among the few directions in which the brain exceeds the sensors' noise.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...forward import Sensors
from ...numerics import lapack, magnitude, safe_divide, safe_norm, safe_sqrt
from ...numerics.batching import each
from ...numerics.linalg import descending_eigh
from ...timeseries.statistics import Summary
from ..source_options import SourceOptions, eeg_alone

# A direction counts by its power over the sensors' noise, less the first of these, which noise
# stays below, and up to the second, so that strong rhythms do not hide the rest.
_LEAST, _MOST = 2.0, 30.0
_WIDE = 0.3  # the error's weight where a source's power is estimated; set on simulations of patches


def sensor_noise(summary: Summary) -> Float[Array, "direction channel"]:
    """Return the map from unit noise in each channel to the sensors' noise, whitened, at the top.

    What the other channels cannot predict of a channel, high in the band, is its own noise.
    """
    white, top = summary.white, summary.band_white[summary.plan.top]
    leverage = jnp.sum(white.inverse * white.matrix.T, axis=1)
    columns = white.matrix / magnitude(white.matrix, axis=0)
    return columns * safe_sqrt(safe_divide(leverage, jnp.sum((top @ columns) ** 2, axis=0)))


def refine_patterns(
    summary: Summary,
    patterns: Float[Array, "channel source"],
    shape: Float[Array, "channel channel"],
    sensors: Sensors,
    options: SourceOptions,
) -> Float[Array, "channel source"]:
    """Move each pattern towards the directions of the fluctuations, as far as an error may.

    With S their covariance above the noise, E the error's `shape` and w the source's power, a
    pattern g becomes ``S (S + leeway w E)^-1 g``, at its old size. A source that does not fluctuate
    would move far, so a move beyond `head_error` is cut back, to nothing at twice that.
    """
    typical, leeway = sensors.typical_noise, options.leeway[eeg_alone(sensors)]
    colouring = summary.white.inverse @ sensor_noise(summary) / typical[:, None]
    size = safe_sqrt(jnp.sum((colouring / magnitude(colouring)) ** 2, axis=1))
    held = jnp.arange(len(size)) < summary.white.rank

    def above_noise(band: Array) -> Array:
        scale = size * typical / typical.max()
        band = safe_divide(band / magnitude(band), scale * scale[:, None])
        powers, directions = descending_eigh(band)
        powers = safe_divide(powers, jnp.nanmedian(jnp.where(held, powers, jnp.nan)))
        return (directions * jnp.clip(powers - _LEAST, 0, _MOST)) @ directions.T

    spikes = each(above_noise, summary.bands[: summary.plan.top + 1]).sum(axis=0)
    spikes *= size * size[:, None]
    spikes = safe_divide(spikes, jnp.trace(spikes))
    plain = patterns / typical[:, None]
    unit = magnitude(plain) * safe_norm(plain / magnitude(plain), 0)
    plain = safe_divide(plain, unit)
    powers = 1 / jnp.sum(plain * lapack.solve(spikes + _WIDE * shape, plain), axis=0)

    def refined(source: tuple[Array, Array]) -> Array:
        pattern, power = source
        moved = spikes @ lapack.solve(spikes + leeway * power * shape, pattern)
        move = safe_divide(moved, pattern @ moved) - pattern
        room = safe_divide(2 * options.head_error, safe_norm(move))
        return pattern + move * jnp.clip(room - 1, 0, 1)

    return each(refined, (plain.T, powers)).T * unit * typical[:, None]

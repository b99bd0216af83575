"""The part of a response that is the forward model's error, and patterns that are free of it.

In an approximate head a source's field differs from its dipole's by a fixed pattern, which rises
and falls with that source. Left in the residual it passes for another source. Left out of a filter
it cancels the source, or leaks through a null and looks like a link. The response's residual shows
that pattern, and so do the few directions in which the fluctuations exceed the sensors' noise.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...forward import Head, Sensors
from ...numerics import kernel, lapack, magnitude, safe_divide, safe_norm, safe_sqrt
from ...numerics.batching import each
from ...numerics.linalg import descending_eigh
from ...timeseries.statistics import Summary
from ..projection import unexplained
from ..source_options import SourceOptions, eeg_alone
from .columns import ColumnModel, Columns
from .detection import Active, hartley

_MARGIN = 2.0  # times the noise's power, below which an error counts as noise
_STEPS = 8  # of the error that the last fit allows for
# A direction counts by its power over the sensors' noise, less the first of these, which noise
# stays below, and up to the second, so that strong rhythms do not hide the rest.
_LEAST, _MOST = 2.0, 30.0
_WIDE = 0.3  # the error's weight where a source's power is estimated; set on simulations of patches

Patterns = Float[Array, "channel source"]


def _pulls(model: ColumnModel) -> Float[Array, "group source channel"]:
    """Return the slope of each group's log-likelihood in the error of each source's field."""
    left = model.left[:, : -model.scaled.size].reshape(-1, *model.white.shape[:2])
    return model.courses @ jnp.einsum("gjd,jdc->gjc", left, model.white)


@kernel(brief=True)
def error_to_allow(columns: Columns, sensors: Sensors, head: Head) -> Float[Array, ""]:
    """Return the model's error, or the part of it that the residual shows if that is less.

    The score for the error's variance, less that of the contrasts of the groups of trials, is
    compared with what that error would give. The fit absorbs much of an error, so what is left
    counts double. The result goes in steps, so that the gradient can hold it fixed.
    """
    model = ColumnModel(columns, sensors, head)
    sums = jnp.tensordot(hartley(len(model.groups)), _pulls(model), 1)
    scores = jnp.sum(sums @ model.shape * sums, axis=(1, 2))
    powers = model.error * jnp.sum(model.courses**2, axis=0)
    white = model.white * sensors.live
    expected = jnp.sum((powers[:, None, None] * white @ model.shape @ white.mT) ** 2)
    shown = safe_sqrt(jnp.clip(4 * safe_divide(scores[0] - scores[1:].mean(), expected), 0, 1))
    return model.error * jnp.maximum(1, jnp.ceil(_STEPS * shown)) / _STEPS


def _field_errors(model: ColumnModel, most: float) -> Float[Array, "group source channel"]:
    """Return the likeliest error of each field, given the residual of each group of trials.

    It is a share of the field, in units of the channels' typical noise. Its mean is cut down to
    `most`; more is left to another source.
    """
    errors = model.error**2 * _pulls(model) @ model.shape
    sizes = safe_norm(errors.mean(axis=0), keepdims=True)
    return errors * jnp.minimum(1, safe_divide(most, sizes))


@kernel(brief=True)
def atom_errors(
    columns: Columns, active: Active, sensors: Sensors, head: Head, most: float
) -> Float[Array, "channel atom"]:
    """Return what those errors add to the response."""
    errors = _field_errors(ColumnModel(columns, sensors, head), most)
    return (errors.mean(axis=0) * sensors.typical_noise).T @ active.courses


def corrected_patterns(
    patterns: Patterns, model: ColumnModel, summary: Summary, options: SourceOptions
) -> Patterns:
    """Correct a head model's patterns by the response's residual, and then by the fluctuations."""
    count, typical = patterns.shape[1], model.sensors.typical_noise[:, None]
    # The residual's errors count as far as they stand out from the noise.
    errors, white = _field_errors(model, options.head_error)[:, :count], summary.white.matrix.T
    seen = errors @ (typical * white / magnitude(typical * white))
    power = jnp.sum(seen.mean(axis=0) ** 2, axis=1)
    noise = seen.var(axis=0, ddof=1).sum(axis=1) / len(errors)
    trust = safe_divide(jnp.maximum(0, power - _MARGIN * noise), power)
    patterns += errors.mean(axis=0).T * typical * trust * safe_norm(patterns / typical, 0)

    # The fluctuations cannot tell a model's error from the fine detail of a true field, and
    # refining drops both. The response can. It gives the log odds that the share `real_move` of the
    # change is real, against none of it. At even odds or better, the change is made in full.
    change = refine_patterns(summary, patterns, model.shape, model.sensors, options) - patterns
    shares = safe_divide(change / typical, safe_norm(patterns / typical, 0))
    rows = jnp.einsum("jdc,cj->jd", model.white, shares @ model.courses[:count]).ravel()
    move = unexplained(model.design, options.real_move * jnp.pad(rows, (0, model.scaled.size)))
    log_odds = move @ (model.left.mean(axis=0) - move / 2)
    return patterns + jnp.minimum(1, 2 * jax.nn.sigmoid(log_odds)) * change


def sensor_noise(summary: Summary) -> Float[Array, "direction channel"]:
    """Return the map from unit noise in each channel to the sensors' noise, whitened, at the top.

    What the other channels cannot predict of a channel, high in the band, is its own noise.
    """
    white, top = summary.white, summary.band_white[summary.plan.top]
    leverage = jnp.sum(white.inverse * white.matrix.T, axis=1)
    columns = white.matrix / magnitude(white.matrix, axis=0)
    return columns * safe_sqrt(safe_divide(leverage, jnp.sum((top @ columns) ** 2, axis=0)))


def refine_patterns(
    summary: Summary, patterns: Patterns, shape: Array, sensors: Sensors, options: SourceOptions
) -> Patterns:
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

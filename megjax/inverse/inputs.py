"""Checking a noise covariance, a gain and a fit's counts, and whitening both sides of a fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..forward import Sensors
from ..forward.fields import check_sensors, noise_values
from ..forward.gain import check_grid
from ..forward.tree import as_array
from ..numerics import InputError, kernel, lapack, magnitude, safe_divide
from ..numerics.tracing import frozen, is_concrete
from ..numerics.verdicts import on_device, require, verdict
from ..timeseries import whitener

_SSS_TERMS = 80
_FAINTEST = 0.3  # of the middle direction's noise; the faintest of a single run has about so much


class Weighting(NamedTuple):
    """The map that projects and whitens a field to `rank` directions, and the map back.

    Its scale is of order one: every fit takes the level of the noise from its own residual.
    """

    matrix: Float[Array, "direction channel"]
    inverse: Float[Array, "channel direction"]
    rank: Int[Array, ""]
    diagonal: Float[Array, " channel"] | None = None  # if that is all of `matrix`


def as_noise(noise_cov: Any, sensors: Sensors) -> Any:
    """Return the covariance in the sensors' order; by default, each kind's typical noise."""
    if noise_cov is None:
        return as_covariance(sensors.typical_noise**2, len(sensors))
    return as_covariance(noise_values(noise_cov, sensors, len(sensors)), len(sensors))


def as_covariance(noise_cov: Any, n_channels: int) -> Any:
    """Check a covariance matrix, or a vector of variances, and scale it to fit in float32."""
    values = as_array(noise_cov)
    if values.shape not in ((n_channels,), (n_channels, n_channels)):
        raise InputError(
            f"noise_cov has shape {values.shape} but there are {n_channels} channels; pass "
            "(channel, channel) in the sensors' order, or an mne.Covariance"
        )
    usable, symmetric = _soundness(values)
    values = require(
        usable,
        values,
        "noise_cov is zero, not finite or has a negative variance; pass a covariance of the good "
        "channels",
    )
    message = "noise_cov is not symmetric; pass a covariance, not a whitener or data"
    values = require(symmetric, values, message)
    if on_device(values):
        return _unit_covariance(values)
    return (np.diag(values) if values.ndim == 1 else values) / np.abs(values).max()


@verdict
def _soundness(xp: Any, values: Any) -> tuple[Any, Any]:
    """Say whether variances or a covariance are of use, and whether they are symmetric."""
    largest, variances = xp.abs(values).max(), values if values.ndim == 1 else xp.diag(values)
    usable = (largest > 0) & (largest < np.inf) & (variances.min() >= -1e-6 * largest)
    finite = xp.where(usable, values, 0)
    return usable, xp.abs(finite - finite.T).max() <= 1e-3 * largest


@kernel()
def _unit_covariance(values: Array) -> Array:
    return (jnp.diag(values) if values.ndim == 1 else values) / magnitude(values)


@kernel()
def weighting(covariance: Array, projector: Array | None) -> Weighting:
    """Return the map that applies the projector and whitens what is left of the noise."""
    if projector is None:
        matrix, inverse, rank = whitener(covariance)
    else:
        matrix, inverse, rank = whitener(projector @ covariance @ projector.T)
        matrix = matrix @ projector
    size = magnitude(matrix)
    return Weighting(matrix / size, inverse * size, rank)


@kernel()
def without_seams(covariance: Any, magnetic: Any, had_sss: Any) -> Array:
    """Raise the noise along the faint directions in which the runs of data after SSS differ.

    Each run fills some 70 directions, and each head position turns them a little. The difference
    holds next to no noise, so a fit would trust it most; but a lead field is wrong there.
    """
    block = covariance * magnetic * magnetic[:, None]
    _, inverse, rank = whitener(block)
    powers = jnp.sum(safe_divide(inverse**2, jnp.diag(block)[:, None]), axis=0)
    floor = _FAINTEST * powers[jnp.minimum(rank, _SSS_TERMS) // 2]
    floor *= had_sss | (rank < magnetic.sum() / 2)
    return covariance + (inverse * jnp.maximum(safe_divide(floor, powers) - 1, 0)) @ inverse.T


def sensor_weights(noise_cov: Any, sensors: Sensors) -> Weighting:
    """Return the weighting for a fit. Independent channels need no matrix product in its loop."""
    covariance = as_noise(noise_cov, sensors)
    if sensors.projector is None and is_concrete(covariance) and _is_diagonal(covariance):
        xp: Any = jnp if on_device(covariance) else np
        variances = xp.diag(covariance)
        weights = xp.sqrt(variances.min() / variances)
        return Weighting(xp.diag(weights), xp.diag(1 / weights), xp.asarray(len(weights)), weights)
    return weighting(covariance, sensors.projector)


@verdict
def _is_diagonal(xp: Any, covariance: Any) -> Any:
    return (xp.diag(covariance).min() > 0) & (xp.count_nonzero(covariance) == len(covariance))


class Noise(NamedTuple):
    """A whitening, and the `deviation` of the noise in each direction that it leaves."""

    weights: Weighting
    deviation: Float[Array, ""]


def whitened_noise(noise_cov: Any, sensors: Sensors) -> Noise:
    """Whiten as fits do, and keep the noise's scale, which fits have no use for."""
    given = sensors.typical_noise**2 if noise_cov is None else noise_cov
    given = noise_values(given, sensors, len(sensors))
    shape = as_covariance(given, len(sensors))
    return _noise(shape, abs(frozen(given)).max() ** 0.5, sensors.projector)


@kernel()
def _noise(shape: Array, largest: Array, projector: Array | None) -> Noise:
    weights = weighting(shape, projector)
    variance = jnp.sum((weights.matrix @ shape) * weights.matrix) / weights.rank
    return Noise(weights, largest * jnp.sqrt(variance))


def whiten(field: Array, weights: Weighting) -> tuple[Float[Array, "time channel"], Array]:
    """Return the weighted field with a largest value of one, and what it was divided by."""
    size = magnitude(field)
    data = (field / size).T @ weights.matrix.T
    largest = magnitude(data)
    return data / largest, size * largest


def compress(data: Float[Array, "time channel"]) -> Float[Array, "row channel"]:
    """Return no more rows than channels, with the same least-squares cost and its gradient."""
    if len(data) <= data.shape[1]:
        return data
    return lapack.qr(lax.stop_gradient(data))[0].T @ data


def check_count(count: Any, name: str, n_unknowns: int, n_channels: int) -> None:
    """Refuse a number of sources that is no positive integer, or too many for the channels."""
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"{name} is {count!r}; pass a positive integer, static under jit")
    if count * n_unknowns >= n_channels:
        raise InputError(
            f"{n_channels} channels cannot determine the {count * n_unknowns} unknowns of {count} "
            f"source{'s' * int(count > 1)}; use a recording with more channels, or fewer sources"
        )


def independent_share(n_independent: Any, n_times: int) -> Any:
    """Return the share of a field's samples that count as independent."""
    if n_independent is None:
        return 1.0
    message = f"n_independent is {n_independent}; pass a number from 1 to {n_times}"
    sound = (n_independent >= 1) & (n_independent <= n_times)
    return require(sound, n_independent, message) / n_times


def as_gain(gain: Any, sensors: Sensors) -> Any:
    """Return a gain shaped (channel, source, axis), without copying it."""
    check_sensors(sensors)
    gain = gain if isinstance(gain, jax.Array) else np.asarray(gain, float)
    shaped = gain[..., None] if gain.ndim == 2 else gain
    if shaped.ndim != 3 or len(gain) != len(sensors) or shaped.shape[2] > 3 or not gain.size:
        raise InputError(
            f"gain has shape {gain.shape} but sensors has {len(sensors)} channels; pass "
            "(channel, source, 3) from mj.lead_field, or (channel, source)"
        )
    check_grid(gain.shape[1], len(sensors))
    return shaped

"""The likelihood of dipoles in Gaussian noise, for samplers and for tests of a fit."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Head, Sensors
from ...forward.fields import as_field
from ...forward.head import check_geometry, within_bounds
from ...forward.tree import as_array, as_points
from ...numerics import InputError, Status, kernel, lapack
from ...numerics.tracing import is_concrete
from ..images.arguments import Noise, whitened_noise
from ..problem import DipoleModel
from ..projection import unexplained


class Likelihood(NamedTuple):
    """How well dipoles explain a field, given its noise.

    Attributes
    ----------
    residual : (direction, time)
        Whitened: of unit variance if the model is right, and zero beyond the noise's rank. Its
        directions are those of `whitener`.
    chi_square, freedom : ()
        Its sum of squares, and its degrees of freedom: the rank times the samples, less the
        moments that were fitted. Take off three more for each position that was fitted.
    log_likelihood : ()
        The logarithm of the field's density, in SI units, within the noise's rank.
    status : ()
        ``OUT_OF_BOUNDS`` for traced places that a plain call refuses, or ``NOT_FINITE``.
    """

    residual: Float[Array, "direction time"]
    chi_square: Float[Array, ""]
    freedom: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]


def dipole_likelihood(
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    head: Head,
    positions: Float[ArrayLike, "dipole 3"],
    *,
    noise_cov: Any,
    moments: Float[ArrayLike, "dipole 3 time"] | None = None,
) -> Likelihood:
    """Return the whitened residual of dipoles, its chi-square and its log likelihood.

    Parameters
    ----------
    field : (channel, time) or (channel,)
        T, T/m or V, in the order of ``sensors.names``. Its samples count as independent.
    sensors : Sensors
        Their projector is applied to `field` and `noise_cov`.
    head : Head
        For many calls with boundary elements, pass ``head.for_sensors(sensors)``.
    positions : (dipole, 3)
        Metres, head frame.
    noise_cov : (channel, channel), (channel,) or mne.Covariance
        Of the field's own noise, at its true scale: for an average, a trial's over their number.
    moments : (dipole, 3, time) or (dipole, 3), optional
        A m. By default they are the likeliest for these positions.

    Returns
    -------
    Likelihood
        Differentiable in every argument.
    """
    positions, field = as_points(positions, "positions", "dipole"), as_field(field, sensors)
    check_geometry(sensors, head, positions)
    if noise_cov is None:
        raise InputError("a likelihood needs the noise at its true scale; pass noise_cov")
    if moments is not None:
        moments, shape = as_array(moments), (*positions.shape, field.shape[1])
        if moments.shape != shape and (*moments.shape, 1) != shape:
            raise InputError(f"moments has shape {moments.shape}; pass {shape}")
        moments = moments.reshape(shape)
    # Known noise is factored now, and not in each step of a sampler's compiled loop.
    with jax.core.eval_context() if is_concrete(noise_cov, sensors) else contextlib.nullcontext():
        noise = whitened_noise(noise_cov, sensors)
        volume = _log_volume(noise)
    found = _likelihood(field, sensors, head, positions, moments, noise, volume)
    return found._replace(status=within_bounds(found.status, sensors, head, positions))


@kernel()
def _log_volume(noise: Noise) -> Array:
    """Return the logarithm of what a Gaussian density of one sample is divided by."""
    weights, deviation = noise
    beyond = jnp.diag(jnp.arange(len(weights.inverse)) >= weights.rank)
    sides = jnp.diag(lapack.qr(jnp.vstack([weights.inverse, beyond]))[1])
    return jnp.log(jnp.abs(sides)).sum() + weights.rank * jnp.log(np.sqrt(2 * np.pi) * deviation)


@kernel()
def _likelihood(
    field: Array,
    sensors: Sensors,
    head: Head,
    positions: Array,
    moments: Array | None,
    noise: Noise,
    volume: Array,
) -> Likelihood:
    weights, deviation = noise
    model, data = DipoleModel(sensors, head, weights), (field / deviation).T @ weights.matrix.T
    if moments is None:
        patterns = model.patterns(model.scale(positions)).reshape(-1, len(sensors))
        left, freedom = unexplained(patterns, data), weights.rank - len(patterns)
    else:
        fitted = jnp.einsum("cdk,dkt->tc", model.coil_gain(positions), moments / deviation)
        left, freedom = data - model.weigh(fitted), weights.rank
    chi_square = jnp.sum(left**2)
    status = jnp.where(jnp.isfinite(chi_square), Status.OK, Status.NOT_FINITE).astype(int)
    density = -chi_square / 2 - len(data) * volume
    return Likelihood(left.T, chi_square, freedom * len(data), density, status)

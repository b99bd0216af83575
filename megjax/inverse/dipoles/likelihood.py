"""How well dipoles at given places explain a field, and the noise that their residual shows."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Head, Sensors, lead_field
from ...forward.fields import as_field
from ...forward.head import check_geometry, reports_bounds, within_bounds
from ...forward.tree import as_array, as_points
from ...numerics import InputError, Status, kernel, lapack, magnitude, safe_divide
from ...numerics.linalg import descending_eigh
from ...numerics.tracing import is_concrete
from ..inputs import Noise, whiten, whitened_noise
from ..projection import unexplained
from .model import DipoleModel, FitSetup, as_setup

_N_DIPOLES = 1000


@reports_bounds
def dipole_misfit(
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    head: Head,
    positions: Float[ArrayLike, "dipole 3"],
    *,
    noise_cov: Any = None,
) -> Float[Array, ""]:
    """Return the share of the whitened field that dipoles at `positions` leave unexplained.

    It is the loss that `fit_dipoles` minimises, with the best moments for these positions: of order
    one at any scale, and differentiable in every argument, as a term for a loss of one's own.

    Parameters
    ----------
    field, sensors, head, noise_cov
        As for `fit_dipoles`.
    positions : (dipole, 3)
        Metres, head frame.
    return_status : bool
        Also return a `Status`, as `lead_field` does.

    Returns
    -------
    ()
        From 0 to 1.
    """
    positions = as_points(positions, "positions", "dipole")
    setup = as_setup(sensors, head, noise_cov, places=positions)
    return _misfit(as_field(field, sensors), setup, positions)


@kernel()
def _misfit(field: Array, setup: FitSetup, positions: Array) -> Array:
    model, data = DipoleModel(setup), whiten(field, setup.weights)[0]
    return safe_divide(jnp.sum(model.residual(model.scale(positions), data) ** 2), jnp.sum(data**2))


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
    setup = FitSetup(sensors, head, noise.weights)
    found = _likelihood(field, setup, positions, moments, noise.deviation, volume)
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
    setup: FitSetup,
    positions: Array,
    moments: Array | None,
    deviation: Array,
    volume: Array,
) -> Likelihood:
    model, weights = DipoleModel(setup), setup.weights
    data = (field / deviation).T @ weights.matrix.T
    if moments is None:
        patterns = model.patterns(model.scale(positions)).reshape(-1, len(field))
        left, freedom = unexplained(patterns, data), weights.rank - len(patterns)
    else:
        fitted = jnp.einsum("cdk,dkt->tc", model.coil_gain(positions), moments / deviation)
        left, freedom = data - model.weigh(fitted), weights.rank
    chi_square = jnp.sum(left**2)
    status = jnp.where(jnp.isfinite(chi_square), Status.OK, Status.NOT_FINITE).astype(int)
    density = -chi_square / 2 - len(data) * volume
    return Likelihood(left.T, chi_square, freedom * len(data), density, status)


@reports_bounds
def residual_noise(
    residual: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    head: Head,
    *,
    least_loading: float = 0.01,
) -> Float[Array, "channel channel"]:
    """Return the mix of brain noise and sensor noise that makes a residual likeliest.

    Brain noise is the field of random dipoles throughout the head (de Munck and others, 1992). The
    error of an approximate head is like it, being the field of misplaced volume currents. So a fit
    that takes the result as `noise_cov` relies less on the smooth part of the field, which that
    error shifts. For a residual that is white it stays as it was.

    Parameters
    ----------
    residual : (channel, time) or (channel,)
        The field less its fit.
    sensors, head
        As for `fit_dipoles`.
    least_loading : float
        The least power of the sensors' noise, over the brain's. It bounds the weight of the finest
        patterns, which errors of calibration would decide otherwise.
    return_status : bool
        Also return a `Status`, as `lead_field` does.

    Returns
    -------
    (channel, channel)
        Of arbitrary scale. The mix is chosen from a grid, so it is constant in the residual.
    """
    setup = as_setup(sensors, head, None)
    return _residual_noise(as_field(residual, sensors, "residual"), setup, least_loading)


@kernel()
def _residual_noise(residual: Array, setup: FitSetup, least: float) -> Array:
    sensors, head, white, rank = setup.sensors, setup.head, setup.weights.matrix, setup.weights.rank
    typical = sensors.typical_noise / sensors.typical_noise.max()
    gain = lead_field(sensors, head, head.region(sensors).spread(_N_DIPOLES))
    gain = gain.reshape(len(sensors), -1) / magnitude(gain)
    brain = gain @ gain.T
    # Both parts get a mean power of one in the whitened directions.
    brain *= rank / jnp.sum((white @ brain) * white)
    independent = np.diag(typical**2) * rank / jnp.sum((white * typical) ** 2)

    powers, directions = descending_eigh(lax.stop_gradient(white @ brain @ white.T))
    energies = jnp.sum((directions.T @ white @ (residual / magnitude(residual))) ** 2, axis=1)
    loadings = least * np.logspace(0, 5, 21)
    variances, kept = jnp.maximum(powers, 0) + loadings[:, None], jnp.arange(len(powers)) < rank
    costs = rank * jnp.log(jnp.sum(kept * energies / variances, axis=1))
    costs += jnp.sum(kept * jnp.log(variances), axis=1)
    return brain + loadings[jnp.argmin(costs)] * independent

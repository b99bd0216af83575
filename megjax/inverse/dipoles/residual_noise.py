"""A noise covariance for a fit that has none, from the residual of a first fit."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...forward import Head, Sensors, lead_field
from ...forward.fields import as_field
from ...forward.head import check_geometry, reports_bounds
from ...numerics import kernel, magnitude
from ...numerics.linalg import descending_eigh
from ..inputs import sensor_weights

_N_DIPOLES = 1000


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
    sensors : Sensors
        The channels, in the head frame. Their `names` order the rows.
    head : Head
        A head model, such as `Sphere`.
    least_loading : float
        The least power of the sensors' noise, over the brain's. It bounds the weight of the finest
        patterns, which errors of calibration would decide otherwise.
    return_status : bool
        Also return a `Status`: ``OUT_OF_BOUNDS`` for traced places that a plain call refuses,
        ``NOT_FINITE`` for such input, and ``DEGENERATE`` if only the result is not finite.

    Returns
    -------
    (channel, channel)
        Of arbitrary scale. The mix is chosen from a grid, so it is constant in the residual.
    """
    check_geometry(sensors, head)
    residual = as_field(residual, sensors, "residual")
    weights = sensor_weights(None, sensors)
    return _residual_noise(residual, sensors, head, weights.matrix, weights.rank, least_loading)


@kernel()
def _residual_noise(
    residual: Array, sensors: Sensors, head: Head, white: Array, rank: Array, least: float
) -> Array:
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

"""The gain and the noise that an image is given."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...forward import Sensors
from ...forward.fields import check_sensors, noise_values
from ...forward.gain import check_grid
from ...numerics import InputError, kernel
from ...numerics.tracing import frozen
from ..inputs import Weighting, as_covariance, weighting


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

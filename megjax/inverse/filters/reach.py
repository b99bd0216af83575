"""How far round its place a series reaches."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...forward import Head, Sensors, lead_field
from ...forward.regions import unit_sphere
from ...numerics import kernel, safe_norm
from ...numerics.batching import each

_STEP, _N_STEPS, _N_RAYS = 0.002, 30, 48  # The step is in metres.


@kernel()
def series_reach(
    weights: Float[Array, "source channel"],
    positions: Float[Array, "source 3"],
    sensors: Sensors,
    head: Head,
) -> Float[Array, " source"]:
    """Return the metres from each place at which a dipole gives its series half the power.

    `weights` are filters of unit gain at the `positions`. The dipole is as strong as the source,
    and points in the direction that shows most. The distance is the median over all bearings, and
    at most 60 mm. A link joins two such places, not two points.
    """
    offsets = _STEP * np.arange(1, _N_STEPS + 1)[:, None, None] * unit_sphere(_N_RAYS)

    def reach(source: tuple[Array, Array]) -> Array:
        row, place = source
        points = head.region(sensors).clip((place + offsets).reshape(-1, 3))
        gains = safe_norm(jnp.einsum("c,cpk->pk", row, lead_field(sensors, head, points)))
        within = jnp.cumprod(gains.reshape(offsets.shape[:2]) ** 2 >= 0.5, axis=0)
        return _STEP * jnp.median(within.sum(axis=0).astype(gains.dtype))

    return each(reach, lax.stop_gradient((weights, positions)))

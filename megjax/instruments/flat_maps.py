"""Field maps and current-arrow maps over a flat array, as in magnetocardiography."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..forward import Sensors
from ..forward.fields import as_field
from ..numerics import InputError, kernel, lapack, magnitude, safe_norm
from ..numerics.tracing import is_concrete


class FieldMap(NamedTuple):
    """A smooth map over the rectangle that holds the sensors.

    Attributes
    ----------
    x, y : (x,), (y,)
        Metres.
    field : (y, x, ...)
        The upward field B_z, in T.
    arrows : (y, x, 2, ...)
        ``(dB_z/dy, -dB_z/dx)`` in T/m. They are longest over a current, and point along it.
    """

    x: Float[Array, " x"]
    y: Float[Array, " y"]
    field: Float[Array, "y x ..."]
    arrows: Float[Array, "y x 2 ..."]


def field_map(
    field: Float[ArrayLike, "channel time"], sensors: Sensors, *, shape: tuple[int, int] = (41, 41)
) -> FieldMap:
    """Interpolate a flat array's readings by a cubic spline, and take its exact derivatives.

    Parameters
    ----------
    field : (channel, time) or (channel,)
        T.
    sensors : Sensors
        Magnetometers or axial gradiometers in a level plane, facing up or down, in any pattern.
    shape : (int, int)
        The map's points along y and x.
    """
    field = as_field(field, sensors, keep_shape=True)
    if is_concrete(sensors):
        places = np.asarray(sensors.positions)
        extent = np.ptp(places, axis=0)
        level = extent[2] < 0.05 * extent.max() and np.abs(sensors.orientations[:, 2]).min() > 0.98
        if not level or "planar" in sensors.kinds:
            raise InputError(
                "the sensors do not all read B_z in one level plane; keep those that read the "
                "normal field, and turn the array level with Sensors.moved"
            )
        flat = places[:, :2] - places[:, :2].mean(axis=0)
        repeated = len(np.unique(flat.round(5), axis=0)) < len(flat)
        if repeated or np.linalg.matrix_rank(flat, tol=1e-4) < 2:
            raise InputError("the sensors share a place or lie on a line; a map needs an area")
    return _map(field, sensors.positions[:, :2], sensors.orientations[:, 2], tuple(shape))


@kernel("shape")
def _map(field: Array, places: Array, upward: Array, shape: tuple[int, ...]) -> FieldMap:
    centre = places.mean(axis=0)
    size = magnitude(places - centre)
    nodes = (places - centre) / size
    x, y = (
        jnp.linspace(places[:, axis].min(), places[:, axis].max(), count)
        for axis, count in enumerate(shape[::-1])
    )
    pixels = (jnp.stack(jnp.meshgrid(x, y), axis=-1) - centre) / size
    plane = jnp.insert(nodes, 0, 1, axis=1)
    cubes = safe_norm(nodes[:, None] - nodes) ** 3
    system = jnp.block([[cubes, plane], [plane.T, jnp.zeros((3, 3), plane.dtype)]])
    values = jnp.sign(upward)[:, None] * field.reshape(len(nodes), -1)
    solution = lapack.solve(system, jnp.pad(values, ((0, 3), (0, 0))))
    weights, offset, tilt = solution[:-3], solution[-3], solution[-2:]
    gaps = pixels[:, :, None] - nodes
    distances = safe_norm(gaps)
    smooth = distances**3 @ weights + offset + pixels @ tilt
    slopes = (3 * (distances[..., None] * gaps).mT @ weights + tilt) / size
    arrows = jnp.stack([slopes[:, :, 1], -slopes[:, :, 0]], axis=2)
    rest = field.shape[1:]
    return FieldMap(x, y, smooth.reshape(*shape, *rest), arrows.reshape(*shape, 2, *rest))

"""Field maps and current-arrow maps over a flat array, as in magnetocardiography."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...forward import Sensors
from ...forward.fields import as_field
from ...numerics import kernel, lapack, magnitude, safe_norm
from ...numerics.scaling import greatest, least
from ...numerics.status import finite_status
from ...numerics.verdicts import require, verdict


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

    @property
    def status(self) -> Array:
        """A `Status`: ``NOT_FINITE`` if the map holds NaN, as for sensors that share a place."""
        return finite_status((self.field, self.field.ndim - self.x.ndim + 1))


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

    Returns
    -------
    FieldMap
        The field and its current arrows on a fine grid.
    """
    field = as_field(field, sensors, keep_shape=True)
    level, spread = _flatness(sensors.positions, sensors.orientations)
    field = require(
        level & ("planar" not in sensors.kinds),
        field,
        "the sensors do not all read B_z in one level plane; keep those that read the normal "
        "field, and turn the array level with Sensors.moved",
    )
    field = require(
        spread, field, "the sensors share a place or lie on a line; a map needs an area"
    )
    return _map(field, sensors.positions[:, :2], sensors.orientations[:, 2], tuple(shape))


@verdict
def _flatness(xp: Any, places: Any, normals: Any) -> tuple[Any, Any]:
    """Say whether the sensors read B_z in a level plane, and whether they cover an area of it."""
    extent = xp.ptp(places, axis=0)
    level = (extent[2] < 0.05 * extent.max()) & (xp.abs(normals[:, 2]).min() > 0.98)
    flat = places[:, :2] - places[:, :2].mean(axis=0)
    rounded = flat.round(5)
    distinct = xp.diff(rounded[xp.lexsort(rounded.T)], axis=0).any(axis=1).all()
    return level, distinct & (xp.sum(xp.linalg.svdvals(flat) > 1e-4) == 2)


@kernel("shape")
def _map(field: Array, places: Array, upward: Array, shape: tuple[int, ...]) -> FieldMap:
    centre = places.mean(axis=0)
    size = magnitude(places - centre)
    nodes = (places - centre) / size
    x, y = (
        jnp.linspace(least(places[:, axis]), greatest(places[:, axis]), count)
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

"""Conductors for the heart: an unbounded one, and a half-space under a flat chest."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.tracing import AnyArray
from ...numerics.verdicts import require, verdict
from ..head import MU0_OVER_4PI, Fault, Gain, Head, tangential_axes
from ..regions import Ball, Region, unit_ball
from ..sensors import Sensors
from ..tree import as_array, as_point
from .sphere import free_gain

_FARTHEST = 2.0  # metres


class FreeSpace(Head):
    """An unbounded conductor, in which a dipole's field is that of Biot and Savart.

    Parameters
    ----------
    origin : (3,)
        The centre of the ball in which fits seek sources, in metres. The ball reaches 95% of the
        way to the nearest sensor.
    """

    _leaves = ("origin",)

    def __init__(self, origin: Any) -> None:
        self.origin = as_point(origin, "origin")

    def __repr__(self) -> str:
        return f"FreeSpace({self.origin})"

    def gain(self, sensors: Sensors) -> Gain:
        return free_gain(sensors)

    def moment_axes(self, positions: Array) -> Array:
        return jnp.broadcast_to(jnp.eye(3, dtype=positions.dtype), (len(positions), 3, 3))

    def faults(self, sensors: Sensors, positions: AnyArray | None = None) -> Iterator[Fault]:
        yield from self.unit_faults(sensors)
        if positions is not None:
            yield _in_millimetres(positions, self.origin)


class HalfSpace(Head):
    """A conductor that fills one side of a plane, layered in any way parallel to it (Sarvas, 1987).

    A dipole along the normal is silent, so fits estimate the two other components.

    Parameters
    ----------
    origin : (3,)
        A point of the surface, above the heart, in metres.
    normal : (3,)
        Out of the body, towards the sensors.
    radius : float
        Fits seek sources under the surface and within this many metres of `origin`.
    """

    _leaves = ("origin", "normal", "radius")

    def __init__(self, origin: Any, *, normal: Any = (0, 0, 1), radius: float = 0.15) -> None:
        self.origin, direction = as_point(origin, "origin"), as_point(normal, "normal")
        self.radius = as_array(radius)
        sound = direction.any() & (self.radius > 0) & (self.radius < _FARTHEST)
        message = "pass a normal that is not zero, and a positive radius in metres"
        direction = require(sound, direction, message)
        self.normal = direction / (direction**2).sum() ** 0.5

    def __repr__(self) -> str:
        return f"HalfSpace({self.origin}, normal={self.normal}, radius={self.radius})"

    def gain(self, sensors: Sensors) -> Gain:
        return functools.partial(_half_space_gain, sensors, self.normal)

    def region(self, sensors: Sensors) -> Region:
        return _HalfBall(*map(jnp.asarray, (self.origin, self.radius, self.normal)))

    def moment_axes(self, positions: Array) -> Array:
        return tangential_axes(jnp.broadcast_to(self.normal, positions.shape))

    def faults(self, sensors: Sensors, positions: AnyArray | None = None) -> Iterator[Fault]:
        yield from self.unit_faults(sensors)
        yield Fault(
            _height_range(sensors.positions, self.origin, self.normal)[0] <= 0,
            lambda: (
                "a sensor lies on or under the half-space's surface; put origin on the chest, "
                "below the sensors, and point normal towards them"
            ),
        )
        if positions is not None:
            yield _in_millimetres(positions, self.origin)
            yield Fault(
                _height_range(positions, self.origin, self.normal)[1] > 1e-6,
                lambda: "a source lies above the half-space's surface; keep sources under it",
            )


class _HalfBall(NamedTuple):
    centre: Float[Array, "3"]
    radius: Float[Array, ""]
    normal: Float[Array, "3"]

    @property
    def size(self) -> Float[Array, ""]:
        return self.radius

    def spread(self, count: int) -> Float[Array, "count 3"]:
        points = unit_ball(2 * count)
        points = points[np.argsort(points[:, 2], kind="stable")[:count]]
        frame = jnp.column_stack([tangential_axes(self.normal), self.normal])
        return self.clip(self.centre + self.radius * jnp.sum(points[:, None] * frame, axis=-1))

    def clip(self, positions: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        heights = jnp.sum((positions - self.centre) * self.normal, axis=-1, keepdims=True)
        lowered = jnp.where(heights >= 0, positions - heights * self.normal, positions)
        return Ball(self.centre, self.radius).clip(lowered)

    def distance(self, positions: Float[Array, "... 3"]) -> Float[Array, "..."]:
        heights = jnp.sum((positions - self.centre) * self.normal, axis=-1)
        return jnp.maximum(heights, Ball(self.centre, self.radius).distance(positions))


@verdict
def _height_range(xp: Any, points: Any, origin: Any, normal: Any) -> tuple[Any, Any]:
    heights = (points - origin) @ normal
    return heights.min(), heights.max()


@verdict
def _largest_offset(xp: Any, points: Any, origin: Any) -> Any:
    return xp.abs(points - origin).max()


def _in_millimetres(positions: AnyArray, origin: Any) -> Fault:
    return Fault(
        _largest_offset(positions, origin) > _FARTHEST,
        lambda: "a source is metres away, which looks like millimetres; pass metres",
    )


def _half_space_gain(sensors: Sensors, normal: Array, positions: Array) -> Array:
    offsets = jnp.asarray(sensors.points)[:, :, None] - positions
    elements = MU0_OVER_4PI * sensors.elements[:, :, None]
    distances = jnp.linalg.norm(offsets, axis=-1, keepdims=True)
    heights = jnp.sum(offsets * normal, axis=-1, keepdims=True)
    k = distances * (distances + heights)
    slope = (2 + heights / distances) * offsets + distances * normal
    vectors = (offsets * jnp.sum(slope * elements, axis=-1, keepdims=True) / k - elements) / k
    return jnp.cross(sensors.combine(vectors.sum(axis=1)), normal)

"""The spherically symmetric conductor (Sarvas, 1987)."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..numerics import InputError
from .head import MU0_OVER_4PI, Gain, Head
from .regions import Ball, Region
from .sensors import Sensors
from .tree import as_array, as_point, is_concrete


class Sphere(Head):
    """A spherically symmetric head, whose field depends on no conductivity or radius.

    Parameters
    ----------
    origin : (3,)
        The centre, in metres in the head frame.
    radius : float, optional
        How far from `origin` fits seek sources, in metres. By default it is 95% of the distance
        to the nearest sensor.
    """

    _leaves = ("origin", "radius")

    def __init__(self, origin: Float[ArrayLike, "3"] | Any, *, radius: float | None = None) -> None:
        self.origin = as_point(origin, "origin")
        self.radius = None if radius is None else as_array(radius)

    def __repr__(self) -> str:
        return f"Sphere({self.origin}, radius={self.radius})"

    def gain(self, sensors: Sensors) -> Gain:
        return functools.partial(sphere_gain, sensors, self.origin)

    def region(self, sensors: Sensors) -> Region:
        if self.radius is None:
            return super().region(sensors)
        return Ball(jnp.asarray(self.origin), jnp.asarray(self.radius))

    def check(self, sensors: Sensors, positions: np.ndarray | None = None) -> None:
        super().check(sensors, positions)
        if self.radius is not None and is_concrete(self.radius):
            farthest = np.linalg.norm(np.asarray(sensors.positions) - self.origin, axis=1).max()
            if not 0 < self.radius < farthest:
                raise InputError(
                    f"the sphere's radius is {self.radius:.3g} m; pass a positive one in metres "
                    "that lies inside the sensors"
                )


def sphere_gain(
    sensors: Sensors, origin: Float[Array, "3"], positions: Float[Array, "source 3"]
) -> Float[Array, "channel source 3"]:
    """Return the channels' readings of unit dipoles in a sphere about `origin`."""
    sources = positions - origin
    elements = MU0_OVER_4PI * sensors.weights[..., None] * sensors.normals
    vectors = sarvas_vectors(sensors.points - origin, elements, sources)
    return jnp.cross(sources, sensors.combine(vectors))


def sarvas_vectors(
    points: Float[Array, "tile point 3"],
    elements: Float[Array, "tile point 3"],
    sources: Float[Array, "source 3"] | Float[Array, "tile 1 source 3"],
) -> Float[Array, "tile source 3"]:
    """Return each tile's v, such that a dipole q at s gives it the reading ``q . (s x v)``.

    With Sarvas's F, v is the sum of (F n - (n . grad F) r) / F**2 over the tile's points r and
    weighted normals n. Coordinates are from the sphere's centre, one array each, so that the
    arithmetic runs along the sources.
    """
    x, y, z = jnp.unstack(points[..., None, :], axis=-1)
    nx, ny, nz = jnp.unstack(elements[..., None, :], axis=-1)
    sx, sy, sz = jnp.unstack(sources, axis=-1)
    radius = jnp.sqrt(x * x + y * y + z * z)
    radial = (x * nx + y * ny + z * nz) / radius
    dx, dy, dz = x - sx, y - sy, z - sz
    squared = dx * dx + dy * dy + dz * dz
    distance = lax.sqrt(squared)
    along = dx * x + dy * y + dz * z
    normal = dx * nx + dy * ny + dz * nz
    inner = radius * distance + along
    shared = 1 / (squared * inner)
    first = shared * distance
    slope = (squared * distance + radius * squared) * radial + (
        inner + radius * distance + squared
    ) * normal
    second = shared * shared * distance * slope
    return jnp.stack(
        [jnp.sum(first * n - second * r, axis=1) for n, r in ((nx, x), (ny, y), (nz, z))], axis=-1
    )

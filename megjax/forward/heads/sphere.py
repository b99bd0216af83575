"""The spherically symmetric conductor (Sarvas, 1987)."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...numerics.tracing import AnyArray
from ...numerics.verdicts import distance_range
from ..head import MU0_OVER_4PI, Fault, Gain, Head
from ..regions import Ball, Region
from ..sensors import Sensors
from ..tree import as_array, as_point

_MOST_SLICES = 24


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
    chunk_size = 64  # from which XLA shares a chunk among the cores

    def __init__(self, origin: Float[ArrayLike, "3"] | Any, *, radius: float | None = None) -> None:
        self.origin = as_point(origin, "origin")
        self.radius = None if radius is None else as_array(radius)

    def __repr__(self) -> str:
        return f"Sphere({self.origin}, radius={self.radius})"

    def gain(self, sensors: Sensors) -> Gain:
        readings = sarvas(sensors.points, sensors.elements, self.origin)
        return lambda positions: sensors.combine(readings(positions))

    def region(self, sensors: Sensors) -> Region:
        if self.radius is None:
            return super().region(sensors)
        return Ball(jnp.asarray(self.origin), jnp.asarray(self.radius))

    def faults(self, sensors: Sensors, positions: AnyArray | None = None) -> Iterator[Fault]:
        yield from super().faults(sensors, positions)
        if self.radius is not None:
            radius = as_array(self.radius)
            yield Fault(
                ~((radius > 0) & (radius < distance_range(sensors.positions, self.origin)[1])),
                lambda: (
                    f"the sphere's radius is {radius:.3g} m; pass a positive one in metres "
                    "that lies inside the sensors"
                ),
            )


def sarvas(
    points: Float[Array, "tile point 3"],
    elements: Float[Array, "tile point 3"],
    origins: Float[Array, "3"] | Float[Array, "tile 3"],
) -> Callable[[Float[Array, "source 3"]], Float[Array, "tile source 3"]]:
    """Return the function from positions to each tile's readings of unit dipoles.

    `elements` are the weighted normals n at the `points` r. With Sarvas's F, a dipole q at s reads
    ``q . (s x v)``, where v sums ``n / F - (n . grad F) r / F**2`` over the tile. Each coordinate
    is an array of its own with the tiles last, so that the arithmetic is vectorised for one source
    as well as for many.
    """
    origins = jnp.reshape(origins, (-1, 3))
    r, n = (points - origins[:, None]).T, MU0_OVER_4PI * elements.T
    radius = jnp.sqrt(jnp.sum(r * r, axis=0))
    radial = jnp.sum(r * n, axis=0) / radius
    (x, y, z), (nx, ny, nz) = jnp.unstack(r), jnp.unstack(n)

    def readings(positions: Array) -> Array:
        sources = positions - origins[:, None]
        sx, sy, sz = jnp.unstack(sources.T[:, :, None])
        dx, dy, dz = x - sx, y - sy, z - sz
        squared = dx * dx + dy * dy + dz * dz
        along = dx * x + dy * y + dz * z
        distance = lax.sqrt(squared)
        inverse = 1 / (distance * (radius * distance + along))
        slope = (squared + radius * distance) * radial
        slope += (along / distance + distance + 2 * radius) * (dx * nx + dy * ny + dz * nz)
        slope *= inverse * inverse
        v = [_sum_points(inverse * a - slope * b) for a, b in ((nx, x), (ny, y), (nz, z))]
        return jnp.cross(sources, jnp.stack(v, axis=-1).swapaxes(0, 1))

    return readings


def free_gain(sensors: Sensors) -> Gain:
    """Return the gain of the dipoles' own currents (Biot and Savart), laid out as in `sarvas`."""
    x, y, z = jnp.unstack(jnp.asarray(sensors.points).T)
    n = jnp.unstack(MU0_OVER_4PI * sensors.elements.T)

    def gain(positions: Array) -> Array:
        sx, sy, sz = jnp.unstack(positions.T[..., None, None])
        d = x - sx, y - sy, z - sz
        squared = d[0] * d[0] + d[1] * d[1] + d[2] * d[2]
        cubed = 1 / (squared * lax.sqrt(squared))
        v = [_sum_points((d[k - 2] * n[k - 1] - d[k - 1] * n[k - 2]) * cubed) for k in range(3)]
        return sensors.combine(jnp.stack(v, axis=-1).swapaxes(0, 1))

    return gain


def _sum_points(terms: Float[Array, "source point tile"]) -> Float[Array, "source tile"]:
    """Add slices, which XLA fuses with the arithmetic before them as it does not a reduction."""
    count = terms.shape[1]
    if count > _MOST_SLICES:
        return terms.sum(axis=1)
    return functools.reduce(lax.add, lax.split(terms, [1] * count, axis=1))[:, 0]

"""The volumes in which sources are sought."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics import safe_divide, safe_norm


class Region(Protocol):
    """What a fit needs to know of the volume that it searches."""

    @property
    def size(self) -> Float[Array, ""]:
        """About half its width in metres: the unit in which steps and tolerances are measured."""

    def spread(self, count: int) -> Float[Array, "count 3"]:
        """Return `count` points that fill it evenly."""

    def clip(self, positions: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        """Move the points that are outside onto its edge, and leave the others as they are."""

    def distance(self, positions: Float[Array, "... 3"]) -> Float[Array, "..."]:
        """Return the metres to its edge, which are negative inside."""


class Ball(NamedTuple):
    """The points within `radius` of `centre`."""

    centre: Float[Array, "3"]
    radius: Float[Array, ""]

    @property
    def size(self) -> Float[Array, ""]:
        return self.radius

    def spread(self, count: int) -> Float[Array, "count 3"]:
        return self.centre + self.radius * jnp.asarray(unit_ball(count))

    def clip(self, positions: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        offsets = positions - self.centre
        reach = safe_norm(offsets, keepdims=True)
        edge = self.centre + offsets * safe_divide(self.radius, reach)
        return jnp.where(reach >= self.radius, edge, positions)

    def distance(self, positions: Float[Array, "... 3"]) -> Float[Array, "..."]:
        return safe_norm(positions - self.centre) - self.radius


def unit_ball(count: int) -> Float[np.ndarray, "count 3"]:
    """Return points of a body-centred cubic lattice, which covers best, in the unit ball.

    The lattice is set off so that no point is at the centre, where a source in a sphere is silent.
    """
    half = int(np.ceil((count / 8) ** (1 / 3))) + 1
    cubic = np.mgrid[-half : half + 1, -half : half + 1, -half : half + 1].reshape(3, -1).T
    points = np.concatenate([cubic, cubic + 0.5]) + [0.23, 0.11, 0.31]
    radii = np.linalg.norm(points, axis=1)
    nearest = np.argsort(radii, kind="stable")[:count]
    return points[np.sort(nearest)] / (radii[nearest[-1]] + 0.1)


def unit_sphere(count: int) -> Float[np.ndarray, "count 3"]:
    """Return evenly spread directions, on a Fibonacci spiral."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    rings = np.sqrt(1 - heights**2)
    return np.stack([rings * np.cos(angles), rings * np.sin(angles), heights], axis=1)

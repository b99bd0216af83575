"""A dipole fit as a whitened least-squares problem of order one, with its constraints."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..forward import Head, Sensors
from ..forward.gain import in_chunks
from ..forward.regions import Ball
from ..numerics import magnitude
from .inputs import Weighting


class Ties(NamedTuple):
    """The balls to which positions are tied, in metres."""

    centres: Float[Array, "seat 3"]
    radii: Float[Array, "seat 1"]


class DipoleModel:
    """The whitened patterns of dipoles, as functions of their seats. It lives within one trace.

    A seat is a free position, from the head's origin and in units of the search region's size. It
    holds one dipole, or with `mirror` a dipole and its image across the origin's sagittal plane.
    """

    def __init__(
        self,
        sensors: Sensors,
        head: Head,
        weights: Weighting,
        mirror: bool = False,
        ties: Ties | None = None,
    ) -> None:
        self.head, self.mirror, self.ties = head, mirror, ties
        self.region = head.region(sensors)
        self.origin, self.size = lax.stop_gradient((head.origin, self.region.size))
        self.gain = head.gain(sensors.mapped(weights.matrix))

    def seats(self, positions: Array) -> Array:
        return (positions - self.origin) / self.size

    def places(self, seats: Array) -> Array:
        return self.origin + self.size * seats

    def positions(self, seats: Float[Array, "seat 3"]) -> Float[Array, "dipole 3"]:
        """Return every dipole's position in metres, each image after its dipole."""
        places = self.places(seats)
        if not self.mirror:
            return places
        images = places - 2 * (places - self.head.origin) * np.array([1, 0, 0])
        return jnp.stack([places, images], axis=1).reshape(-1, 3)

    def clip(self, seats: Array) -> Array:
        places = self.places(seats)
        if self.ties is not None:
            places = Ball(*self.ties).clip(places)
        return self.seats(self.region.clip(places))

    def patterns(
        self, seats: Array, axes: Float[Array, "dipole 3 axis"] | None = None
    ) -> Float[Array, "dipole axis channel"]:
        """Return the fields of unit moments along `axes`, by default all that the head allows."""
        positions = self.positions(seats)
        axes = self.head.moment_axes(positions) if axes is None else axes
        return jnp.einsum("cdk,dka->dac", in_chunks(self.gain, positions), axes)


def whiten(field: Array, weights: Weighting) -> tuple[Float[Array, "time channel"], Array]:
    """Return the weighted field with a largest value of one, and what it was divided by."""
    size = magnitude(field)
    data = (field / size).T @ weights.matrix.T
    largest = magnitude(data)
    return data / largest, size * largest


def compress(data: Float[Array, "time channel"]) -> Float[Array, "row channel"]:
    """Return no more rows than channels, with the same least-squares cost and its gradient."""
    if len(data) <= data.shape[1]:
        return data
    return jnp.linalg.qr(lax.stop_gradient(data))[0].T @ data

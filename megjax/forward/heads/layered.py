"""Concentric spheres of different conductivity, for EEG and MEG together."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...numerics import InputError
from ...numerics.scaling import least
from ...numerics.tracing import AnyArray, is_concrete
from ...numerics.verdicts import distance_range, require, verdict
from ..head import CLEARANCE, Fault, Gain, Head, all_axes
from ..mesh import dot
from ..regions import Ball, Region
from ..sensors import Sensors
from ..tree import as_array, as_point
from .sphere import Sphere

_N_DEGREES = 200
_N_IMAGES = 4


class LayeredSphere(Head):
    """A spherical head in layers: by default brain, fluid, skull and scalp, as in MNE.

    Parameters
    ----------
    origin : (3,)
        The centre, in metres in the head frame.
    radius : float
        Of the scalp, in metres. Sources lie within the innermost layer.
    relative_radii : sequence of float
        Each layer's outer radius over the scalp's, from the inside out.
    conductivities : sequence of float
        S/m, in the same order. They may be traced, and fields are differentiable in them.

    Notes
    -----
    Coils read Sarvas's field. The potential is that of four dipoles in a homogeneous sphere, fitted
    to the exact series (Berg and Scherg, 1994). As in MNE, electrodes stay where they are: each
    sees the layers scaled to its own distance from `origin`.
    """

    _leaves = ("origin", "radius", "relative_radii", "shrinkage", "strengths")
    has_scalp = True

    def __init__(
        self,
        origin: Float[ArrayLike, "3"] | Any,
        *,
        radius: float = 0.09,
        relative_radii: Sequence[float] = (0.90, 0.92, 0.97, 1.0),
        conductivities: Sequence[float] = (0.33, 1.0, 0.004, 0.33),
    ) -> None:
        if not is_concrete(relative_radii):
            raise InputError("the layers are fitted on the host; pass their radii as plain numbers")
        self.origin, self.radius = as_point(origin, "origin"), as_array(radius)
        radii, sigmas = as_array(relative_radii), as_array(conductivities)
        message = "pass one relative radius and one positive conductivity a layer"
        if radii.ndim != 1 or radii.shape != sigmas.shape or not len(radii):
            raise InputError(message)
        sigmas = require(sigmas.min() > 0, sigmas, message)
        if radii[-1] != 1 or not np.diff(radii, prepend=0).min() > 0:
            raise InputError(f"relative_radii are {radii}; pass rising ones that end at 1")
        message = f"the sphere's radius is {radius} m; pass the scalp's in metres"
        self.radius = require((self.radius > 0) & (self.radius < 0.5), self.radius, message)
        self.relative_radii = radii
        if is_concrete(sigmas):
            self.shrinkage, self.strengths = _images(tuple(radii), tuple(sigmas))
        else:
            self.shrinkage, self.strengths = _traced_images(radii, sigmas)

    def __repr__(self) -> str:
        return f"LayeredSphere({self.origin}, radius={self.radius})"

    def for_sensors(self, sensors: Sensors) -> Head:
        if sensors.electrodes:
            return self
        return Sphere(self.origin, radius=self.radius * self.relative_radii[0])

    def gain(self, sensors: Sensors) -> Gain:
        fields = sensors.by_modality(Sphere(self.origin).gain, self._potentials)
        return lambda positions: sensors.mix(fields(positions))

    def _potentials(self, electrodes: Float[Array, "electrode 3"]) -> Gain:
        places = (electrodes - self.origin).T[..., None]
        radii = jnp.sqrt(dot(places, places))
        units = places / radii

        def homogeneous(sources: Array) -> Array:
            offsets = places - sources
            inverse = lax.rsqrt(dot(offsets, offsets))
            mirrored = 1 / (radii * (1 / inverse + dot(units, offsets)))
            return offsets * (inverse * (2 * inverse * inverse + mirrored)) + units * mirrored

        def gain(positions: Array) -> Array:
            sources = (positions - self.origin).T[:, None]
            images = zip(self.strengths, self.shrinkage, strict=True)
            total: Any = sum(size * homogeneous(factor * sources) for size, factor in images)
            return jnp.moveaxis(total, 0, -1) / (4 * np.pi)

        return gain

    def region(self, sensors: Sensors) -> Region:
        nearest = least(jnp.linalg.norm(sensors.positions - self.origin, axis=1))
        brain = self.radius * self.relative_radii[0]
        return Ball(jnp.asarray(self.origin), jnp.minimum(brain, CLEARANCE * nearest))

    def moment_axes(self, positions: Float[Array, "source 3"]) -> Float[Array, "source 3 3"]:
        return all_axes(positions - self.origin)

    def faults(self, sensors: Sensors, positions: AnyArray | None = None) -> Iterator[Fault]:
        yield from self.unit_faults(sensors)
        radius, electric = as_array(self.radius), np.equal(sensors.kinds, "eeg")
        brain = radius * as_array(self.relative_radii)[0]
        wrong, row, distance = _misplaced(sensors.positions, electric, self.origin, radius, brain)
        yield Fault(
            wrong,
            lambda: (
                f"channel {sensors.names[row]} is {1e3 * distance:.0f} mm "
                f"from the centre of a head of radius {1e3 * radius:.0f} mm; check the "
                "origin, the radius and that channel's position"
            ),
        )
        if positions is not None:
            _, reach, farthest = distance_range(positions, self.origin)
            yield Fault(
                reach > brain * (1 + 1e-5),
                lambda: (
                    f"source {farthest} is {reach:.3g} m from the origin, outside the "
                    f"innermost layer of {brain:.3g} m; pass positions inside it, in metres"
                ),
            )


@verdict
def _misplaced(xp: Any, places: Any, electric: Any, origin: Any, scalp: Any, brain: Any) -> tuple:
    """Find an electrode far from the scalp or a coil in the brain: whether, which and how far."""
    distances = xp.linalg.norm(places - origin, axis=1)
    wrong = xp.where(electric, abs(distances / scalp - 1) > 0.5, distances < brain)
    return wrong.any(), wrong.argmax(), distances[wrong.argmax()]


def layer_factors(radii: Any, sigmas: Any, count: int) -> Any:
    """Return the scalp's potential at degrees 1 to `count`, over a homogeneous sphere's of 1 S/m.

    The potential's growing and falling parts are carried inward from the insulated scalp, the
    falling one divided by its power of the radius. In the brain that one is the source's own.
    """
    n = np.arange(1.0, count + 1)
    growing, falling, outer = (n + 1) / (2 * n + 1), n / (2 * n + 1), 1.0
    for layer in range(len(radii) - 2, -1, -1):
        growing = growing * (radii[layer] / outer) ** (2 * n + 1)
        potential = growing + falling
        slope = (n * growing - (n + 1) * falling) * sigmas[layer + 1] / sigmas[layer]
        falling = (n * potential - slope) / (2 * n + 1)
        growing, outer = potential - falling, radii[layer]
    return n / (2 * n + 1) / (falling * sigmas[0])


@functools.cache
def _images(radii: tuple[float, ...], sigmas: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors on a dipole's position and moment that give its images."""
    from scipy.optimize import least_squares

    weights = _degree_weights(radii[0])
    target = weights * layer_factors(radii, sigmas, _N_DEGREES)

    def fit(shrinkage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = _design(weights, shrinkage, 1e-5)
        wanted = np.append(target, np.zeros(_N_IMAGES))
        strengths = np.linalg.lstsq(design, wanted)[0]
        return strengths, (design @ strengths - wanted) / np.linalg.norm(target)

    start = np.linspace(0.1, 0.99, _N_IMAGES)
    shrinkage = least_squares(lambda x: fit(x)[1], start, bounds=(-1, 1), gtol=1e-14).x
    return shrinkage, fit(shrinkage)[0]


def _traced_images(radii: np.ndarray, sigmas: Array) -> tuple[np.ndarray, Any]:
    """Do as `_images`, with more of them at fixed places, so that their fit is linear."""
    weights, shrinkage = _degree_weights(radii[0]), np.sin(np.linspace(0, np.pi / 2, 3 * _N_IMAGES))
    reader = np.linalg.pinv(_design(weights, shrinkage, 1e-3))[:, :_N_DEGREES] * weights
    return shrinkage, jnp.sum(reader * layer_factors(radii, sigmas, _N_DEGREES), axis=1)


def _degree_weights(brain: float) -> np.ndarray:
    """Each degree counts as in the potential of a dipole at the edge of the brain."""
    n = np.arange(_N_DEGREES)
    return np.sqrt(2 * n + 3) * min(brain, 0.97) ** n


def _design(weights: np.ndarray, shrinkage: np.ndarray, ridge: float) -> np.ndarray:
    powers = shrinkage ** np.arange(_N_DEGREES)[:, None]
    return np.vstack([weights[:, None] * powers, ridge * np.eye(len(shrinkage))])

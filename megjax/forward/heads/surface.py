"""Smooth closed surfaces through scattered points, and two heads for MEG that they bound."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...numerics import InputError, in_float64, lapack, safe_divide, safe_norm
from ...numerics.tracing import AnyArray, is_concrete
from ...numerics.verdicts import device_verdict
from ..gain import in_chunks
from ..harmonics import harmonic_indices, regular_gradients, regular_harmonics
from ..head import Fault, Gain, Head, all_axes
from ..regions import Region, unit_ball, unit_sphere
from ..sensors import Sensors
from ..tree import as_point, as_points
from .sphere import Sphere, sarvas

FEWEST_POINTS = 10
_DEGREE = 12
_SCATTER = 0.015  # of digitised points about the surface, as a share of its radius
_ROUGHNESS = 0.5  # the prior deviation of a coefficient of degree l is this share over l**2
_HIGHEST_DEGREE = 24
_SAMPLES_PER_TERM = 6
_N_SAMPLES = 600


class Outline(NamedTuple):
    """A surface, and the region inside it, given by its distance from `centre` in each direction.

    The distance is `radius` times one plus the series of harmonics with coefficients `relief`.
    """

    centre: Float[Array, "3"]
    radius: Float[Array, ""]
    relief: Float[Array, " term"]

    @property
    def size(self) -> Float[Array, ""]:
        return self.radius

    def reach(self, directions: Float[ArrayLike, "... 3"]) -> Float[Array, "... 1"]:
        return self.radius * (1 + regular_harmonics(directions, _DEGREE) @ self.relief[:, None])

    def sample(self, count: int) -> tuple[Float[Array, "count 3"], Float[Array, "count 3"]]:
        """Return points on the surface, and outward normals in proportion to their areas."""
        directions = unit_sphere(count)
        reach = self.reach(directions)
        slope = self.relief @ regular_gradients(directions, _DEGREE)
        slope -= jnp.sum(slope * directions, axis=1, keepdims=True) * directions
        relative = reach / self.radius
        return self.centre + reach * directions, relative * (relative * directions - slope)

    def spread(self, count: int) -> Float[Array, "count 3"]:
        points = unit_ball(count)
        directions = points / np.linalg.norm(points, axis=1, keepdims=True)
        return self.centre + self.reach(directions) * points

    def clip(self, positions: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        offsets = positions - self.centre
        lengths = safe_norm(offsets, keepdims=True)
        directions = safe_divide(offsets, lengths)
        reach = self.reach(directions)
        return jnp.where(lengths > reach, self.centre + reach * directions, positions)

    def distance(self, positions: Float[Array, "... 3"]) -> Float[Array, "..."]:
        """Return the gap along the ray from the centre, projected on the surface's normal there."""
        offsets = positions - self.centre
        lengths = safe_norm(offsets, keepdims=True)
        directions = safe_divide(offsets, lengths)
        reach = self.reach(directions)
        slope = self.radius * self.relief @ regular_gradients(directions, _DEGREE)
        slope -= jnp.sum(slope * directions, axis=-1, keepdims=True) * directions
        return (lengths - reach)[..., 0] / jnp.sqrt(1 + jnp.sum((slope / reach) ** 2, axis=-1))


class ShapedHead(Head):
    """A head bounded by a smooth surface. The surface moves with `origin`."""

    _leaves: ClassVar[tuple[str, ...]] = ("origin", "radius", "relief")

    def __init__(self, surface: Float[ArrayLike, "point 3"], *, origin: Any = None) -> None:
        points = as_points(surface, "surface", "point")
        if not is_concrete(points, origin):
            raise InputError("a head is fitted to its surface on the host; build it outside jit")
        points = np.asarray(points, float)
        if len(points) < FEWEST_POINTS:
            raise InputError(f"surface has {len(points)} points; pass at least {FEWEST_POINTS}")
        if (width := np.ptp(points, axis=0).max()) > 5:
            raise InputError(f"the surface is {width:.0f} m wide; pass it in metres, not mm")
        self.origin = fit_sphere(points) if origin is None else as_point(origin, "origin")
        self.radius, self.relief = _fit_relief(points - self.origin)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} about {self.origin}, mean radius {self.radius}>"

    @property
    def outline(self) -> Outline:
        return Outline(*map(jnp.asarray, (self.origin, self.radius, self.relief)))

    def region(self, sensors: Sensors) -> Region:
        return self.outline

    def moment_axes(self, positions: Float[Array, "source 3"]) -> Float[Array, "source 3 3"]:
        """Return all three directions: no dipole is quite silent in a head that is no sphere."""
        return all_axes(positions - self.origin)

    def faults(self, sensors: Sensors, positions: AnyArray | None = None) -> Iterator[Fault]:
        yield from super().faults(sensors, positions)
        inside, first = _first_inside(self.origin, self.radius, self.relief, sensors.positions)
        yield Fault(
            inside,
            lambda: (
                f"channel {sensors.names[first]} lies inside the head's surface; check the "
                "head position and the surface's frame, or use a sphere"
            ),
        )


@device_verdict
def _first_inside(origin: Array, radius: Array, relief: Array, places: Array) -> tuple:
    distances = jnp.linalg.norm(places - origin, axis=1, keepdims=True)
    inside = distances < Outline(origin, radius, relief).reach((places - origin) / distances)
    return inside.any(), inside.argmax()


def fit_sphere(points: Float[np.ndarray, "point 3"]) -> Float[np.ndarray, "3"]:
    """Return the centre of the sphere that fits the points, by linear least squares."""
    middle = points.mean(axis=0)
    design = np.column_stack([2 * (points - middle), np.ones(len(points))])
    return middle + np.linalg.lstsq(design, ((points - middle) ** 2).sum(axis=1))[0][:3]


@in_float64
def _fit_relief(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit an `Outline`, with a prior that closes it smoothly where there are no points."""
    distances = np.linalg.norm(offsets, axis=1)
    with jax.ensure_compile_time_eval():
        harmonics = np.asarray(regular_harmonics(offsets / distances[:, None], _DEGREE))
    design = np.column_stack([np.ones(len(offsets)), harmonics])
    penalty = np.append(0, _SCATTER / _ROUGHNESS * harmonic_indices(_DEGREE)[0] ** 2)
    solution = np.linalg.solve(design.T @ design + np.diag(penalty**2), design.T @ distances)
    if not np.std(design @ solution - distances) < 0.1 * solution[0] < distances.min():
        raise InputError(
            "the surface does not wrap around the origin as a head does; pass an origin inside it, "
            "and points in one frame"
        )
    return np.asarray(solution[0]), solution[1:] / solution[0]


class SingleShell(ShapedHead):
    """A homogeneous conductor of any smooth shape (Nolte, 2003).

    Each channel's lead field is that of a sphere less the gradient of a harmonic function, chosen
    so that the lead field is tangential to the surface.

    Parameters
    ----------
    surface : (point, 3)
        Points of the inner skull or, failing that, the scalp, in metres in the head frame. Fits
        search inside the smooth surface through them.
    origin : (3,), optional
        A point well inside. By default it is the centre of the sphere that fits the surface.
    degree : int
        The highest degree of the harmonic function.
    """

    _static = ("degree",)

    def __init__(
        self, surface: Float[ArrayLike, "point 3"], *, origin: Any = None, degree: int = 10
    ) -> None:
        if degree not in range(1, _HIGHEST_DEGREE + 1):
            raise InputError(f"degree is {degree!r}; pass an integer from 1 to {_HIGHEST_DEGREE}")
        super().__init__(surface, origin=origin)
        self.degree = int(degree)

    def gain(self, sensors: Sensors) -> Gain:
        spherical = Sphere(self.origin).gain(sensors)

        def gradients(points: Array) -> Array:
            return regular_gradients((points - self.origin) / self.radius, self.degree)

        points, normals = self.outline.sample(_SAMPLES_PER_TERM * (self.degree + 1) ** 2)
        design = jnp.einsum("stk,sk->ts", gradients(points), normals)
        lengths = jnp.linalg.norm(design, axis=1, keepdims=True)
        design /= lengths
        leakage = jnp.einsum("csk,sk->sc", in_chunks(spherical, points), normals)
        coefficients = lapack.solve_positive(design @ design.T, design @ leakage) / lengths

        def gain(positions: Array) -> Array:
            correction = jnp.einsum("tc,stk->csk", coefficients, gradients(positions))
            return spherical(positions) - correction

        return gain


class OverlappingSpheres(ShapedHead):
    """A head that each coil sees as the sphere that best fits the surface near that coil.

    The method is that of Huang, Mosher and Leahy (1999).

    Parameters
    ----------
    surface, origin
        As for `SingleShell`.
    """

    def gain(self, sensors: Sensors) -> Gain:
        readings = sarvas(sensors.points, sensors.elements, self._centres(sensors))
        return lambda positions: sensors.combine(readings(positions))

    def _centres(self, sensors: Sensors) -> Float[Array, "tile 3"]:
        """Fit each coil's sphere, weighting the surface by area over squared distance."""
        owners = np.array(sensors.tile_coils)
        weights = jnp.abs(sensors.weights)
        moments = jnp.einsum("tp,tpk->tk", weights, sensors.points)
        moments = jax.ops.segment_sum(moments, owners, owners[-1] + 1)
        totals = jax.ops.segment_sum(weights.sum(axis=1, keepdims=True), owners, owners[-1] + 1)
        coils = (moments / totals - self.origin) / self.radius
        points, normals = self.outline.sample(_N_SAMPLES)
        points = (points - self.origin) / self.radius
        squares = jnp.sum((coils[:, None] - points) ** 2, axis=2)
        nearness = jnp.linalg.norm(normals, axis=1) / squares
        design = jnp.concatenate([2 * points, jnp.ones_like(points[:, :1])], axis=1)
        gram = jnp.einsum("cs,si,sj->cij", nearness, design, design)
        target = jnp.einsum("cs,si,s->ci", nearness, design, jnp.sum(points**2, axis=1))
        return self.origin + self.radius * lapack.solve(gram, target[..., None])[owners, :3, 0]

"""The head of one or three homogeneous layers of any shape, by boundary elements."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...numerics import InputError, kernel
from ...numerics.tracing import AnyArray, to_host
from ...numerics.verdicts import require, verdict
from ..gain import in_chunks
from ..head import Fault, Gain
from ..mesh import Mesh, as_mesh, check_nested, dot, first_stray, foot_weights, nearest_triangles
from ..sensors import Sensors
from ..tree import as_array
from .collocation import solve_potentials
from .sphere import free_gain
from .surface import ShapedHead

LAYERS = ("inner skull", "outer skull", "scalp")
CONDUCTIVITIES = (0.3, 0.006, 0.3)  # S/m, as in MNE
_MARGIN = 0.3  # of a triangle's side; nearer the inner skull, single vertices show in the field
_MOST_VERTICES = 12_000
_FARTHEST_ELECTRODE = 0.03  # metres from the scalp


class BoundaryElements(ShapedHead):
    """A head bounded by triangulated surfaces, solved once, as MNE does, when it is built.

    Parameters
    ----------
    surfaces : sequence of (vertices, triangles)
        The inner skull alone, which serves MEG; or the inner skull, the outer skull and the scalp,
        which serve EEG too. Vertices are (vertex, 3), in metres in the head frame.
    conductivities : (layer,), optional
        S/m within each surface. By default 0.3, 0.006 and 0.3.
    origin : (3,), optional
        A point well inside. By default it is the centre of the sphere that fits the inner skull.

    Notes
    -----
    Electrodes read the nearest place on the scalp. Fits keep a third of a triangle's side from the
    inner skull. The surfaces move with `origin`, in which fields are differentiable. So they are
    in the conductivities, which may be traced; the equations are then solved in each call.
    """

    _leaves = (*ShapedHead._leaves, "offsets", "triangles", "currents", "solution", "readers")
    _static = ("counts",)
    chunk_size = 512

    def __init__(
        self,
        surfaces: Sequence[tuple[ArrayLike, ArrayLike]],
        *,
        conductivities: Sequence[float] | None = None,
        origin: Any = None,
    ) -> None:
        meshes = as_layers(surfaces)
        inner = as_array(
            CONDUCTIVITIES[: len(meshes)] if conductivities is None else conductivities
        )
        message = f"conductivities are {inner}; pass a positive one a surface, in S/m"
        if inner.shape != (len(meshes),):
            raise InputError(message)
        inner = require(((inner > 0) & (inner < np.inf)).all(), inner, message)
        skull = meshes[0]
        super().__init__(skull.vertices, origin=origin)
        side = np.linalg.norm(np.diff(skull.vertices[skull.edges], axis=1), axis=2).mean()
        self.radius = np.asarray(self.radius - _MARGIN * side)
        self.counts = tuple((len(mesh.vertices), len(mesh.triangles)) for mesh in meshes)
        self.offsets = np.concatenate([mesh.vertices for mesh in meshes]) - self.origin
        # As floats, so that the head as a whole can be differentiated or cast.
        self.triangles = np.concatenate([mesh.triangles for mesh in meshes]).astype(float)
        layers = np.repeat(np.arange(len(meshes)), [len(mesh.vertices) for mesh in meshes])
        outer = inner[np.minimum(layers + 1, len(meshes) - 1)] * (layers + 1 < len(meshes))
        areas = np.concatenate([mesh.vector_areas for mesh in meshes])
        self.currents = (outer - inner[layers])[:, None] * areas
        self.solution: Any = solve_potentials(meshes, inner)
        self.readers: Any = None

    def __repr__(self) -> str:
        sizes = " + ".join(str(n_vertices) for n_vertices, _ in self.counts)
        return f"<BoundaryElements about {self.origin}, {sizes} vertices>"

    @property
    def has_scalp(self) -> bool:  # type: ignore[override]
        return len(self.counts) > 1

    @property
    def surfaces(self) -> list[Mesh]:
        """The vertices and triangles of each surface, from the inside out."""
        return [to_host(self._surface(layer)) for layer in range(len(self.counts))]

    def _surface(self, layer: int) -> Mesh:
        """Return one surface, on the device if the head is there."""
        starts = np.cumsum([(0, 0), *self.counts[:-1]], axis=0)[layer]
        vertices, triangles = map(slice, starts, starts + self.counts[layer])
        offsets = as_array(self.offsets[vertices])
        return Mesh(offsets + as_array(self.origin), self.triangles[triangles].astype(int))

    def for_sensors(self, sensors: Sensors) -> Self:
        if self.readers is not None:
            return self
        readers = sensors.points - self.origin, sensors.normals
        return self.replace(solution=_transfer(self, sensors), readers=readers)

    def gain(self, sensors: Sensors) -> Gain:
        transfer = _transfer(self, sensors) if self.readers is None else self._kept(sensors)
        primary = sensors.by_modality(
            free_gain,
            lambda places: lambda at: jnp.zeros((len(places), *at.shape), transfer.dtype),
        )
        vertices = jnp.asarray(self.offsets).T[..., None]

        def gain(positions: Array) -> Array:
            offsets = vertices - (positions - self.origin).T[:, None]
            squares = dot(offsets, offsets)
            falloff = 1 / (squares * jnp.sqrt(squares))
            volume = jnp.stack([transfer @ (part * falloff) for part in offsets], axis=-1)
            return sensors.mix(in_chunks(primary, positions) + volume)

        return gain

    def _kept(self, sensors: Sensors) -> Array:
        """Return the stored transfer matrix, or NaN if the sensors have moved since."""
        if self.readers[0].shape != sensors.points.shape:
            raise _other_sensors()
        now = _unmoved((sensors.points - self.origin, sensors.normals))
        moved = jnp.abs(jnp.stack(now) - jnp.stack(self.readers)).max() > 1e-6
        return jnp.where(moved, jnp.nan, self.solution)

    def faults(self, sensors: Sensors, positions: AnyArray | None = None) -> Iterator[Fault]:
        yield from self.unit_faults(sensors)
        if self.readers is not None:
            if sensors.points.shape != self.readers[0].shape:
                raise _other_sensors()
            shift = _shift(sensors.points, self.origin, self.readers[0])
            yield Fault(shift > 1e-6, lambda: str(_other_sensors()))
        else:
            yield from _clearance_faults(self._surface(-1), LAYERS[len(self.counts) - 1], sensors)
        if positions is not None:
            outside = first_stray(self._surface(0), positions)
            yield Fault(
                outside < len(positions),
                lambda: (
                    f"source {outside} lies outside the inner skull; pass positions inside it, in "
                    "metres in the head frame"
                ),
            )


def as_layers(surfaces: Any) -> list[Mesh]:
    """Return one or three sound surfaces, each inside the next, or refuse them."""
    if len(surfaces) not in (1, 3):
        raise InputError(
            f"there are {len(surfaces)} surfaces; pass a list of one, the inner skull, or of "
            "three: the inner skull, the outer skull and the scalp"
        )
    meshes = {name: as_mesh(one, name) for name, one in zip(LAYERS, surfaces, strict=False)}
    count = sum(len(mesh.vertices) for mesh in meshes.values())
    if count > _MOST_VERTICES:
        raise InputError(
            f"{count:,} vertices are over the limit of {_MOST_VERTICES:,} and would need about "
            f"{32e-9 * count**2:,.0f} GB of memory; thin the surfaces with mne.decimate_surface"
        )
    check_nested(meshes)
    return list(meshes.values())


def _clearance_faults(outer: Mesh, name: str, sensors: Sensors) -> Iterator[Fault]:
    """Seek coils inside the outermost surface, and electrodes far from it."""
    electric = np.equal(sensors.kinds, "eeg")
    coils, electrodes = np.flatnonzero(~electric), np.flatnonzero(electric)
    if len(coils):
        inside = first_stray(outer, sensors.positions[coils], inward=True)
        yield Fault(
            inside < len(coils),
            lambda: (
                f"channel {sensors.names[coils[inside]]} lies inside the {name}; check the head "
                "position and the coregistration"
            ),
        )
    if len(electrodes):
        gap, farthest = _largest_gap(sensors.positions[electrodes], outer.vertices)
        yield Fault(
            gap > _FARTHEST_ELECTRODE,
            lambda: (
                f"electrode {sensors.names[electrodes[farthest]]} is {1e3 * gap:.0f} mm from the "
                "scalp; check the coregistration, or mark it bad"
            ),
        )


@verdict
def _largest_gap(xp: Any, places: Any, vertices: Any) -> tuple[Any, Any]:
    gaps = xp.linalg.norm(places[:, None] - vertices, axis=2).min(axis=1)
    return gaps.max(), gaps.argmax()


@verdict
def _shift(xp: Any, points: Any, origin: Any, offsets: Any) -> Any:
    return xp.abs(points - origin - offsets).max()


def _other_sensors() -> InputError:
    return InputError(
        "this head came from for_sensors, and serves only those sensors where they were; pass the "
        "original head for other sensors, or for gradients in their geometry or the origin"
    )


@jax.custom_jvp
def _unmoved(geometry: tuple[Array, Array]) -> tuple[Array, Array]:
    return geometry


@_unmoved.defjvp
def _refuse_gradient(*_: Any) -> Any:
    raise _other_sensors()


@kernel()
def _transfer(head: BoundaryElements, sensors: Sensors) -> Float[Array, "coil vertex"]:
    """Return what each coil or electrode reads of a dipole's ``q . (v - s) / |v - s|**3``."""
    vertices, solution = head.offsets + head.origin, head.solution

    def magnetic(coils: Sensors) -> Any:
        # The volume currents act as dipoles on the surfaces, each in proportion to its potential.
        fields = dot(jnp.unstack(in_chunks(free_gain(coils), vertices), axis=2), head.currents.T)
        return lambda: fields @ solution

    def electric(places: Array) -> Any:
        n_vertices, n_triangles = head.counts[-1]
        scalp = head.triangles[-n_triangles:].astype(int) + len(vertices) - n_vertices
        nearest = scalp[nearest_triangles(places, vertices[scalp])]
        weights = foot_weights(places, vertices[nearest])
        return lambda: jnp.einsum("ek,ekv->ev", weights, solution[nearest])

    return sensors.by_modality(magnetic, electric)() / (4 * np.pi)

"""The head of one or three homogeneous layers of any shape, by boundary elements.

The equations are those of linear collocation (de Munck, 1992).
"""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...numerics import InputError, kernel, lapack
from ...numerics.batching import each
from ...numerics.tracing import AnyArray, is_concrete, to_host
from ...numerics.verdicts import require, verdict
from ..gain import in_chunks
from ..head import Fault, Gain
from ..mesh import (
    Mesh,
    as_mesh,
    check_nested,
    dot,
    first_stray,
    foot_weights,
    nearest_triangles,
    solid_angles,
)
from ..sensors import Sensors
from ..tree import as_array
from .sphere import free_gain
from .surface import ShapedHead

LAYERS = ("inner skull", "outer skull", "scalp")
CONDUCTIVITIES = (0.3, 0.006, 0.3)  # S/m, as in MNE
_MARGIN = 0.3  # of a triangle's side; nearer the inner skull, single vertices show in the field
_MOST_VERTICES = 12_000
_FARTHEST_ELECTRODE = 0.03  # metres from the scalp
_INSULATING = 0.1  # the skull's conductivity over the brain's, below which the brain is isolated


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
        meshes = _as_layers(surfaces)
        usual = CONDUCTIVITIES[: len(meshes)]
        inner = as_array(usual if conductivities is None else conductivities)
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
        self.solution: Any = _solve_potentials(meshes, inner)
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


def _as_layers(surfaces: Any) -> list[Mesh]:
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


def _solve_potentials(
    meshes: Sequence[Mesh], conductivities: Float[AnyArray, " layer"]
) -> Float[AnyArray, "vertex vertex"]:
    """Return the map to the surfaces' potentials from those in an unbounded medium of 1 S/m.

    The surfaces run from the inside out. Known conductivities are solved in float64, whatever
    JAX's setting. Traced ones always isolate the brain, which holds for any skull.
    """
    counts = [len(mesh.vertices) for mesh in meshes]
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        parts: list[Any] = list(meshes)
        blocks = [[_angles(rows[0], x[0], x[1], rows is x) for x in parts] for rows in parts]
        if is_concrete(conductivities):
            isolate = len(meshes) > 1 and conductivities[1] <= _INSULATING * conductivities[0]
            return np.asarray(_solve(blocks, conductivities, tuple(counts), bool(isolate)))
    return _solve(to_host(blocks), conductivities, tuple(counts), len(meshes) > 1)


@kernel("own")
def _angles(
    points: Float[Array, "point 3"],
    vertices: Float[Array, "vertex 3"],
    triangles: Int[Array, "triangle 3"],
    own: bool,
) -> Float[Array, "point vertex"]:
    """Integrate each vertex's linear hat over the solid angle that the surface has at each point.

    With `own`, the points are the vertices. What the flat triangles around one lack of half the
    sphere then goes half to itself and half to its neighbours.
    """
    corners = vertices[triangles]
    sides = jnp.roll(corners, -2, 1) - jnp.roll(corners, -1, 1)  # each opposite its corner
    lengths = jnp.linalg.norm(sides, axis=2)
    normal = jnp.cross(sides[:, 0], sides[:, 1])
    twice_area = jnp.linalg.norm(normal, axis=1, keepdims=True)
    normal /= twice_area
    slopes = jnp.cross(normal[:, None], sides) / twice_area[..., None]
    outward = jnp.cross(sides, normal[:, None]) / lengths[..., None]
    crossing = jnp.einsum("tkx,tex->ket", slopes, outward)
    corners, slopes = corners.transpose(1, 2, 0), slopes.transpose(1, 2, 0)

    def row(number: Array) -> Array:
        seen = corners - points[number][:, None]
        distances = [jnp.sqrt(dot(corner, corner)) for corner in seen]
        spans = [distances[k - 2] + distances[k - 1] for k in range(3)]
        lines = [jnp.log1p(2 * x / (span - x)) for span, x in zip(spans, lengths.T, strict=True)]
        angle, height = solid_angles(seen), dot(seen[0], normal.T)
        parts = [
            (1 - dot(slopes[k], seen[k])) * angle - height * dot(crossing[k], lines)
            for k in range(3)
        ]
        touching = (triangles == number).any(axis=1) & own
        blank = jnp.zeros(len(vertices), vertices.dtype)
        sums = blank.at[triangles.T].add(jnp.where(touching, 0, jnp.stack(parts)))
        if not own:
            return sums
        missing = 2 * np.pi - sums.sum()
        shared = sums.at[triangles.T].add(touching * missing / (4 * touching.sum()))
        return shared.at[number].set(missing / 2)

    return each(row, jnp.arange(len(points)))


@kernel("counts", "isolate")
def _solve(blocks: list[list[Array]], inner: Any, counts: tuple[int, ...], isolate: bool) -> Array:
    """Invert the equations; `inner` is the conductivity within each surface.

    Under a poorly conducting skull the outer potentials are small differences of large ones. So
    the brain is first solved alone, and the rest as a correction (Hämäläinen and Sarvas, 1989).
    """

    def invert(angles: Array) -> Array:
        # The constant fixes the potential's mean, which the equations leave free.
        return lapack.inv(jnp.eye(len(angles)) + 1 / len(angles) - angles / (2 * np.pi))

    outer = jnp.append(inner[1:], 0)
    jumps, sums = (jnp.repeat(x, np.array(counts)) for x in (inner - outer, inner + outer))
    solution = invert(jnp.block(blocks) * jumps / sums[:, None])
    if isolate:
        alone, ratio, n = invert(blocks[0][0]), inner[1] / inner[0], counts[0]
        solution = ratio * solution.at[:, :n].add(-2 * solution[:, :n] @ alone)
        solution = solution.at[:n, :n].add((1 + ratio) * alone)
    return solution * 2 / sums

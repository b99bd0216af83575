"""Closed surfaces of triangles: their soundness, their inside, and their nearest points."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..numerics import InputError, safe_divide
from ..numerics.batching import each
from ..numerics.tracing import is_concrete, to_host
from ..numerics.verdicts import device_verdict, on_device
from .regions import unit_sphere
from .tree import as_points

_MOST_DOUBTFUL = 64
_REMAKE = "mend it, or make it again, as with mne.bem.make_watershed_bem"


class Mesh(NamedTuple):
    """Vertices in metres, and the three of each triangle, anticlockwise as seen from outside."""

    vertices: Float[np.ndarray, "vertex 3"]
    triangles: Int[np.ndarray, "triangle 3"]

    @property
    def corners(self) -> Float[np.ndarray, "triangle corner 3"]:
        return self.vertices[self.triangles]

    @property
    def edges(self) -> Int[np.ndarray, "edge 2"]:
        """Each triangle's three sides, so every edge once in each direction."""
        return np.stack([self.triangles, np.roll(self.triangles, -1, 1)], -1).reshape(-1, 2)

    @property
    def vector_areas(self) -> Float[np.ndarray, "vertex 3"]:
        """Each vertex's outward normal, times a third of the area of its triangles."""
        a, b, c = self.corners.swapaxes(0, 1)
        areas = np.zeros_like(self.vertices)
        np.add.at(areas, self.triangles, np.cross(b - a, c - a)[:, None] / 6)
        return areas

    def mapped(self, matrix: Float[np.ndarray, "4 4"]) -> "Mesh":
        """Return the surface after an affine map."""
        return self._replace(vertices=self.vertices @ matrix[:3, :3].T + matrix[:3, 3])

    def holds(self, points: Float[np.ndarray, "point 3"]) -> Bool[np.ndarray, " point"]:
        """Say which points are inside: from there, the triangles fill the whole solid angle."""
        corners = self.corners.transpose(1, 2, 0)[:, :, None]
        parts = np.array_split(points, len(points) // 32 + 1)
        angles = [solid_angles(corners - part.T[..., None], np).sum(axis=1) for part in parts]
        return np.concatenate(angles) > 2 * np.pi

    def reach(
        self, centre: Float[np.ndarray, "3"], directions: Float[np.ndarray, "ray 3"]
    ) -> Float[np.ndarray, " ray"]:
        """Return how far each ray from a point inside goes before it first meets the surface."""
        a, b, c = (self.corners - centre).swapaxes(0, 1)
        sides = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)])
        volumes, lengths = np.sum(a * sides[0], axis=1), []
        for part in np.array_split(directions, len(directions) // 256 + 1):
            shares = part @ sides.mT
            hit = (shares > -1e-15).all(axis=0) & (volumes > 0)
            lengths.append(np.where(hit, volumes / np.where(hit, shares.sum(0), 1), np.inf).min(1))
        return np.concatenate(lengths)


def first_stray(mesh: Mesh, points: Any, inward: bool = False) -> Any:
    """Return a point that is outside, or with `inward` inside; the number of points means none.

    The side of the nearest vertex makes a shortlist for `Mesh.holds`. On the host a tree finds that
    vertex and nothing is compiled; traced arrays and those on a device need a search of their own.
    """
    if on_device(mesh, points):
        return _first_stray(mesh, points, inward)
    from scipy.spatial import KDTree

    mesh, points = to_host(mesh), np.asarray(points, float)
    nearest = KDTree(mesh.vertices, leafsize=64).query(points)[1]
    heights = np.sum((points - mesh.vertices[nearest]) * mesh.vector_areas[nearest], axis=1)
    heights *= -1 if inward else 1
    doubtful = np.argsort(-heights)[: min(_MOST_DOUBTFUL, np.sum(heights > 0))]
    return min(doubtful[mesh.holds(points[doubtful]) == inward], default=len(points))


@device_verdict
def _first_stray(mesh: Mesh, points: Array, inward: Array) -> Array:
    vertices, corners = jnp.asarray(mesh.vertices), mesh.corners
    a, b, c = corners.swapaxes(0, 1)
    areas = jnp.zeros_like(vertices).at[mesh.triangles].add(jnp.cross(b - a, c - a)[:, None])

    def height(point: Array) -> Array:
        offsets = point[:, None] - vertices.T
        nearest = jnp.argmin(dot(offsets, offsets))
        return dot(offsets[:, nearest], areas[nearest])

    heights = jnp.where(inward, -1, 1) * each(height, points, 256)
    heights, doubtful = lax.top_k(heights, min(_MOST_DOUBTFUL, len(points)))
    seen = corners.transpose(1, 2, 0)[:, :, None] - points[doubtful].T[..., None]
    held = solid_angles(seen).sum(axis=1) > 2 * np.pi
    return jnp.where((heights > 0) & (held == inward), doubtful, len(points)).min()


def round_mesh(count: int) -> Mesh:
    """Return the unit sphere with `count` evenly spread vertices."""
    from scipy.spatial import ConvexHull

    vertices = unit_sphere(count)
    triangles = ConvexHull(vertices).simplices
    inward = np.linalg.det(vertices[triangles]) < 0
    return Mesh(vertices, np.where(inward[:, None], triangles[:, ::-1], triangles))


def as_mesh(surface: Any, name: str) -> Mesh:
    """Return a pair of vertices and triangles as a closed mesh that faces outward, or refuse it."""
    if not isinstance(surface, tuple | list) or len(surface) != 2:
        raise InputError(f"the {name} is not a pair of arrays; pass (vertices, triangles)")
    if not is_concrete(surface):
        raise InputError("a head is fitted to its surface on the host; build it outside jit")
    vertices, triangles = as_points(surface[0], f"the {name}", "vertex"), np.asarray(surface[1])
    vertices = np.asarray(vertices, float)
    if triangles.ndim != 2 or triangles.shape[1] != 3 or triangles.dtype.kind not in "iu":
        raise InputError(f"the {name}'s triangles are not integers shaped (triangle, 3); pass such")
    if not triangles.size or triangles.min() < 0 or triangles.max() >= len(vertices):
        raise InputError(f"the {name}'s triangles name vertices that it lacks; count them from 0")
    width = np.ptp(vertices, axis=0).max()
    if not 0.02 < width < 1:
        raise InputError(f"the {name} is {width:.3g} m wide; pass it in metres")
    used, triangles = np.unique(triangles, return_inverse=True)
    mesh = Mesh(vertices[used], triangles.reshape(-1, 3))
    counts = np.unique(np.sort(mesh.edges), axis=0, return_counts=True)[1]
    if open_edges := int((counts == 1).sum()):
        raise InputError(f"the {name} has a hole, with {open_edges} open edges; {_REMAKE}")
    a, b, c = (mesh.corners - vertices.mean(axis=0)).swapaxes(0, 1)
    normals = np.cross(b - a, c - a)
    flat = np.linalg.norm(normals, axis=1).min() < 1e-12 * width**2
    if flat or len(np.unique(mesh.edges, axis=0)) != 2 * len(counts) or counts.max() > 2:
        raise InputError(f"the {name} has flipped, doubled or empty triangles; {_REMAKE}")
    return mesh if np.sum(a * normals) > 0 else mesh._replace(triangles=mesh.triangles[:, ::-1])


def check_nested(meshes: dict[str, Mesh]) -> None:
    """Refuse named surfaces, innermost first, that cross each other or themselves."""
    names = list(meshes)
    for name, mesh in meshes.items():
        if _cross(mesh, mesh):
            raise InputError(f"the {name} crosses itself; {_REMAKE}")
    for inner, outer in zip(names, names[1:], strict=False):
        if _cross(meshes[inner], meshes[outer]) or _cross(meshes[outer], meshes[inner]):
            raise InputError(
                f"the {inner} crosses the {outer}; move them apart, or for MEG give the inner "
                "skull alone"
            )
        if not meshes[outer].holds(meshes[inner].vertices[:1])[0]:
            raise InputError(
                f"the {inner} is not inside the {outer}; give the surfaces in one frame, and in "
                "the order inner skull, outer skull, scalp"
            )


def _cross(first: Mesh, second: Mesh) -> bool:
    """Say whether an edge of the first surface pierces a triangle of the second."""
    from scipy.spatial import KDTree

    edges = first.edges[first.edges[:, 0] < first.edges[:, 1]]
    ends, corners = first.vertices[edges], second.corners
    middles, centres = ends.mean(axis=1), corners.mean(axis=1)
    halves = np.linalg.norm(ends[:, 0] - middles, axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    pairs = KDTree(middles).sparse_distance_matrix(
        KDTree(centres), halves.max() + radii.max(), output_type="ndarray"
    )
    pairs = pairs[pairs["v"] <= halves[pairs["i"]] + radii[pairs["j"]]]
    if first is second:
        shared = edges[pairs["i"], :, None] == second.triangles[pairs["j"], None]
        pairs = pairs[~shared.any(axis=(1, 2))]
    start, stop = ends[pairs["i"]].swapaxes(0, 1)
    a, b, c = corners[pairs["j"]].swapaxes(0, 1) - start
    normals, step = np.cross(b - a, c - a), stop - start
    margin = 1e-9 * halves.max() ** 3  # so that rounding does not make a flat face cross itself
    before, after = np.sum(a * normals, axis=1), np.sum((a - step) * normals, axis=1)
    turns = np.array([np.sum(np.cross(p, q) * step, axis=1) for p, q in ((a, b), (b, c), (c, a))])
    through = (turns > margin).all(axis=0) | (turns < -margin).all(axis=0)
    return bool((through & (before * after < 0)).any())


def solid_angles(corners: Any, xp: Any = jnp) -> Any:
    """Return the solid angles of triangles whose corners, (corner, 3, ...), are seen from zero.

    The formula is van Oosterom and Strackee's (1983). `xp` is NumPy or its JAX twin.
    """
    a, b, c = corners
    la, lb, lc = (xp.sqrt(dot(x, x)) for x in (a, b, c))
    triple = sum(a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))
    return 2 * xp.arctan2(triple, la * lb * lc + dot(a, b) * lc + dot(a, c) * lb + dot(b, c) * la)


def dot(a: Any, b: Any) -> Any:
    """Return the product of vectors whose coordinates come first, written out so that it fuses."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def nearest_triangles(
    points: Float[Array, "point 3"], corners: Float[Array, "triangle corner 3"]
) -> Int[Array, " point"]:
    """Return the triangle that is nearest to each point, of the 16 with the nearest centres."""
    points, corners = lax.stop_gradient((points, corners))
    centres = corners.mean(axis=1).T

    def nearest(point: Array) -> Array:
        offsets = centres - point[:, None]
        # Ranking in float32 is exact enough for a shortlist, and on a CPU far faster.
        close = lax.top_k(-dot(offsets, offsets).astype(jnp.float32), min(16, len(corners)))[1]
        gaps = foot_weights(point, corners[close])[..., None] * (corners[close] - point)
        return close[jnp.argmin(jnp.sum(gaps.sum(axis=1) ** 2, axis=1))]

    return each(nearest, points, 256)


def foot_weights(
    points: Float[Array, "... 3"], corners: Float[Array, "... corner 3"]
) -> Float[Array, "... corner"]:
    """Return the weights of its corners that give a triangle's nearest place to each point."""
    starts = corners - points[..., None, :]
    starts /= lax.stop_gradient(jnp.abs(starts).max(axis=(-2, -1), keepdims=True))
    sides = jnp.roll(starts, -1, -2) - starts
    normal = jnp.cross(sides[..., :1, :], sides[..., 1:2, :])
    areas = jnp.roll(jnp.sum(jnp.cross(starts, sides) * normal, axis=-1), -1, -1)
    along = jnp.clip(safe_divide(-jnp.sum(starts * sides, -1), jnp.sum(sides**2, -1)), 0, 1)
    gaps = jnp.sum((starts + along[..., None] * sides) ** 2, axis=-1)
    side = jnp.argmin(gaps, axis=-1, keepdims=True) == jnp.arange(3)
    on_edge = side * (1 - along) + jnp.roll(side * along, 1, -1)
    total = areas.sum(axis=-1, keepdims=True)
    within = (areas >= 0).all(axis=-1, keepdims=True) & (total > 0)
    return jnp.where(within, safe_divide(areas, total), on_edge)

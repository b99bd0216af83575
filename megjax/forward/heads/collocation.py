"""The boundary-element equations, by linear collocation (de Munck, 1992), and their solution."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...numerics import kernel, lapack
from ...numerics.batching import each
from ...numerics.tracing import AnyArray, is_concrete, to_host
from ..mesh import Mesh, dot, solid_angles

_INSULATING = 0.1  # the skull's conductivity over the brain's, below which the brain is isolated


def solve_potentials(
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

"""The skull, the scalp and the MRI, as backgrounds for sources."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from scipy.ndimage import map_coordinates

from ..forward import BoundaryElements, Head, LayeredSphere
from ..forward.heads.surface import ShapedHead
from ..forward.mesh import Mesh, round_mesh

_INNER, _OUTER = np.array([0.80, 0.85, 0.93]), np.array([0.97, 0.93, 0.88])
_SLICES = (("axial", 0, 1), ("coronal", 0, 2), ("sagittal", 1, 2))
_HALF_WIDTH = 110  # mm


def surfaces_of(head: Any) -> list[Mesh]:
    """Return the innermost and the outermost surface of a head or of a list of surfaces."""
    ball = round_mesh(600) if isinstance(head, Head) else None
    if isinstance(head, BoundaryElements):
        head = head.surfaces
    elif ball is not None:
        radii: list[Any] = []
        if isinstance(head, ShapedHead):
            radii = [np.asarray(head.outline.reach(ball.vertices))]
        elif isinstance(head, LayeredSphere):
            radii = [head.radius * head.relative_radii[0], head.radius]
        head = [(np.asarray(head.origin + r * ball.vertices), ball.triangles) for r in radii]
    meshes = [Mesh(*map(np.asarray, surface)) for surface in head or ()]
    return [mesh for mesh in meshes[:1] + meshes[1:][-1:] if mesh.triangles.size]


def draw_surfaces(ax: Axes, surfaces: Sequence[Mesh], across: int, up: int) -> None:
    """Draw the shaded outline of each surface in millimetres, the inner over the outer."""
    for mesh, colour in reversed(list(zip(surfaces, (_INNER, _OUTER), strict=False))):
        corners, depth = 1e3 * mesh.corners, 3 - across - up
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facing = np.abs(normals[:, depth]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
        order = np.argsort(corners[..., depth].mean(axis=1) * (-1 if depth == 1 else 1))
        shades = (0.85 + 0.15 * np.sqrt(facing[order, None])) * colour
        shapes: Any = corners[order][..., [across, up]]
        ax.add_collection(PolyCollection(shapes, color=shades, linewidths=0.4, zorder=0.8))


def draw_slices(
    axes: Sequence[Axes], volume: tuple[np.ndarray, np.ndarray], position: np.ndarray, colour: str
) -> None:
    """Draw three slices of an MRI through a position in its frame, with the left on the left."""
    values, to_voxels = volume[0], np.linalg.inv(volume[1])
    steps = np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1) / 1e3
    brightest = np.quantile(values[::4, ::4, ::4], 0.995) or values.max()
    extent = (-_HALF_WIDTH - 0.5, _HALF_WIDTH + 0.5) * 2
    for ax, (name, across, up) in zip(axes, _SLICES, strict=True):
        places = np.tile(position, (len(steps), len(steps), 1))
        places[..., across], places[..., up] = np.meshgrid(steps, steps)
        voxels = places @ to_voxels[:3, :3].T + to_voxels[:3, 3]
        image = map_coordinates(values, np.moveaxis(voxels, -1, 0), float, order=1)
        ax.imshow(image, "gray", origin="lower", extent=extent, vmin=0, vmax=brightest)
        ax.plot(*1e3 * position[[across, up]], "o", color=colour, ms=9, mec="white", mew=1.5)
        for place, side in zip((0.03, 0.93), "LR" if across == 0 else "PA", strict=True):
            ax.text(place, 0.93, side, color="white", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[], xlabel=name)

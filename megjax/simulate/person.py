"""The head of a simulated person: a sphere, or MNE's fsaverage bent into somebody else's."""

from typing import Any, NamedTuple

import mne
import numpy as np
import xarray as xr
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

from ..forward.heads.surface import fit_sphere
from ..forward.mesh import Mesh, round_mesh
from ..io.anatomy.coregistration import read_landmarks
from ..io.anatomy.template import TEMPLATE_FOLDER, template_surface
from ..numerics import InputError

ORIGIN = np.array([0.0, 0.0, 0.045])
_SCALP, _SKULL = 0.088, 0.080  # the spherical head's radii
_N_VERTICES = 1000


class Person(NamedTuple):
    """A head in its own frame, with the points that were digitised on it.

    A spherical one has no meshes. `to_mri` is the true map to the MRI's frame, and `coregistered`
    the one that a researcher would have.
    """

    origin: np.ndarray
    landmarks: np.ndarray  # the left ear, the nasion, the right ear
    shape: np.ndarray
    scalp: Mesh | None = None
    skull: Mesh | None = None
    to_mri: Any = None
    coregistered: Any = None

    def on_scalp(self, directions: np.ndarray, gap: float = 0.0) -> np.ndarray:
        """Return the points `gap` beyond where rays from the origin leave the head."""
        reach = _SCALP if self.scalp is None else self.scalp.reach(self.origin, directions)[:, None]
        return self.origin + (reach + gap) * directions

    def in_brain(self, offsets: np.ndarray) -> np.ndarray:
        """Return the points that lie in this skull as `offsets` do in the spherical one."""
        if self.skull is None:
            return self.origin + offsets
        return (
            self.origin + offsets * self.skull.reach(self.origin, unit(offsets))[:, None] / _SKULL
        )

    def variables(self) -> dict[str, Any]:
        """Return what `mri` needs, for the truth."""
        if self.skull is None:
            return {}
        return {
            "skull_vertex": (("vertex", "xyz"), self.skull.mapped(self.to_mri).vertices),
            "skull_triangle": (("triangle", "corner"), self.skull.triangles),
            "trans": (("row", "column"), self.coregistered),
            "true_trans": (("row", "column"), self.to_mri),
        }


def mri(truth: xr.Dataset) -> dict[str, Any]:
    """Return the ``surface`` and ``trans`` of a recording with ``"anatomy"``, for `analyze`.

    The surface is the true inner skull, and the coregistration is 3 mm and 1 degree off.

    Parameters
    ----------
    truth : xarray.Dataset
        From `recording`.

    Returns
    -------
    dict
        Keywords for `analyze`.
    """
    if not isinstance(truth, xr.Dataset) or "skull_vertex" not in truth:
        raise InputError('there is no skull; pass the truth of recording(troubles="anatomy")')
    skull = Mesh(truth["skull_vertex"].values, truth["skull_triangle"].values)
    trans = mne.Transform("head", "mri", truth["trans"].values)
    return {"surface": [bem_surface(skull)], "trans": trans}


def bem_surface(skull: Mesh) -> dict[str, Any]:
    """Return an inner skull as ``mne.read_bem_surfaces`` would."""
    surface = {
        "id": FIFF.FIFFV_BEM_SURF_ID_BRAIN,
        "coord_frame": FIFF.FIFFV_COORD_MRI,
        "sigma": 0.3,
        "rr": skull.vertices,
        "tris": skull.triangles,
        "np": len(skull.vertices),
        "ntri": len(skull.triangles),
    }
    return dict(mne.surface.complete_surface_info(surface, verbose="error"))


def spherical_person() -> Person:
    landmarks = np.array([[-0.075, 0, 0], [0, 0.085, 0], [0.075, 0, 0]])
    return Person(
        ORIGIN, landmarks, ORIGIN + _SCALP * upper_directions(np.random.default_rng(0), 200)
    )


def shaped_person(rng: np.random.Generator, size: float) -> Person:
    """Return fsaverage, stretched and bent; `size` scales the bends and the errors of measuring."""
    skull, scalp = template_surface("inner_skull-bem"), template_surface("head")
    centre, rays = fit_sphere(skull.vertices), round_mesh(_N_VERTICES)
    skull = rays._replace(
        vertices=centre + skull.reach(centre, rays.vertices)[:, None] * rays.vertices
    )
    stretch = rng.uniform(0.96, 1.02, 3)
    shared, own = _Bends.drawn(rng, 0.002 * size), _Bends.drawn(rng, 0.001 * size)

    def warp(points: np.ndarray) -> np.ndarray:
        return stretch * shared(points - centre)

    left, nasion, right = marks = warp(read_landmarks(TEMPLATE_FOLDER / "fsaverage-fiducials.fif"))
    to_head = mne.transforms.get_ras_to_neuromag_trans(nasion, left, right)
    skull = skull._replace(vertices=own(warp(skull.vertices))).mapped(to_head)
    scalp = scalp._replace(vertices=warp(scalp.vertices)).mapped(to_head)
    origin = fit_sphere(skull.vertices)

    directions = unit(upper_directions(rng, 200) - [0, 0, 0.25])
    shape = origin + scalp.reach(origin, directions)[:, None] * directions
    shape += rng.normal(0, 0.001 * size, shape.shape)
    to_mri = np.linalg.inv(to_head)
    turn, shift = size * unit(rng.standard_normal((2, 3)))
    error = rigid_motion(np.radians(turn), 0.003 * shift, origin)
    marks = mne.transforms.apply_trans(to_head, marks)
    return Person(origin, marks, shape, scalp, skull, to_mri, to_mri @ error)


class _Bends(NamedTuple):
    """A smooth change of radius: a few long waves over the directions from the centre."""

    waves: np.ndarray
    phases: np.ndarray
    deviation: float

    @classmethod
    def drawn(cls, rng: np.random.Generator, deviation: float) -> "_Bends":
        return cls(rng.normal(0, 1.8, (3, 12)), rng.uniform(0, 2 * np.pi, 12), deviation)

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        heights = np.cos(unit(offsets) @ self.waves + self.phases).sum(axis=1, keepdims=True)
        return offsets + unit(offsets) * self.deviation * heights / np.sqrt(len(self.phases) / 2)


def rigid_motion(turn: np.ndarray, shift: np.ndarray, pivot: np.ndarray) -> np.ndarray:
    """Return the map that turns about `pivot` by a rotation vector, and then shifts."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
    matrix[:3, 3] = pivot - matrix[:3, :3] @ pivot + shift
    return matrix


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def upper_directions(rng: np.random.Generator, count: int) -> np.ndarray:
    heights, angles = rng.uniform(0, 1, count), rng.uniform(0, 2 * np.pi, count)
    reach = np.sqrt(1 - heights**2)
    return np.column_stack([reach * np.cos(angles), reach * np.sin(angles), heights])

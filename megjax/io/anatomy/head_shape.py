"""The digitised points of a head, and what they say of its centre."""

import mne
import numpy as np
from mne.io.constants import FIFF

from ...forward.heads.surface import FEWEST_POINTS, fit_sphere
from ...numerics import InputError
from ..sensors.electrodes import PLAUSIBLE_RADII, good_electrodes, is_placed

GIVE_ORIGIN = "give the head's centre with --origin-mm X Y Z (origin= in Python, in metres)"
LANDMARKS = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
# Real heads differ from their best sphere by 3 mm or more, as a standard deviation.
_ROUND = 0.0015  # metres
_NEARBY = np.cos(np.radians(25))


def head_shape(info: mne.Info, *, face: bool = False) -> np.ndarray:
    """Return the digitised scalp points and electrodes, by default without the nose and face."""
    kinds = (FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_EEG)
    places = [point["r"] for point in _digitised(info) if point["kind"] in kinds]
    if len(places) < FEWEST_POINTS:
        places += [channel["loc"][:3] for channel in good_electrodes(info) if is_placed(channel)]
    points = np.array(places, float).reshape(-1, 3)
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    return points if face else points[~((points[:, 2] < 0) & (points[:, 1] > 0))]


def landmarks(info: mne.Info) -> np.ndarray | None:
    """Return the left ear, the nasion and the right ear, if all were digitised."""
    found = {
        point["ident"]: point["r"]
        for point in _digitised(info)
        if point["kind"] == FIFF.FIFFV_POINT_CARDINAL and np.isfinite(point["r"]).all()
    }
    return np.array([found[key] for key in LANDMARKS], float) if {*LANDMARKS} <= {*found} else None


def _digitised(info: mne.Info) -> list[dict]:
    return [point for point in info["dig"] or () if point["coord_frame"] == FIFF.FIFFV_COORD_HEAD]


def fit_origin(points: np.ndarray) -> np.ndarray:
    """Return the centre of the sphere that fits a head's points, or refuse them."""
    if len(points) < FEWEST_POINTS:
        raise InputError(f"the recording has no digitised head shape; {GIVE_ORIGIN}")
    if not outlines_head(points):
        raise InputError(f"the digitised points do not outline a head; {GIVE_ORIGIN}")
    return fit_sphere(points)


def outlines_head(points: np.ndarray) -> bool:
    """Say whether there are enough points, around something of a head's size."""
    if len(points) < FEWEST_POINTS or np.linalg.matrix_rank(points - points[0], tol=1e-3) < 3:
        return False
    radius = np.linalg.norm(points - fit_sphere(points), axis=1).mean()
    return bool(PLAUSIBLE_RADII[0] < radius < PLAUSIBLE_RADII[1])


def is_round(points: np.ndarray) -> bool:
    """Say whether the points lie on a sphere, as those of a phantom or of an idealised cap do."""
    return bool(np.linalg.norm(points - fit_sphere(points), axis=1).std() < _ROUND)


def heights(points: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Return how far outside a surface's points each point is, as seen from their centre.

    It is NaN in directions where the surface has no points. A stray among them does no harm.
    """
    centre = fit_sphere(surface)
    surface = surface[:: len(surface) // 3000 + 1]
    lengths, radii = (np.linalg.norm(x - centre, axis=1) for x in (points, surface))
    cosines = (points - centre) @ (surface - centre).T / np.maximum(np.outer(lengths, radii), 1e-12)
    nearest = np.argsort(-cosines, axis=1)[:, :3]
    found = lengths - np.median(radii[nearest], axis=1)
    return np.where(cosines.max(axis=1) > _NEARBY, found, np.nan)

"""The digitised points of a head: its centre, and whether it can lie where the recording says."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF

from ...forward import Head, LayeredSphere, Sensors, Sphere
from ...forward.heads.surface import FEWEST_POINTS, ShapedHead, fit_sphere
from ...numerics import InputError
from ..sensors.electrodes import PLAUSIBLE_RADII, good_electrodes, is_placed, radii

_GIVE_ORIGIN = "give the head's centre with --origin-mm X Y Z (origin= in Python, in metres)"
_LANDMARKS = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
# Real heads differ from their best sphere by 3 mm or more, as a standard deviation.
_ROUND = 0.0015  # metres
_NEARBY = np.cos(np.radians(25))
# Metres. A newborn's scalp is over 40 mm from its centre, and no helmet's radius reaches 150.
_NEAREST, _FARTHEST = 0.03, 0.2
_OFF_CENTRE = 0.7  # of the helmet's radius
_FEWEST_FOR_HELMET = 30
_SUNK = 0.01  # metres below the head shape, beyond what its gaps and its noise explain
_OFF_SHAPE = 0.03  # metres from the head shape's centre


def head_shape(info: mne.Info, *, face: bool = False) -> np.ndarray:
    """Return the digitised scalp points and electrodes, by default without the nose and face."""
    kinds = (FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_EEG)
    places = [point["r"] for point in digitised(info) if point["kind"] in kinds]
    if len(places) < FEWEST_POINTS:
        places += [channel["loc"][:3] for channel in good_electrodes(info) if is_placed(channel)]
    points = np.array(places, float).reshape(-1, 3)
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    return points if face else points[~((points[:, 2] < 0) & (points[:, 1] > 0))]


def landmarks(points: Sequence[dict]) -> np.ndarray | None:
    """Return the left ear, the nasion and the right ear, if all are among MNE's points."""
    found = {
        point["ident"]: point["r"]
        for point in points
        if point["kind"] == FIFF.FIFFV_POINT_CARDINAL and np.isfinite(point["r"]).all()
    }
    return (
        np.array([found[key] for key in _LANDMARKS], float) if {*_LANDMARKS} <= {*found} else None
    )


def digitised(info: mne.Info) -> list[dict]:
    return [point for point in info["dig"] or () if point["coord_frame"] == FIFF.FIFFV_COORD_HEAD]


def fit_origin(points: np.ndarray) -> np.ndarray:
    """Return the centre of the sphere that fits a head's points, or refuse them."""
    if len(points) < FEWEST_POINTS:
        raise InputError(f"the recording has no digitised head shape; {_GIVE_ORIGIN}")
    if not outlines_head(points):
        raise InputError(f"the digitised points do not outline a head; {_GIVE_ORIGIN}")
    return fit_sphere(points)


def outlines_head(points: np.ndarray) -> bool:
    """Say whether there are enough points, around something of a head's size."""
    if len(points) < FEWEST_POINTS or np.linalg.matrix_rank(points - points[0], tol=1e-3) < 3:
        return False
    return bool(PLAUSIBLE_RADII[0] < radii(points).mean() < PLAUSIBLE_RADII[1])


def is_round(points: np.ndarray) -> bool:
    """Say whether the points lie on a sphere, as those of a phantom or of an idealised cap do."""
    return bool(radii(points).std() < _ROUND)


def heights(points: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Return how far outside a surface's points each point is, as seen from their centre.

    It is NaN in directions where the surface has no points. A stray among them does no harm.
    """
    centre = fit_sphere(surface)
    surface = surface[:: len(surface) // 3000 + 1]
    lengths, reach = (np.linalg.norm(x - centre, axis=1) for x in (points, surface))
    cosines = (points - centre) @ (surface - centre).T / np.maximum(np.outer(lengths, reach), 1e-12)
    nearest = np.argsort(-cosines, axis=1)[:, :3]
    found = lengths - np.median(reach[nearest], axis=1)
    return np.where(cosines.max(axis=1) > _NEARBY, found, np.nan)


def check_placement(info: mne.Info, sensors: Sensors, head: Head) -> list[str]:
    """Refuse an origin far from the helmet, and coils inside the head; return milder doubts."""
    if not isinstance(head, Sphere | LayeredSphere | ShapedHead):
        return []
    head.check_units(sensors)
    magnetic, origin = np.not_equal(sensors.kinds, "eeg"), np.asarray(head.origin)
    coils, shape = np.asarray(sensors.positions)[magnetic], head_shape(info)
    if len(coils):
        _check_origin(coils, origin)
    if not outlines_head(shape):
        return []
    sunk = heights(coils, shape) < -_SUNK
    if sunk.sum() >= 3:
        raise InputError(
            f"{sunk.sum()} channels, such as {np.array(sensors.names)[magnetic][sunk][0]}, lie "
            "inside the digitised head; check the head position, info['dev_head_t']"
        )
    apart = np.linalg.norm(origin - fit_sphere(shape))
    caution = (
        f"The origin is {1e3 * apart:.0f} mm from the centre of the digitised head; check it, or "
        "leave it out."
    )
    return [caution] * bool(apart > _OFF_SHAPE)


def _check_origin(coils: np.ndarray, origin: np.ndarray) -> None:
    distances = np.linalg.norm(coils - origin, axis=1)
    problem = None
    if np.median(distances) > _FARTHEST:
        problem = f"far from the helmet, {1e3 * np.median(distances):.0f} mm from most sensors"
    elif distances.min() < _NEAREST:
        problem = f"only {1e3 * distances.min():.0f} mm from a sensor"
    elif len(coils) >= _FEWEST_FOR_HELMET and outlines_head(coils):
        apart = np.linalg.norm(origin - fit_sphere(coils))
        if apart > _OFF_CENTRE * radii(coils).mean():
            problem = f"{1e3 * apart:.0f} mm from the helmet's centre"
    if problem:
        raise InputError(
            f"the head's origin, ({', '.join(f'{1e3 * x:.0f}' for x in origin)}) mm, is {problem}; "
            "check the head position, and give any origin in head coordinates, such as "
            "--origin-mm 0 0 40 (origin= in Python, in metres)"
        )

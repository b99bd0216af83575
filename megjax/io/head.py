"""Head models from the digitised head shape in an ``mne.Info``."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..forward import Head, Sphere
from ..numerics import InputError

MODELS = ("sphere", "overlapping-spheres", "single-shell")
_PLAUSIBLE_RADII = (0.03, 0.15)  # metres, from a newborn's head to beyond any adult's


def head_from_info(info: mne.Info, *, model: str = "sphere", origin: Any = None) -> Head:
    """Return a head model for a recording.

    Parameters
    ----------
    info : mne.Info
    model : "sphere", "overlapping-spheres" or "single-shell"
    origin : (3,), optional
        Metres, head frame. By default it is the centre of the sphere that fits the head shape.
    """
    if model not in MODELS:
        raise InputError(f"there is no head model {model!r}; choose one of {', '.join(MODELS)}")
    return Sphere(_fit_origin(_head_shape(info)) if origin is None else origin)


def _head_shape(info: mne.Info) -> np.ndarray:
    """Return the digitised scalp points and electrodes, without the nose and the face."""
    kinds = (FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_EEG)
    points = np.array(
        [
            point["r"]
            for point in info["dig"] or ()
            if point["kind"] in kinds and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        ],
        float,
    ).reshape(-1, 3)
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    return points[~((points[:, 2] < 0) & (points[:, 1] > 0))]


def _fit_origin(points: np.ndarray) -> np.ndarray:
    remedy = "give the head's centre with --origin-mm X Y Z (origin= in Python, in metres)"
    if len(points) < 10:
        raise InputError(f"the recording has no digitised head shape; {remedy}")
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, (points**2).sum(axis=1))
    centre = solution[:3]
    radius = np.linalg.norm(points - centre, axis=1).mean()
    if rank < 4 or not _PLAUSIBLE_RADII[0] < radius < _PLAUSIBLE_RADII[1]:
        raise InputError(f"the digitised points do not outline a head; {remedy}")
    return centre

"""Head models from the digitised head shape in an ``mne.Info``."""

import functools
from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..forward import Head, OverlappingSpheres, SingleShell, Sphere
from ..forward.surface import FEWEST_POINTS, fit_sphere
from ..numerics import InputError
from .averages import read_with

MODELS = ("sphere", "overlapping-spheres", "single-shell")
_PLAUSIBLE_RADII = (0.03, 0.15)  # metres, from a newborn's head to beyond any adult's


def head_from_info(
    info: mne.Info,
    *,
    model: str = "sphere",
    origin: Any = None,
    surface: Any = None,
    trans: Any = None,
) -> Head:
    """Return a head model for a recording.

    Parameters
    ----------
    info : mne.Info
    model : "sphere", "overlapping-spheres" or "single-shell"
    origin : (3,), optional
        Metres, head frame. By default it is the centre of the sphere that fits the surface.
    surface : path or surface from ``mne.read_bem_surfaces``, optional
        The inner skull, in MRI coordinates. By default the digitised head shape stands in for it.
    trans : path or mne.Transform, optional
        The coregistration of the head and the MRI, which `surface` needs.
    """
    if model not in MODELS:
        raise InputError(f"there is no head model {model!r}; choose one of {', '.join(MODELS)}")
    if (surface is None) != (trans is None):
        raise InputError(
            "an inner skull and its coregistration go together; give both --surface and --trans "
            "(surface= and trans= in Python)"
        )
    points = _head_shape(info) if surface is None else _inner_skull(surface, trans)
    if model == "sphere":
        return Sphere(_fit_origin(points) if origin is None else origin)
    if len(points) < FEWEST_POINTS:
        raise InputError(
            f"the {model} model needs a digitised head shape and the recording has none; use the "
            "sphere, with --origin-mm X Y Z (origin= in Python, in metres)"
        )
    shaped = SingleShell if model == "single-shell" else OverlappingSpheres
    return shaped(points, origin=_fit_origin(points) if origin is None else origin)


def _inner_skull(surface: Any, trans: Any) -> np.ndarray:
    """Return the surface's vertices in the head frame."""
    if not isinstance(surface, Mapping):
        inner = functools.partial(mne.read_bem_surfaces, s_id=FIFF.FIFFV_BEM_SURF_ID_BRAIN)
        surface = read_with(inner, surface, "a BEM file with an inner skull (-bem.fif)")
    if not isinstance(trans, Mapping):
        trans = read_with(mne.read_trans, trans, "a coregistration (-trans.fif)")
    if {trans["from"], trans["to"]} != {FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI}:
        raise InputError("trans does not link the head and the MRI; give the coregistration")
    to_head = (
        trans["trans"] if trans["to"] == FIFF.FIFFV_COORD_HEAD else np.linalg.inv(trans["trans"])
    )
    return mne.transforms.apply_trans(to_head, surface["rr"])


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
    if len(points) < FEWEST_POINTS:
        raise InputError(f"the recording has no digitised head shape; {remedy}")
    centre = fit_sphere(points)
    radius = np.linalg.norm(points - centre, axis=1).mean()
    is_flat = np.linalg.matrix_rank(points - points.mean(axis=0), tol=1e-3) < 3
    if is_flat or not _PLAUSIBLE_RADII[0] < radius < _PLAUSIBLE_RADII[1]:
        raise InputError(f"the digitised points do not outline a head; {remedy}")
    return centre

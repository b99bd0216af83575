"""The coregistration of a recording's head shape with the scalp of an MRI."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ...forward.heads.surface import FEWEST_POINTS
from ...forward.mesh import Mesh
from ...instruments.tracking.coregistration import Coregistration, coregister
from ...numerics import InputError, Status, in_float64
from ...numerics.tracing import to_host
from ..files.text import PathLike
from ..recordings.averages import read_with
from .head_shape import digitised, head_shape, landmarks


@in_float64
def trans_from_info(
    info: mne.Info, scalp: Any, fiducials: Any, *, noise: float = 0.002
) -> tuple[mne.Transform, Coregistration]:
    """Coregister a recording with an MRI, by its landmarks and then by its head shape.

    Parameters
    ----------
    info : mne.Info
    scalp : path or surface from ``mne.read_bem_surfaces``
        A file that holds the scalp, such as ``-head.fif``. One with the face fixes the pitch best.
    fiducials : path or (3, 3)
        A ``-fiducials.fif`` file, or the left ear, the nasion and the right ear, in metres in the
        MRI's frame.
    noise : float
        As for `megjax.instruments.coregister`.

    Returns
    -------
    trans : mne.Transform
        From the head to the MRI. Save it with ``mne.write_trans``.
    fit : Coregistration
        With the residual, and the points that were ignored.
    """
    points, markers = head_shape(info, face=True), landmarks(digitised(info))
    if markers is None or len(points) < FEWEST_POINTS:
        raise InputError(
            "the recording lacks its three landmarks or a digitised head shape; coregister it by "
            "hand, with mne.gui.coregistration"
        )
    if not isinstance(scalp, Mapping):
        expected = "a file with the scalp (-head.fif)"
        head = FIFF.FIFFV_BEM_SURF_ID_HEAD
        scalp = read_with(lambda path: mne.read_bem_surfaces(path, s_id=head), scalp, expected)
    if isinstance(fiducials, str | os.PathLike):
        fiducials = read_landmarks(fiducials)
    surface = Mesh(scalp["rr"], scalp["tris"])
    fit = to_host(coregister(points, surface, markers, fiducials, noise=noise))
    if fit.status in (Status.DEGENERATE, Status.NOT_FINITE):
        raise InputError(
            f"{fit.stray.sum()} of the {len(points)} digitised points miss the scalp; check that "
            "it is this person's, and the landmarks' order: left ear, nasion, right ear"
        )
    if fit.status != Status.OK:
        warnings.warn("The coregistration did not converge; check its residual.", stacklevel=3)
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = fit.pose
    return mne.Transform("head", "mri", matrix), fit


def read_landmarks(path: PathLike) -> np.ndarray:
    """Return the left ear, the nasion and the right ear of a file, in the MRI's frame."""
    expected = "the three landmarks in the MRI's frame (-fiducials.fif)"
    points, frame = read_with(mne.io.read_fiducials, path, expected)
    found = landmarks(points)
    if frame != FIFF.FIFFV_COORD_MRI or found is None:
        raise InputError(f"{path} holds other points; give {expected}")
    return found

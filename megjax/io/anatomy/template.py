"""The fsaverage head that MNE installs, scaled and fitted to a person's head."""

import functools
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans

from ...forward.heads.surface import fit_sphere
from ...forward.mesh import Mesh, round_mesh
from ...instruments.tracking.coregistration import coregister
from ...numerics import Status, in_float64
from ...numerics.padding import doubled_to
from ..frames import TEMPLATE_FOLDER, to_head
from .coregistration import read_landmarks
from .head_shape import digitised, head_shape, landmarks

_MOST_POINTS = 400
_N_VERTICES = 642
_THICKEST_SKULL, _SKULL_SHARE = 0.007, 0.4  # metres; of the way from the brain to the skin
# How far a person's scalp and landmarks lie from those of the fitted template, in metres.
_NOISE, _LANDMARK_NOISE = 0.003, 0.008
_SIZES = (0.5, 1.3)  # from a newborn's head to beyond any adult's


class TemplateFit(NamedTuple):
    """The map from fsaverage, which is in MNI coordinates, to the head frame.

    `residual` is the RMS distance of the fitted points in metres, without the strays.
    """

    to_head: np.ndarray
    residual: float
    is_sound: bool


@functools.cache
def template_surface(name: str) -> Mesh:
    """Return ``"head"``, which has a face, or ``"inner_skull-bem"``."""
    (found,) = mne.read_bem_surfaces(TEMPLATE_FOLDER / f"fsaverage-{name}.fif", verbose="error")
    return Mesh(np.asarray(found["rr"], float), found["tris"])


@functools.cache
def template_layers() -> tuple[Mesh, ...]:
    """Return the inner skull, an outer skull, which MNE does not install, and the scalp."""
    skull, rays = template_surface("inner_skull-bem"), round_mesh(_N_VERTICES)
    centre = fit_sphere(skull.vertices)
    inner, scalp = (x.reach(centre, rays.vertices) for x in (skull, template_surface("head")))
    outer = inner + np.minimum(_THICKEST_SKULL, _SKULL_SHARE * (scalp - inner))
    return tuple(
        rays._replace(vertices=centre + reach[:, None] * rays.vertices)
        for reach in (inner, outer, scalp)
    )


def fit_template(info: mne.Info, skull: Mesh | None = None) -> TemplateFit:
    """Fit the template's scalp to the head shape, or its inner skull to a `skull`."""
    if skull is None:
        points, surface, noise = head_shape(info, face=True), template_surface("head"), _NOISE
    else:  # Skulls differ most at their base, which scalps do not show.
        points, surface, noise = skull.vertices, template_layers()[0], 2 * _NOISE
    known = read_landmarks(TEMPLATE_FOLDER / "fsaverage-fiducials.fif")
    markers = landmarks(digitised(info))
    if markers is None:  # The head frame is defined by them, so they are near the template's.
        markers = apply_trans(to_head("", known[[1, 0, 2]]), known)
    chosen = np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).astype(int)
    # Repeated points, which are left out, let people share their compiled code.
    count = doubled_to(len(chosen), _MOST_POINTS // 2)
    fit = in_float64(coregister)(
        points[np.resize(chosen, count)],
        surface,
        markers,
        known,
        noise=noise,
        marker_noise=_LANDMARK_NOISE,
        stretch=True,
        good=np.arange(count) < len(chosen),
    )
    rotation, translation, scale = map(np.asarray, (*fit.pose, fit.scale))
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation.T * scale, -rotation.T @ translation
    failed = int(fit.status) in (Status.DEGENERATE, Status.NOT_FINITE)
    is_sound = not failed and _SIZES[0] < scale.min() and scale.max() < _SIZES[1]
    return TemplateFit(matrix, float(fit.residual), bool(is_sound))

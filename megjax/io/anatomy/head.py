"""Head models from a recording's digitised head, and from the surfaces of an MRI."""

import warnings
from typing import Any, NamedTuple

import mne
import numpy as np

from ...forward import (
    BoundaryElements,
    Head,
    LayeredSphere,
    OverlappingSpheres,
    SingleShell,
    Sphere,
)
from ...forward.heads.boundary import LAYERS
from ...forward.heads.surface import FEWEST_POINTS, fit_sphere
from ...forward.mesh import Mesh, as_mesh, round_mesh
from ...numerics import InputError
from ..sensors.electrodes import good_electrodes, is_placed, place_electrodes
from ..sensors.info import choose_modality
from .head_shape import fit_origin, head_shape, is_round, outlines_head
from .surfaces import Surfaces, place_surfaces
from .template import TemplateFit, fit_template, template_layers, template_surface

MODELS = (
    "auto",
    "bem",
    "template",
    "sphere",
    "layered-sphere",
    "overlapping-spheres",
    "single-shell",
)
_MOST_VERTICES = 2562  # of one surface, as in MNE's default
_FEWEST_FOR_TEMPLATE = 18  # twice its unknowns


class FittedHead(NamedTuple):
    """A head, the name of its model, the template's fit if it was made, and what to caution of."""

    head: Head
    model: str
    template: TemplateFit | None
    cautions: list[str]


def head_from_info(
    info: mne.Info,
    *,
    model: str = "sphere",
    origin: Any = None,
    surface: Any = None,
    trans: Any = None,
    modality: str | None = None,
) -> Head:
    """Return a head model for a recording.

    Parameters
    ----------
    info : mne.Info
    model : str
        ``"bem"`` is `BoundaryElements` on the given surfaces. ``"template"`` is fsaverage, scaled
        and fitted to the head shape. ``"sphere"``, ``"layered-sphere"``, ``"overlapping-spheres"``
        and ``"single-shell"`` are fitted to the inner skull if it is given, else to the head shape.
        ``"auto"`` is the workflows' choice: the best that the inputs allow.
    origin : (3,), optional
        Metres, head frame. By default it is the centre of the sphere that fits the surface.
    surface : path, surfaces from ``mne.read_bem_surfaces`` or ``ConductorModel``, optional
        The inner skull, or that with the outer skull and the scalp, in MRI coordinates. A path
        names a ``-bem.fif`` file, ``inner_skull.surf``, or the folder of FreeSurfer's three.
    trans : path, mne.Transform or "fsaverage", optional
        The coregistration of the head and the MRI, which `surface` needs.
    modality : "meg", "eeg" or "both", optional
        What the head must serve; by default, all that the recording has.

    Returns
    -------
    Head
        In the head frame, in metres.
    """
    check_model(model, surface, trans)
    if modality is not None:
        modality = choose_modality(info, modality)
    elif len(mne.pick_types(info, meg=True)):
        modality = "both" if any(map(is_placed, good_electrodes(info))) else "meg"
    else:
        modality = "eeg"
    if modality != "meg" and good_electrodes(info) and origin is None and not len(head_shape(info)):
        info = place_electrodes(info)[0]
    own = None if surface is None else place_surfaces(info, surface, trans)
    fitted = fit_head(info, model, origin, own, modality)
    for caution in fitted.cautions:
        warnings.warn(caution, stacklevel=2)
    return fitted.head


def check_model(model: str, surface: Any, trans: Any) -> None:
    """Refuse an unknown model, and surfaces or a coregistration that are missing."""
    if model not in MODELS:
        raise InputError(f"there is no head model {model!r}; choose one of {', '.join(MODELS)}")
    if (surface is None) != (trans is None):
        raise InputError(
            "an inner skull and its coregistration go together; give both --surface and --trans "
            "(surface= and trans= in Python)"
        )
    if model == "bem" and surface is None:
        raise InputError(
            "the bem head needs the surfaces of an MRI; give --surface and --trans (surface= and "
            "trans= in Python), or choose the template"
        )


def fit_head(
    info: mne.Info, model: str, origin: Any, own: Surfaces | None, modality: str
) -> FittedHead:
    """Build the named model for a modality, choosing one first if it is ``"auto"``."""
    cautions = [] if own is None else list(own.cautions)
    shape, template = head_shape(info), None
    if model == "auto":
        model, template = _best_model(info, origin, own, modality, cautions)
    points = shape if own is None else own.meshes[0].vertices
    head: Head
    if model == "bem":
        assert own is not None
        meshes = [_thinned(*pair) for pair in zip(own.meshes, LAYERS, strict=False)]
        head = BoundaryElements(meshes, conductivities=own.conductivities, origin=origin)
    elif model == "template":
        template = template or _sound_template(info)
        head = _template_head(template, origin, modality)
    elif model == "sphere":
        head = Sphere(fit_origin(points) if origin is None else origin)
    elif model == "layered-sphere":
        head = _layered_sphere(shape, fit_origin(points) if origin is None else origin)
    else:
        _check_shape(points, model)
        shaped = SingleShell if model == "single-shell" else OverlappingSpheres
        head = shaped(points, origin=fit_origin(points) if origin is None else origin)
    return FittedHead(head, model, template, cautions)


def _best_model(
    info: mne.Info, origin: Any, own: Surfaces | None, modality: str, cautions: list[str]
) -> tuple[str, TemplateFit | None]:
    """Choose as the comparison in docs/heads.md says."""
    sphere, shape = "sphere" if modality == "meg" else "layered-sphere", head_shape(info)
    if origin is not None:
        if own is not None:
            cautions.append(
                "An origin was given, so the head is a sphere; leave it out to use the surfaces."
            )
        return sphere, None
    if own is not None:
        return "bem", None
    if len(shape) < _FEWEST_FOR_TEMPLATE or not outlines_head(shape):
        return sphere, None
    if is_round(shape):
        if modality != "meg":
            cautions.append(
                "The electrodes lie on a perfect sphere, so their positions are idealised and not "
                "measured; sources may be a centimetre or more off."
            )
        return sphere, None
    template = fit_template(info)
    if not template.is_sound:
        cautions.append(
            "The template does not fit the digitised points, so the head is a sphere; check the "
            "head shape and its landmarks."
        )
        return sphere, None
    return sphere if modality == "eeg" else "template", template


def _check_shape(points: np.ndarray, model: str) -> None:
    if len(points) < FEWEST_POINTS:
        raise InputError(
            f"the {model} model needs a digitised head shape and the recording has "
            f"{f'only {len(points)} points' if len(points) else 'none'}; use the sphere, with "
            "--origin-mm X Y Z (origin= in Python, in metres)"
        )


def _sound_template(info: mne.Info) -> TemplateFit:
    _check_shape(head_shape(info), "template")
    fit_origin(head_shape(info))  # It refuses points that outline no head.
    fit = fit_template(info)
    if not fit.is_sound:
        raise InputError(
            "the template does not fit the digitised points; check the head shape and its "
            "landmarks, or use the sphere"
        )
    return fit


def _template_head(fit: TemplateFit, origin: Any, modality: str) -> Head:
    """For MEG the skull is a shell, whose fields stay right for a source at its very edge."""
    if modality == "meg":
        skull = template_surface("inner_skull-bem").mapped(fit.to_head)
        return SingleShell(skull.vertices[:_MOST_VERTICES], origin=origin)
    return BoundaryElements([x.mapped(fit.to_head) for x in template_layers()], origin=origin)


def _layered_sphere(shape: np.ndarray, origin: Any) -> LayeredSphere:
    head = LayeredSphere(origin)
    if not len(shape):
        return head
    radius = np.linalg.norm(shape - np.asarray(head.origin), axis=1).mean()
    if radius > 0.2:
        raise InputError(
            f"the origin is {1e3 * radius:.0f} mm from the scalp; give the head's centre in head "
            "coordinates, such as --origin-mm 0 0 40 (origin= in Python, in metres)"
        )
    return LayeredSphere(origin, radius=radius)


def _thinned(mesh: Mesh, name: str) -> Mesh:
    """Resample a fine surface, such as those of FreeSurfer's watershed, along even rays."""
    if len(mesh.vertices) <= _MOST_VERTICES:
        return mesh
    mesh, rays = as_mesh(mesh, name), round_mesh(_MOST_VERTICES)
    centre = fit_sphere(mesh.vertices)
    return rays._replace(
        vertices=centre + mesh.reach(centre, rays.vertices)[:, None] * rays.vertices
    )

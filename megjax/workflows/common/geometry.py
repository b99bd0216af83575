"""The sensors, the head and the anatomy of a recording, checked before its data are read."""

from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform

from ...forward import Head, Sensors, Sphere
from ...forward.head import check_geometry
from ...io.anatomy.head import FittedHead, check_model, fit_head
from ...io.anatomy.head_shape import check_placement
from ...io.anatomy.subject import (
    Anatomy,
    name_regions,
    own_anatomy,
    subject_folder,
    template_anatomy,
    with_subject,
)
from ...io.anatomy.surfaces import Surfaces, place_surfaces, read_trans, surface_files
from ...io.anatomy.template import TemplateFit
from ...io.sensors.electrodes import place_electrodes
from ...io.sensors.info import choose_modality, sensors_from_info
from ...numerics import InputError
from ..settings import Settings, label
from .progress import Progress


class Geometry(NamedTuple):
    """`info` is a copy with its electrodes placed. `settings` are for the result."""

    info: mne.Info
    modality: str
    frame: Any
    sensors: Sensors
    head: Head | None
    anatomy: Anatomy | None
    settings: dict[str, Any]

    @property
    def centre(self) -> np.ndarray:
        """The middle of the head, or without a head model where that usually is."""
        if self.head is not None:
            return np.asarray(self.head.origin, float)
        return np.array([0, 0, 0.04 * (self.frame == "head")])

    @property
    def centre_in_device(self) -> np.ndarray:
        """Where the head lay in the helmet. Electrodes move with it."""
        if self.modality == "eeg":
            return self.centre
        return apply_trans(invert_transform(self.info["dev_head_t"]), self.centre)

    def without(self, names: list[str]) -> "Geometry":
        """Leave channels out."""
        if not (names := [name for name in names if name not in self.info["bads"]]):
            return self
        info = self.info.copy()
        info["bads"] = [*info["bads"], *names]
        sensors = sensors_from_info(info, frame=self.frame, modality=self.modality)
        return self._replace(info=info, sensors=sensors)

    def place_variables(self, positions: np.ndarray) -> dict[str, Any]:
        """Return the MNI305 coordinates and the regions of sources, where they can be known."""
        variables: dict[str, Any] = {}
        if self.anatomy is not None and self.anatomy.to_mni is not None:
            places = apply_trans(self.anatomy.to_mni, positions)
            variables["mni_position"] = (
                ("source", "xyz"),
                places,
                {"units": "m", "space": "MNI305"},
            )
        if self.anatomy is not None and self.anatomy.regions is not None:
            places = apply_trans(self.anatomy.to_mri, positions)
            variables["region"] = ("source", name_regions(self.anatomy.regions, places))
        return variables


def find_geometry(
    info: mne.Info,
    settings: Settings,
    progress: Progress,
    *,
    needs_head: bool = True,
    first: Geometry | None = None,
) -> Geometry:
    """Choose the channels and the head, or take the head of a `first` run; see `analyze`."""
    modality = choose_modality(info, settings.modality)
    cautions: list[str] = []
    if modality != "meg":
        info, cautions = place_electrodes(info, settings.montage)
    elif settings.montage is not None:
        raise InputError("a montage places electrodes, but MEG is analysed; add --modality eeg")
    in_device = not needs_head and modality == "meg" and info["dev_head_t"] is None
    frame: Any = "device" if in_device else "head"
    sensors = sensors_from_info(info, frame=frame, modality=modality)
    used = {"modality": modality, "montage": label(settings.montage)}
    head, anatomy = None, None
    if first is not None and first.head is not None:
        if modality != first.modality:
            raise InputError(
                "the kind of sensors differs from that of run 1; give runs of one kind"
            )
        head, anatomy, used = first.head, first.anatomy, first.settings
        check_geometry(sensors, head)
        cautions += check_placement(info, sensors, head)
    elif needs_head:
        fitted, anatomy = _head_and_anatomy(info, sensors, modality, settings, progress)
        head, cautions = fitted.head, cautions + fitted.cautions
        used |= _head_attributes(fitted, anatomy, settings)
    for caution in cautions:
        progress.caution(caution)
    return Geometry(info, modality, frame, sensors, head, anatomy, used)


def _head_and_anatomy(
    info: mne.Info, sensors: Sensors, modality: str, settings: Settings, progress: Progress
) -> tuple[FittedHead, Anatomy | None]:
    model, origin = settings.head, settings.origin
    if settings.subject is None and settings.subjects_dir is not None:
        raise InputError("a folder of subjects is given, but no subject; add --subject NAME")
    folder = (
        None
        if settings.subject is None
        else subject_folder(settings.subject, settings.subjects_dir)
    )
    if not isinstance(model, str) and origin is not None:
        raise InputError("a head model has its own origin; leave out origin")
    if not isinstance(model, str) and settings.surface is not None:
        raise InputError("head is a model with its own geometry; leave out surface")
    own = _own_surfaces(info, settings, folder)
    if not isinstance(model, str):
        fitted = FittedHead(model, "given", None, [] if own is None else own.cautions)
    else:
        model = "layered-sphere" if model == "sphere" and modality != "meg" else model
        surfaces = own if own is not None and own.meshes else None
        if origin is not None:
            check_placement(info, sensors, Sphere(origin))
        if model == "bem" or (model == "auto" and surfaces is not None and origin is None):
            progress.step("Solving the boundary elements")
        fitted = fit_head(info, model, origin, surfaces, modality)
        fitted.cautions.extend(own.cautions if own is not None and origin is None else ())
    check_geometry(sensors, fitted.head)
    fitted.cautions.extend(check_placement(info, sensors, fitted.head))
    return fitted, _anatomy(info, own, fitted.template, folder)


def _own_surfaces(info: mne.Info, settings: Settings, folder: Path | None) -> Surfaces | None:
    """Return the given surfaces, else the subject's, which may be none beside a coregistration."""
    surface, trans = settings.surface, settings.trans
    model = settings.head if isinstance(settings.head, str) else "auto"
    if folder is not None and trans is None and folder.name != "fsaverage":
        raise InputError(
            "a FreeSurfer subject needs its coregistration; give --trans (trans= in Python)"
        )
    if folder is not None and surface is None and trans is not None:
        surface = folder / "bem"
        if not surface_files(surface):
            check_model(model, None, None)
            caution = f"The subject {folder.name} has no skull, so the head is not its own."
            return Surfaces([], None, read_trans(trans), [caution])
    check_model(model, surface, trans)
    return None if surface is None else place_surfaces(info, surface, trans)


def _anatomy(
    info: mne.Info, own: Surfaces | None, template: TemplateFit | None, folder: Path | None
) -> Anatomy | None:
    if own is not None:
        anatomy = own_anatomy(info, own, folder)
    elif template is not None:
        anatomy = template_anatomy(template)
    elif folder is not None:
        raise InputError(
            "fsaverage is placed by the template head, which is not in use; choose --head "
            "template, or give --trans"
        )
    else:
        return None
    return anatomy if folder is None else with_subject(anatomy, folder)


def _head_attributes(
    fitted: FittedHead, anatomy: Anatomy | None, settings: Settings
) -> dict[str, Any]:
    head: Any = fitted.head
    return {
        "head": type(head).__name__,
        "head_model": fitted.model,
        "origin": np.asarray(head.origin),
        "head_radius": float(head.radius) if fitted.model == "layered-sphere" else None,
        "template_residual": None if fitted.template is None else fitted.template.residual,
        "surface": label(settings.surface),
        "trans": label(settings.trans),
        "mni_source": None if anatomy is None else anatomy.mni_source,
    }

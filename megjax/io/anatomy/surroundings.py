"""What is known of the anatomy around the sources, for naming and drawing their places."""

from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from ...forward.mesh import Mesh
from .subject import read_regions, read_to_mni, read_volume
from .surfaces import Surfaces
from .template import TemplateFit, fit_template, template_layers, template_surface


class Anatomy(NamedTuple):
    """Surfaces in the head frame from the inside out, and maps from that frame.

    `borrowed` names those that are the template's, and `mni_source` says where `to_mni` comes from.
    `volume` and `regions` are of the FreeSurfer subject in `folder`, in the frame of `to_mri`.
    """

    surfaces: list[Mesh]
    borrowed: list[str]
    to_mri: np.ndarray
    to_mni: np.ndarray | None
    mni_source: str | None
    volume: tuple[np.ndarray, np.ndarray] | None = None
    regions: tuple[np.ndarray, np.ndarray] | None = None
    folder: Path | None = None


def template_anatomy(fit: TemplateFit) -> Anatomy:
    """Return the anatomy of a person without an MRI."""
    to_mni = np.linalg.inv(fit.to_head)
    return Anatomy(
        *_completed([], to_mni), to_mni, to_mni, "the template, fitted to the head shape"
    )


def own_anatomy(info: mne.Info, own: Surfaces, folder: Path | None) -> Anatomy:
    """Return the anatomy of a person with a coregistration, and perhaps surfaces and a folder."""
    to_mri = np.linalg.inv(own.to_head)
    to_mni, source = None, None
    if folder is not None and (talairach := read_to_mni(folder)) is not None:
        to_mni, source = talairach @ to_mri, "the subject's talairach.xfm"
    elif own.meshes and (fit := fit_template(info, own.meshes[0])).is_sound:
        to_mni, source = np.linalg.inv(fit.to_head), "the template, fitted to the inner skull"
    return Anatomy(*_completed(own.meshes, to_mni), to_mri, to_mni, source)


def _completed(own: list[Mesh], to_mni: np.ndarray | None) -> tuple[list[Mesh], list[str]]:
    """Add the template's skull and scalp where a person's are missing, and name them."""
    if to_mni is None:
        return own, []
    added = [("skull", template_layers()[0]), ("scalp", template_surface("head"))][len(own) :]
    to_head = np.linalg.inv(to_mni)
    return own + [mesh.mapped(to_head) for _, mesh in added], [name for name, _ in added]


def with_subject(anatomy: Anatomy, folder: Path) -> Anatomy:
    """Add the MRI and the parcellation, as far as the subject has them."""
    volume = read_volume(folder, "T1", "orig", "brain")
    return anatomy._replace(volume=volume, regions=read_regions(folder), folder=folder)

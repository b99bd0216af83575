"""The anatomy that names and draws the sources' places: a FreeSurfer subject, or the template."""

from pathlib import Path
from typing import Any, NamedTuple

import mne
import nibabel
import numpy as np
from mne.transforms import apply_trans

from ...forward.mesh import Mesh
from ...numerics import InputError
from ..files.text import PathLike, as_path
from ..recordings.averages import read_with
from .surfaces import Surfaces
from .template import TemplateFit, fit_template, template_layers, template_surface

_FARTHEST = 0.01  # metres from a source to the region that it is named after
_GREY = (8, 10, 11, 12, 13, 16, 17, 18, 26, 47, 49, 50, 51, 52, 53, 54, 58)  # beside the cortex
_CORTEX = 1000  # FreeSurfer's labels from here on
_NO_REGION = "none nearby"


def subject_folder(subject: PathLike, subjects_dir: PathLike | None) -> Path:
    """Return the folder of a subject that is given by its name or by its path."""
    parent = subjects_dir or mne.get_config("SUBJECTS_DIR") or "."
    places = [as_path(parent) / as_path(subject)]
    places += [Path(subject)] * (subjects_dir is None)
    for folder in places:
        if any((folder / part).is_dir() for part in ("mri", "bem", "surf")):
            return folder.absolute()
    raise InputError(
        f"{places[0]} is no FreeSurfer subject, as it has no folder mri, bem or surf; check "
        "--subject and --subjects-dir (subject= and subjects_dir= in Python)"
    )


def _read_to_mni(folder: Path) -> np.ndarray | None:
    """Return FreeSurfer's map from the MRI's frame to MNI305, if the subject has one."""
    path = folder / "mri" / "transforms" / "talairach.xfm"
    if not path.exists():
        return None
    expected = "FreeSurfer's talairach.xfm, with mri/orig.mgz or mri/T1.mgz"
    return read_with(lambda _: mne.read_talxfm(folder.name, folder.parent), path, expected)["trans"]


def _read_volume(folder: Path, *names: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the first of the named volumes that exists, and its voxels' map to the MRI's frame."""

    def read(path: Path) -> tuple[np.ndarray, np.ndarray]:
        image: Any = nibabel.load(path)
        to_metres = np.diag([1e-3, 1e-3, 1e-3, 1])
        return np.asarray(image.dataobj), to_metres @ image.header.get_vox2ras_tkr()

    for path in (folder / "mri" / f"{name}.mgz" for name in names):
        if path.exists():
            return read_with(read, path, "a FreeSurfer volume")
    return None


def _read_regions(folder: Path) -> tuple[np.ndarray, np.ndarray] | None:
    """Return places in the grey matter, in the MRI's frame, and the name of each one's region."""
    if volume := _read_volume(folder, "aparc+aseg"):
        labels, to_mri = volume
        voxels = np.argwhere((labels > _CORTEX) | np.isin(labels, _GREY))
        known = {number: name for name, number in mne.read_freesurfer_lut()[0].items()}
        numbers, rows = np.unique(labels[tuple(voxels.T)].astype(int), return_inverse=True)
        names = np.array([known.get(number, f"label {number}") for number in numbers], object)
        return apply_trans(to_mri, voxels), names[rows]
    paths = [folder / "label" / f"{side}.aparc.annot" for side in ("lh", "rh")]
    if not all(map(Path.exists, paths)):
        return None
    areas = read_with(
        lambda _: mne.read_labels_from_annot(folder.name, subjects_dir=folder.parent),
        paths[0],
        "FreeSurfer's parcellation, with the surfaces lh.white and rh.white",
    )
    titles = np.array([f"ctx-{area.hemi}-{area.name[:-3]}" for area in areas], object)
    places = [area.pos for area in areas]
    return np.concatenate(places), np.repeat(titles, [len(part) for part in places])


def name_regions(regions: tuple[np.ndarray, np.ndarray], positions: np.ndarray) -> list[str]:
    """Return the region that is nearest to each position in the MRI's frame."""
    places, names = regions
    gaps = (np.linalg.norm(places - position, axis=1) for position in positions)
    return [names[gap.argmin()] if gap.min(initial=1) < _FARTHEST else _NO_REGION for gap in gaps]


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
    surfaces, borrowed = _completed([], to_mni)
    return Anatomy(surfaces, borrowed, to_mni, to_mni, "the template, fitted to the head shape")


def own_anatomy(info: mne.Info, own: Surfaces, folder: Path | None) -> Anatomy:
    """Return the anatomy of a person with a coregistration, and perhaps surfaces and a folder."""
    to_mri = np.linalg.inv(own.to_head)
    talairach = None if folder is None else _read_to_mni(folder)
    to_mni, source = None, None
    if talairach is not None:
        to_mni, source = talairach @ to_mri, "the subject's talairach.xfm"
    elif own.meshes:
        fit = fit_template(info, own.meshes[0])
        if fit.is_sound:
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
    volume = _read_volume(folder, "T1", "orig", "brain")
    return anatomy._replace(volume=volume, regions=_read_regions(folder), folder=folder)

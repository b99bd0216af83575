"""A FreeSurfer subject: its MNI coordinates, its regions and its MRI."""

from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from mne.transforms import apply_trans

from ...numerics import InputError
from ..files.text import as_path
from ..recordings.averages import read_with

_FARTHEST = 0.01  # metres from a source to the region that it is named after
_GREY = (8, 10, 11, 12, 13, 16, 17, 18, 26, 47, 49, 50, 51, 52, 53, 54, 58)  # beside the cortex
_CORTEX = 1000  # FreeSurfer's labels from here on
NO_REGION = "none nearby"


def subject_folder(subject: Any, subjects_dir: Any) -> Path:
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


def read_to_mni(folder: Path) -> np.ndarray | None:
    """Return FreeSurfer's map from the MRI's frame to MNI305, if the subject has one."""
    path = folder / "mri" / "transforms" / "talairach.xfm"
    if not path.exists():
        return None
    expected = "FreeSurfer's talairach.xfm, with mri/orig.mgz or mri/T1.mgz"
    return read_with(lambda _: mne.read_talxfm(folder.name, folder.parent), path, expected)["trans"]


def read_volume(folder: Path, *names: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the first of the named volumes that exists, and its voxels' map to the MRI's frame."""

    def read(path: Path) -> tuple[np.ndarray, np.ndarray]:
        image: Any = nibabel.load(path)
        to_metres = np.diag([1e-3, 1e-3, 1e-3, 1])
        return np.asarray(image.dataobj), to_metres @ image.header.get_vox2ras_tkr()

    for path in (folder / "mri" / f"{name}.mgz" for name in names):
        if path.exists():
            return read_with(read, path, "a FreeSurfer volume")
    return None


def read_regions(folder: Path) -> tuple[np.ndarray, np.ndarray] | None:
    """Return places in the grey matter, in the MRI's frame, and the name of each one's region."""
    if (volume := read_volume(folder, "aparc+aseg")) is not None:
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
    return [names[gap.argmin()] if gap.min(initial=1) < _FARTHEST else NO_REGION for gap in gaps]

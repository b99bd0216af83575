"""Places that the user names: coordinates, labels or regions, as points in the head frame."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans

from ...numerics import InputError
from ...numerics.errors import listed
from ..recordings.averages import read_with
from .subject import Anatomy

FRAMES = ("head", "mni")


class Places(NamedTuple):
    """Names, positions (source, 3) in metres in the head frame, and any directions there.

    `frame` is the one in which they were given.
    """

    names: list[str]
    positions: np.ndarray
    directions: np.ndarray | None
    frame: str


def resolve_places(positions: Any, directions: Any, frame: str, anatomy: Anatomy | None) -> Places:
    """See `analyze` for the arguments. A label or a region is its point nearest to its middle."""
    if frame not in FRAMES:
        raise InputError(f"frame is {frame!r}; choose one of {', '.join(FRAMES)}")
    items = _items(positions)
    own_names, places = zip(*(_place(item, frame, anatomy) for item in items), strict=True)
    names = [str(name or f"S{number}") for number, name in enumerate(own_names, 1)]
    if isinstance(positions, Mapping):
        names = list(map(str, positions))
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two places are named {twice[0]}; give each once, or its own name")
    if directions is not None:
        directions = np.array([_vector(x, "a direction") for x in _items(directions)])
        if frame == "mni":
            directions = apply_trans(_from_mni(anatomy), directions, move=False)
    return Places(names, np.array(places), directions, frame)


def _items(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        given = list(given.values())
    one = isinstance(given, str | os.PathLike) or not np.iterable(given)
    items = [given] if one else list(given)
    if not items:
        raise InputError("the list of places is empty; give one or more, or leave it out")
    return [items] if all(isinstance(x, int | float | np.number) for x in items) else items


def _vector(item: Any, what: str) -> np.ndarray:
    try:
        vector = np.asarray(item, float)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise InputError(f"{what} is {item!r}; give three finite numbers for each source")
    return vector


def _place(item: Any, frame: str, anatomy: Anatomy | None) -> tuple[str | None, np.ndarray]:
    if isinstance(item, str | os.PathLike) and Path(item).suffix == ".label":
        item = read_with(mne.read_label, Path(item), "a FreeSurfer label")
    if isinstance(item, mne.BiHemiLabel):
        raise InputError(f"the label {item.name} lies in both hemispheres; give its lh and rh")
    if isinstance(item, mne.Label):
        return item.name, _label(item, anatomy)
    if isinstance(item, str | os.PathLike):
        return str(item), _region(str(item), anatomy)
    point = _vector(item, "a position")
    return None, point if frame == "head" else apply_trans(_from_mni(anatomy), point)


def _label(label: mne.Label, anatomy: Anatomy | None) -> np.ndarray:
    if anatomy is None:
        raise InputError("a label needs anatomy; give --subject and --trans, or a head shape")
    header = re.search(r"from subject +(?!vox2ras)([^\s,]+)", label.comment or "")
    subject = label.subject or (header and header[1])
    template = "fsaverage" if anatomy.to_mri is anatomy.to_mni else None
    own = anatomy.folder.name if anatomy.folder else template
    if subject and own and subject not in (own, "fsaverage"):
        raise InputError(
            f"the label {label.name} is of the subject {subject}, but the head is that of {own}; "
            "give that --subject and its --trans, or a label of fsaverage"
        )
    points = np.asarray(label.pos, float)
    surface = anatomy.folder and anatomy.folder / "surf" / f"{label.hemi}.white"
    if np.abs(points).max(initial=0) > 1:  # mne.grow_labels leaves them in millimetres.
        points = points / 1e3
    elif not points.any() and surface and surface.exists() and subject in (None, own):
        points = read_with(
            lambda x: mne.read_surface(x)[0][label.vertices] / 1e3, surface, "the label's surface"
        )
    if not points.any():
        raise InputError(f"the label {label.name} has no positions; read it with its surface")
    to_head = _from_mni(anatomy) if subject == "fsaverage" else np.linalg.inv(anatomy.to_mri)
    return apply_trans(to_head, _middle(points))


def _region(name: str, anatomy: Anatomy | None) -> np.ndarray:
    if anatomy is None or anatomy.regions is None:
        raise InputError(
            f"the region {name!r} needs a parcellation; give --subject with aparc+aseg.mgz or "
            "aparc.annot, or give a .label file or coordinates"
        )
    points, names = anatomy.regions
    stem, _, side = name.rpartition("-")  # MNE writes postcentral-lh
    inside = np.isin(names, [name, f"ctx-{side}-{stem}"])
    if not inside.any():
        raise InputError(f"there is no region {name!r}; choose from {listed(np.unique(names), 12)}")
    return apply_trans(np.linalg.inv(anatomy.to_mri), _middle(points[inside]))


def _middle(points: np.ndarray) -> np.ndarray:
    return points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]


def _from_mni(anatomy: Anatomy | None) -> np.ndarray:
    if anatomy is None or anatomy.to_mni is None:
        raise InputError(
            "MNI305 coordinates need anatomy, which this head model lacks; use --head template "
            "on a digitised head shape, or --subject and --trans, or give head coordinates"
        )
    return np.linalg.inv(anatomy.to_mni)

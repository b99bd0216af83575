"""A person's skull and scalp, from MNE's or FreeSurfer's files into the head frame."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from ...forward.heads.surface import fit_sphere
from ...forward.mesh import Mesh
from ...numerics import InputError
from ..files.text import as_path
from ..frames import TEMPLATE_FOLDER
from ..recordings.averages import read_with
from .head_shape import head_shape, heights, outlines_head

_IDS = (FIFF.FIFFV_BEM_SURF_ID_BRAIN, FIFF.FIFFV_BEM_SURF_ID_SKULL, FIFF.FIFFV_BEM_SURF_ID_HEAD)
_FILES = ("inner_skull.surf", "outer_skull.surf", "outer_skin.surf")
_EXPECTED = "a -bem.fif file with an inner skull, inner_skull.surf, or FreeSurfer's bem folder"
_USUAL_CENTRE = np.array([0, 0.01, 0.045])  # of an adult's skull, in the head frame
_DEPTHS = (0.003, 0.025)  # metres from the scalp down to the inner skull, in infants and adults
_DOUBTFUL, _WRONG = 0.01, 0.02  # metres by which a fifth of the head shape misses


class Surfaces(NamedTuple):
    """Meshes in the head frame from the inside out, with their conductivities if they are known.

    `to_head` is the map from the MRI's frame.
    """

    meshes: list[Mesh]
    conductivities: list[float] | None
    to_head: np.ndarray
    cautions: list[str]


def place_surfaces(info: mne.Info, surface: Any, trans: Any) -> Surfaces:
    """Read surfaces and their coregistration, and check both against the digitised head."""
    meshes, conductivities = _read_surfaces(surface)
    to_head = read_trans(trans)
    cautions = _check_placing(head_shape(info), meshes, to_head)
    return Surfaces([mesh.mapped(to_head) for mesh in meshes], conductivities, to_head, cautions)


def _read_surfaces(source: Any) -> tuple[list[Mesh], list[float] | None]:
    """Return the inner skull, or all three surfaces, in the MRI's frame; and their S/m."""
    if isinstance(source, str | os.PathLike):
        source = _read(as_path(source))
    if isinstance(source, Mapping):
        source = source.get("surfs", [source])
    if not isinstance(source, list | tuple) or not all(
        isinstance(one, Mapping) and "rr" in one for one in source
    ):
        raise InputError(f"the surface is a {type(source).__name__}; give {_EXPECTED}")
    found = {one.get("id", key): one for key, one in zip(_IDS, source, strict=False)}
    if _IDS[0] not in found:
        raise InputError(f"none of the surfaces is an inner skull; give {_EXPECTED}")
    layers = [found[key] for key in (_IDS if {*_IDS} <= {*found} else _IDS[:1])]
    meshes = [Mesh(np.asarray(one["rr"], float), np.asarray(one.get("tris", ()))) for one in layers]
    width = np.ptp(meshes[0].vertices, axis=0).max()
    if not 0.02 < width < 0.5:
        raise InputError(f"the inner skull is {width:.3g} m wide; give its vertices in metres")
    sigmas = [float(one.get("sigma") or 0) for one in layers]
    # Surfaces that were saved without conductivities read back with 1 S/m in every layer.
    return meshes, sigmas if min(sigmas) > 0 and set(sigmas) != {1} else None


def surface_files(folder: Path) -> list[Path]:
    """Return FreeSurfer's three surfaces, MNE's file of most layers, an inner skull, or none."""
    files = [folder / name for name in _FILES]
    if all(map(Path.exists, files)):
        return files
    models = [*sorted(folder.glob("*-bem.fif")), *sorted(folder.glob("*-bem-sol.fif"))]
    models.sort(key=lambda file: -len(re.findall(r"-\d+(?=-)", file.name)))
    return [*models, *filter(Path.exists, files[:1])][:1]


def _read(path: Path) -> list[Any]:
    files = surface_files(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"the folder {path} has no {_FILES[0]}; give {_EXPECTED}")
    path = files[0]
    if path.name.endswith((".fif", ".fif.gz")):
        return read_with(mne.read_bem_surfaces, path, _EXPECTED)
    if path.suffix == ".h5":
        return read_with(mne.read_bem_solution, path, _EXPECTED)["surfs"]
    if path.is_file() and ("outer_sk" in path.name or path.suffix in (".white", ".pial")):
        raise InputError(f"{path.name} is not an inner skull, by its name; give {_EXPECTED}")
    read = [read_with(mne.read_surface, file, _EXPECTED) for file in files]
    return [{"rr": vertices / 1e3, "tris": triangles} for vertices, triangles in read]


def read_trans(trans: Any) -> np.ndarray:
    """Return the map from the MRI's frame to the head's, whichever way it was stored."""
    if isinstance(trans, str) and trans == "fsaverage":
        trans = TEMPLATE_FOLDER / "fsaverage-trans.fif"
    if not isinstance(trans, Mapping):
        trans = read_with(mne.read_trans, trans, "a coregistration (-trans.fif or mne.Transform)")
    if {trans["from"], trans["to"]} != {FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI}:
        raise InputError("trans does not link the head and the MRI; give the coregistration")
    matrix = np.asarray(trans["trans"], float)
    if not np.isfinite(matrix).all():
        raise InputError("the coregistration holds NaN or infinity; coregister again")
    shift, scale = np.linalg.norm(matrix[:3, 3]), np.cbrt(np.linalg.det(matrix[:3, :3]))
    if shift > 0.5:
        raise InputError(
            f"the coregistration shifts the head by {shift:.3g} m, which looks like millimetres; "
            "give its translation in metres"
        )
    if not 0.5 < scale < 2:
        raise InputError(
            f"the coregistration scales the head by {scale:.3g}, so it mirrors it or changes its "
            "unit; give a rotation and a translation in metres"
        )
    return matrix if trans["to"] == FIFF.FIFFV_COORD_HEAD else np.linalg.inv(matrix)


def _check_placing(shape: np.ndarray, meshes: list[Mesh], to_head: np.ndarray) -> list[str]:
    """Refuse a coregistration that leaves the head shape far from the surfaces."""
    has_shape = outlines_head(shape)

    def misfit(matrix: np.ndarray) -> float:
        vertices = meshes[-1].mapped(matrix).vertices
        if not has_shape:  # Heads vary, so the usual centre counts for half.
            return float(np.linalg.norm(fit_sphere(vertices) - _USUAL_CENTRE)) / 2
        gaps = np.nan_to_num(heights(shape[:: len(shape) // 500 + 1], vertices), nan=1)
        depth = np.clip(np.median(gaps), *_DEPTHS) if len(meshes) == 1 else 0
        return float(np.quantile(np.abs(gaps - depth), 0.8))

    given = misfit(to_head)
    if given > _DOUBTFUL and misfit(np.linalg.inv(to_head)) < min(given / 2, _WRONG):
        raise InputError(
            "the coregistration is in the wrong direction, as only its inverse puts the skull in "
            "the head; swap its frames 'head' and 'mri', or coregister again"
        )
    problem = f"a fifth of the digitised head shape misses the surfaces by {1e3 * given:.0f} mm"
    remedy = "check that they and the coregistration belong to this person and recording"
    if has_shape and given > _WRONG:
        raise InputError(f"{problem} or more; {remedy}")
    return [f"{problem.capitalize()} or more; {remedy}."] * (has_shape and given > _DOUBTFUL)

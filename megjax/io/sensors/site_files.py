"""A site's fine calibration and cross-talk matrix, for SSS."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mne.io.constants import FIFF

from ...forward import Coil
from ...numerics import InputError
from ...numerics.errors import listed
from ..files.failures import reading
from ..files.text import PathLike, existing_file, read_lines

_BASELINE = 0.01  # metres; an imbalance is a magnetometer's share in a pair so far apart
_RIGHT_ANGLE = 1e-5  # the cosine up to which a file's axes are used as they are, as in MNE
# Measured values are within a few percent and a few degrees of the ideal.
_WORST_ERROR = 0.3
_OWN = "give the file of the scanner that made the recording"


def _key(name: str) -> str:
    return name.replace(" ", "")


def _rows(held: Sequence[str], names: Sequence[str], what: str) -> list[int]:
    rows = {_key(name): row for row, name in enumerate(held)}
    if len(rows) < len(held):
        raise InputError(f"{what} lists a channel twice; {_OWN}, as its maker wrote it")
    if missing := [name for name in names if _key(name) not in rows]:
        raise InputError(f"{what} lacks {len(missing)} of the channels ({listed(missing)}); {_OWN}")
    return [rows[_key(name)] for name in names]


def read_calibration(source: Any, names: Sequence[str]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each channel's three axes, and its gain or its imbalances."""
    table = source if isinstance(source, Mapping) else _read_calibration(source)
    if not {"ch_names", "locs", "imb_cals"} <= set(table):
        raise InputError("calibration is an unknown table; pass a path, or MNE's reading of one")
    rows = _rows(table["ch_names"], names, "the fine calibration")
    return {
        name: (np.reshape(table["locs"][row][3:12], (3, 3)), np.ravel(table["imb_cals"][row]))
        for name, row in zip(names, rows, strict=True)
    }


def _read_calibration(path: PathLike) -> dict[str, Any]:
    """Each line holds a channel's name or number, twelve coordinates, and one or three gains."""
    remedy = "give a fine calibration, such as sss_cal.dat"
    with reading(str(path), remedy, reader="megjax"):
        lines = [re.sub(r"^\s*MEG\s+|\s*(#.*)?$", "", line) for line in read_lines(path)]
        names, rows = zip(
            *((x.split()[0], np.array(x.split()[1:], float)) for x in lines if x), strict=True
        )
    if {len(row) for row in rows} - {13, 15}:
        raise InputError(f"{path} has lines of other than 14 or 16 numbers; {remedy}")
    known = [f"MEG{name:0>4}" if name.isdecimal() else name for name in names]
    return {"ch_names": known, "locs": [x[:12] for x in rows], "imb_cals": [x[12:] for x in rows]}


def calibrated_axes(channel: dict, axes: np.ndarray) -> dict:
    """Return a channel with the measured axes. Its place stays, as in MNE and MaxFilter."""
    own = np.reshape(channel["loc"][3:12], (3, 3))
    own, axes = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-9) for x in (own, axes))
    if not np.linalg.norm(axes[2] - own[2]) < _WORST_ERROR:
        raise InputError(f"the fine calibration turns {channel['ch_name']} by over 17°; {_OWN}")
    if np.abs(axes[:2] @ axes[2]).max() > _RIGHT_ANGLE:
        # Only the normal was measured, so the coil gets the least turn that gives it.
        turn = np.outer(axes[2], own[2]) - np.outer(own[2], axes[2])
        axes = own @ (np.eye(3) + turn + turn @ turn / (1 + own[2] @ axes[2])).T
    return {**channel, "loc": np.r_[channel["loc"][:3], axes.ravel()]}


def calibrated_coil(coil: Coil, values: np.ndarray, axes: np.ndarray, name: str) -> Coil:
    """Give a magnetometer its gain, or a gradiometer its imbalance along the nominal `axes`."""
    planar = coil.kind == "planar"
    if not np.abs(values if planar else values[0] - 1).max() < _WORST_ERROR:
        raise InputError(
            f"the fine calibration gives {name} {'an imbalance' if planar else 'a gain'} of "
            f"{values[np.abs(values).argmax()]:g}, far from {int(not planar)}; {_OWN}"
        )
    if not planar:
        return coil._replace(weights=coil.weights / values[0])
    leak = values @ axes[: len(values)] / _BASELINE
    size = np.linalg.norm(leak)
    return coil._replace(
        points=np.vstack([coil.points, coil.position]),
        normals=np.vstack([coil.normals, leak / size if size else axes[2]]),
        weights=np.r_[coil.weights, size],
    )


def read_cross_talk(path: PathLike, names: Sequence[str]) -> np.ndarray:
    """Return the matrix that undoes the cross-talk between channels.

    Parameters
    ----------
    path : path
        The site's file, such as ``ct_sparse.fif``.
    names : sequence of str
        The channels, such as ``sensors.names``. They order the rows and the columns.

    Returns
    -------
    (channel, channel)
        Multiply the data by it from the left.
    """
    # MNE has no public reader of this file.
    from mne._fiff.open import fiff_open
    from mne._fiff.tag import find_tag
    from mne._fiff.tree import dir_tree_find

    path, remedy = existing_file(path), "give a cross-talk file, such as ct_sparse.fif"
    with reading(path.name, remedy):
        file, tree, _ = fiff_open(path)
        with file:
            blocks = dir_tree_find(tree, FIFF.FIFFB_CHANNEL_DECOUPLER)
            # A recording may hold a copy, but transposed.
            if not blocks or dir_tree_find(tree, FIFF.FIFFB_MEAS):
                raise InputError(f"{path.name} is no cross-talk file; {remedy}")
            matrix = find_tag(file, blocks[0], FIFF.FIFF_DECOUPLER_MATRIX).data.toarray()
            held = find_tag(file, blocks[0], FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST).data
    held = held.partition("\0")[0].split(":")
    if matrix.shape != (len(held),) * 2 or not np.isfinite(matrix).all():
        raise InputError(f"{path.name} is damaged; {_OWN}")
    rows = _rows(held, names, "the cross-talk file")
    return matrix[np.ix_(rows, rows)].astype(float)

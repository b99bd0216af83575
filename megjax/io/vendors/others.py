"""MNE's readers for 4D, FIL, Artemis and EEGLAB, and what each leaves to its caller."""

import re
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from ...numerics import InputError
from ..notes import Instance, note, unplace
from .side_files import FLAG, by_role, matching

_4D_DATA = re.compile(r"[a-z,]*,(rf|n)[\w.,-]*|\d+")


def find_4d(path: Path) -> Path | None:
    """Return the data file of a 4D run, which has no ending, from that file or from its folder."""
    if not path.is_dir():
        named = _4D_DATA.fullmatch(path.name)
        return path if named and ("," in path.name or path.with_name("config").exists()) else None
    if not (path / "config").is_file():
        return None
    files = [file for file in sorted(path.iterdir()) if _4D_DATA.fullmatch(file.name)]
    if len(files) > 1:
        raise InputError(
            f"{path.name} holds several 4D data files: {' and '.join(x.name for x in files)}; give "
            "one of them"
        )
    return files[0] if files else None


def read_4d(path: Path, given: Sequence[Path]) -> mne.io.BaseRaw:
    """Read 4D data with its own folder's files, where MNE would prefer the current folder's."""
    named = by_role(given, {"config": "config", "hs_file": "hs_file"}, path)
    config, shape = ((files or [path.with_name(name)])[0] for name, files in named.items())
    if not config.is_file():
        raise InputError(f"4D's {path.name} has no file config beside it; give it with {FLAG}")
    raw = mne.io.read_raw_bti(
        path, config.absolute(), head_shape_fname=shape.absolute() if shape.is_file() else None
    )
    if not shape.is_file():
        unplace(raw.info, f"{path.name} has no hs_file beside it; give it with {FLAG}")
    with raw.info._unlock():  # MNE swaps the two ends of a band-pass.
        ends = sorted([raw.info["highpass"], raw.info["lowpass"]])
        raw.info["highpass"], raw.info["lowpass"] = ends
    return raw


def read_fil(path: Path) -> mne.io.BaseRaw:
    """Read the OPM data of the FIL, whose file also holds sensors that are not on the head."""
    raw = mne.io.read_raw_fil(path)
    meg = [channel for channel in raw.info["chs"] if channel["kind"] == FIFF.FIFFV_MEG_CH]
    loose = [channel["ch_name"] for channel in meg if not np.isfinite(channel["loc"]).all()]
    loose = [name for name in loose if name not in raw.info["bads"]]
    if not raw.info["dig"]:
        unplace(
            raw.info,
            f"{path.name} has no _coordsystem.json with the fiducials; add it or, if the "
            "positions are in head coordinates already, say so with --head-frame",
        )
    if all(not np.isfinite(channel["loc"]).all() for channel in meg):
        unplace(raw.info, f"{path.name} has no _positions.tsv beside it; add it")
    elif loose:
        raw.info["bads"] = [*raw.info["bads"], *loose]
        note(raw.info, f"Left out for lack of a position: {', '.join(loose)}.")
    return raw


def read_artemis(path: Path, given: Sequence[Path]) -> mne.io.BaseRaw:
    """Read Artemis 123 data. Without a digitisation, MNE would take its coils for the fiducials."""
    roles = {"digitisation (.pos)": r"\.pos$"}
    (shapes,) = (by_role(given, roles, path) if given else matching(path, roles)[0]).values()
    if len(shapes) == 1:
        return mne.io.read_raw_artemis123(path, pos_fname=shapes[0])
    raw = mne.io.read_raw_artemis123(path, add_head_trans=False)
    unplace(
        raw.info,
        f"{path.name} has no single digitisation (.pos) of its own name beside it; give "
        f"it with {FLAG}",
    )
    return raw


def read_eeglab(path: Path) -> Instance:
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError as error:
        if "number of trials" not in str(error):
            raise
    return mne.read_epochs_eeglab(path)

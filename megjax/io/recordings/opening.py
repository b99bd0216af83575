"""From a path to MNE's Raw or Epochs: which reader a file takes."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import mne

from ...numerics import InputError
from ..events import bids
from ..files.failures import reading
from ..files.text import existing_path
from ..notes import Instance, note
from ..vendors.fieldtrip import read_fieldtrip
from ..vendors.fif import AVERAGE, is_fif, read_fif
from ..vendors.kit import read_kit
from ..vendors.others import (
    find_4d,
    read_4d,
    read_artemis,
    read_ctf,
    read_edf,
    read_eeglab,
    read_fil,
)
from ..vendors.side_files import SideFiles, by_role, given_files

GIVE_WHOLE = "give a whole recording with all its parts"
_ENDINGS = re.compile(
    r"\.(ds|\d*_?meg4|res4|sqd|con|bin|set|fdt|edf|bdf|gdf|[va]hdr|vmrk|eeg|cnt|mff|cdt|nxe|lay"
    r"|nedf|snirf|ns3|mefd)",
    re.IGNORECASE,
)
# MNE has readers for these endings too, but most such files are tables.
_RARE = (".dat", ".txt", ".data", ".dap", ".rs3", ".cef", ".dpa", ".hdr", ".asc")
_HEADERS = {".fdt": ".set", ".eeg": ".vhdr", ".vmrk": ".vhdr"}


def is_recording(source: Any) -> bool:
    """Tell a recording, or its path, from a table or an array."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked)
    path = bids.file_of(source)
    named = bids.is_bids_path(source) or is_fif(path) or _ENDINGS.fullmatch(path.suffix)
    return bool(named or find_4d(path))


def open_recording(source: Any, *, side_files: SideFiles = None) -> Instance:
    """Return `source` if it is Raw or Epochs, else the recording that a path or BIDSPath names.

    `side_files` hold the head position of a KIT, 4D or Artemis recording.
    """
    given = given_files(side_files)
    if isinstance(source, mne.Evoked):
        raise InputError(f"the recording {AVERAGE}")
    if isinstance(source, mne.io.BaseRaw | mne.BaseEpochs):
        if given:
            raise InputError("the recording is open already; give side files with its path only")
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the recording is a {type(source).__name__}; pass Raw, Epochs or a path")
    path = _main_file(existing_path(bids.file_of(source)))
    with reading(path.name, GIVE_WHOLE):
        data = find_4d(path)
        instance = _read(path, given) if data is None else read_4d(data, given)
        bids.describe(instance, path.absolute().parent if data == path else path)
    if given:
        note(instance.info, side_files=tuple(file.name for file in given))
    return instance


def _main_file(path: Path) -> Path:
    """Return the file or folder by which MNE opens a recording of several files."""
    ending = path.suffix.lower()
    if path.parent.suffix.lower() == ".ds" and ending.endswith(("meg4", "res4")):
        return path.parent
    header = path.with_suffix(_HEADERS[ending]) if ending in _HEADERS else path
    return header if header.exists() else path


def _read(path: Path, given: Sequence[Path]) -> Instance:
    ending = path.suffix.lower()
    if ending in (".sqd", ".con"):
        return read_kit(path, given)
    if ending in (".bin", ".txt") and all(path.with_suffix(x).exists() for x in (".bin", ".txt")):
        return read_artemis(path.with_suffix(".bin"), given)
    by_role(given, {}, path)
    if is_fif(path):
        return read_fif(path)
    if path.name.endswith("_meg.bin"):
        return read_fil(path)
    readers = {
        ".ds": read_ctf,
        ".set": read_eeglab,
        ".edf": read_edf,
        ".bdf": read_edf,
        ".mat": read_fieldtrip,
    }
    if ending in readers:
        return readers[ending](path)
    if _ENDINGS.fullmatch(ending):
        return mne.io.read_raw(path)
    if ending in _RARE:
        with suppress(Exception):
            return mne.io.read_raw(path)
    raise InputError(
        f"{path.name} is {'a folder, and ' * path.is_dir()}in no format of recordings that MNE "
        "reads; give continuous data or epochs, or give a table to megjax connect"
    )

"""FIF files: continuous data or epochs, whole or split into parts."""

import contextlib
import gzip
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import mne
from mne.io.constants import FIFF

from ...numerics import InputError
from ..files.failures import reading
from ..notes import Instance, note

ENDINGS = (".fif", ".fif.gz")
AVERAGE = (
    "is an average, which has lost the fluctuations that couplings are found in; give the "
    "continuous recording or its epochs, or fit sources to the average with megjax localize"
)
_CONTENTS = {
    "bem surfaces": "the surfaces of a head model",
    "bem solution": "a head model",
    "cov": "a noise covariance",
    "events": "a list of events",
    "evoked": "an average",
    "epochs": "epochs",
    "forward": "a forward solution",
    "ica": "an ICA decomposition",
    "inverse": "an inverse operator",
    "raw": "continuous data",
    "src": "a source space",
    "transform": "a coregistration",
}
_MEASURED = ("raw", "epochs", "evoked", "ica")
_TAG = struct.Struct(">4i")  # its kind, type and size, and where the next is if it does not follow
_FILE_ID = struct.pack(">2i", FIFF.FIFF_FILE_ID, FIFF.FIFFT_ID_STRUCT)
_MEASUREMENT = struct.pack(">5i", FIFF.FIFF_BLOCK_START, FIFF.FIFFT_INT, 4, 0, FIFF.FIFFB_MEAS)


def is_fif(path: Path) -> bool:
    return path.name.lower().endswith(ENDINGS)


def _start(path: Path) -> bytes:
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        return file.read(256)


def contents(path: Path) -> str | None:
    """Return in words what a FIF file holds, if MNE can tell."""
    with contextlib.suppress(Exception), mne.use_log_level("error"):
        kind = mne.what(path) if is_fif(path) else None
        if kind == "evoked" and not mne.read_evokeds(path, allow_maxshield="yes"):
            mne.io.read_raw_fif(path, allow_maxshield="yes")  # Shielded raw data come to this.
            kind = "raw"
        # MNE names a damaged measurement by any part of it that is legible, such as a transform.
        if kind in _MEASURED or (kind and _MEASUREMENT not in _start(path)):
            return _CONTENTS.get(kind)
    return None


def check_fif(path: Path) -> list[str]:
    """Refuse what only has the name of a FIF file, or is cut short; return milder doubts."""
    start = _start(path)
    if not start.startswith(_FILE_ID):
        fault = "does not begin as a FIF file does" if start else "is empty"
        raise InputError(f"{path.name} {fault}; give the whole file, or copy it again")
    if path.suffix.lower() == ".gz":  # It has a check of its own.
        return []
    length, place, kind = path.stat().st_size, 0, None
    with path.open("rb") as file:
        while place + _TAG.size <= length:
            file.seek(place)
            kind, _, size, following = _TAG.unpack(file.read(_TAG.size))
            place = max(place + _TAG.size + max(size, 0), following)
            if following and following < place <= length:  # the last tag, or an unusual order
                return []
    if place <= length and kind == FIFF.FIFF_DATA_BUFFER:
        return [f"{path.name} was not closed, so its end may be missing."]
    if place == length and kind == FIFF.FIFF_BLOCK_END:
        return []
    raise InputError(f"{path.name} is cut short; give the whole file, or copy it again")


def read_fif(path: Path) -> Instance:
    """Return the Raw or Epochs of a file, with all its further parts."""
    cautions = check_fif(path)
    if first := _first_part(path):
        raise InputError(
            f"{path.name} is a later part of {first.name}; give that, which brings all parts"
        )
    try:
        with _opened(path) as source:
            raw = mne.io.read_raw_fif(source, allow_maxshield="yes", preload=source is not path)
    except ValueError as error:
        if missing := re.search(r"next file (.*) does not exist", str(error)):
            raise _missing_part(path, missing[1]) from error
        if not str(error).startswith(("No raw data", "Could not find meas")):
            raise
    else:
        for part in raw.filenames[1:]:
            cautions += check_fif(Path(part))
        note(raw.info, *cautions)
        return raw
    try:
        with _opened(path) as source:
            return mne.read_epochs(source, proj=False, preload=source is not path)
    except FileNotFoundError as error:
        raise _missing_part(path, error.filename or str(error).split()[-1]) from error
    except ValueError as error:
        if not str(error).startswith("Could not find"):
            raise
    averages = []
    with contextlib.suppress(ValueError):
        averages = mne.read_evokeds(path, allow_maxshield="yes")
    if averages:
        raise InputError(f"{path.name} {AVERAGE}")
    held = contents(path) or "neither continuous data nor epochs"
    raise InputError(f"{path.name} holds {held}; give a recording")


def _missing_part(path: Path, part: object) -> InputError:
    name = Path(str(part).strip('"')).name
    return InputError(
        f"{path.name} is split into parts, and the part {name} is missing; put it beside the "
        "first, under the name that it was saved with"
    )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Yield the path, or the open file where MNE would not see that ``.GZ`` means gzip."""
    if path.suffix.lower() == ".gz" and path.suffix != ".gz":
        with gzip.open(path) as file:
            yield file
    else:
        yield path


def _first_part(path: Path) -> Path | None:
    """Return the file that `path` continues, as Neuromag, MNE and BIDS name parts."""
    name = re.sub(r"-\d+(?=\.fif(\.gz)?$)", "", path.name, flags=re.I)
    name = re.sub(r"(?<=_split-)\d+", lambda number: "1".zfill(len(number[0])), name)
    first = path.with_name(name)
    if first == path or not is_fif(path) or not first.is_file():
        return None
    if re.search(r"[-_]epo\.fif", name):
        return first
    try:
        with reading(name, ""):
            parts = mne.io.read_raw_fif(first, allow_maxshield="yes").filenames
    except InputError as error:  # Parts beyond a missing one still belong to the first.
        return first if "Split raw file" in str(error) else None
    return first if path.resolve() in {Path(part).resolve() for part in parts} else None


def without_later_parts(paths: Sequence[Path]) -> list[Path]:
    """Leave out the files that are read anyway, as parts of another among `paths`."""
    return [path for path in paths if _first_part(path) not in paths]

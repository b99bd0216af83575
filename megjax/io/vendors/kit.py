"""KIT, Yokogawa and Ricoh recordings, with their coregistration."""

import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from ...numerics import InputError
from ..files.failures import reading
from ..notes import note, unplace
from .side_files import FLAG, by_role, matching

_MARKERS, _POINTS, _SHAPE = "markers (.mrk)", "points (.elp)", "head shape (.hsp)"
_ROLES = {
    _MARKERS: r"\.mrk$|(mrk|marker).*\.sqd$",
    _POINTS: r"\.elp$|(elp|points).*\.(txt|pos)$",
    _SHAPE: r"\.hsp$|(hsp|shape).*\.(txt|pos)$",
}
_DOUBTFUL, _WRONG = 0.01, 0.02  # metres between measured and digitised coils; 2 to 5 mm is usual


def read_kit(path: Path, given: Sequence[Path]) -> mne.io.BaseRaw:
    """Read KIT data with the given side files, those of its name, or its own coregistration."""
    if re.search(_ROLES[_MARKERS], path.name, re.I) and _holds_markers(path):
        raise InputError(f"{path.name} holds the marker coils' places; give the recording itself")
    raw = _read(path)
    files, exact = _in_bids(path) or matching(path, _ROLES)
    named = by_role(given, _ROLES, path)
    files = {role: named[role] or files[role] for role in _ROLES}
    whole = len(files[_MARKERS]) in (1, 2) and len(files[_POINTS]) == len(files[_SHAPE]) == 1
    if given and not whole:
        raise InputError(
            f"{path.name} needs one or two files of {_MARKERS}, one of {_POINTS} and one of the "
            f"{_SHAPE}; give each with {FLAG}"
        )
    if whole and (given or exact or not raw.info["dig"]):
        raw = _coregistered(path, files)
        guessed = [file.name for some in files.values() for file in some if file not in given]
        if guessed and not exact:
            note(
                raw.info,
                f"The head position was taken from {', '.join(guessed)}, whose names begin like "
                "the recording's; if they are another session's, give its own with --side-file.",
            )
    elif not raw.info["dig"]:
        unplace(
            raw.info,
            f"{path.name} has no single set of marker (.mrk), point (.elp) and head shape (.hsp) "
            f"files of its own name beside it; give each with {FLAG}",
        )
    else:
        _check_markers(raw.info, f"the markers and points in {path.name}")
    return raw


def _read(path: Path, **coregistration: object) -> mne.io.BaseRaw:
    # With this slope a bit is set while its line is high; which level is rest shows in the data.
    try:
        return mne.io.read_raw_kit(path, slope="+", **coregistration)
    except TypeError as error:
        if "contains epochs" not in str(error):
            raise
        raise InputError(
            f"{path.name} holds epochs or an average, which MNE reads only with their events; pass "
            "mne.read_epochs_kit(...) in Python"
        ) from error


def _holds_markers(path: Path) -> bool:
    try:
        mne.io.kit.read_mrk(path)
    except (ValueError, IndexError, OSError):
        return False
    return True


def _in_bids(path: Path) -> tuple[dict[str, list[Path]], bool] | None:
    """Return the side files of a run that is named by BIDS, where a session shares one shape."""
    pattern = r"(sub-[^_]+(?:_ses-[^_]+)?)(_task-[^_]+)(?:_acq-[^_]+)?(?:_run-(\d+))?.*_meg"
    if not (parts := re.fullmatch(pattern, path.stem)):
        return None
    session, task, run = re.escape(parts[1]), re.escape(parts[2]), parts[3]
    files = sorted(path.parent.iterdir())

    def named(ending: str) -> list[Path]:
        return [file for file in files if re.fullmatch(session + ending, file.name, re.I)]

    markers = (
        named(rf"({task})?_acq-run{run}(pre|post)?_markers\..*")
        or named(rf"{task}(_acq-(pre|post))?_markers\..*")
        or named(r"(_acq-(pre|post))?_markers\..*")
    )
    points, shape = (named(rf"_acq-{kind}_headshape\..*") for kind in ("elp", "hsp"))
    return {_MARKERS: markers, _POINTS: points, _SHAPE: shape}, True


def _coregistered(path: Path, files: dict[str, list[Path]]) -> mne.io.BaseRaw:
    names = ", ".join(file.name for some in files.values() for file in some)
    remedy = f"give this recording's own side files with {FLAG}"
    with tempfile.TemporaryDirectory() as scratch, reading(f"the side files {names}", remedy):

        def legible(file: Path, ending: str | None = None) -> str:
            """MNE tells the format by an ending in lower case, and BIDS calls them all ``.pos``."""
            own = file.suffix.lower()
            if own == ".pos":
                own = ending or own if re.match(rb"\s*3\s+2", file.read_bytes()) else ".txt"
            return shutil.copy(file, str(Path(tempfile.mkdtemp(dir=scratch), file.stem + own)))

        raw = _read(
            path,
            mrk=[legible(file) for file in files[_MARKERS]],
            elp=legible(files[_POINTS][0], ".elp"),
            hsp=legible(files[_SHAPE][0], ".hsp"),
        )
    _check_markers(raw.info, names)
    return raw


def _check_markers(info: mne.Info, names: str) -> None:
    """MNE fits a head position to any markers, even to the zeros of an unfinished measurement."""
    measured = [point["r"] for point in info["hpi_results"][0]["dig_points"]]
    digitised = [point["r"] for point in info["dig"] if point["kind"] == FIFF.FIFFV_POINT_HPI]
    moved = mne.transforms.apply_trans(info["dev_head_t"], measured)
    misfit = np.linalg.norm(moved - digitised, axis=1).mean()
    if not np.any(measured):
        unplace(info, f"{names} have no measured coil; give the side files with {FLAG}")
    elif misfit > _DOUBTFUL:
        fault = (
            f"marker coils lie {1e3 * misfit:.0f} mm from their digitised places; check that "
            f"{names} are of one session"
        )
        if misfit > _WRONG:
            unplace(info, f"the {fault}")
        else:
            note(info, f"The {fault}.")

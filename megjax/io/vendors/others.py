"""MNE's readers for CTF, EDF, 4D, FIL, Artemis and EEGLAB, and what each leaves to its caller."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from ...numerics import InputError
from ..notes import Instance, note, unplace
from .side_files import FLAG, by_role, matching

_COIL = re.compile(
    r"(standard|measured) (.+?) coil position relative to dewar.*\s+"
    r"x = (\S+)\s+y = (\S+)\s+z = (\S+)"
)
_RESUMED = 2**16  # the bit of BioSemi's Status that goes high when the recording starts or resumes
_4D_DATA = re.compile(r"[a-z,]*,(rf|n)[\w.,-]*|\d+")


def read_ctf(path: Path) -> mne.io.BaseRaw:
    """Read a ``.ds`` folder, whose endings may be in any letter case."""
    if path.suffix == ".ds":
        raw = mne.io.read_raw_ctf(path)
    else:
        # MNE looks for lower-case endings, so it is shown a folder of links that have them.
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, f"{path.stem}.ds")
            folder.mkdir()
            for file in path.iterdir():
                (folder / (file.stem + file.suffix.lower())).symlink_to(file.absolute())
            raw = mne.io.read_raw_ctf(folder, preload=True)
    if (path / "bad.segments").exists() or _bad_trials(path):
        _mark_bad(raw, path)
    if _has_standard_coils(path):
        unplace(
            raw.info,
            f"the head coils of {path.name} lie exactly at CTF's standard places, which "
            "are written when none were measured; give a run in which the head was localised",
        )
    return raw


def _mark_bad(raw: mne.io.BaseRaw, path: Path) -> None:
    """MNE puts every trial's bad segments into the first trial, and reads no bad trials."""
    notes = raw.annotations.copy()
    length = raw._raw_extras[0]["res4_nsamp"] / raw.info["sfreq"]
    trials = [re.fullmatch(r"bad_(\d+)", str(text)) for text in notes.description]
    shifts = [length * max(0, int(trial[1]) - 1) if trial else 0 for trial in trials]
    notes = mne.Annotations(notes.onset + shifts, notes.duration, notes.description)
    for trial in _bad_trials(path):
        notes.append(trial * length, length, "BAD_trial")
    raw.set_annotations(notes)


def _ctf_text(path: Path, name: str) -> str:
    """Return a file of the folder in lower case, or nothing if it is absent."""
    files = [file for file in path.iterdir() if file.name.lower() == name.lower()]
    return files[0].read_text(encoding="latin1").lower() if files else ""


def _bad_trials(path: Path) -> list[int]:
    """Return the trials, counted from 0, of the classes whose names begin with BAD."""
    pattern = r"^name:\s+(\S+).*?^trial number([\s+\d]*)"
    classes = re.findall(pattern, _ctf_text(path, "ClassFile.cls"), re.M | re.S)
    return [int(x) for name, trials in classes if name.startswith("bad") for x in trials.split()]


def _has_standard_coils(path: Path) -> bool:
    places = {
        (state, coil): [float(x) for x in place]
        for state, coil, *place in _COIL.findall(_ctf_text(path, f"{path.stem}.hc"))
    }
    return all(
        places.get(("measured", coil), 0) == places.get(("standard", coil))
        for coil in ("nasion", "left ear", "right ear")
    )


def read_edf(path: Path) -> mne.io.BaseRaw:
    """Read EDF or BDF. A pause is a break in BioSemi's files, and refused in EDF+D."""
    is_bdf = path.suffix.lower() == ".bdf"
    reader = mne.io.read_raw_bdf if is_bdf else mne.io.read_raw_edf
    try:
        raw = reader(path)
    except Exception as error:
        if "latin1" not in str(error):
            raise
        raw = reader(path, encoding="latin1")
    n_rates, pause = _edf_layout(path, 3 if is_bdf else 2)
    if pause > 1 / raw.info["sfreq"]:
        raise InputError(
            f"{path.name} was paused for {pause:.3g} s in all, and MNE would misplace the events "
            "after a pause; split it into continuous files, as EDFbrowser does"
        )
    if n_rates > 1:  # Each block of a slower channel would be resampled alone, and ring.
        raw.load_data()
    if is_bdf and "Status" in raw.ch_names:
        resumed = raw.get_data(["Status"])[0].astype(np.int64) & _RESUMED
        starts = np.flatnonzero(np.diff(resumed) > 0) + 1
        raw.annotations.append(starts / raw.info["sfreq"], 0, "EDGE boundary")
    return raw


def _edf_layout(path: Path, width: int) -> tuple[int, float]:
    """Return how many sampling rates the signals have, and the seconds between the records."""
    with path.open("rb") as file:
        head = file.read(256)
        count = int(head[252:].strip(b"\0"))
        signals = file.read(256 * count)
        is_text = np.array([b"DF Annotations" in signals[16 * k :][:16] for k in range(count)])
        fields = (signals[216 * count + 8 * k :][:8].strip(b"\0") for k in range(count))
        sizes = width * np.array([int(field) for field in fields])
        n_rates, start = len(set(sizes[~is_text])), file.tell()
        if head[195:197] != b"+D" or not is_text.any():
            return n_rates, 0.0
        last, stamps = (path.stat().st_size - start) // sizes.sum() - 1, []
        for record in 0, last:  # Each record's text begins with its time.
            file.seek(start + record * sizes.sum() + sizes[: is_text.argmax()].sum())
            stamps.append(float(file.read(32).partition(b"\x14")[0]))
    return n_rates, stamps[1] - stamps[0] - last * float(head[244:252])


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

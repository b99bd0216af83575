"""CTF's ``.ds`` folders, with the marks and the head position that their text files hold."""

import re
import tempfile
from pathlib import Path

import mne

from ..notes import unplace

_COIL = re.compile(
    r"(standard|measured) (.+?) coil position relative to dewar.*\s+"
    r"x = (\S+)\s+y = (\S+)\s+z = (\S+)"
)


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


def _text(path: Path, name: str) -> str:
    """Return a file of the folder in lower case, or nothing if it is absent."""
    files = [file for file in path.iterdir() if file.name.lower() == name.lower()]
    return files[0].read_text(encoding="latin1").lower() if files else ""


def _bad_trials(path: Path) -> list[int]:
    """Return the trials, counted from 0, of the classes whose names begin with BAD."""
    pattern = r"^name:\s+(\S+).*?^trial number([\s+\d]*)"
    classes = re.findall(pattern, _text(path, "ClassFile.cls"), re.M | re.S)
    return [int(x) for name, trials in classes if name.startswith("bad") for x in trials.split()]


def _has_standard_coils(path: Path) -> bool:
    places = {
        (state, coil): [float(x) for x in place]
        for state, coil, *place in _COIL.findall(_text(path, f"{path.stem}.hc"))
    }
    return all(
        places.get(("measured", coil), 0) == places.get(("standard", coil))
        for coil in ("nasion", "left ear", "right ear")
    )

"""What a BIDS data set says about a run: its events, channels, electrodes, mains and site."""

import json
import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...numerics import InputError
from ...numerics.errors import listed
from ..files.cells import MISSING, read_headed
from ..files.failures import reading
from ..files.text import as_path, read_lines
from ..frames import METRES, place_in_head
from ..notes import Instance, note, notes_of
from ..vendors.fif import is_fif
from .lists import EventList, read_event_list

_RUN = re.compile(r"sub-[^_]+_(.*_)?(meg|i?eeg)(\.[a-z0-9.]+)?")
_KINDS = ("meg", "eeg", "ieeg")
_TYPES = {"trig": "stim", "veog": "eog", "heog": "eog"}
_TYPES |= {x: x for x in ("eeg", "eog", "ecg", "emg", "resp", "misc", "seeg", "ecog", "dbs")}


def is_bids_path(source: Any) -> bool:
    return hasattr(type(source), "fpath")


def file_of(source: Any) -> Path:
    """Return the file of a path or of a ``BIDSPath``, which may leave out its last parts."""
    if not is_bids_path(source):
        return as_path(source)
    if source.root is None:
        raise InputError("the BIDSPath has no root; give it the data set's folder as root=")
    with reading(source.basename, "add the entities that single out one run", reader="mne-bids"):
        run = source.copy()
        if run.datatype is None:
            held = [kind for kind in _KINDS if (run.directory / kind).is_dir()]
            run.update(datatype=run.suffix if run.suffix in _KINDS else next(iter(held), "meg"))
        whole = Path(run.update(suffix=run.suffix or run.datatype).fpath)
        first = whole if whole.exists() or run.split else Path(run.update(split="01").fpath)
    return first if first.exists() else whole


def entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"([^_-]+)-([^_]+)_", path.name))


def _side_file(run: Path, ending: str, free: str = "") -> Path | None:
    """Return the nearest file whose entities the run has too, but for the entity that is `free`.

    mne-bids would also take that of another run, whose name is more specific.
    """
    own, folders = entities(run) | {free: ""}, [run.parent]
    if run.parent.name in _KINDS:
        folders += run.parents[1 : 3 + ("ses" in own)]
    for folder in folders:
        files = sorted([*folder.glob(f"*_{ending}"), *folder.glob(ending)])
        fitting = [x for x in files if (entities(x) | {free: ""}).items() <= own.items()]
        if fitting:
            return max(fitting, key=lambda file: len(entities(file)))
    return None


def describe(instance: Instance, path: Path) -> None:
    """Apply the side files of the run at `path`, if it is named by BIDS and has any."""
    if not (name := _RUN.fullmatch(path.name)):
        return
    run, info = path.absolute(), instance.info
    with reading(
        f"the side files of {run.name}", "mend them, as the BIDS validator says", reader="megjax"
    ):
        if file := _side_file(run, "channels.tsv"):
            _take_channels(instance, file)
        mains = _fields(_side_file(run, f"{name[2]}.json")).get("PowerLineFrequency")
        if isinstance(mains, int | float):
            info["line_freq"] = float(mains)
        file = _side_file(run, "electrodes.tsv", free="space")
        if file and name[2] == "eeg":
            _take_electrodes(info, file)
    site = {"calibration": "acq-calibration_meg.dat", "cross_talk": "acq-crosstalk_meg.fif"}
    found = [(key, file) for key in site if (file := _side_file(run, site[key], free="acq"))]
    note(info, listed=_side_file(run, "events.tsv"), site_files=tuple(found))


def listed_events(raw: mne.io.BaseRaw, noted: EventList) -> EventList | None:
    """Return the events of a BIDS run. Where mne-bids has made them annotations, those count."""
    table, file = notes_of(raw.info).listed, Path(raw.filenames[0] or "").absolute()
    if table is not None:
        return read_event_list(table, raw)
    table = _side_file(file, "events.tsv") if _RUN.fullmatch(file.name) else None
    if table is None:
        return None
    events = read_event_list(table, raw)
    # mne-bids adds the value as a tag where a type has several, and drops what lies beyond the end.
    pairs = sorted(zip(events.labels.tolist(), events.codes.tolist(), strict=True))
    codes = dict(pairs) | {f"{label}/{code}": code for label, code in pairs}
    if not set(noted.labels.tolist()) & set(codes):
        return None
    shielded = {"allow_maxshield": "yes"} if is_fif(file) else {}
    if np.nanmax(events.onsets) > mne.io.read_raw(file, verbose="error", **shielded).duration:
        return events  # which are then refused
    return noted._replace(codes=np.array([codes.get(x, x) for x in noted.labels]), name=table.name)


def _fields(file: Path | None) -> dict[str, Any]:
    return json.loads("\n".join(read_lines(file))) if file and file.exists() else {}


def _take_channels(instance: Instance, file: Path) -> None:
    table = read_headed(file, "name")
    if table is None:
        raise InputError(f"{file.name} has no column headed name; add it")
    cells = table.named
    if unknown := [name for name in cells["name"] if name not in instance.ch_names]:
        raise InputError(
            f"{file.name} has channels that the recording lacks, {listed(unknown)}; correct it"
        )
    types = zip(cells["name"], map(str.lower, cells.get("type", ())), strict=False)
    instance.set_channel_types(
        {x: _TYPES[y] for x, y in types if y in _TYPES}, on_unit_change="ignore"
    )
    status = dict(zip(cells["name"], map(str.lower, cells.get("status", ())), strict=False))
    if odd := set(status.values()) - {"good", "bad", *MISSING}:
        raise InputError(f"{file.name} has the status {odd.pop()!r}; write good, bad or n/a")
    bads = [name for name, mark in status.items() if mark == "bad"]
    instance.info["bads"] = [*dict.fromkeys([*instance.info["bads"], *bads])]


def _take_electrodes(info: mne.Info, file: Path) -> None:
    table = read_headed(file, "name")
    if table is None or table.header is None or not set("xyz") <= set(table.header):
        raise InputError(f"{file.name} lacks one of the columns name, x, y and z; add it")
    stated = _fields(file.with_name(file.name.replace("electrodes.tsv", "coordsystem.json")))
    system = stated.get("EEGCoordinateSystem", "unknown")
    unit = METRES.get(stated.get("EEGCoordinateUnits", ""), np.nan)
    names = table.named["name"]
    rows = unit * table.numbers([table.header.index(axis) for axis in "xyz"], gaps=True).T
    eeg = {info.ch_names[pick] for pick in mne.pick_types(info, eeg=True, exclude=())}
    places = {x: y for x, y in zip(names, rows, strict=True) if x in eeg and np.isfinite(y).all()}
    landmarks = _landmarks(stated, system, unit)
    if np.isnan(unit) or (places and not place_in_head(info, places, system, landmarks)):
        reason = f"{file.name} is in the system {system}, and its coordsystem.json lacks its unit"
        note(info, no_electrodes=f"{reason} or the landmarks NAS, LPA and RPA in it; add those")


def _landmarks(stated: dict[str, Any], system: str, unit: float) -> np.ndarray | None:
    """Return the nasion and the ears of a ``coordsystem.json``, if they are in that `system`."""
    for kind in "AnatomicalLandmark", "Fiducials":
        points = {key[:3].upper(): x for key, x in stated.get(f"{kind}Coordinates", {}).items()}
        same = stated.get(f"{kind}CoordinateSystem", system) == system
        if same and {"NAS", "LPA", "RPA"} <= set(points):
            scale = METRES.get(stated.get(f"{kind}CoordinateUnits", ""), unit)
            return scale * np.array([points[key] for key in ("NAS", "LPA", "RPA")], float)
    return None

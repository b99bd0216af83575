"""What a BIDS data set says about a run: its events, bad channels, electrodes and mains."""

import re
from pathlib import Path
from typing import Any

import mne

from ..numerics import InputError
from .breaks import annotation_samples, is_flaw
from .event_lists import EventList, read_event_list, read_headed
from .failures import reading
from .notes import Notes, note, notes_of
from .text import read_text

_RUN = re.compile(r"(sub-[^_]+_.*?)(?:_split-\d+)?_(meg|i?eeg)(\.[a-z0-9.]+)?")
_READ_BY_MNE_BIDS = (".fif", ".ds", ".con", ".sqd", ".pdf", "", ".vhdr", ".set", ".edf", ".bdf")
_KINDS = ("meg", "eeg", "ieeg")
_COLUMNS = {
    "events": ("onset", "duration", "trial_type", "value"),
    "channels": ("name", "type", "status"),
}
_REMEDY = "mend the data set, which the BIDS validator helps with"


def is_bids_path(source: Any) -> bool:
    return hasattr(type(source), "fpath")


def file_of(source: Any) -> Path:
    """Return the file of a path or of a ``BIDSPath``, which may leave out its last parts."""
    if not is_bids_path(source):
        return Path(source).expanduser()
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


def describe(instance: Any, path: Path) -> None:
    """Apply the side files of the run at `path`, if it is named by BIDS and has any."""
    if not (parts := _RUN.fullmatch(path.name)):
        return
    from mne_bids import get_bids_path_from_fname

    path, raw = path.absolute(), isinstance(instance, mne.io.BaseRaw)
    try:
        run = get_bids_path_from_fname(path, check=False, verbose="error")
    except (KeyError, ValueError):  # It has an entity that BIDS does not know.
        run = None
    if (
        raw
        and run is not None
        and run.directory == path.parent
        and path.suffix in _READ_BY_MNE_BIDS
    ):
        _from_data_set(instance, run.update(extension=path.suffix or ".pdf"), path.name)
        return
    # Outside a data set's folders, and in other formats, only files of the run's own name count.
    events, channels = (path.with_name(f"{parts[1]}_{kind}.tsv") for kind in _COLUMNS)
    if raw and _has_rows(events):
        listed = read_event_list(events, instance)
        _take_events(instance, mne.Annotations(*listed[:3]), listed)
    if channels.exists() and (table := read_headed(channels, "status")):
        cells = dict(zip(table.header or (), table.columns, strict=True))
        status = zip(cells.get("name", ()), cells["status"], strict=False)
        bads = [
            name for name, mark in status if mark.lower() == "bad" and name in instance.ch_names
        ]
        instance.info["bads"] = [*dict.fromkeys([*instance.info["bads"], *bads])]


def listing(raw: mne.io.BaseRaw) -> Notes:
    """Return the notes of `raw`, or what they would say if mne-bids gave it its annotations."""
    notes, file = notes_of(raw.info), raw.filenames[0]
    if notes.listed or not file or not (parts := _RUN.fullmatch(Path(file).name)):
        return notes
    events = Path(file).with_name(f"{parts[1]}_events.tsv")
    descriptions = annotation_samples(raw)[2]
    own = set(descriptions[~is_flaw(descriptions)].tolist())
    if own and _has_rows(events):
        codes = _codes(read_event_list(events, raw))
        if own <= set(dict(codes)):
            return Notes(listed=events.name, codes=codes)
    return notes


def _has_rows(table: Path | None) -> bool:
    """Runs without stimuli often have a table of events with nothing under its headings."""
    return table is not None and table.exists() and "\n" in read_text(table).strip()


def _codes(listed: EventList) -> tuple[tuple[str, str], ...]:
    """Return each trial type's value. mne-bids adds it as a tag where a type has several."""
    pairs = set(zip(listed.labels.tolist(), listed.codes.tolist(), strict=True))
    return (*sorted(pairs), *sorted((f"{label}/{code}", code) for label, code in pairs))


def _from_data_set(raw: mne.io.BaseRaw, run: Any, name: str) -> None:
    """Take over what mne-bids reads. Its own Raw lacks KIT's and 4D's head position."""
    from mne_bids import read_raw_bids

    tables = {kind: run.find_matching_sidecar(kind, ".tsv", on_error="ignore") for kind in _COLUMNS}
    for kind, table in tables.items():
        if table is not None:
            _check_table(Path(table), _COLUMNS[kind])
    with reading(f"the side files of {name}", _REMEDY, reader="mne-bids"):
        described = read_raw_bids(run, verbose="error")
        old, new = (
            dict(zip(x.ch_names, x.get_channel_types(), strict=True)) for x in (raw, described)
        )
        changed = {channel: kind for channel, kind in new.items() if old.get(channel, kind) != kind}
        raw.set_channel_types(changed, on_unit_change="ignore")
        if run.datatype != "meg" and (montage := described.get_montage()):
            raw.set_montage(montage, on_missing="ignore")
    raw.info["bads"], raw.info["line_freq"] = [*described.info["bads"]], described.info["line_freq"]
    if _has_rows(events := tables["events"] and Path(tables["events"])):
        notes = described.annotations
        onsets = notes.onset - described.first_time
        notes = mne.Annotations(onsets, notes.duration, notes.description)
        _take_events(raw, notes, read_event_list(events, raw))


def _check_table(path: Path, known: tuple[str, ...]) -> None:
    """Refuse a table in which mne-bids would pass over a column or a value without a word."""
    rows = [line.split("\t") for line in read_text(path).split("\n") if line]
    header = rows[0] if rows else []
    for cell in header:
        plain = re.sub(r"[ -]", "_", cell.strip('" \u00a0').lower())
        if plain in known and cell != plain:
            raise InputError(f"{path.name} has the heading {cell!r}; BIDS spells it {plain}")
    if not set(known[:2]) <= set(header):
        raise InputError(
            f"{path.name} does not begin with a row of headings, among them {known[0]} and "
            f"{known[1]}, with tabs between them; save it as BIDS asks"
        )
    for row in rows[1:] if "status" in header else ():
        status = "".join(row[header.index("status") :][:1]).strip()
        if status.lower() not in ("good", "bad", "n/a", ""):
            raise InputError(f"{path.name} has the status {status!r}; write good, bad or n/a")


def _take_events(raw: mne.io.BaseRaw, notes: mne.Annotations, listed: EventList) -> None:
    """Replace the annotations, but for the recording's own bad spans and breaks."""
    late = (listed.onsets > raw.times[-1]) & ~is_flaw(listed.labels)
    if late.sum() > len(late) / 2:
        raise InputError(
            f"{late.sum()} of the {len(late)} events in {listed.name} lie beyond the end of the "
            "recording; give its onsets in seconds from the start of the file"
        )
    if late.any():
        note(raw.info, f"{late.sum()} events in {listed.name} lie beyond the recording's end.")
    starts, stops, descriptions = annotation_samples(raw)
    own, sfreq = is_flaw(descriptions), raw.info["sfreq"]
    notes.append(starts[own] / sfreq, (stops - starts)[own] / sfreq, descriptions[own])
    raw.set_annotations(notes, verbose="error")
    note(raw.info, listed=listed.name, codes=_codes(listed))

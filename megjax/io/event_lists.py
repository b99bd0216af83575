"""Events that are given apart from the recording: as an array, annotations or a file."""

import csv
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from ..numerics import InputError
from .cells import Cells, read_cells
from .failures import reading
from .text import existing_file, read_text

_FORMS = (
    "give MNE's events, with the columns sample, 0 and code, or a table with the columns onset, in "
    "seconds, and trial_type"
)
_NAMES = ("trial_type", "description", "stim_type", "value")
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # A spreadsheet's error value is none.
_ABSENT = ("", "n/a", "na", "nan")


class EventList(NamedTuple):
    """Events in seconds from the first sample of the data. `codes` are their second names."""

    onsets: np.ndarray
    durations: np.ndarray
    labels: np.ndarray
    codes: np.ndarray
    name: str


def read_event_list(source: Any, raw: mne.io.BaseRaw) -> EventList:
    """Return the events of an (event, 3) array, of ``mne.Annotations``, or of a file of either."""
    name = "the given events"
    if isinstance(source, str | os.PathLike):
        path = existing_file(Path(source).expanduser())
        name = path.name
        if not name.lower().endswith((".fif", ".fif.gz")):
            table = read_headed(path, "onset")
            return _from_samples(_numbers(path), raw, name) if table is None else _from_table(table)
        with reading(name, "give events (-eve.fif) or annotations (-annot.fif) as MNE saves them"):
            source = mne.read_annotations(path) if "annot" in name else mne.read_events(path)
    if not isinstance(source, mne.Annotations):
        return _from_samples(source, raw, name)
    onsets, start = np.asarray(source.onset, float), raw.info["meas_date"]
    if source.orig_time is not None:
        if start is None:
            raise InputError(
                f"{name} count from a date, and the recording has none; give annotations with "
                "orig_time=None, in seconds from the start of the data"
            )
        onsets = onsets + (source.orig_time - start).total_seconds() - raw.first_time
    labels = np.array([str(text) for text in source.description], str)
    return EventList(onsets, np.nan_to_num(source.duration), labels, labels, name)


def _from_samples(events: Any, raw: mne.io.BaseRaw, name: str) -> EventList:
    try:
        rows = np.asarray(events, float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2 or rows.shape[1] != 3 or (np.round(rows) != rows).any():
        raise InputError(f"{name} must be rows of three whole numbers; {_FORMS}")
    rows = rows[rows[:, 2] != 0].astype(int)  # MNE-C's files begin with such a row
    samples = rows[:, 0] - raw.first_samp
    if (samples < 0).any() and rows[:, 0].min() >= 0 and rows[:, 0].max() < raw.n_times:
        raise InputError(
            f"{name} may count samples from the start of the data, but MNE's count from the start "
            f"of the acquisition; add the recording's first_samp, {raw.first_samp}, or leave out "
            "the events before that sample"
        )
    labels = rows[:, 2].astype(str)
    return EventList(samples / raw.info["sfreq"], np.zeros(len(rows)), labels, labels, name)


def _numbers(path: Path) -> np.ndarray:
    """Read MNE's text format, whose older form has the time as a second column."""
    try:
        cells = read_cells(path)
    except InputError as error:
        raise InputError(f"{str(error).rpartition('; ')[0]}; {_FORMS}") from error
    used = [column for column, text in enumerate(cells.columns) if any(text)]
    if len(used) not in (3, 4):
        raise InputError(f"{path} has {len(used)} columns, and none is headed onset; {_FORMS}")
    rows = cells.numbers([used[0], *used[-2:]]).T
    if len(used) == 4 and len(rows) > 2:
        # A leading column of row numbers must not pass for the samples.
        times = cells.numbers([used[1]])[0]
        misfit = np.polyval(np.polyfit(rows[:, 0], times, 1), rows[:, 0]) - times
        if np.abs(misfit).max() > 0.002 or np.ptp(times) >= np.ptp(rows[:, 0]):
            raise InputError(f"{path} has 4 columns, and the second is no time; {_FORMS}")
    return rows


def read_headed(path: Path, heading: str) -> Cells | None:
    """Return the table of words and numbers under the first row that holds `heading`, if any."""
    lines = {n: line for n, line in enumerate(read_text(path).split("\n"), 1) if line.strip()}
    marks = r"\t,;| "
    pattern = re.compile(rf'(^|[{marks}])[\s"]*{heading}( \(s\))?[\s"]*($|[{marks}])', re.I)
    first = next((number for number, line in lines.items() if pattern.search(line)), None)
    if first is None:
        return None
    lines[first] = lines[first].lstrip("#% ")
    delimiter = next((mark for mark in "\t;,|" if mark in lines[first]), " ")
    rows = {}
    for number, line in lines.items():
        if number >= first and not _COMMENT.match(line):
            spaced = line.strip() if delimiter == " " else line
            row = next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True))
            if any(cells := [" ".join(cell.split()) for cell in row]):
                rows[number] = cells
    header = [re.sub(r"[ -]", "_", cell.lower().removesuffix(" (s)")) for cell in rows.pop(first)]
    if heading not in header:
        raise InputError(f"{path}, row {first} has no column headed just {heading}; rename it")
    if not rows:
        raise InputError(f"{path} holds a header and no rows; give the whole table")
    width = len(header)
    for number, row in rows.items():
        if any(row[width:]) or any(header[len(row) :]):
            raise InputError(
                f"{path}, row {number} has {len(row)} cells and the header has {width}; mend the "
                "row, or start it with # if it is no data"
            )
    columns = list(zip(*((row + [""] * width)[:width] for row in rows.values()), strict=True))
    return Cells(path, tuple(header), list(columns), list(rows), delimiter, None)


def _from_table(table: Cells) -> EventList:
    header = table.header or ()
    words = {
        name: np.array(table.columns[header.index(name)], str)
        for name in ("onset", "duration", *_NAMES)
        if name in header
    }
    given = {name: ~np.isin(np.char.lower(cells), _ABSENT) for name, cells in words.items()}
    named = next((name for name in _NAMES if name in words and given[name].any()), None)
    labels = (
        np.where(given[named], words[named], "n/a") if named else np.full(len(table.lines), "1")
    )

    def seconds(name: str) -> np.ndarray:
        values, rows = np.zeros(len(table.lines)), np.flatnonzero(given.get(name, [])).tolist()
        if rows:
            columns = [[column[row] for row in rows] for column in table.columns]
            lines = [table.lines[row] for row in rows]
            decimal = "." if table.delimiter != ";" and "," not in "".join(words[name]) else None
            part = Cells(table.path, header, list(columns), lines, table.delimiter, decimal)
            values[rows] = part.numbers([header.index(name)])[0]
        return values

    columns = seconds("onset"), seconds("duration"), labels, words.get("value", labels)
    onsets, durations, labels, codes = (column[given["onset"]] for column in columns)
    return EventList(onsets, durations, labels, codes, table.path.name)

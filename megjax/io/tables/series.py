"""Time series from text tables, data frames, and NumPy and MATLAB files."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...numerics import InputError
from ..files.array_files import SUFFIXES, cell_of_trials, choose_array, read_stored
from ..files.cells import Cells, is_number, read_cells
from ..files.text import PathLike, as_path
from ..trials import Trials, agreed_rate, as_trials, find_names, is_trigger, real_array
from ..vendors import fieldtrip
from .time_column import clock_seconds, is_axis, is_time_name, sampling_rate

_WIDEST_SHORT = 64  # columns that a table may have without having as many rows
Place = Callable[[int, int], str]  # names a row and a column for a message


class Table(NamedTuple):
    """Series in the file's own order and units, without its time or index column.

    `data` is float64, (column, time) or (trial, column, time), and NaN in a gap. `sfreq` is in Hz,
    or None if it was not given and the file does not show it.
    """

    data: np.ndarray
    names: tuple[str, ...]
    sfreq: float | None


def read_table(
    path: PathLike,
    *,
    sfreq: float | None = None,
    columns: Sequence[str] | None = None,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read evenly sampled time series from delimited text, ``.npy``, ``.npz`` or ``.mat``.

    Parameters
    ----------
    path : path
        Text has one row a sample. Titles, comments and blank rows are skipped, and so, with a
        warning, is a named column of labels. A ``.mat`` file may hold FieldTrip's trials.
    sfreq : float, optional
        The sampling rate in Hz. A time column is checked against it, or gives it.
    columns : sequence of str, optional
        The series to keep, by name in any letter case. Unnamed series are ``"1"``, ``"2"``, ...
    variable : str, optional
        Which array of a ``.mat`` or ``.npz`` file to read; ``"EEG.data"`` names a field.
    axes : sequence of str, optional
        The order in which an array file holds ``"trial"``, ``"column"`` and ``"time"``. Without
        it, time is the longer axis of a matrix, and a 3-D array must have its longest axis last.
    decimal : {".", ","}, optional
        The decimal mark, for a file that does not show it.
    encoding : str, optional
        The code page of a file that is not Unicode.

    Returns
    -------
    Table
        `data`, `names` and `sfreq`.
    """
    found = read_series(path, sfreq, columns, variable, axes, decimal, encoding)
    if len({trial.shape for trial in found.data}) > 1:
        raise InputError(
            f"{path} holds trials of unequal length, which make no table; give the path itself to "
            "connect"
        )
    series = [name for name in found.names if name not in found.triggers]
    rows = find_names(found.names, series if columns is None else columns)
    data = np.array(found.data)[:, rows]
    return Table(
        data if len(data) > 1 else data[0], tuple(found.names[k] for k in rows), found.sfreq
    )


def read_series(
    path: PathLike,
    sfreq: float | None = None,
    columns: Sequence[str] | None = None,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Trials:
    """Return the trials of a file, with at least the `columns`; see `read_table`."""
    path, sfreq = as_path(path), agreed_rate(sfreq, None)
    if path.suffix.lower() not in SUFFIXES:
        if variable is not None or axes is not None:
            raise InputError(
                f"{path} is text, and variable and axes are for array files; omit them"
            )
        cells = read_cells(path, decimal=decimal, encoding=encoding, gaps=True)
        return _from_text(cells, sfreq, columns)._replace(file=path)
    stored = read_stored(path)
    if structures := fieldtrip.find_structures(stored, variable):
        remedy = "name one with --variable (variable= in Python)"
        trials = fieldtrip.read_trials(fieldtrip.the_structure(structures, path, remedy), path)
    elif cell := cell_of_trials(stored, variable):
        trials = as_trials(cell)
    else:
        array, names = choose_array(stored, path, variable, axes)
        trials = _without_axes(
            path, array, names, sfreq, lambda row, k: f"{path}, sample {row + 1}, column {k + 1}"
        )
        return trials._replace(file=path)
    if axes is not None:
        raise InputError(f"{path} holds trials of (column, time); leave out the axes")
    return trials._replace(sfreq=agreed_rate(sfreq, trials.sfreq), file=path)


def _from_text(cells: Cells, sfreq: float | None, columns: Sequence[str] | None) -> Trials:
    headings, clocks = list(cells.header or [""] * len(cells.columns)), {}
    for column, text in enumerate(cells.columns):
        found = clock_seconds(text) if not column or is_time_name(headings[column]) else None
        if found is not None:
            clocks[column], headings[column] = found, "time (s)"
    used = _used(cells.path, headings, cells.columns, columns)
    plain = [column for column in used if column not in clocks]
    values = clocks | dict(zip(plain, cells.numbers(plain, gaps=True), strict=True))
    data = np.array([[values[column] for column in used]])
    names = [headings[column] for column in used]
    return _without_axes(cells.path, data, names, sfreq, lambda row, k: cells.place(row, used[k]))


def from_frame(frame: pd.DataFrame, sfreq: float | None, columns: Sequence[str] | None) -> Trials:
    """Read a data frame like the same table in a file. An index of times counts as a column."""
    if is_time_name(str(frame.index.name)) or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(names=frame.index.name or "time", allow_duplicates=True)
    headings, values = [], []
    for label, column in frame.items():
        timed = column.dtype.kind in "mM"
        headings.append("time (s)" if timed else str(label))
        values.append((column - column.iloc[0]).dt.total_seconds() if timed else column)
    source = "the data frame"
    used = _used(source, headings, values, columns)
    data, names = np.array([[real_array(values[k]) for k in used]]), [headings[k] for k in used]
    return _without_axes(
        source, data, names, sfreq, lambda row, k: f"{source}, row {row + 1}, column {names[k]!r}"
    )


def _used(
    source: PathLike, headings: list[str], cells: Sequence[Any], columns: Sequence[str] | None
) -> list[int]:
    """Return the columns that must hold numbers: neither labels, nor those that are not needed."""
    wanted = {str(name).casefold() for name in np.ravel(() if columns is None else columns)}
    only_those = wanted and wanted <= {heading.casefold() for heading in headings}
    used = []
    for column, (heading, text) in enumerate(zip(headings, cells, strict=True)):
        if is_time_name(heading) or is_trigger(heading) or heading.casefold() in wanted:
            used.append(column)
        elif only_those or not (heading or any(text)):
            continue
        elif heading and any(text) and not any(is_number(str(cell)) for cell in text):
            warnings.warn(
                f"{source}: the column {heading!r} holds text and was left out", stacklevel=4
            )
        else:
            used.append(column)
    if not used or len(used) > max(len(cells[0]), _WIDEST_SHORT):
        raise InputError(
            f"{source} has {len(used):,} columns of numbers; transpose it, so that each row is one "
            "sample"
        )
    return used


def _without_axes(
    source: PathLike, data: np.ndarray, headings: Sequence[str], sfreq: float | None, place: Place
) -> Trials:
    """Check and drop the time and index columns of (trial, column, time), and name the rest."""
    filled, named = np.flatnonzero(~np.isnan(data).all(axis=(0, 1))), dict[str, int]()
    every = np.arange(data.shape[-1])
    for column, heading in enumerate(headings):
        values = data[0, column]
        if not is_axis(heading, values, leading=not named):
            name = heading or str(len(named) + 1)
            while name in named:
                name = f"{name} ({len(named) + 1})"
            named[name] = column
            continue
        steps, skips = np.diff(values[filled]), np.diff(filled) > 1
        if skips.any() and np.median(steps[skips] / np.median(steps)) < 1.5:
            # Time runs on across the empty rows, so those are no samples.
            data = data[..., filled]
            return _without_axes(
                source, data, headings, sfreq, lambda row, k: place(filled[row], k)
            )
        values = np.interp(every, filled, values[filled])[filled[0] : filled[-1] + 1]
        sfreq = sampling_rate(heading, values, sfreq, lambda row: place(row, column))  # noqa: B023
    if not named:
        raise InputError(f"{source} holds only a time or index column; add the series")
    kept = list(named.values())
    missing = ~np.isfinite(data[:, kept])
    lone = np.argwhere(missing & ~missing.all(axis=1, keepdims=True))
    if len(lone):
        _, column, row = lone[0]
        raise InputError(
            f"{place(row, kept[column])} is empty or not finite, unlike the other series; put a "
            "number there, empty the whole row, or leave the column out"
        )
    return Trials(list(data[:, kept]), tuple(named), sfreq, triggers=(*filter(is_trigger, named),))

"""Time series from text tables and from NumPy and MATLAB files."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..numerics import InputError
from . import fieldtrip
from .array_files import SUFFIXES, cell_of_trials, choose_array, read_stored
from .cells import is_number, read_cells
from .output import PathLike
from .time_column import clock_seconds, is_axis, is_time_name, sampling_rate
from .trials import Trials, numbered, real_array

_AXES = ("trial", "column", "time")
_WIDEST_SHORT = 64  # columns that a table may have without having as many rows


class Table(NamedTuple):
    """Series in the file's own order and units, without its time or index column.

    `data` is float64, (column, time) or (trial, column, time). `sfreq` is in Hz, or None if it was
    not given and the file does not show it.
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
    found = read_series(Path(path), sfreq, columns, variable, axes, decimal, encoding)
    if isinstance(found, Table):
        return found
    if len({trial.shape for trial in found.data}) > 1:
        raise InputError(
            f"{path} holds trials of unequal length, which make no table; give the path itself to "
            "connect"
        )
    data = np.array(found.data)
    return Table(data if len(data) > 1 else data[0], found.names, found.sfreq)


def read_series(
    path: Path,
    sfreq: float | None = None,
    columns: Sequence[str] | None = None,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table | Trials:
    """Do as `read_table`, but return a MATLAB file's cell of trials as they are."""
    if sfreq is not None and not 0 < sfreq < np.inf:
        raise InputError(f"the sampling rate is {sfreq}; give a positive rate in Hz")
    sfreq = None if sfreq is None else float(sfreq)
    columns = [columns] if isinstance(columns, str) else columns
    if path.suffix.lower() in SUFFIXES:
        stored = read_stored(path)
        if (trials := _stored_trials(stored, path, variable, columns)) is None:
            return _from_array(path, *choose_array(stored, path, variable), axes, sfreq, columns)
        if axes is not None:
            raise InputError(f"{path} holds trials of (column, time); leave out the axes")
        return trials._replace(sfreq=agreed_rate(sfreq, trials.sfreq))
    if variable is not None or axes is not None:
        raise InputError(f"{path} is text, and variable and axes are for array files; omit them")
    cells = read_cells(path, decimal=decimal, encoding=encoding)
    used = [
        column
        for column, text in enumerate(cells.columns)
        if any(text) or (cells.header and cells.header[column])
    ]
    if len(used) > max(len(cells.lines), _WIDEST_SHORT):
        raise InputError(
            f"{path} has {len(cells.lines)} rows of {len(used):,} cells; transpose it, so that "
            "each row is one sample"
        )
    headings = {column: cells.header[column] if cells.header else "" for column in used}
    values = {}
    for column in used:
        seconds = clock_seconds(cells.columns[column])
        if seconds is not None and (column == used[0] or is_time_name(headings[column])):
            values[column], headings[column] = seconds, "time (s)"
    if columns and cells.header:
        # Columns that were not asked for may hold text.
        wanted = {name.casefold() for name in columns}
        if wanted <= {heading.casefold() for heading in headings.values()}:
            used = [
                column
                for column in used
                if headings[column].casefold() in wanted or is_time_name(headings[column])
            ]
    for column in [column for column in used if column not in values and not columns]:
        if _is_remarks(headings[column], cells.columns[column]):
            warnings.warn(
                f"{path}, column {column + 1} ({headings[column]!r}) holds text and was left out",
                stacklevel=2,
            )
            used.remove(column)
    plain = [column for column in used if column not in values]
    values.update(zip(plain, cells.numbers(plain), strict=True))
    return _without_axes(
        path,
        np.array([values[column] for column in used]),
        [headings[column] for column in used],
        sfreq,
        columns,
        lambda row, column: cells.place(row, used[column]),
    )


def agreed_rate(stated: float | None, own: float | None) -> float | None:
    """Return the data's own sampling rate, which a stated one must match, or else the stated."""
    if stated and own and abs(stated / own - 1) > 1e-3:
        raise InputError(f"the data are sampled at {own:g} Hz, not {stated:g}; leave out --sfreq")
    return own or stated


def _stored_trials(
    stored: Any, path: Path, variable: str | None, columns: Sequence[str] | None
) -> Trials | None:
    if found := fieldtrip.find_structures(stored, variable):
        found = {name: value for name, value in found.items() if "trial" in value} or found
        remedy = "name one with --variable (variable= in Python)"
        trials = fieldtrip.read_trials(fieldtrip.the_structure(found, path, remedy), path)
        columns = columns or [name for name in trials.names if not fieldtrip.is_trigger(name)]
    elif cell := cell_of_trials(stored, variable):
        trials = numbered([real_array(trial) for trial in cell])
    else:
        return None
    named = {name: row for row, name in enumerate(trials.names)}
    names = tuple(_find(path, column, named) for column in columns or named)
    rows = [named[name] for name in names]
    return trials._replace(data=[trial[rows] for trial in trials.data], names=names)


def frame_table(frame: pd.DataFrame, sfreq: float | None, columns: Sequence[str] | None) -> Table:
    """Read a data frame like the same table in a file. An index of times counts as a column."""
    name = "the data frame"
    if is_time_name(str(frame.index.name)) or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(names=frame.index.name or "time", allow_duplicates=True)
    columns = [columns] if isinstance(columns, str) else columns and list(map(str, columns))
    wanted = {column.casefold() for column in columns or ()}
    headings, rows = [], []
    for label, values in frame.items():
        heading = str(label)
        if values.dtype.kind in "mM":
            heading, values = "time (s)", (values - values.iloc[0]).dt.total_seconds()
        elif wanted and heading.casefold() not in wanted and not is_time_name(heading):
            if values.dtype.kind not in "biuf":
                continue
        elif not wanted and values.dtype.kind == "O" and _is_remarks(heading, [*map(str, values)]):
            warnings.warn(f"{name}'s column {heading!r} holds text and was left out", stacklevel=3)
            continue
        headings.append(heading)
        rows.append(real_array(values))
    if len(rows) > max(len(frame), 8):
        raise InputError(f"{name} has shape {frame.shape}; transpose it, so that a row is a sample")
    return _without_axes(
        name,
        np.reshape(rows, (len(rows), len(frame))),
        headings,
        sfreq,
        columns,
        lambda row, column: f"{name}, row {row + 1}, column {headings[column]!r}",
    )


def _is_remarks(heading: str, cells: Sequence[str]) -> bool:
    """Tell a column of labels from a series that is damaged."""
    if not heading or is_time_name(heading) or not any(cells):
        return False
    return not any(is_number(word) for cell in cells for word in cell.split()[:1])


def _from_array(
    path: Path,
    array: np.ndarray,
    names: tuple[str, ...] | None,
    axes: Sequence[str] | None,
    sfreq: float | None,
    columns: Sequence[str] | None,
) -> Table:
    if array.ndim > 3:
        raise InputError(f"{path} holds shape {array.shape}; save (trial, column, time)")
    if names is None:
        array = _time_last(path, array, axes)

    def place(sample: int, column: int) -> str:
        return f"{path}, sample {sample + 1}, column {column + 1}"

    if not np.isfinite(array).all():
        *trial, column, sample = np.argwhere(~np.isfinite(array))[0]
        where = place(sample, column) + "".join(f", trial {index + 1}" for index in trial)
        raise InputError(f"{where} is NaN or infinite; fill it in or cut that stretch out")
    return _without_axes(path, array, names or [""] * array.shape[-2], sfreq, columns, place)


def _time_last(path: Path, array: np.ndarray, axes: Sequence[str] | None) -> np.ndarray:
    target = _AXES[-array.ndim :]
    if axes is not None:
        if sorted(axes) != sorted(target):
            raise InputError(f"{path} holds shape {array.shape}; give axes as an order of {target}")
        return array.transpose([list(axes).index(axis) for axis in target])
    if array.shape[-1] > max(array.shape[:-1]):
        return array
    if array.ndim == 2 and array.shape[0] > array.shape[1]:
        return array.T
    raise InputError(
        f"{path} holds shape {array.shape}, which does not show where time is; give the order of "
        f"its axes, such as --axes {','.join(target)} (axes={target} in Python)"
    )


def _without_axes(
    path: Path | str,
    data: np.ndarray,
    headings: Sequence[str],
    sfreq: float | None,
    columns: Sequence[str] | None,
    place: Callable[[int, int], str],
) -> Table:
    """Check and drop the time and index columns, name the rest, and keep those asked for."""
    series: list[int] = []
    for column, heading in enumerate(headings):
        values = data[column] if data.ndim == 2 else data[0, column]
        if is_axis(heading, values, leading=not series):
            sfreq = sampling_rate(heading, values, sfreq, lambda row, c=column: place(row, c))  # type: ignore[misc]
        else:
            series.append(column)
    if not series:
        raise InputError(f"{path} holds only a time or index column; add the series")
    named: dict[str, int] = {}
    for number, column in enumerate(series, 1):
        name = headings[column] or str(number)
        while name in named:
            name = f"{name} ({number})"
        named[name] = column
    names = tuple(named) if columns is None else tuple(_find(path, c, named) for c in columns)
    return Table(np.take(data, [named[name] for name in names], axis=-2), names, sfreq)


def _find(path: Path | str, wanted: str, named: dict[str, int]) -> str:
    if wanted in named:
        return wanted
    matches = [name for name in named if name.casefold() == wanted.casefold()]
    if len(matches) != 1:
        raise InputError(f"{path} has no one series {wanted!r}; choose from {', '.join(named)}")
    return matches[0]

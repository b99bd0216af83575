"""An array of magnetometers from a table of their positions and axes."""

import re

import numpy as np

from ...forward import Sensors, point_sensors
from ...numerics import InputError
from ..files.cells import Cells, is_number, read_cells
from ..files.text import PathLike

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_UNIT = re.compile(r"[ _/(\[]+(m|cm|mm|-|)[)\]]?$")
_POSITION = "|p|r|pos|position|loc"
_AXIS = "o|n|e|d|ori|orient|orientation|normal|axis|dir|direction"
_NAME = re.compile(r"(ch|channel|sensor)?[ _]?(name|label|id)|ch|channel|sensor")


def read_sensors(
    path: PathLike,
    *,
    unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Sensors:
    """Read point magnetometers, such as OPMs, from delimited text with one row a channel.

    Parameters
    ----------
    path : path
        Headed ``name, x, y, z, nx, ny, nz`` in any order and letter case; ``Px`` and ``Ox``, or
        ``pos_x`` and ``ori_x``, do as well. Without a header, rows hold an optional name, the
        position and the unit axis. The positions' frame becomes the head frame.
    unit : {"m", "cm", "mm"}, optional
        Of the positions. Without it, it is read from a heading such as ``x (mm)``, or else the
        positions must all be under 1, for metres, or span over 100, for millimetres.
    decimal, encoding : str, optional
        As in `read_table`.

    Returns
    -------
    Sensors
        In metres.
    """
    if unit not in (None, *_METRES):
        raise InputError(f"unit is {unit!r}; pass 'm', 'cm' or 'mm'")
    cells = read_cells(path, decimal=decimal, encoding=encoding)
    label, columns, written = _by_heading(cells) if cells.header else _by_place(cells)
    values = cells.numbers(columns).T
    positions, axes = values[:, :3], values[:, 3:]
    lengths = np.linalg.norm(axes, axis=1)
    wrong = lengths == 0 if cells.header else np.abs(lengths - 1) > 0.02
    if wrong.any():
        raise InputError(
            f"{cells.place(int(wrong.argmax()), columns[3])} begins an axis of length "
            f"{lengths[wrong][0]:.3g}; give each row a position and then a unit vector"
        )
    units = written | {unit} if unit else written
    if len(units) > 1:
        raise InputError(f"{path} is given in {' and '.join(sorted(units))}; use one unit")
    scale = _METRES[units.pop() if units else _evident_unit(cells, positions)]
    return point_sensors(scale * positions, axes, names=_names(cells, label))


def _by_heading(cells: Cells) -> tuple[int | None, list[int], set[str]]:
    """Return the column of names, those of the six numbers, and the units that head positions."""
    written = [heading.lower() for heading in cells.header or ()]
    headings = [_UNIT.sub("", heading) for heading in written]
    columns = []
    for words, example in ((_POSITION, ""), (_AXIS, "n")):
        for axis in "xyz":
            pattern = re.compile(rf"({words})[ _.]?{axis}|{axis}[ _.]?({words})")
            found = [k for k, heading in enumerate(headings) if pattern.fullmatch(heading)]
            if len(found) != 1:
                raise InputError(
                    f"{cells.path} has {len(found)} columns for {example}{axis}; head the columns "
                    "name, x, y, z, nx, ny, nz"
                )
            columns += found
    units = {match[1] for column in columns[:3] if (match := _UNIT.search(written[column]))}
    named = [column for column, heading in enumerate(headings) if _NAME.fullmatch(heading)]
    if 0 not in columns and not all(map(is_number, cells.columns[0])):
        named.append(0)
    return (named[0] if named else None), columns, units & set(_METRES)


def _by_place(cells: Cells) -> tuple[int | None, list[int], set[str]]:
    columns = [column for column, text in enumerate(cells.columns) if any(text)]
    labelled = len(columns) > 6 and all(
        cell.isdecimal() or not is_number(cell) for cell in cells.columns[columns[0]]
    )
    numbers = columns[labelled:]
    # OpenMEEG ends each row with an integration weight, which is one for a point sensor.
    if len(numbers) != 6 and not (len(numbers) == 7 and (cells.numbers(numbers[6:]) == 1).all()):
        raise InputError(
            f"{cells.path} has {len(columns)} columns and no header; head the columns name, x, y, "
            "z, nx, ny, nz"
        )
    return (columns[0] if labelled else None), numbers[:6], set()


def _evident_unit(cells: Cells, positions: np.ndarray) -> str:
    span = np.ptp(positions, axis=0).max()
    if np.abs(positions).max() < 1:
        return "m"
    if span > 100:
        return "mm"
    raise InputError(
        f"the sensors in {cells.path} span {span:.3g}, which does not show their unit; pass "
        "unit='m', 'cm' or 'mm'"
    )


def _names(cells: Cells, column: int | None) -> list[str] | None:
    if column is None:
        return None
    names: dict[str, None] = {}
    for row, name in enumerate(cells.columns[column]):
        if not name or name in names:
            fault = f"repeats {name!r}" if name else "is empty"
            raise InputError(f"{cells.place(row, column)} {fault}; give each row a name of its own")
        names[name] = None
    return list(names)

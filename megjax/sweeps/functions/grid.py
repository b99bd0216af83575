"""A named grid of parameters, and its groups of cells that one program serves."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...numerics import InputError
from ..chunks import check_cells
from ..digests import as_key, digest
from .columns import Absent, Column, Kind, make_column

SETTING = "setting"
"""The one axis of a grid that is a list of settings, or a table of them."""
_MOST_PROBES = 9

Group = tuple[int, ...]
"""A part of each axis, by its number."""


@dataclass(frozen=True)
class Axis:
    """Parameters that change together."""

    columns: dict[str, Column]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @cached_property
    def parts(self) -> list[np.ndarray]:
        """The indices that share the kind of every parameter."""
        if all(len(column.kinds) == 1 for column in self.columns.values()):
            return [np.arange(len(self))]
        kinds = pd.DataFrame({name: column.kind_of for name, column in self.columns.items()})
        return list(kinds.groupby(list(kinds)).indices.values())

    def keys(self) -> np.ndarray:
        """Return a 64-bit key for each index, by its values."""
        odd = {name: as_key(digest(name)) | 1 for name in self.columns}
        return np.sum([odd[name] * x.keys() for name, x in self.columns.items()], axis=0)

    def extremes(self, part: int) -> list[int]:
        """Return where each single number is greatest, least, and nearest to zero."""
        indices = self.parts[part]
        found = [indices[-1], indices[0]]
        for column in self.columns.values():
            for array in column.kinds[column.kind_of[indices[0]]].arrays:
                if array.ndim == 1:
                    values = array[column.row_of[indices]].real
                    found += [*indices[[values.argmax(), values.argmin(), abs(values).argmin()]]]
        return found[2:] or found


@dataclass(frozen=True)
class Grid:
    """Every combination of its axes' indices is a cell, which has a number in C order."""

    axes: dict[str, Axis]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def groups(self) -> Iterator[Group]:
        return itertools.product(*(range(len(axis.parts)) for axis in self.axes.values()))

    @property
    def has_objects(self) -> bool:
        """Whether any number is batched inside a dict or another pytree."""
        kinds = (x for axis in self.axes.values() for c in axis.columns.values() for x in c.kinds)
        return any(kind.arrays and kind.structure.num_nodes > 1 for kind in kinds)

    def cells(self, group: Group) -> np.ndarray:
        parts = (axis.parts[part] for axis, part in zip(self.axes.values(), group, strict=True))
        return np.ravel_multi_index(np.ix_(*parts), self.shape).ravel()

    def group_of(self, cell: int) -> Group:
        indices = zip(self.axes.values(), np.unravel_index(cell, self.shape), strict=True)
        return tuple([index in part for part in axis.parts].index(True) for axis, index in indices)

    def probes(self, group: Group) -> np.ndarray:
        """Return the cells of a group where Python's numbers are likeliest to differ from JAX's."""
        lists = [axis.extremes(part) for axis, part in zip(self.axes.values(), group, strict=True)]
        indices = [np.resize(each, max(map(len, lists))) for each in lists]
        return pd.unique(np.ravel_multi_index(indices, self.shape))[:_MOST_PROBES]

    def witnesses(self, cells: np.ndarray) -> np.ndarray:
        """Return the first, middle and last of some cells, and one for each value that is code."""
        found = [*cells[[0, len(cells) // 2, -1]]]
        for _, column, indices in self._columns(cells):
            kinds, first = np.unique(column.kind_of[indices], return_index=True)
            found += [*cells[first[[column.kinds[kind].is_opaque for kind in kinds]]]]
        return pd.unique(np.array(found))

    def _columns(self, cells: Any) -> Iterator[tuple[str, Column, Any]]:
        for axis, index in zip(
            self.axes.values(), np.unravel_index(cells, self.shape), strict=True
        ):
            for name, column in axis.columns.items():
                yield name, column, index

    def arguments(self, cell: int) -> dict[str, Any]:
        """Return a cell's parameters as a plain loop would pass them."""
        values = {name: column[index] for name, column, index in self._columns(cell)}
        return {name: value for name, value in values.items() if value is not Absent}

    def kinds(self, cell: int) -> dict[str, Kind]:
        return {name: x.kinds[x.kind_of[index]] for name, x, index in self._columns(cell)}

    def numbers(self, cells: np.ndarray) -> dict[str, list[np.ndarray]]:
        """Return each parameter's batched numbers, for cells of one group."""
        return {
            name: [x[column.row_of[at]] for x in column.kinds[column.kind_of[at[0]]].arrays]
            for name, column, at in self._columns(cells)
        }

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Label each axis by its values. One of vectors, settings or long names is numbered."""
        found: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        for name, axis in self.axes.items():
            found[name] = (name,), np.arange(len(axis))
            for parameter, column in axis.columns.items():
                if (labels := column.labels()) is None:
                    continue
                if parameter == name and labels.dtype.kind == "U" and len(set(labels)) < len(axis):
                    continue
                label = f"{name}_value" if parameter == name and labels.ndim > 1 else parameter
                inner = (f"{parameter}_dim{number}" for number in range(labels.ndim - 1))
                found[label] = (name, *inner), labels
        return found


def named_axes(grid: Any) -> dict[str, dict[str, Any]]:
    """Check a user's grid, and return the values of each parameter of each axis."""
    axes: dict[str, dict[str, Any]] = {}
    if isinstance(grid, pd.DataFrame):
        axes = {SETTING: {str(name): grid[name] for name in grid}}
    elif isinstance(grid, Mapping):
        axes = {name: {name: values} for name, values in grid.items()}
    elif isinstance(grid, Sequence):
        rows = [row._asdict() if hasattr(row, "_asdict") else row for row in grid]
        if all(isinstance(row, Mapping) for row in rows):
            names = dict.fromkeys(name for row in rows for name in row)
            axes = {SETTING: {name: [row.get(name, Absent) for row in rows] for name in names}}
    columns = {name: values for axis in axes.values() for name, values in axis.items()}
    if not columns:
        raise InputError(
            "the grid names no parameters; pass a dict such as {'order': [2, 4, 8]}, a list of "
            "dicts, or a DataFrame"
        )
    for name, values in columns.items():
        listed = isinstance(values, Sized) and not isinstance(values, str | Mapping | set)
        if not listed or getattr(values, "ndim", 1) == 0 or not len(values):
            raise InputError(
                f"the grid's {name!r} is no list of values; pass a list or an array, or put a "
                "single value in inputs"
            )
    lengths = [len(next(iter(axis.values()))) for axis in axes.values()]
    check_cells(lengths, 8 * (len(columns) + 3))
    return axes


def make_grid(
    axes: Mapping[str, Mapping[str, Any]], static: Collection[str], objects: bool
) -> Grid:
    """With `objects`, the numbers inside dicts, named tuples and other pytrees are batched too."""
    return Grid(
        {
            name: Axis({x: make_column(values, x in static, objects) for x, values in axis.items()})
            for name, axis in axes.items()
        }
    )

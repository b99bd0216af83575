"""A named grid of parameters, and its division into chunks of one shape."""

import math
from collections.abc import Collection, Mapping, Sized
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from ...numerics import InputError
from .chunks import check_cells

# A chunk is the work that an interruption can lose, and the share that one worker takes.
_CHUNKS_A_SWEEP, _SMALLEST_BATCH, _LARGEST_CHUNK = 32, 16, 4096


@dataclass(frozen=True)
class Grid:
    """Cells that share their `static` values form a group, in which the `batched` values vary."""

    axes: tuple[str, ...]
    static: dict[str, list[Any]]
    batched: dict[str, np.ndarray]
    chunk_size: int

    @property
    def values(self) -> dict[str, Any]:
        both: dict[str, Any] = {**self.static, **self.batched}
        return {name: both[name] for name in self.axes}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values.values()))

    @property
    def n_chunks(self) -> int:
        return _count(self.static) * self._chunks_a_group

    @property
    def _chunks_a_group(self) -> int:
        return math.ceil(_count(self.batched) / self.chunk_size)

    def _indices(self, number: int) -> tuple[int, dict[str, Any]]:
        group, part = divmod(number, self._chunks_a_group)
        cells = np.arange(part * self.chunk_size, (part + 1) * self.chunk_size)
        cells = cells[cells < _count(self.batched)]
        return len(cells), _unravel(group, self.static) | _unravel(cells, self.batched)

    def places(self, number: int) -> np.ndarray:
        """Return where a chunk's cells lie in the flattened grid."""
        _, indices = self._indices(number)
        return np.ravel(np.ravel_multi_index([indices[name] for name in self.axes], self.shape))

    def chunk(self, number: int) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
        """Return a chunk's number of cells, its static values, and its arrays of the others."""
        n_cells, indices = self._indices(number)
        static = {name: values[indices[name]] for name, values in self.static.items()}
        return n_cells, static, {name: v[indices[name]] for name, v in self.batched.items()}

    def coordinates(self) -> dict[str, Any]:
        """Label each axis by its values; one of vectors or other objects is numbered."""
        coordinates: dict[str, Any] = {}
        for name, values in self.values.items():
            array = _numeric(values)
            if array is None:
                coordinates[name] = _labels(values)
            elif array.ndim == 1:
                coordinates[name] = array
            else:
                coordinates[name] = np.arange(len(array))
                inner = [f"{name}_dim{axis}" for axis in range(array.ndim - 1)]
                coordinates[f"{name}_value"] = ((name, *inner), array)
        return coordinates


def make_grid(
    parameters: Mapping[str, Any], static: Collection[str], chunk_size: int | None, batch: bool
) -> Grid:
    """Check a user's grid. Without `batch`, chunks may be as small as one cell."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError("the grid names no parameters; pass a dict such as {'order': [2, 4, 8]}")
    for name, values in parameters.items():
        listed = isinstance(values, Sized) and not isinstance(values, str | Mapping | set)
        if not listed or getattr(values, "ndim", 1) == 0 or not len(values):
            raise InputError(
                f"the grid's {name!r} is no list of values; pass a list or an array, or put a "
                "single value in inputs"
            )
    if unknown := set(static) - set(parameters):
        raise InputError(f"static names {sorted(unknown)}; choose from {list(parameters)}")
    if chunk_size is not None and chunk_size < 1:
        raise InputError(f"chunk_size is {chunk_size}; pass at least 1")
    check_cells([len(values) for values in parameters.values()], 8 * (len(parameters) + 3))
    arrays = {name: _numeric(values) for name, values in parameters.items() if name not in static}
    batched = {name: array for name, array in arrays.items() if array is not None}
    fixed = {
        name: [value.item() if getattr(value, "ndim", 1) == 0 else value for value in values]
        for name, values in parameters.items()
        if name not in batched
    }
    if chunk_size is None:
        share = math.ceil(_count(fixed) * _count(batched) / _CHUNKS_A_SWEEP)
        most = min(max(share, _SMALLEST_BATCH if batch else 1), _LARGEST_CHUNK)
        chunk_size = math.ceil(_count(batched) / math.ceil(_count(batched) / most))
    return Grid(tuple(parameters), fixed, batched, min(chunk_size, _count(batched)))


def _count(axes: Mapping[str, Any]) -> int:
    return math.prod(map(len, axes.values()))


def _unravel(flat: Any, axes: Mapping[str, Any]) -> dict[str, Any]:
    indices = np.unravel_index(flat, tuple(map(len, axes.values()))) if axes else ()
    return dict(zip(axes, indices, strict=True))


def _numeric(values: Any) -> np.ndarray | None:
    """Return values as one array, if they are numbers or plain arrays of one shape."""
    if isinstance(values, list | tuple) and hasattr(values[0], "_fields"):
        return None
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        return None
    return array if array.dtype.kind in "biufc" else None


def _labels(values: list[Any]) -> np.ndarray:
    labels = [str(getattr(value, "__name__", value)) for value in values]
    readable = all(isinstance(v, str | PurePath) for v in values) or not any(
        len(label) > 40 or "\n" in label for label in labels
    )
    distinct = len(set(labels)) == len(labels)
    return np.array(labels) if readable and distinct else np.arange(len(values))

"""A sweep's outputs over its whole grid, filled chunk by chunk."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import psutil

from ..chunks import Chunk, Refusal, blank, common_type, different_axes
from .grid import Grid

DONE = "cell_done"
OWN = "failed", "reason", DONE


class Table:
    """Arrays in memory. What a cell did not give is NaN, False or empty text.

    An output's array is made when the first chunk shows it, and grows if a later one needs that.
    """

    def __init__(self, grid: Grid, dims: Mapping[str, Sequence[str]]) -> None:
        self.grid, self.coordinates = grid, grid.coordinates()
        self.done = np.zeros(grid.size, bool)
        self._arrays: dict[str, Any] = {}
        self._dims, self._axes = dims, dict[str, tuple[str, ...]]()
        self._reasons = np.full(grid.shape, "", object)
        self._begun = False

    def put(self, cells: np.ndarray, chunk: Chunk) -> None:
        """Enter a chunk. Its cells are done, but for those that raised an exception."""
        sizes, types = self._layout(chunk)
        shapes = {name: tuple(sizes[x] for x in self._axes[name]) for name in types}
        changed = [
            name
            for name in types
            if name not in self._arrays
            or (shapes[name], types[name]) != (self._inner(name), self._type(name))
        ]
        if changed:
            self._check_room(sum(math.prod(shapes[x]) * types[x].itemsize for x in changed))
        for name in changed:
            self._remake(name, shapes[name], types[name])
        self._write(cells, chunk)
        self.done[cells] = chunk.done
        self._begun = True

    def variables(self) -> dict[str, Any]:
        axes = tuple(self.grid.axes)
        found = {
            self._label(name): ((*axes, *self._axes[name]), as_text(array))
            for name, array in self._arrays.items()
        }
        return found | {"failed": (axes, self._reasons != ""), "reason": (axes, self._reasons)}

    def _inner(self, name: str) -> tuple[int, ...]:
        return self._arrays[name].shape[len(self.grid.shape) :]

    def _type(self, name: str) -> np.dtype:
        return common_type([self._arrays[name].dtype], gaps=False, text=object)

    def _label(self, name: str) -> str:
        return f"{name}_output" if name in OWN or name in self.coordinates else name

    def _name_axes(self, name: str, count: int) -> tuple[str, ...]:
        if name not in self._axes:
            if self._label(name) in map(self._label, self._axes):
                raise Refusal(f"two outputs would both be named {self._label(name)!r}; rename one")
            own = [f"{name}_dim{axis}" for axis in range(count)]
            own = (
                [f"{self._label(name)}_dim{axis}" for axis in range(count)]
                if self._clash(own)
                else own
            )
            given = self._dims.get(name, own)
            given = [given] if isinstance(given, str) else list(given)
            if len(set(given)) != count or len(given) != count or self._clash(given):
                warnings.warn(
                    f"dims {given} do not fit {name!r}, whose axes are {own}", stacklevel=8
                )
                given = own
            self._axes[name] = tuple(given)
        return self._axes[name]

    def _clash(self, axes: Sequence[str]) -> bool:
        taken = {x for own, _ in self.coordinates.values() for x in own}
        return not {*OWN, *self.coordinates, *taken}.isdisjoint(axes)

    def _layout(self, chunk: Chunk) -> tuple[dict[str, int], dict[str, np.dtype]]:
        """Return the length that each of the outputs' axes needs, and each output's type."""
        sizes: dict[str, int] = {}
        for name, values in chunk.outputs.items():
            axes = self._name_axes(name, values.ndim - 1)
            if len(axes) != values.ndim - 1:
                raise different_axes(name, {self._inner(name), values.shape[1:]})
            for axis, size in zip(axes, values.shape[1:], strict=True):
                if sizes.setdefault(axis, size) != size:
                    raise Refusal(
                        f"dims gives the name {axis!r} to axes of {sizes[axis]} and of {size} "
                        "values; name them apart"
                    )
        for name in self._arrays:
            for axis, size in zip(self._axes[name], self._inner(name), strict=True):
                sizes[axis] = max(size, sizes.get(axis, 0))
        types = {}
        for name in self._arrays | chunk.outputs:
            parts = [(x[name].dtype, x[name].shape[n:]) for x, n in self._sides(chunk) if name in x]
            whole = tuple(sizes[axis] for axis in self._axes[name])
            gaps = len(parts) < 1 + self._begun or any(shape != whole for _, shape in parts)
            types[name] = common_type([dtype for dtype, _ in parts], gaps, text=object)
        return sizes, types

    def _sides(self, chunk: Chunk) -> list[tuple[Mapping[str, Any], int]]:
        return [(self._arrays, len(self.grid.shape)), (chunk.outputs, 1)]

    def _check_room(self, cell_bytes: int) -> None:
        """Refuse outputs of so many more bytes a cell, if memory cannot hold them."""
        n_bytes = cell_bytes * self.grid.size
        try:
            if n_bytes > psutil.virtual_memory().available:
                raise MemoryError
            np.empty(n_bytes, np.uint8)  # A limit on this process shows only here.
        except MemoryError:
            raise Refusal(
                f"the result needs {n_bytes / 1e9:,.1f} GB, which is more memory than is free; "
                "keep it on disk with out=, or return less"
            ) from None

    def _remake(self, name: str, inner: tuple[int, ...], dtype: np.dtype) -> None:
        new = blank((self.grid.size, *inner), dtype)
        if name in self._arrays:
            old = self._arrays[name].reshape(self.grid.size, *self._inner(name))
            fill(new, (np.flatnonzero(self.done),), old[self.done])
        self._arrays[name] = new.reshape(*self.grid.shape, *inner)

    def _write(self, cells: np.ndarray, chunk: Chunk) -> None:
        for name, values in chunk.outputs.items():
            fill(self._arrays[name].reshape(self.grid.size, *self._inner(name)), (cells,), values)
        failed = chunk.reasons != ""
        self._reasons.flat[cells[failed]] = chunk.reasons[failed].tolist()


def fill(whole: np.ndarray, index: tuple[np.ndarray, ...], rows: np.ndarray) -> None:
    """Put rows, which may be smaller than the array's own, at an index of its first axes."""
    text = whole.dtype.kind in "OT"
    region: Any = *index, *map(slice, rows.shape[1:])
    whole[region] = as_text(rows).astype(str) if text else rows


def as_text(array: np.ndarray) -> np.ndarray:
    """Return text of any length as NumPy's usual strings, and numbers as they are."""
    return np.array(array.tolist(), str) if array.dtype.kind in "OT" else array

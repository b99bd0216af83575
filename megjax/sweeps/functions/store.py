"""A sweep's table on disk: a Zarr group that others can read while it fills, and that resumes.

Its axes only ever grow. They hold each value that any call has asked for, in the order of arrival.
"""

import itertools
import json
import math
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from ...io.files.output import write_files
from ...io.results.result import STORE, open_store
from ..chunks import MANIFEST, Chunk, Refusal, blank
from .grid import Grid
from .outputs import Outcome
from .table import DONE, OWN, Table, as_text, fill

_KEYS, _SCRATCH = "values.npz", ".widening"
_BLOCK_BYTES, _BLOCK_CELLS = 2**23, 2**14


class Store(Table):
    """The table in `folder`. `defining` maps what all its cells share, in words, to its digest.

    A `lazy` one is not read into memory at the end, so only the disk must hold it.
    """

    def __init__(
        self,
        grid: Grid,
        dims: Mapping[str, Sequence[str]],
        folder: Path,
        defining: Mapping[str, str],
        lazy: bool,
    ) -> None:
        super().__init__(grid, dims)
        self._folder, self._lazy = folder, lazy
        self._manifest: dict[str, Any] = {"axes": [*grid.axes], "outputs": [], "programs": {}}
        self._manifest["defining"] = dict(defining)
        self._keys = {name: np.zeros(0, np.uint64) for name in grid.axes}
        self.resumed = self._read_manifest()
        self._places = {}
        for name, axis in grid.axes.items():
            self._places[name], self._keys[name] = _joined(self._keys[name], axis.keys())
        if self.resumed:
            self._find_cells()

    @property
    def programs(self) -> dict[str, str]:
        """The digest of each group's traced program, by the digest of what its cells share."""
        return self._manifest["programs"]

    def cannot_resume(self, cause: str) -> Refusal:
        return Refusal(
            f"the sweep in {self._folder} cannot be resumed, because {cause}; undo the change, or "
            "give another folder"
        )

    def _read_manifest(self) -> bool:
        """Take up a sweep that has finished any cell, and say whether there is one."""
        path = self._folder / MANIFEST
        if not path.exists() and not (self._folder / STORE).exists():
            return False
        try:
            stored = json.loads(path.read_bytes())
            defining, axes = dict(stored["defining"]), list(stored["axes"])
            marks = self._folder / STORE / DONE / "c"
            if not (self._folder / _KEYS).exists() and not marks.exists():
                return False  # It was killed before its first cell.
            self._group = zarr.open_group(self._folder / STORE, mode="r+")
            if not np.any(self._array(DONE)[...]):
                return False
            with np.load(self._folder / _KEYS) as keys:
                self._keys = {name: keys[f"arr_{number}"] for number, name in enumerate(axes)}
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = "its records are missing or damaged, or are those of another version"
            raise self.cannot_resume(cause) from error
        wanted = self._manifest["defining"]
        if changed := [
            name for name in wanted | defining if wanted.get(name) != defining.get(name)
        ]:
            raise self.cannot_resume(f"{' and '.join(changed[:3])} changed since it began")
        self._manifest = stored
        return True

    def _find_cells(self) -> None:
        done = np.asarray(self._array(DONE)[...])
        done = np.pad(
            done, [(0, max(0, x - y)) for x, y in zip(self._shape, done.shape, strict=True)]
        )
        wanted = np.ix_(*(self._places[name] for name in self._manifest["axes"]))
        order = [self._manifest["axes"].index(name) for name in self.grid.axes]
        self.done, self._begun = done[wanted].transpose(order).ravel(), True
        for name in self._manifest["outputs"]:
            self._arrays[name] = self._array(self._label(name))
            self._name_axes(name, len(self._inner(name)))
        if not self._lazy:
            Table._check_room(self, sum(x.nbytes // done.size for x in self._arrays.values()))

    def outcome(self, cell: int) -> Outcome:
        """Return a finished cell's outputs, padded."""
        index = tuple(int(x[0]) for x in self._index(np.array([cell])))
        return {name: as_text(np.asarray(array[index])) for name, array in self._arrays.items()}

    def begin(self, programs: Mapping[str, str], attributes: Mapping[str, Any]) -> None:
        """Make room for the grid's new values. Their keys come last, and make them count."""
        self.programs.update(programs)
        if not self.resumed:
            (self._folder / _KEYS).unlink(missing_ok=True)
        self._save_manifest()
        if not self.resumed:
            self._group = zarr.open_group(self._folder / STORE, mode="w")
            for name, dtype in ("failed", bool), ("reason", object), (DONE, bool):
                self._create(self._folder / STORE / name, (), np.dtype(dtype), ())
        self._own = {name: self._array(name) for name in OWN}
        for array in *self._own.values(), *self._arrays.values():
            array.resize((*self._shape, *array.shape[len(self._shape) :]))
        self._write_coordinates()
        self._group.attrs.update({name: np.asarray(x).tolist() for name, x in attributes.items()})
        keys = [self._keys[name] for name in self._manifest["axes"]]
        write_files(self._folder, {_KEYS: lambda path: np.savez(path, *keys)}, overwrite=True)

    def variables(self) -> dict[str, Any]:
        places = {
            name: slice(len(at)) if np.array_equal(at, np.arange(len(at))) else at
            for name, at in self._places.items()
        }
        stored = open_store(self._folder, lazy=self._lazy, labelled=False).isel(places)
        labels = {self._label(name): self._axes[name] for name in self._arrays}

        def variable(label: str, inner: tuple[str, ...] = ()) -> xr.Variable:
            found = stored[label].variable.transpose(*self.grid.axes, ...)
            found.dims, found.encoding = (*self.grid.axes, *inner), {}
            return found if self._lazy else found.copy(data=as_text(found.values))

        found = {label: variable(label, inner) for label, inner in labels.items()}
        failed = variable("failed")
        if self._lazy:
            return found | {"failed": failed, "reason": variable("reason")}
        if failed.any():
            self._reasons[...] = variable("reason").values
        return found | {"failed": failed, "reason": (failed.dims, self._reasons)}

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(self._keys[name]) for name in self._manifest["axes"])

    def _array(self, label: str) -> Any:
        return self._group[label]

    def _index(self, cells: np.ndarray) -> list[np.ndarray]:
        indices = dict(zip(self.grid.axes, np.unravel_index(cells, self.grid.shape), strict=True))
        return [self._places[name][indices[name]] for name in self._manifest["axes"]]

    def _save_manifest(self) -> None:
        text = json.dumps(self._manifest, indent=1)
        write_files(self._folder, {MANIFEST: lambda path: path.write_text(text)}, overwrite=True)

    def _write_coordinates(self) -> None:
        for label, (axes, values) in self.coordinates.items():
            places, size = self._places[axes[0]], len(self._keys[axes[0]])
            old = as_text(self._array(label)[...]) if label in self._group else values[:0]
            numbered = label == axes[0] and np.array_equal(values, np.arange(len(values)))
            if numbered and np.array_equal(old, np.arange(len(old))):
                places, values = np.arange(size), np.arange(size)
            if old.shape[1:] != values.shape[1:]:
                old = values[:0]
            whole = blank((size, *values.shape[1:]), np.result_type(old, values))
            whole[: len(old)], whole[places] = old[:size], values
            dtype = str if whole.dtype.kind == "U" else whole.dtype
            layout: Any = {"shape": whole.shape, "dtype": dtype, "dimension_names": axes}
            self._group.create_array(label, **layout, compressors=None, overwrite=True)[...] = whole

    def _check_room(self, cell_bytes: int) -> None:
        if not self._lazy:
            super()._check_room(cell_bytes)
        if (n_bytes := cell_bytes * self.grid.size) > shutil.disk_usage(self._folder).free:
            raise Refusal(
                f"the result needs {n_bytes / 1e9:,.1f} GB, which is more than is free in "
                f"{self._folder}; give a folder on another disk, or return less"
            )

    def _create(self, path: Path, inner: tuple[int, ...], dtype: np.dtype, axes: tuple) -> Any:
        """A block holds neighbouring cells that one chunk is likely to fill."""
        room = min(_BLOCK_CELLS, _BLOCK_BYTES // max(1, math.prod(inner) * dtype.itemsize))
        block = []
        for name in reversed(self._manifest["axes"]):
            axis = self.grid.axes[name]
            block.append(1 if len(axis.parts) == len(axis) else max(1, min(room, len(axis))))
            room //= block[-1]
        return zarr.create_array(
            path,
            shape=(*self._shape, *inner),
            dtype=str if dtype.kind == "O" else dtype,
            chunks=(*reversed(block), *(max(1, size) for size in inner)),
            fill_value=blank((), dtype)[()],
            dimension_names=(*self._manifest["axes"], *axes),
            compressors=None,
            overwrite=True,
            config={"write_empty_chunks": True},
        )

    def _remake(self, name: str, inner: tuple[int, ...], dtype: np.dtype) -> None:
        label = self._label(name)
        if Path(label).name != label or label.startswith(("..", "__")):
            raise Refusal(f"the output {name!r} cannot name a file; rename it")
        path = self._folder / STORE / label
        if name not in self._arrays:
            self._arrays[name] = self._create(path, inner, dtype, self._axes[name])
            self._manifest["outputs"].append(name)
            self._save_manifest()
        elif dtype == self._type(name):
            self._arrays[name].resize((*self._shape, *inner))
        else:
            self._widen(
                name, path, self._create(self._folder / _SCRATCH, inner, dtype, self._axes[name])
            )

    def _widen(self, name: str, path: Path, new: Any) -> None:
        """Copy an output into a `new` type. While the two change places, no cell counts as done."""
        done, old = self._own[DONE][...], self._arrays[name]
        lengths = new.chunks[: done.ndim]
        for corner in itertools.product(*map(range, [0] * done.ndim, done.shape, lengths)):
            region = tuple(slice(x, x + length) for x, length in zip(corner, lengths, strict=True))
            if (kept := done[region]).any():
                block = new[region]
                fill(block, np.nonzero(kept), old[region][kept])
                new[region] = block
        self._own[DONE][...] = False
        shutil.rmtree(path)
        (self._folder / _SCRATCH).rename(path)
        self._own[DONE][...], self._arrays[name] = done, self._array(path.name)

    def _write(self, cells: np.ndarray, chunk: Chunk) -> None:
        """The mark of each cell comes last, so a kill leaves none that is done and not whole."""
        index, failed = self._index(cells), chunk.reasons != ""
        for name, values in chunk.outputs.items():
            _put(self._arrays[name], index, values)
        if failed.any() or self.resumed:
            _put(self._own["reason"], index, chunk.reasons)
            _put(self._own["failed"], index, failed)
        _put(self._own[DONE], index, chunk.done)


def _put(array: Any, index: list[np.ndarray], rows: np.ndarray) -> None:
    """Write rows at an index of a Zarr array's first axes, block by block."""
    lengths = np.array(array.chunks[: len(index)])
    numbers, within = np.divmod(index, lengths[:, None])
    blocks = np.ravel_multi_index(numbers, array.shape[: len(index)])
    for members in (np.flatnonzero(blocks == block) for block in pd.unique(blocks)):
        corner = numbers[:, members[0]] * lengths
        region = tuple(map(slice, corner.tolist(), (corner + lengths).tolist()))
        if len(members) == lengths.prod():
            block = blank((*lengths, *array.shape[len(index) :]), array.dtype)
        else:
            block = array[region]
        fill(block, tuple(within[:, members]), rows[members])
        array[region] = block


def _joined(stored: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each `wanted` key lies among the `stored` ones, and those with the new added."""
    if not len(stored) or np.array_equal(stored, wanted):
        return np.arange(len(wanted)), wanted

    def counted(keys: np.ndarray) -> pd.MultiIndex:
        """A value that is listed twice is two cells."""
        return pd.MultiIndex.from_arrays([keys, pd.Series(keys).groupby(keys).cumcount()])

    places = counted(stored).get_indexer(counted(wanted))
    new = places < 0
    places[new] = len(stored) + np.arange(new.sum())
    return places, np.concatenate([stored, wanted[new]])

"""Numeric arrays from NumPy and MATLAB files. Nothing is unpickled."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...numerics import InputError
from .failures import reading
from .text import existing_file

SUFFIXES = (".npy", ".npz", ".mat")
_AXES = ("trial", "column", "time")


def read_stored(path: Path) -> Any:
    """Return what a NumPy or MATLAB file holds."""
    path = existing_file(path)
    if path.suffix.lower() == ".mat":
        from pymatreader import read_mat

        remedy = "save it again in MATLAB, with save -v7"
        with reading(path.name, remedy, reader="SciPy"), warnings.catch_warnings(action="ignore"):
            return read_mat(path)
    remedy = "save a plain array with numpy.save, since pickled objects are never loaded"
    with reading(path.name, remedy, reader="NumPy"), path.open("rb") as file:
        stored = np.load(file, allow_pickle=False)
        return stored if isinstance(stored, np.ndarray) else dict(stored)


def cell_of_trials(stored: Any, variable: str | None) -> list[np.ndarray] | None:
    """Return the matrices of the named MATLAB cell, or of the only one if nothing else is there."""
    values = stored.items() if isinstance(stored, Mapping) else ()
    cells = [
        value
        for name, value in values
        if variable in (None, name)
        and isinstance(value, list)
        and value
        and all(isinstance(item, np.ndarray) and item.ndim == 2 for item in value)
    ]
    alone = variable is not None or not any(x.ndim > 1 for _, x in _numeric_arrays(stored))
    return cells[0] if len(cells) == 1 and alone else None


def choose_array(
    stored: Any, path: Path, variable: str | None, axes: Sequence[str] | None
) -> tuple[np.ndarray, list[str]]:
    """Return a file's one array as (trial, column, time), and the names of any vectors."""
    arrays = dict(_numeric_arrays(stored))
    listing = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    if not arrays:
        raise InputError(f"{path} holds no array of numbers; save the series as a plain matrix")
    if variable is not None:
        if variable not in arrays:
            raise InputError(f"{path} has no array {variable!r}; choose one of {listing}")
        arrays = {variable: arrays[variable]}
    matrices = [array for array in arrays.values() if array.ndim > 1]
    chosen = matrices or list(arrays.values())
    if len(matrices) > 1 or len({array.shape for array in chosen}) > 1:
        raise InputError(
            f"{path} holds several arrays: {listing}; name one with --variable (variable= in "
            "Python)"
        )
    if any(np.iscomplexobj(array) for array in chosen):
        raise InputError(f"{path} holds complex numbers; save real time series")
    array = _time_last(path, matrices[0], axes) if matrices else np.array(chosen)
    names = [""] * array.shape[-2] if matrices else list(arrays)
    return array.astype(np.float64).reshape(-1, *array.shape[-2:]), names


def _time_last(path: Path, array: np.ndarray, axes: Sequence[str] | None) -> np.ndarray:
    target = _AXES[-array.ndim :]
    if array.ndim > 3 or sorted(axes or target) != sorted(target):
        raise InputError(f"{path} holds shape {array.shape}; give axes as an order of {target}")
    if axes is not None:
        return array.transpose([list(axes).index(axis) for axis in target])
    if array.shape[-1] > max(array.shape[:-1]):
        return array
    if array.ndim == 2 and array.shape[0] > array.shape[1]:
        return array.T
    raise InputError(
        f"{path} holds shape {array.shape}, which does not show where time is; give the order of "
        f"its axes, such as --axes {','.join(target)} (axes={target} in Python)"
    )


def _numeric_arrays(value: Any, name: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield every array of more than one number; a structure's fields are named ``outer.inner``."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from _numeric_arrays(item, f"{name}.{key}" if name else key)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size > 1:
        yield name or "array", value if value.ndim == 3 else value.squeeze()

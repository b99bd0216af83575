"""Numeric arrays from NumPy and MATLAB files. Nothing is unpickled."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..numerics import InputError
from .text import existing_file

SUFFIXES = (".npy", ".npz", ".mat")


def read_stored(path: Path) -> Any:
    """Return what a NumPy or MATLAB file holds."""
    path = existing_file(path)
    return read_matlab(path) if path.suffix.lower() == ".mat" else _read_numpy(path)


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
    stored: Any, path: Path, variable: str | None
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Return a file's one array as float64, and its names if it is a set of named vectors.

    Named vectors are returned as (column, time); any other array is as it was stored.
    """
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
    if matrices:
        return matrices[0].astype(np.float64), None
    return np.array(chosen, dtype=np.float64), tuple(arrays)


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


def _read_numpy(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            stored = np.load(file, allow_pickle=False)
            return stored if isinstance(stored, np.ndarray) else dict(stored)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged or holds pickled Python objects, which are never loaded; save a "
            "plain array of numbers with numpy.save"
        ) from error


def read_matlab(path: Path) -> Any:
    from pymatreader import read_mat

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read_mat(path)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # The MATLAB readers raise many types for a damaged file.
        cause = str(error).strip().partition("\n")[0][:160] or type(error).__name__
        raise InputError(
            f"{path} is not a MATLAB file that can be read ({cause}); save it again with save -v7"
        ) from error

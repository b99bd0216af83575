"""What a workflow returns, and its netCDF file."""

import json
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...numerics import InputError
from ..files.output import RESULT, write_files
from ..files.text import PathLike
from .summary import summary_html, summary_text

FORMAT_VERSION = 2
STORE = "result.zarr"


class Result(xr.Dataset):
    """An ``xarray.Dataset`` that prints, and shows in a notebook, as short tables.

    ``result.data_vars`` lists its variables.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        return summary_text(self) or super().__repr__()

    def _repr_html_(self) -> str:
        listing = super()._repr_html_()
        tables = summary_html(self)
        if not tables:
            return listing
        return f"{tables}<details><summary>All variables</summary>{listing}</details>"


def make_result(
    kind: str,
    variables: Mapping[str, Any],
    coords: Mapping[str, Any],
    settings: Mapping[str, Any],
) -> Result:
    """Label a workflow's arrays, and record its `kind` and every setting as attributes.

    A variable's ``units`` and ``long_name`` attributes decide how the tables show it.
    """
    attrs = {"format_version": FORMAT_VERSION, "megjax_version": version("megjax"), "kind": kind}
    attrs |= {name: _attribute(value) for name, value in settings.items()}
    return Result(variables, coords, attrs)


def _attribute(value: Any) -> Any:
    """Return a setting as netCDF can hold it: a number, an array of them, text, or JSON."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, str | Path):
        return str(value)
    if value is None:
        return "none"
    if not isinstance(value, Mapping):
        array = np.asarray(value)
        if array.dtype.kind in "iuf" and array.ndim <= 1 and array.size:
            return array if array.size > 1 else array.item()
    return json.dumps(value, default=lambda item: np.asarray(item).tolist(), ensure_ascii=False)


def series_index(result: xr.Dataset, which: int | str) -> int:
    """Return the position of a source that is given by its name or its position."""
    names = [str(name) for name in result["source"].values]
    if isinstance(which, str) and which in names:
        return names.index(which)
    if isinstance(which, int | np.integer) and 0 <= which < len(names):
        return int(which)
    raise InputError(
        f"the result has no source {which!r}; give one of {', '.join(names[:12])}, or a position "
        f"from 0 to {len(names) - 1}"
    )


def netcdf_bytes(result: xr.Dataset) -> Any:
    """Beside a Dask client, xarray would ask the cluster for a lock on this memory, and fail."""
    dask = sys.modules.get("dask")
    with nullcontext() if dask is None else dask.config.set(scheduler="synchronous"):
        return result.to_netcdf(engine="h5netcdf")


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    """Write in one piece from memory, so that a full disk is an OSError and not an HDF5 crash."""
    path.write_bytes(netcdf_bytes(result))


def save_result(result: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result to a ``.nc`` file, or to ``result.nc`` in the folder `path`.

    Parameters
    ----------
    result : Result
        From a workflow.
    path : path
        A ``.nc`` file, or a folder.
    overwrite : bool
        Replace what is there.

    Returns
    -------
    None
        The file is written whole or not at all.
    """
    path = Path(path)
    file = path if path.suffix.lower() == ".nc" else path / RESULT
    write_files(file.parent, {file.name: lambda to: write_netcdf(result, to)}, overwrite=overwrite)


def open_store(folder: Path, *, lazy: bool = True, labelled: bool = True) -> xr.Dataset:
    """Open a sweep's Zarr group. If Dask is installed, a `lazy` one computes piece by piece."""
    options: Any = {} if lazy else {"chunks": None}
    options |= {"consolidated": False, "create_default_indexes": labelled, "decode_times": False}
    return xr.open_zarr(folder / STORE, decode_timedelta=False, **options)


def load_result(path: PathLike) -> Result:
    """Read a result of any format version, from its file or from the folder that holds it.

    Parameters
    ----------
    path : path
        A ``.nc`` file, or a folder with ``result.nc``, or that of a `sweep`.

    Returns
    -------
    Result
        Wholly in memory; but a sweep's folder is read only as far as it is used.
    """
    path = Path(path)
    file = path / RESULT if path.is_dir() else path
    on_disk = not file.exists() and (path / STORE).is_dir()
    if not file.exists() and not on_disk:
        raise InputError(f"{file} does not exist; give a result.nc or the folder that holds one")
    try:
        if on_disk:
            stored = open_store(path)
        else:
            stored = xr.load_dataset(file, engine="h5netcdf", decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{file} is not a netCDF file; give a result.nc from megjax") from error
    found = stored.attrs.get("format_version")
    if not isinstance(found, int | np.integer):
        raise InputError(f"{file} has no format_version; give a result.nc from megjax")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {found} and this megjax reads up to {FORMAT_VERSION}; "
            "upgrade megjax"
        )
    result = Result(stored.data_vars, stored.coords, stored.attrs)
    result.encoding["source"] = str(file.absolute())  # as in xarray; no workflow writes over it
    return result

"""The short tables in which people read a result: millimetres, milliseconds and nAm."""

import html
import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_READABLE = {"m": (1e3, "mm"), "s": (1e3, "ms"), "A m": (1e9, "nAm"), "m3": (1e9, "mm³")}
_MOST_ROWS = 40


def summary_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the tables that apply to this result, by title, with every cell as text."""
    tables = {}
    if result.attrs.get("kind") == "sweep":
        tables["Cells"] = _cells(result)
    elif "position" in result and result["position"].dims == ("source", "xyz"):
        tables["Sources"] = _sources(result)
    return {title: table for title, table in tables.items() if not table.empty}


def summary_text(result: xr.Dataset) -> str:
    """Return the tables for a terminal."""
    return "\n\n".join(
        f"{title}\n{table.to_string(index=False, max_rows=_MOST_ROWS)}"
        for title, table in summary_tables(result).items()
    )


def summary_html(result: xr.Dataset) -> str:
    """Return the tables as HTML."""
    return "".join(
        f"<h5>{html.escape(title)}</h5>{table_html(table)}"
        for title, table in summary_tables(result).items()
    )


def table_html(table: pd.DataFrame) -> str:
    """Return a table as HTML in which every name stays text."""
    return table.to_html(index=False, border=0, justify="left", classes="table table-sm w-auto")


def _column(variable: xr.DataArray, values: Any) -> tuple[str, list[str]]:
    """Return the heading and the cells of one variable, in the units that people read."""
    name = str(variable.attrs.get("long_name", variable.name))
    if variable.dtype.kind != "f":
        return name, [str(value) for value in values]
    units = variable.attrs.get("units", "")
    factor, units = _READABLE.get(units, (1.0, units))
    style = ".1f" if factor != 1 else ".3g"
    cells = ["" if np.isnan(value) else format(factor * value, style) for value in values]
    return f"{name} ({units})" if units else name, cells


def _sources(result: xr.Dataset) -> pd.DataFrame:
    """One row a source: its position, and each variable that has one value a source."""
    columns = {"source": [str(name) for name in result["source"].values]}
    for axis, values in zip("xyz", result["position"].values.T, strict=False):
        columns[f"{axis} (mm)"] = [f"{1e3 * value:.1f}" for value in values]
    for variable in result.data_vars.values():
        if variable.dims == ("source",):
            columns.update([_column(variable, variable.values)])
    return pd.DataFrame(columns)


def _cells(result: xr.Dataset) -> pd.DataFrame:
    """The first cells of a sweep, with each variable that has one value a cell."""
    if "failed" not in result or not result["failed"].ndim:
        return pd.DataFrame()
    axes = result["failed"].dims
    cells = list(itertools.islice(np.ndindex(result["failed"].shape), _MOST_ROWS))
    columns = {
        str(axis): [str(result[axis].values[cell[number]]) for cell in cells]
        for number, axis in enumerate(axes)
    }
    for variable in result.data_vars.values():
        if variable.dims == axes:
            columns.update([_column(variable, [variable.values[cell] for cell in cells])])
    return pd.DataFrame(columns)

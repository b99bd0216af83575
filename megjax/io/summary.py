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
    if "delay" in result and result["delay"].dims == ("target", "source"):
        tables["Links"] = _links(result)
    return {title: table for title, table in tables.items() if not table.empty}


def summary_text(result: xr.Dataset) -> str:
    """Return the tables for a terminal."""
    return "\n\n".join(
        f"{title}\n{table[:_MOST_ROWS].to_string(index=False)}{_left_out(table)}"
        for title, table in summary_tables(result).items()
    )


def summary_html(result: xr.Dataset) -> str:
    """Return the tables as HTML."""
    return "".join(
        f"<h5>{html.escape(title)}</h5>{table_html(table[:_MOST_ROWS])}{_left_out(table)}"
        for title, table in summary_tables(result).items()
    )


def _left_out(table: pd.DataFrame) -> str:
    return f"\nand {len(table) - _MOST_ROWS} more rows" * (len(table) > _MOST_ROWS)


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
    if "mni_position" in result:
        rows = np.round(1e3 * result["mni_position"].values).astype(int)
        columns["MNI (mm)"] = [", ".join(map(str, row)) for row in rows]
    for name, variable in result.data_vars.items():
        if variable.dims == ("source",) and not str(name).startswith("trial_"):
            columns.update([_column(variable, variable.values)])
    return pd.DataFrame(columns)


def ranked_links(result: xr.Dataset) -> list[tuple[int, int]]:
    """Return every (target, source): the significant ones first, and each kind strongest first."""
    names = result["target"].values[:, None], result["source"].values
    links = [(int(i), int(j)) for i, j in np.argwhere(names[0] != names[1])]
    keys = [result[name].values for name in ("significant", "granger") if name in result]
    return sorted(links, key=lambda link: [-float(key[link]) for key in keys])


def _links(result: xr.Dataset) -> pd.DataFrame:
    """One row a link. One that was tested and is not significant has no delay."""
    rows = []
    needed = {"delay_low", "delay_high", "p_value", "leakage_ratio", "significant"}
    sources, targets, delay = (result[name].values for name in ("source", "target", "delay"))
    tests = {name: result[name].values for name in needed if name in result}
    for link in ranked_links(result):
        row = {"from": str(sources[link[1]]), "to": str(targets[link[0]])}
        row["delay (ms)"] = "-" if np.isnan(delay[link]) else f"{1e3 * delay[link]:.1f}"
        if len(tests) == len(needed):
            significant = tests["significant"][link]
            interval = (f"{1e3 * tests[end][link]:.1f}" for end in ("delay_low", "delay_high"))
            row |= {
                "delay (ms)": row["delay (ms)"] if significant else "-",
                "95% interval": " to ".join(interval) if significant else "-",
                "p": f"{tests['p_value'][link]:.3f}",
                "leakage ratio": f"{tests['leakage_ratio'][link]:.1f}",
                "significant": "yes" if significant else "no",
            }
            if "rejection" in result:
                row["why not"] = str(result["rejection"].values[link])
        rows.append(row)
    return pd.DataFrame(rows)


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

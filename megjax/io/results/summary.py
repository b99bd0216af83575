"""The short tables in which people read a result: millimetres, milliseconds and nAm."""

import html
import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

READABLE = {"m": (1e3, "mm"), "s": (1e3, "ms"), "A m": (1e9, "nAm"), "m3": (1e9, "mm³")}
_MOST_ROWS = 40
_OPEN = 10  # The ends of a gain's band that are further apart than this factor say only "at least".


def summary_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the tables that apply to this result, by title, with every cell as text."""
    tables = {}
    if result.attrs.get("kind") == "sweep":
        tables["Cells"] = _cells(result)
    elif _is_placed(result):
        tables["Sources"] = _sources(result)
    if "delay" in result and result["delay"].dims == ("target", "source"):
        tables["Links"] = _group_links(result) if "link_count" in result else _links(result)
    if result.sizes.get("network", 0) > 1:
        tables["Networks that fit"] = pd.DataFrame({"links": result["network"].values})
    if "different" in result:
        tables["Conditions"] = _conditions(result)
        tables["Differences"] = _differences(result)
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
    factor, units = READABLE.get(units, (1.0, units))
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
        columns["MNI305 (mm)"] = [", ".join(map(str, row)) for row in rows]
    for name, variable in result.data_vars.items():
        idle = str(name).startswith("trial_") or (name == "given" and variable.all())
        if variable.dims == ("source",) and not idle:
            columns.update([_column(variable, variable.values)])
    return pd.DataFrame(columns)


def _is_placed(result: xr.Dataset) -> bool:
    return "position" in result and result["position"].dims == ("source", "xyz")


def placed_names(result: xr.Dataset, between: str = " ") -> dict[Any, str]:
    """Put its place in millimetres beside each name like S1, which is no area of the brain."""
    names = {name: str(name) for name in result["source"].values}
    if _is_placed(result):
        for name, place in zip(names, result["position"].values, strict=True):
            if re.fullmatch(r"S\d+", names[name]):
                names[name] += between + "({:z.0f}, {:z.0f}, {:z.0f})".format(*1e3 * place)
    return names


def link_ends(result: xr.Dataset) -> Callable[[int, int], dict[str, str]]:
    """Return the function from a link's target and source to their `placed_names`."""
    names = placed_names(result)
    sources, targets = (
        [names.get(x, str(x)) for x in result[y].values] for y in ("source", "target")
    )
    return lambda target, source: {"from": sources[source], "to": targets[target]}


def ranked_links(result: xr.Dataset) -> list[tuple[int, int]]:
    """Return every (target, source): the significant ones first, and each kind strongest first."""
    names = result["target"].values[:, None], result["source"].values
    links = [(int(i), int(j)) for i, j in np.argwhere(names[0] != names[1])]
    keys = [
        result[name].values
        for name in ("significant", "strength", "granger", "link_count")
        if name in result
    ]
    return sorted(links, key=lambda link: [-float(key[link]) for key in keys])


def _links(result: xr.Dataset) -> pd.DataFrame:
    """One row a link. One that was tested and is not significant has no delay."""
    rows, ends = [], link_ends(result)
    values = {
        str(name): variable.values
        for name, variable in result.data_vars.items()
        if variable.dims[:2] == ("target", "source") and variable.dims[2:] in ((), ("peak",))
    }
    for place in ranked_links(result):
        link = {name: array[place] for name, array in values.items()}
        row = ends(*place)
        row["delay (ms)"] = "-" if np.isnan(link["delay"]) else f"{1e3 * link['delay']:.1f}"
        if {"delay_low", "delay_high", "p_value", "significant"} <= link.keys():
            row |= _tested(link)
        rows.append(row)
    table = pd.DataFrame(rows)
    if "peaks (ms)" in table and not table["peaks (ms)"].str.contains(",").any():
        return table.drop(columns="peaks (ms)")
    return table


def _tested(link: dict[str, Any]) -> dict[str, str]:
    """Results of format 1 have no sizes, and the earliest of them give no reason."""
    real = link["significant"]
    row = {} if real else {"delay (ms)": "-"}
    interval = f"{1e3 * link['delay_low']:.1f} to {1e3 * link['delay_high']:.1f}"
    row["95% interval"] = interval if real else "-"
    if "coupled" in link:
        peaks = np.sort(link["peak_delay"][np.isfinite(link["peak_delay"])])
        row["peaks (ms)"] = ", ".join(f"{1e3 * x:.1f}" for x in peaks) if real else "-"
        row["gain"] = _gain(link) if real else "-"
        row["strength"] = _strength(link)
        row["coupled"] = "yes" if link["coupled"] else "no"
    row |= {"p": _chance(link["p_value"]), "significant": "yes" if real else "no"}
    if "rejection" in link:
        rival = link.get("rival", "")
        row["why not"] = f"{rival} fits as well" if rival else str(link["rejection"])
    return row


def _gain(link: dict[str, Any]) -> str:
    if link["gain_open"]:
        return f"at least {link['gain_low']:.2g}"
    return f"{link['gain']:.2g} ({link['gain_low']:.2g} to {link['gain_high']:.2g})"


def _strength(link: dict[str, Any]) -> str:
    if not link["coupled"]:
        return f"under {100 * link['detectable_strength']:.2g}%"
    return f"{100 * link['strength']:.2g}%" if link["strength"] > 0 else "-"


def _banded(link: xr.Dataset, name: str, factor: float, digits: int) -> str:
    value, low, high = (factor * link[name + end].item() for end in ("", "_low", "_high"))
    if np.isfinite(value) and np.isfinite(low) and high > _OPEN * low > 0 and "gain" in name:
        return f"at least {low:.{digits}f}"
    band = f" ({low:z.{digits}f} to {high:z.{digits}f})" * bool(np.isfinite(low))
    return f"{value:z.{digits}f}{band}" if np.isfinite(value) else "-"


def _chance(p_value: Any) -> str:
    return "-" if np.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{float(p_value):.3f}"


def _group_links(result: xr.Dataset) -> pd.DataFrame:
    """One row for each link whose sources two or more people have."""
    rows, ends = [], link_ends(result)
    for i, j in ranked_links(result):
        if result["n_people"].values[i, j] > 1:
            link = result.isel(target=i, source=j)
            real = bool(link["significant"])
            row = ends(i, j) | {
                "people": f"{link['link_count'].item()} of {link['n_people'].item()}"
            }
            row["delay (ms)"] = _banded(link, "delay", 1e3, 1) if real else "-"
            row["gain"] = _banded(link, "gain", 1, 2) if real else "-"
            rows.append(
                row | {"p": _chance(link["p_value"]), "significant": "yes" if real else "no"}
            )
    return pd.DataFrame(rows)


def _conditions(result: xr.Dataset) -> pd.DataFrame:
    """One row for each condition of each link that could be compared."""
    rows, tested = [], np.isfinite(result["gain_difference_p_value"].values).any(axis=0)
    ends = link_ends(result)
    for (i, j), number in itertools.product(ranked_links(result), range(result.sizes["condition"])):
        if tested[i, j]:
            link = result.isel(condition=number, target=i, source=j)
            there = "condition_significant" not in link or bool(link["condition_significant"])
            row = ends(i, j) | {"condition": link["condition"].item()}
            row["gain"] = _banded(link, "condition_gain", 1, 2)
            row["delay (ms)"] = _banded(link, "condition_delay", 1e3, 1) if there else "-"
            rows.append(row)
    return pd.DataFrame(rows)


def _differences(result: xr.Dataset) -> pd.DataFrame:
    """One row for each contrast of each link that could be tested."""
    rows, tested = [], np.isfinite(result["gain_difference_p_value"].values)
    names = [x for x in ("gain", "delay", "response") if f"{x}_difference_p_value" in result]
    ends = link_ends(result)
    for (i, j), number in itertools.product(ranked_links(result), range(len(tested))):
        if tested[number, i, j]:
            link = result.isel(contrast=number, target=i, source=j)
            chances = {name: link[f"{name}_difference_p_value"] for name in names}
            differ = [name for name, p in chances.items() if p <= result.attrs["alpha"]]
            row = ends(i, j) | {"contrast": link["contrast"].item()}
            row |= {"gain difference": _banded(link, "gain_difference", 1, 2)}
            row |= {"delay difference (ms)": _banded(link, "delay_difference", 1e3, 1)}
            row |= {f"p, {name}": _chance(p) for name, p in chances.items()}
            rows.append(row | {"differs in": ", ".join(differ) or "-"})
    return pd.DataFrame(rows)


def _cells(result: xr.Dataset) -> pd.DataFrame:
    """The first cells of a sweep, with each variable that has one value a cell."""
    if "failed" not in result or not result["failed"].ndim:
        return pd.DataFrame()
    axes = result["failed"].dims
    cells = list(itertools.islice(np.ndindex(result["failed"].shape), _MOST_ROWS))
    columns = {
        str(name): [str(labels.values[cell[number]]) for cell in cells]
        for number, axis in enumerate(axes)
        for name, labels in {axis: result[axis], **result[axis].coords}.items()
        if labels.ndim
    }
    for variable in result.data_vars.values():
        if variable.dims == axes:
            columns.update([_column(variable, [variable.values[cell] for cell in cells])])
    return pd.DataFrame(columns)

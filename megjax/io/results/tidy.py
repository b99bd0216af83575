"""A result as tidy tables: one row for each thing, and one column for each of its numbers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ...numerics import InputError
from .summary import READABLE

_LINK = ("source", "target")
_TABLES = {
    "sources": ("source",),
    "links": _LINK,
    "conditions": ("condition", *_LINK),
    "differences": ("contrast", *_LINK),
    "people_sources": ("person", "source"),
    "people_links": ("person", *_LINK),
    "people_conditions": ("person", "condition", *_LINK),
}
_WRITTEN = {"compare": 4, "group": len(_TABLES)}  # the first so many; otherwise two
_NOT_A_NUMBER_OF_A_LINK = ("innovation_cov",)
# What a spreadsheet would run as a formula, or turn into another number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@].*|(?![1-9]\d{0,9}$|0$)[\d.][\d.,/:eE+\- ]*", re.DOTALL)


def table_files(kind: str) -> list[str]:
    """Return the files of the tables that this kind of result may have."""
    return [f"{name}.tsv" for name in list(_TABLES)[: _WRITTEN.get(kind, 2)]]


def to_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the sources, the links and any conditions and people of a result as data frames.

    A column's name ends in its unit: ``mm``, ``ms`` or ``nAm``. A link that is not significant has
    no delay.

    Parameters
    ----------
    result : Result
        From a workflow.

    Returns
    -------
    dict of pandas.DataFrame
        By the names of the ``.tsv`` files that the commands write.
    """
    if not isinstance(result, xr.Dataset) or getattr(result.get("delay"), "ndim", 0) != 2:
        raise InputError(
            "the result holds no links; pass one of analyze, connect, compare or group"
        )
    if "significant" in result:
        delays = [name for name in ("delay", "delay_low", "delay_high") if name in result]
        result = result.assign({x: result[x].where(result["significant"]) for x in delays})
    return {
        name: _table(result, axes)
        for name, axes in _TABLES.items()
        if set(axes) <= set(result.dims)
    }


def _table(result: xr.Dataset, axes: tuple[str, ...]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([result[axis].values for axis in axes], names=axes)
    columns = {}
    for name, variable in result.data_vars.items():
        if set(variable.dims) - {"xyz"} != set(axes) or name in _NOT_A_NUMBER_OF_A_LINK:
            continue
        factor, unit = READABLE.get(variable.attrs.get("units", ""), (None, ""))
        values = variable.transpose(*axes, ...).values.reshape(len(index), -1)
        for axis, column in zip("xyz" if "xyz" in variable.dims else [""], values.T, strict=True):
            heading = "_".join(filter(None, [str(name), axis, unit]))
            columns[heading] = column if factor is None else factor * column
    table = pd.DataFrame(columns, index).reset_index()
    if "target" in axes:
        table = table[table["source"] != table["target"]].reset_index(drop=True)
    return table


def write_tsv(table: pd.DataFrame, path: Path) -> None:
    """Write a table as BIDS does. An apostrophe keeps a name as text in a spreadsheet."""

    def text(cell: object) -> object:
        if not isinstance(cell, str | np.str_):
            return cell
        line = re.sub(r"[\t\r\n]", " ", cell)
        return "'" * bool(_NOT_TEXT.fullmatch(line)) + line

    table.map(text).to_csv(
        path, sep="\t", index=False, na_rep="n/a", float_format="%.6g", lineterminator="\n"
    )

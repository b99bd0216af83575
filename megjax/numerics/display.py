"""The table as which a kernel's result shows in a notebook. It needs no Matplotlib."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .status import Status

_MOST_ROWS = 20


def fit_html(fit: Any, columns: Mapping[str, np.ndarray], row_name: str) -> str:
    """Return the table of a fit's sources: their places, the `columns`, and how well they fit."""
    quality = {
        "fit (%)": 100 * np.asarray(fit.gof)[..., None],
        "status": status_names(fit.status)[..., None],
    }
    return table_html({**position_columns(fit.positions), **columns, **quality}, row_name)


def dipoles_html(fit: Any) -> str:
    peaks = np.linalg.norm(np.asarray(fit.moments, float), axis=-2).max(axis=-1)
    return fit_html(fit, {"peak moment (nAm)": 1e9 * peaks}, "dipole")


def position_columns(positions: Any) -> dict[str, np.ndarray]:
    millimetres = 1e3 * np.asarray(positions, float)
    return {f"{axis} (mm)": millimetres[..., k] for k, axis in enumerate("xyz")}


def status_names(status: Any) -> np.ndarray:
    return np.asarray(np.array([member.name for member in Status])[np.asarray(status)])


def table_html(columns: Mapping[str, Any], row_name: str) -> str:
    """Return one row for each element of the broadcast columns, labelled by its index."""
    arrays = np.broadcast_arrays(*columns.values())
    indices = list(np.ndindex(arrays[0].shape))
    title = row_name if arrays[0].ndim == 1 else f"batch, {row_name}"
    lines = ["".join(f"<th>{name}</th>" for name in (title, *columns))]
    for index in indices[:_MOST_ROWS]:
        cells = [format(array[index], ".1f" if array.dtype.kind == "f" else "") for array in arrays]
        lines.append("".join(f"<td>{cell}</td>" for cell in (", ".join(map(str, index)), *cells)))
    if len(indices) > _MOST_ROWS:
        lines.append(f'<td colspan="{len(columns) + 1}">{len(indices) - _MOST_ROWS} more rows</td>')
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"

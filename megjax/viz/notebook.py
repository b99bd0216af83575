"""The tables as which the results of kernels show in a notebook. They need no Matplotlib."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..dynamics import Identification
from ..inverse import Confidence, DipoleFit, ExplicitSources, Optimum, Scan
from ..numerics import Status
from ..separation import Separation

_MOST_ROWS = 20


@functools.singledispatch
def result_html(result: Any) -> str:
    """Return the table of a result, or of a batch of them."""
    raise TypeError(f"a {type(result).__name__} has no table")


@result_html.register
def _dipoles(fit: DipoleFit | Scan) -> str:
    peaks = np.linalg.norm(np.asarray(fit.moments, float), axis=-2).max(axis=-1)
    columns = {"peak moment (nAm)": 1e9 * peaks}
    return table_html(position_columns(fit.positions) | columns | _fit_columns(fit), "dipole")


@result_html.register
def _explicit_sources(fit: ExplicitSources) -> str:
    sizes = np.linalg.norm(np.asarray(fit.quadrupoles, float), axis=(-2, -1))
    columns = {
        "dipole (nAm)": 1e9 * np.linalg.norm(np.asarray(fit.moments, float), axis=-1),
        "quadrupole (nAm mm)": 1e12 * sizes,
    }
    return table_html(position_columns(fit.positions) | columns | _fit_columns(fit), "source")


@result_html.register
def _confidence(regions: Confidence) -> str:
    lengths = 1e3 * np.linalg.norm(regions.semi_axes, axis=-2)
    columns = {
        "longest semi-axis (mm)": lengths[..., 0],
        "shortest semi-axis (mm)": lengths[..., 2],
        "volume (mm³)": 1e9 * np.asarray(regions.volume),
    }
    return table_html(position_columns(regions.positions) | columns, "dipole")


@result_html.register
def _optimum(found: Optimum) -> str:
    history = np.asarray(found.history)
    losses = {"first loss": history[..., 0], "least loss": np.fmin.reduce(history, axis=-1)}
    columns = {name: np.char.mod("%.4g", values) for name, values in losses.items()}
    return table_html(columns | {"status": status_names(found.status)}, "start")


@result_html.register
def _separation(parts: Separation) -> str:
    power = np.sum(np.asarray(parts.mixing, float) ** 2, axis=-2)
    columns = {
        "variance (%)": 100 * power / power.sum(axis=-1, keepdims=True),
        "status": status_names(parts.status)[..., None],
    }
    return table_html(columns, "component")


@result_html.register
def _identification(model: Identification) -> str:
    columns = {
        "order": model.order,
        "valid orders": np.sum(np.asarray(model.valid), axis=-1),
        "orders tried": model.orders.shape[-1],
        "status": status_names(model.status),
    }
    return table_html({name: np.asarray(x)[..., None] for name, x in columns.items()}, "model")


def _fit_columns(fit: DipoleFit | Scan | ExplicitSources) -> dict[str, np.ndarray]:
    return {
        "fit (%)": 100 * np.asarray(fit.gof)[..., None],
        "status": status_names(fit.status)[..., None],
    }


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

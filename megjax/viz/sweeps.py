"""A sweep's outputs against its parameters."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..numerics import InputError
from .axes import new_axes, plain


def plot_sweep(values: xr.DataArray, along: str, ax: Axes | None = None) -> Axes:
    """Draw every cell of a sweep's output against one parameter, with the median at each value.

    Parameters
    ----------
    values : xarray.DataArray
        Such as ``result["delay"].sel(source="S1", target="S2")``. Seconds are drawn as
        milliseconds, and metres as millimetres.
    along : str
        The parameter.
    ax : Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    if not isinstance(values, xr.DataArray) or along not in values.dims:
        raise InputError(f"pass one variable of a sweep's result that has the axis {along!r}")
    ax = new_axes(1, (5, 3)) if ax is None else ax
    unit = values.attrs.get("units", "")
    factor, unit = (1e3, f"m{unit}") if unit in ("s", "m") else (1, unit)
    rows = factor * values.transpose(along, ...).values.reshape(values.sizes[along], -1)
    labels = values[along].values
    numeric = labels.dtype.kind == "f" or (labels.dtype.kind in "iu" and len(labels) > 8)
    places = labels if numeric else np.arange(len(labels))
    # Cells often agree exactly, so they are fanned out to stay visible.
    fan = 0 if numeric else 0.5 * ((np.arange(rows.shape[1]) + 0.5) / rows.shape[1] - 0.5)
    across = np.broadcast_to(places[:, None] + fan, rows.shape)
    ax.scatter(across, rows, s=10, alpha=0.5, linewidths=0, label="cells")
    medians = np.ma.median(np.ma.masked_invalid(rows), axis=1).filled(np.nan)
    ax.plot(places, medians, "k-" if numeric else "k_", markersize=18, label="median")
    if not numeric:
        names = [plain(label) for label in labels]
        slanted = sum(map(len, names)) > 18
        ax.set_xticks(places, names, rotation=30 * slanted, ha="right" if slanted else "center")
        ax.set_xlim(-0.6, len(labels) - 0.4)
    ax.set(xlabel=plain(along), ylabel=plain(values.name or "") + f" ({unit})" * bool(unit))
    return ax

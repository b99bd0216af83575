"""Images over a grid of sources, and power over time and frequency."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..numerics import InputError
from ..timeseries.rhythms import ErdErs
from .axes import VIEWS, new_axes, three_views


def plot_image(
    values: Any, positions: Any, ax: Sequence[Axes] | None = None, *, label: str = ""
) -> np.ndarray:
    """Draw an image from above, from behind and from the right, with the largest values in front.

    Parameters
    ----------
    values : (source,)
        Such as ``pseudo_t``, or one sample of ``dspm``.
    positions : (source, 3)
        Metres.
    ax : three Axes, optional
        Where to draw; by default, in a new figure.
    label : str
        Of the colour bar.

    Returns
    -------
    array of Axes
        Those that were drawn in.
    """
    values, places = np.asarray(values, float), 1e3 * np.asarray(positions)
    if values.ndim != 1 or places.shape != (len(values), 3):
        raise InputError(
            f"values has shape {values.shape} and positions {places.shape}; pass (source,), such "
            "as one sample, and (source, 3)"
        )
    axes = three_views(ax, 3.3)
    order, top = np.argsort(np.nan_to_num(np.abs(values))), np.nanmax(np.abs(values)) or 1.0
    signed = bool((values < 0).any())
    colours = {"cmap": "coolwarm" if signed else "YlOrRd", "vmin": -top * signed, "vmax": top}
    size = min(200, 12_000 / len(values) ** (2 / 3))
    for view, (_, across, up) in zip(axes, VIEWS, strict=True):
        drawn = view.scatter(*places[order][:, [across, up]].T, size, values[order], **colours)
    axes[0].figure.colorbar(drawn, ax=list(axes), label=label, shrink=0.8)
    return axes


def plot_erd_ers(result: ErdErs | xr.Dataset, ax: Axes | None = None, *, source: int = 0) -> Axes:
    """Draw one source's change of power in per cent, leaving blank what is too near the ends.

    `result` comes from `erd_ers`, or from `analyze` with stimuli a second or more apart.

    Parameters
    ----------
    result : ErdErs or Result
        The changes of power.
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    source : int
        The source's number.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    if isinstance(result, xr.Dataset):
        if "erd_ers" not in result:
            raise InputError("the result holds no ERD/ERS; that needs stimuli a second apart")
        stored, axes = (
            result["erd_ers"].values,
            (result["rhythm"].values, result["trial_time"].values),
        )
        result = ErdErs(stored, np.isfinite(stored[0]), *axes)  # type: ignore[arg-type]
    change = 100 * np.reshape(result.change, (-1, *result.valid.shape))
    if not -len(change) <= source < len(change):
        raise InputError(f"source is {source}; the result has {len(change)} sources")
    change, times = np.where(result.valid, change[source], np.nan), 1e3 * np.asarray(result.times)
    ax, label = new_axes(1, (6, 3)) if ax is None else ax, "change of power (%)"
    if len(change) == 1:
        ax.plot(times, change[0])
        ax.set(ylabel=f"{label} at {result.frequencies[0]:g} Hz")
    else:
        top = np.nanmax(np.abs(change)) or 1.0
        drawn = ax.pcolormesh(times, result.frequencies, change, cmap="RdBu_r", vmin=-top, vmax=top)
        ax.figure.colorbar(drawn, ax=ax, label=label)
        ax.set(ylabel="frequency (Hz)")
    ax.set(xlabel="time (ms)")
    return ax

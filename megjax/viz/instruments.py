"""Head tracks, sensor layouts, and maps over flat arrays."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..instruments import FieldMap, HeadTrack, Layout
from ..numerics import InputError
from .axes import new_axes

_ARROWS_A_SIDE = 14


def plot_head_track(track: HeadTrack, ax: Axes | None = None) -> Axes:
    """Draw how far the head frame's origin has moved in the helmet, and mark where it was lost.

    Parameters
    ----------
    track : HeadTrack
        From `instruments.track_head`.
    ax : Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    ax = new_axes(1, (6, 3)) if ax is None else ax
    rotation, translation = map(np.asarray, track.pose)
    places = -1e3 * np.einsum("wij,wi->wj", rotation, translation)
    lost = np.asarray(track.status) != 0
    places[lost] = np.nan
    for name, shifts in zip("xyz", (places - places[lost.argmin()]).T, strict=True):
        ax.plot(track.times, shifts, ".-", markersize=3, label=name)
    if lost.any():
        ax.plot(track.times[lost], np.zeros(lost.sum()), "kx", label="lost")
    ax.set(xlabel="time (s)", ylabel="shift in the device frame (mm)")
    ax.legend(fontsize="small", ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_layout(
    layout: Layout | Any, ax: Axes | None = None, *, origin: Any, region: Any = None
) -> Axes:
    """Draw sites on a flattened head, seen from above with the nose at the top.

    Parameters
    ----------
    layout : Layout, Sensors or (site, 3)
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    origin : (3,)
        The head's centre, in metres.
    region : (point, 3), optional
        Sources to shade, each at the point of the scalp above it.

    Returns
    -------
    Axes
        Those that were drawn in.
    """

    def flattened(points: Any) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = (np.asarray(points) - np.asarray(origin)).T
        turned = np.degrees(np.arctan2(np.hypot(x, y), z)) * np.exp(1j * np.arctan2(y, x))
        return turned.real, turned.imag

    ax = new_axes(1, (4, 4)) if ax is None else ax
    rim = 90 * np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    ax.plot(rim.real, rim.imag, [-9, 0, 9], [90, 102, 90], color="0.5", linewidth=1)
    if region is not None:
        ax.scatter(*flattened(region), s=70, color="C1", alpha=0.35, linewidths=0, label="region")
    ax.scatter(*flattened(getattr(layout, "positions", layout)), s=22, zorder=3, label="sensors")
    ax.set(xlim=(-125, 125), ylim=(-125, 125), aspect="equal")
    ax.set(xlabel="right of the top (degrees)", ylabel="in front of the top (degrees)")
    ax.legend(fontsize="x-small", loc="upper right")
    return ax


def plot_current_arrows(field_map: FieldMap, ax: Axes | None = None, *, sample: int = 0) -> Axes:
    """Draw one `sample` of a flat array's field in picotesla, with its current arrows.

    Parameters
    ----------
    field_map : FieldMap
        From `instruments.field_map`.
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    sample : int
        Which of its samples.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    field, arrows = 1e12 * np.asarray(field_map.field), np.asarray(field_map.arrows, float)
    if field.ndim == 3:
        if not -field.shape[2] <= sample < field.shape[2]:
            raise InputError(f"sample is {sample}; the map has {field.shape[2]} samples")
        field, arrows = field[..., sample], arrows[..., sample]
    ax = new_axes(1, (4.8, 4)) if ax is None else ax
    x, y = 1e3 * np.asarray(field_map.x), 1e3 * np.asarray(field_map.y)
    top = np.abs(field).max() or 1.0
    drawn = ax.contourf(x, y, field, np.linspace(-top, top, 22), cmap="RdBu_r")
    step = max(1, round(max(field.shape) / _ARROWS_A_SIDE))
    some = slice(step // 2, None, step)
    arrows = arrows[some, some] / (np.linalg.norm(arrows, axis=2).max() or 1.0)
    ax.quiver(
        x[some], y[some], arrows[..., 0], arrows[..., 1], pivot="middle", scale=_ARROWS_A_SIDE
    )
    ax.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    ax.figure.colorbar(drawn, ax=ax, label="$B_z$ (pT)", ticks=MaxNLocator(7), shrink=0.85)
    return ax

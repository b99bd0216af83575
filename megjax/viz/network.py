"""A diagram of the sources and their significant links."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from ..io.results.summary import placed_names
from ..numerics import InputError
from .axes import new_axes, plain

_BEND = 0.22  # of an arrow, which keeps a link apart from its return
_MOST_LABELLED = 24


def plot_network(
    result: xr.Dataset, ax: Axes | None = None, *, condition: str | None = None
) -> Axes:
    """Draw each significant link as an arrow with its delay, of the whole or of one `condition`.

    The sources lie on a circle. A grey one is not reliable; a red link differs between conditions.
    A dotted line joins two that are coupled without a significant link.

    Parameters
    ----------
    result : Result
        From a workflow.
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    condition : str, optional
        Of a result that has conditions.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    if not isinstance(result, xr.Dataset) or getattr(result.get("significant"), "ndim", 0) != 2:
        raise InputError("the result holds no tested links; plot one that was made with resamples")
    prefix, own = "", result
    if condition is not None:
        known = result["condition"].values.tolist() if "condition" in result else []
        if str(condition) not in known:
            raise InputError(f"there is no condition {condition!r}; the result has {known}")
        prefix, own = "condition_", result.sel(condition=str(condition))
    ax = new_axes(1, (5, 5)) if ax is None else ax
    names = list(placed_names(result, "\n").values())
    # At their true places, sources often lie in a row or so close that arrows hide each other.
    angles = np.pi - 2 * np.pi * np.arange(len(names)) / len(names)
    points = 1.15 * np.column_stack([np.cos(angles), np.sin(angles)])
    links = np.argwhere(own[f"{prefix}significant"].values)
    boxes, taken = [], points
    for number, (point, name) in enumerate(zip(points, names, strict=True)):
        sure = "reliable" not in result or result["reliable"].values[number]
        colour = f"C{number}" if sure else "0.7"
        box = {"boxstyle": "round,pad=0.4", "fc": "white", "ec": colour, "lw": 2}
        size = "small" if len(names) <= 8 and len(name) < 22 else "x-small"
        text = ax.text(
            point[0], point[1], plain(name), ha="center", va="center", size=size, bbox=box, zorder=4
        )
        boxes.append(text.get_bbox_patch())
    for i, j in links:
        colour = "C3" if "different" in own and own["different"].values[i, j] else "0.2"
        style = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={_BEND}", "mutation_scale": 16}
        ends = {"patchA": boxes[j], "patchB": boxes[i], "zorder": 5}
        ax.add_patch(FancyArrowPatch(points[j], points[i], color=colour, **style, **ends))  # type: ignore[arg-type]
        if len(links) <= _MOST_LABELLED:
            middle = _free_place(points[j], points[i], taken)
            taken = np.vstack([taken, middle])
            label = f"{1e3 * own[f'{prefix}delay'].values[i, j]:.1f} ms"
            if "link_count" in own and condition is None:
                label += f"\n{own['link_count'].values[i, j]} of {own['n_people'].values[i, j]}"
            box = {"fc": "white", "ec": "none", "pad": 1}
            ax.text(
                middle[0],
                middle[1],
                label,
                ha="center",
                va="center",
                size="small",
                color=colour,
                bbox=box,
                zorder=6,
            )
    if condition is None and "coupled" in result:
        linked = result["significant"].values
        for pair in np.argwhere(np.tril(result["coupled"].values & ~(linked | linked.T))):
            ax.plot(*points[pair].T, ":", color="0.5", linewidth=1.2)
    title = "Significant links" if len(links) else "No significant link"
    ax.set(xlim=(-1.5, 1.5), ylim=(-1.4, 1.4) if len(names) > 2 else (-0.7, 0.7), aspect="equal")
    ax.set_title(title if condition is None else plain(condition))
    ax.set_axis_off()
    return ax


def _free_place(start: np.ndarray, end: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return the middle of an arrow, or a point beside it that is clear of those `taken`."""
    along, step = np.array([[0.5], [0.35], [0.65], [0.22], [0.78]]), end - start
    places = start + along * step + 2 * along * (1 - along) * _BEND * np.array([step[1], -step[0]])
    room = np.linalg.norm((places[:, None] - taken) * [1, 2], axis=-1).min(axis=1)
    return places[np.minimum(room, 0.4).argmax()]

"""A diagram of the sources and their significant links."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch

from ..numerics import InputError
from .axes import new_axes
from .report import plain

_BEND = 0.22  # of an arrow, which keeps a link apart from its return
_MOST_LABELLED = 24


def plot_network(
    result: xr.Dataset, ax: Axes | None = None, *, condition: str | None = None
) -> Axes:
    """Draw each significant link as an arrow with its delay, of the whole or of one `condition`.

    Up to three sources lie as seen from above, moved apart where they are close; more lie on a
    circle. A grey source is not reliable. A red arrow differs between conditions.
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
    points, names = _layout(result), result["source"].values
    links = np.argwhere(own[f"{prefix}significant"].values)
    if on_a_head(result):
        ax.add_patch(Circle((0, 0), 1.3, fill=False, color="0.8"))
        ax.plot([-0.1, 0, 0.1], [1.3, 1.42, 1.3], color="0.8", linewidth=1)
    boxes, taken = [], points
    for number, (point, name) in enumerate(zip(points, names, strict=True)):
        sure = "reliable" not in result or result["reliable"].values[number]
        colour = f"C{number}" if sure else "0.7"
        box = {"boxstyle": "round,pad=0.4", "fc": "white", "ec": colour, "lw": 2}
        size = "medium" if len(names) <= 8 and len(str(name)) < 12 else "x-small"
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
    title = "Significant links" if len(links) else "No significant link"
    ax.set(xlim=(-1.5, 1.5), ylim=(-1.45, 1.5), aspect="equal")
    ax.set_title(title if condition is None else plain(condition))
    ax.set_axis_off()
    return ax


def on_a_head(result: xr.Dataset) -> bool:
    """More sources than three often lie in a row, where their arrows would hide each other."""
    return "position" in result and result.sizes["source"] <= 3


def _free_place(start: np.ndarray, end: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return the middle of an arrow, or a point beside it that is clear of those `taken`."""
    along, step = np.array([[0.5], [0.35], [0.65], [0.22], [0.78]]), end - start
    places = start + along * step + 2 * along * (1 - along) * _BEND * np.array([step[1], -step[0]])
    room = np.linalg.norm((places[:, None] - taken) * [1, 2], axis=-1).min(axis=1)
    return places[np.minimum(room, 0.4).argmax()]


def _layout(result: xr.Dataset) -> np.ndarray:
    """Return points within about the unit circle."""
    count = result.sizes["source"]
    angles = np.pi - 2 * np.pi * np.arange(count) / count
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    if not on_a_head(result):
        return 1.15 * circle
    # Lower sources lie further out, as on a map of the sensors.
    offsets = result["position"].values - result.attrs.get("origin", [0, 0, 0.04])
    reach = np.linalg.norm(offsets[:, :2], axis=1, keepdims=True)
    points = offsets[:, :2] / np.maximum(reach, 1e-6) * np.arctan2(reach, offsets[:, 2:])
    points += 1e-3 * circle
    for _ in range(100):
        steps = points[:, None] - points
        gaps = np.linalg.norm(steps, axis=-1, keepdims=True) + 9 * np.eye(count)[..., None]
        points += np.sum(steps / gaps * np.maximum(0.9 - gaps, 0), 1) / 4
        points /= np.maximum(1, np.linalg.norm(points, axis=1, keepdims=True) / 1.1)
    return points

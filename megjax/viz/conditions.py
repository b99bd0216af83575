"""Plots of the conditions in a result of `compare` or `group`."""

import xarray as xr
from matplotlib.axes import Axes

from ..numerics import InputError
from .axes import new_axes, plain
from .couplings import Which, chosen_link, link_title


def plot_conditions(
    result: xr.Dataset, ax: Axes | None = None, *, source: Which = None, target: Which = None
) -> Axes:
    """Draw a link's impulse response in each condition or group, with its 95% band.

    Parameters
    ----------
    result : Result
        From `compare`, or from `group` with conditions or groups.
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    source : str or int, optional
        The link's source, by name or number; by default that of the strongest significant link.
    target : str or int, optional
        The link's target, likewise.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    if not isinstance(result, xr.Dataset) or "condition_response" not in result:
        raise InputError("the result has no conditions; plot one from compare, or from group")
    link, _ = chosen_link(result, source, target, "condition_response")
    ax = new_axes(1, (5.5, 3.2)) if ax is None else ax
    lines = draw_bands(link, "condition_response", "condition", ax)
    verdict = "different" if link["different"] else "no difference found"
    ax.set_title(f"{link_title(link)}: {verdict}", fontsize="small")
    ax.set_ylabel("response (target / source)")
    ax.legend(lines, map(plain, link["condition"].values), fontsize="x-small")
    return ax


def draw_bands(link: xr.Dataset, name: str, axis: str, ax: Axes, first: int = 0) -> list:
    lags, lines = 1e3 * link["lag"].values, []
    ax.axhline(0, color="0.7", linewidth=0.6)
    for number in range(link.sizes[axis]):
        value, low, high = (link[name + end].values[number] for end in ("", "_low", "_high"))
        ax.fill_between(lags, low, high, color=f"C{first + number}", alpha=0.2, linewidth=0)
        lines += ax.plot(lags, value, color=f"C{first + number}")
    ax.set(xlabel="lag (ms)", xlim=lags[[0, -1]])
    return lines

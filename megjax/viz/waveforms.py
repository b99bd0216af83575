"""Plots of the averages and rhythms in a result of `analyze` or `connect`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..io.results.summary import placed_names, ranked_links
from ..numerics import InputError
from .axes import CHANNELS, UNITS, new_axes, plain, reading_label

_SERIES_UNITS = {"T/m": UNITS["planar"], "A m": (1e9, "nAm")}
_MOST_NAMED = 8


def plot_average(result: xr.Dataset, ax: Axes | None = None, *, kind: str | None = None) -> Axes:
    """Draw the average of every channel of one `kind`, by default the commonest.

    Parameters
    ----------
    result : Result
        From a workflow.
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    kind : str, optional
        ``"magnetometer"``, ``"axial"``, ``"planar"`` or ``"eeg"``.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    if "channel_kind" not in result.coords:
        raise InputError("the result holds no average of channels; plot one from analyze")
    kinds = result["channel_kind"].values.tolist()
    kind = kind or max(sorted(set(kinds)), key=kinds.count)
    if kind not in kinds:
        raise InputError(f"no channel is of kind {kind!r}; choose from {sorted(set(kinds))}")
    factor = UNITS[kind][0]
    ax = new_axes(1, (5.5, 3.2)) if ax is None else ax
    times, rows = 1e3 * result["time"].values, result["average"].values[np.equal(kinds, kind)]
    # One line with gaps draws far faster than hundreds of lines.
    rows = np.pad(factor * rows, ((0, 0), (0, 1)), constant_values=np.nan)
    ax.plot(np.tile(np.append(times, np.nan), len(rows)), rows.ravel(), color="0.2", linewidth=0.3)
    ax.set(title=f"{len(rows)} {CHANNELS[kind]}", xlabel="time (ms)", ylabel=reading_label(kind))
    ax.set_xlim(times[[0, -1]])
    return ax


def plot_waveforms(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each source's average and, dashed, what its strongest significant link predicts.

    Parameters
    ----------
    result : Result
        From a workflow.
    ax : Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    if "source_average" not in result:
        raise InputError("the result holds no averages; plot one from stimulus-locked data")
    average = result["source_average"]
    factor, unit = _SERIES_UNITS.get(average.attrs.get("units", ""), (1, "own units"))
    ax = new_axes(1, (5.5, 3.2)) if ax is None else ax
    times, names = 1e3 * result["time"].values, [plain(name) for name in result["source"].values]
    lines = {
        plain(name): ax.plot(times, factor * row)[0]
        for name, row in zip(placed_names(result).values(), average.values, strict=True)
    }
    drawn = set()
    for i, j in ranked_links(result) if len(names) <= _MOST_NAMED and "p_value" in result else ():
        if result["significant"].values[i, j] and i not in drawn:
            drawn.add(i)
            label = (
                f"{names[i]} from {names[j]}, error {result['prediction_error'].values[i, j]:.2f}"
            )
            predicted = factor * result["predicted_average"].values[i, j]
            (lines[label],) = ax.plot(times, predicted, "--", color=f"C{i}", linewidth=1)
    ax.set(title="Sources", xlabel="time (ms)", ylabel=f"average ({unit})", xlim=times[[0, -1]])
    if len(names) <= _MOST_NAMED:
        ax.legend(lines.values(), lines, fontsize="x-small", loc="upper right")
    return ax


def draw_trials(result: xr.Dataset, axes: np.ndarray) -> None:
    """Draw each trial's amplitude on the first of two axes, and its latency on the second."""
    panels = ("trial_amplitude", 1, "size (average = 1)"), ("trial_latency", 1e3, "later by (ms)")
    for ax, (name, factor, label) in zip(axes, panels, strict=True):
        values, errors = (factor * result[x].values for x in (name, f"{name}_error"))
        for source, row, error in zip(result["source"].values, values, errors, strict=True):
            if np.isfinite(error):
                text = f"{plain(source)}, noise ± {error:.2g}"
                ax.plot(1 + np.arange(len(row)), row, ".", markersize=2, label=text)
        ax.set(title=name.removeprefix("trial_").capitalize(), xlabel="trial", ylabel=label)
        if 0 < len(ax.lines) <= _MOST_NAMED:
            ax.legend(fontsize="x-small", loc="upper right", markerscale=3, ncols=2)

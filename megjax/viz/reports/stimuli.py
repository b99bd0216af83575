"""The part of a report that shows what was taken as the stimulus."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ..axes import plain
from .page import Report


def add_stimuli(report: Report, result: xr.Dataset) -> None:
    """Add the count and the intervals of each kind of event, and a stretch of the trigger line."""
    if "event_count" not in result:
        return
    table: dict[str, Any] = {"event": result["event"].values, "count": result["event_count"].values}
    for name, values in zip(
        result["statistic"].values, result["event_interval"].values.T, strict=True
    ):
        table[f"{name} interval (ms)"] = ["-" if np.isnan(x) else f"{1e3 * x:.1f}" for x in values]
    table["used"] = np.where(result["event_used"].values, "yes", "no")
    caption = f"{result.attrs['n_stimuli']} stimuli from {result.attrs['events']}."
    if reading := result["event"].attrs["reading"]:
        caption += f" The line is {reading}."
    if delay := result.attrs["stim_delay"]:
        caption += f" Each stimulus is taken to come {1e3 * delay:+.1f} ms from its event."
    report.add_table("Stimuli", pd.DataFrame(table), caption)
    if "trigger_line" in result:
        caption = "A stretch from the middle of the recording. Red: what was taken as time zero."
        report.add_figure("Trigger line", _line(result), caption)


def _line(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(11, 2.5))
    ax = figure.add_axes((0.08, 0.2, 0.9, 0.66))
    line, times, onsets = (result[x] for x in ("trigger_line", "line_time", "stimulus_onset"))
    ax.plot(times, line, drawstyle="steps-post", color="0.2", linewidth=0.8)
    shown = onsets.values[(onsets.values >= times.values[0]) & (onsets.values <= times.values[-1])]
    ax.vlines(shown, 0, 1, "C3", ":", transform=ax.get_xaxis_transform(), zorder=3)
    ax.plot(shown, np.ones(len(shown)), "vC3", transform=ax.get_xaxis_transform(), clip_on=False)
    ax.set(xlabel="time from the start of the data (s)", ylabel="level", xlim=times.values[[0, -1]])
    ax.ticklabel_format(useOffset=False)
    ax.set_title(plain(line.attrs["long_name"]))
    return figure

"""The part of a report that shows what interference was found, and what its removal did."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ...forward import Sensors
from ...numerics.errors import listed
from ..sources import plot_field
from ..waveforms import plot_average
from .page import Report

_MOST_MAPS = 5


def add_quality(report: Report, result: xr.Dataset, sensors: Sensors | None) -> None:
    """Add what was removed and, if anything was, the average before and after."""
    if "run_rank" in result:
        caption = (
            "The shift is that of the head's centre from run 1. The cautions say what was removed."
        )
        report.add_table("Runs", _runs(result), caption)
    if "channel_noisy" not in result:
        return
    noisy = result["channel"].values[result["channel_noisy"].values]
    causes = result["interference_cause"].values.tolist() if "interference" in result.dims else []
    patterns = ", ".join(f"{causes.count(cause)} ({cause})" for cause in dict.fromkeys(causes))
    mains = result.attrs["mains"]
    lines = result["line_frequency"].values.tolist() if "line_frequency" in result else []
    hertz = ", ".join(dict.fromkeys(f"{line:.1f} Hz" for line in lines))
    report.add_text(
        "Data quality",
        f"Noisy or jumping channels left out: {', '.join(noisy) or 'none'}.",
        *_corrections(result.attrs),
        f"Field patterns removed from the data and the lead fields: {patterns or 'none'}.",
        f"Mains removed: {f'{mains:g} Hz and its harmonics' if mains else 'none'}.",
        f"Other narrow lines removed: {hertz or 'none'}.",
        f"The {result.sizes['channel']} channels then have rank {result.attrs['rank']}.",
    )
    if "head_shift" in result:
        caption = (
            "The head's centre, from its mean place. Gaps are where it was lost or marked bad."
        )
        report.add_figure("Head movement", _movement(result), caption)
    if "uncleaned_average" in result:
        caption = (
            "Each panel has its own scale. A removed pattern takes a part of the response too."
        )
        report.add_figure("The average before and after", _averages(result), caption)
    if causes and sensors is not None:
        figure = Figure(figsize=(11, 2.5))
        spec = figure.add_gridspec(1, _MOST_MAPS, left=0, right=1, bottom=0, top=0.85, wspace=0)
        for number, pattern in enumerate(result["interference_pattern"].values[:_MOST_MAPS]):
            ax = plot_field(pattern, sensors, figure.add_subplot(spec[number]), colorbar=False)
            ax.set_title(causes[number], fontsize="medium")
        caption = f"Seen from above, nose at the top. At most {_MOST_MAPS} are shown."
        report.add_figure("Removed patterns", figure, caption)


def _runs(result: xr.Dataset) -> pd.DataFrame:
    names, used = result["channel"].values, result["run_channel_used"].values
    columns = {
        "run": result["run"].values,
        "stimuli": result["run_stimuli"].values,
        "good data (s)": result["run_duration"].values.round().astype(int),
        "shift (mm)": (1e3 * np.linalg.norm(result["run_shift"].values, axis=1)).round(1),
        "rank": result["run_rank"].values,
        "SSS": result["run_sss"].values,
        "channels that only others have": [listed(names[used.any(0) & ~row]) for row in used],
    }
    return pd.DataFrame(columns)


def _corrections(settings: dict) -> list[str]:
    """Say what was done for the instrument. Older results do not have these settings."""
    sss, movement = settings.get("sss", "off"), settings.get("movement", "off")
    files = {"fine calibration": "calibration", "cross-talk": "cross_talk"}
    used = [
        f", with the {x} of {settings[y]}"
        for x, y in files.items()
        if settings.get(y, "none") != "none"
    ]
    how = "the lead fields are those of the mean position" if sss == "off" else "corrected by SSS"
    source = "its coils" if movement == "coils" else movement
    count = settings.get("references", 0)
    return [
        f"Signal space separation (SSS): {'not applied' if sss == 'off' else sss}{''.join(used)}.",
        f"Head movement: {'not followed' if movement == 'off' else f'from {source}; {how}'}.",
        f"Combinations of reference channels regressed out: {count or 'none'}.",
    ]


def _movement(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(11, 3), layout="constrained")
    ax = figure.subplots()
    ax.plot(result["head_time"], 1e3 * result["head_shift"], label=list("xyz"))
    ax.set(xlabel="time (s)", ylabel="shift in the device frame (mm)")
    figure.legend(loc="outside right upper")
    return figure


def _averages(result: xr.Dataset) -> Figure:
    kinds = sorted(set(result["channel_kind"].values.tolist()))
    figure = Figure(figsize=(11, 3 * len(kinds)), layout="constrained")
    stages = {"before": result.assign(average=result["uncleaned_average"]), "after": result}
    for kind, row in zip(kinds, figure.subplots(len(kinds), 2, squeeze=False), strict=True):
        for ax, (name, stage) in zip(row, stages.items(), strict=True):
            plot_average(stage, ax, kind=kind).set_title(f"{ax.get_title()}, {name}")
    return figure

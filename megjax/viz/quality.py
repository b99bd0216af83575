"""The part of a report that shows what interference was found, and what its removal did."""

import xarray as xr
from matplotlib.figure import Figure

from ..forward import Sensors
from .report import Report
from .sources import plot_field
from .waveforms import plot_average

_MOST_MAPS = 5


def add_quality(report: Report, result: xr.Dataset, sensors: Sensors | None) -> None:
    """Add what was removed and, if anything was, the average before and after."""
    if "channel_noisy" not in result:
        return
    noisy = result["channel"].values[result["channel_noisy"].values]
    causes = result["interference_cause"].values.tolist() if "interference" in result.dims else []
    patterns = ", ".join(f"{causes.count(cause)} ({cause})" for cause in dict.fromkeys(causes))
    mains = result.attrs["mains"]
    report.add_text(
        "Data quality",
        f"Noisy or jumping channels left out: {', '.join(noisy) or 'none'}.",
        f"Field patterns removed from the data and the lead fields: {patterns or 'none'}.",
        f"Mains removed: {f'{mains:g} Hz and its harmonics' if mains else 'none'}.",
        f"The {result.sizes['channel']} channels then have rank {result.attrs['rank']}.",
    )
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


def _averages(result: xr.Dataset) -> Figure:
    kinds = sorted(set(result["channel_kind"].values.tolist()))
    figure = Figure(figsize=(11, 3 * len(kinds)), layout="constrained")
    stages = {"before": result.assign(average=result["uncleaned_average"]), "after": result}
    for kind, row in zip(kinds, figure.subplots(len(kinds), 2, squeeze=False), strict=True):
        for ax, (name, stage) in zip(row, stages.items(), strict=True):
            plot_average(stage, ax, kind=kind).set_title(f"{ax.get_title()}, {name}")
    return figure

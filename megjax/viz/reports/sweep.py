"""The report of ``megjax sweep``."""

from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ..sweeps import plot_sweep
from .page import Report

_MOST_LINKS, _MOST_MESSAGES = 12, 20
_AXIS_NAMES = {"n_lags": "lag count", "n_blocks": "block count"}
_CAPTIONS = {
    "Sources": "Median places in head coordinates. Sources are matched between cells by position; "
    "'off by' is the largest distance of a match from the median.",
    "Delays across recordings": "The median and interquartile range (IQR) of the recordings' own "
    "medians. A recording counts if the link is significant in most of its cells.",
    "Delays across the grid": "Over each recording's cells in which the link is significant.",
}


def _milliseconds(seconds: float) -> str:
    return "" if np.isnan(seconds) else f"{1e3 * seconds:.1f}"


def _links(result: xr.Dataset) -> list[dict[str, str]]:
    """Return the links that any cell found, the commonest first."""
    shares = result["share_significant"].sum("recording").to_series()
    found = shares[shares > 0].sort_values(ascending=False, kind="stable")
    return [{"target": target, "source": source} for target, source in found.index]


def _sources(result: xr.Dataset) -> pd.DataFrame:
    fitted = result["position"].drop_sel(route="sensor-pairs", errors="ignore")
    rows = []
    for name in result["source"].values:
        for positions in (fitted, result["position"]):
            places = 1e3 * positions.sel(source=name).values.reshape(-1, 3)
            if len(places := places[np.isfinite(places[:, 0])]):
                break
        median = np.median(places, axis=0)
        cells = int(result["position"].sel(source=name, xyz="x").count())
        numbers = (*median, np.linalg.norm(places - median, axis=1).max())
        rows.append([name, *(f"{x:.1f}" for x in numbers), f"{cells} of {result['failed'].size}"])
    return pd.DataFrame(
        rows, columns=["source", "x (mm)", "y (mm)", "z (mm)", "off by (mm)", "cells"]
    )


def stability_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the sources, and each link's delay across recordings and across the grid."""
    group, grid = [], []
    for link in _links(result):
        name, found = "{source} to {target}".format(**link), result.sel(link)
        spread = found["group_delay_iqr"].where(found["group_count"] > 1)
        group.append(
            {
                "link": name,
                "recordings": f"{int(found['group_count'])} of {result.sizes['recording']}",
                "delay (ms)": _milliseconds(float(found["group_delay_median"])),
                "IQR (ms)": _milliseconds(float(spread)),
            }
        )
        for recording in result["recording"].values:
            own = found.sel(recording=recording)
            delays, share = _real_delays(own), float(own["share_significant"])
            ends = [_milliseconds(float(end)) for end in (delays.min(), delays.max())]
            grid.append(
                {
                    "link": name,
                    "recording": recording,
                    "significant": f"{share:.0%}" if "significant" in own and share >= 0 else "-",
                    "delay (ms)": _milliseconds(float(own["delay_median"])),
                    "IQR (ms)": _milliseconds(float(own["delay_iqr"])),
                    "range (ms)": " to ".join(filter(None, ends)),
                }
            )
    tables = {"Sources": _sources(result)}
    if "significant" not in result:
        tables["Tests"] = pd.DataFrame({"resamples = 0": ["no link below was tested"]})
    if not group:
        return tables | {"Delays": pd.DataFrame({"link": ["none is significant in any cell"]})}
    return tables | {
        "Delays across recordings": pd.DataFrame(group),
        "Delays across the grid": pd.DataFrame(grid),
    }


def _real_delays(result: xr.Dataset) -> xr.DataArray:
    return (
        result["delay"].where(result["significant"]) if "significant" in result else result["delay"]
    )


def _delay_figure(delays: xr.DataArray) -> Figure:
    varied = [str(axis) for axis in delays.dims if delays.sizes[axis] > 1] or ["recording"]
    widths = [1 + min(delays.sizes[axis], 8) / 4 for axis in varied]
    # mne.Report shears a figure whose width is not a whole number of pixels.
    figure = Figure(figsize=(min(11, round(1 + 1.4 * sum(widths))), 3.5), layout="constrained")
    axes = figure.subplots(1, len(varied), sharey=True, squeeze=False, width_ratios=widths)[0]
    for ax, axis in zip(axes, varied, strict=True):
        plot_sweep(delays, axis, ax).set_xlabel(_AXIS_NAMES.get(axis, axis))
        ax.label_outer()
    axes[0].set_ylim(0, 1.15e3 * float(delays.max()))
    return figure


def count_messages(texts: xr.DataArray) -> pd.DataFrame:
    """Count the cells of each recording that have each message."""
    counts = Counter(
        (recording, line)
        for recording, cells in zip(texts["recording"].values, texts.values, strict=True)
        for text in cells.flat
        for line in text.splitlines()
    )
    rows = [(*key, count) for key, count in counts.most_common(_MOST_MESSAGES)]
    return pd.DataFrame(rows, columns=["recording", "message", "cells"])


def sweep_report(result: xr.Dataset) -> Report:
    """Return the report of a sweep over recordings."""
    report, failed = Report(result.attrs["title"]), result["failed"]
    sizes = " × ".join(
        f"{size} {_AXIS_NAMES.get(str(axis), axis)}{'s' * (size > 1)}"
        for axis, size in failed.sizes.items()
    )
    tested = (
        "Links are tested once for each block count, on the best of the orders."
        if "significant" in result
        else "Links were not tested, so every delay is shown, whether or not its link is real."
    )
    report.add_text(
        "Grid", f"{sizes}: {failed.size} cells, of which {int(failed.sum())} failed.", tested
    )
    with pd.option_context("display.max_colwidth", None):
        for title, table in stability_tables(result).items():
            report.add_table(title, table, _CAPTIONS.get(title, ""))
        for link in _links(result)[:_MOST_LINKS]:
            report.add_figure(
                "{source} to {target}".format(**link),
                _delay_figure(_real_delays(result.sel(link))),
                "Each dot is a cell that has this link, and each bar a median. A delay that can be "
                "trusted stays level in every panel.",
            )
        for title, name in (("Failed cells", "reason"), ("Cautions", "cautions")):
            if not (table := count_messages(result[name])).empty:
                report.add_table(title, table, f"The variable {name!r} in result.nc has them all.")
    report.add_settings(result)
    return report

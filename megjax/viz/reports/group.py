"""The report of `group`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ...io.results.summary import ranked_links, summary_tables
from ..couplings import link_title, plot_impulse_response
from ..sources import plot_sources
from .conditions import add_conditions
from .page import Report
from .paper import add_methods, add_network

_MOST_LINKS, _MOST_ROWS = 12, 56
_CAPTIONS = {
    "Sources": "Mean places of the people who have a reliable source there.",
    "Links": "'People' are those who have the link, of those who have both its sources. The "
    "p-value is the chance of so many false links, corrected across links: it says that some "
    "people have the link, not that all do. The delay is their mean. megjax is not a medical "
    "device.",
    "Conditions": "Means over people, with 95% intervals.",
    "Differences": "Means with 95% intervals. The p-values are of t-tests over people, corrected "
    "across the table. A gain must differ by 5% more than the noise could explain, and a delay by "
    "over 0.5 ms.",
}
_FRAMES = {
    "mni": "MNI305 coordinates",
    "head": "head coordinates, with each head's centre at the mean",
}


def group_report(result: xr.Dataset) -> Report:
    report = Report(result.attrs.get("title", "megjax group"))
    report.add_cautions(result)
    for title, table in summary_tables(result).items():
        more = f"These are the first {_MOST_ROWS} of {len(table)} rows. " * (
            len(table) > _MOST_ROWS
        )
        report.add_table(title, table[:_MOST_ROWS], more + _CAPTIONS[title])
    add_network(report, result)
    caption = "Each person's own name for each source; a minus means that its sign was turned."
    report.add_table("People", _people(result), caption)
    if "person_position" in result:
        figure = Figure((11, 4), layout="constrained")
        places = result["person_position"].values
        plot_sources(places, figure.subplots(1, 3), names=result["source"].values.tolist())
        caption = f"Each person's sources, in {_FRAMES[result.attrs['matched_in']]}."
        report.add_figure("Positions", figure, caption)
    _add_links(report, result)
    add_conditions(report, result)
    add_methods(report, result)
    report.add_settings(result)
    return report


def _people(result: xr.Dataset) -> pd.DataFrame:
    columns: dict[str, Any] = {"person": result["person"].values}
    if "person_group" in result:
        columns["group"] = result["person_group"].values
    for number, name in enumerate(result["source"].values):
        own, signs = (result[x].values[:, number] for x in ("person_source", "person_sign"))
        columns[f"{name} is"] = [
            "−" * int(y < 0) + (x or "missing") for x, y in zip(own, signs, strict=True)
        ]
    columns["not reliable"] = result["person_unreliable"].values
    columns["links"] = result["person_significant"].values.sum(axis=(1, 2))
    columns["cautions"] = [" ".join(text.splitlines()) for text in result["person_cautions"].values]
    return pd.DataFrame(columns)


def _add_links(report: Report, result: xr.Dataset) -> None:
    counts = result["link_count"].values
    if not (links := [link for link in ranked_links(result) if counts[link]][:_MOST_LINKS]):
        return
    figure = Figure((11, 3 * len(links)), layout="constrained")
    rows = figure.subplots(len(links), 2, squeeze=False, width_ratios=[3, 2])
    for (curves, dots), (i, j) in zip(rows, links, strict=True):
        link = result.isel(target=i, source=j)
        lines = curves.plot(
            1e3 * link["lag"], link["person_response"].T, color="0.7", linewidth=0.5
        )
        lines[0].set_label("people")
        plot_impulse_response(result, curves, source=j, target=i)
        dots.plot(1e3 * link["person_delay"], link["person_gain"], "o", color="0.4")
        if np.isfinite(link["delay_low"]):
            dots.axvspan(1e3 * link["delay_low"], 1e3 * link["delay_high"], color="C0", alpha=0.2)
        dots.axvline(1e3 * link["delay"], color="C0")
        dots.axhline(0, color="0.7", linewidth=0.6)
        title = f"{link_title(link)}: {counts[i, j]} of {link['n_people'].item()} people"
        dots.set(title=title, xlabel="delay (ms)", ylabel="gain")
    caption = (
        "Left: the mean over all who have both sources. Unequal delays make it flatter than "
        "anyone's own. Right: the people who have the link, and their mean delay. Bands: 95%."
    )
    report.add_figure("Links over people", figure, caption)

"""The part of a report that shows each condition's links, and their differences."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...io.results.summary import ranked_links
from ..axes import plain
from ..conditions import draw_bands, plot_conditions
from ..network import plot_network
from .page import Report

_MOST_LINKS = 12


def _draw_feature(link: xr.Dataset, name: str, ax: Axes) -> None:
    factor, label = (1e3, "delay (ms)") if name == "delay" else (1, "gain")
    value, low, high = (
        factor * link[f"condition_{name}{end}"].values for end in ("", "_low", "_high")
    )
    places = np.arange(len(value))
    if f"person_condition_{name}" in link:
        people = factor * link[f"person_condition_{name}"].values
        ax.plot(places + 0.15, people.T, ".-", color="0.7", linewidth=0.5)
    for x in places:
        errors = [[value[x] - low[x]], [high[x] - value[x]]]
        ax.errorbar(x, value[x], errors, fmt="o", color=f"C{x}", capsize=3)
    names = [plain(text) for text in link["condition"].values]
    slant: Any = {"rotation": 50, "ha": "right"} if len("".join(names)) > 16 else {}
    ax.set_xticks(places, names, fontsize="x-small" if slant else "small", **slant)
    if name == "gain" and np.nanmax(high) > 4 * np.nanmax(value) > 0:
        ax.set_ylim(min(0, np.nanmin(value)), 4 * np.nanmax(value))  # The gain is open.
    p_values = link[f"{name}_difference_p_value"].values
    verdict = f"p = {np.nanmin(p_values):.2g}" if np.isfinite(p_values).any() else "not tested"
    ax.set(xlim=(-0.6, len(value) - 0.4), ylabel=label, title=f"{name.capitalize()}: {verdict}")


def add_conditions(report: Report, result: xr.Dataset) -> None:
    """Add each condition's network, and the links that any of them has."""
    if "condition_response" not in result:
        return
    names = result["condition"].values
    n_columns = 2 if len(names) in (2, 4) else 3
    n_rows = -(-len(names) // n_columns)
    figure = Figure((11, (4 if result.sizes["source"] > 2 else 2.5) * n_rows), layout="constrained")
    for number, name in enumerate(names):
        ax = figure.add_subplot(n_rows, n_columns, number + 1)
        plot_network(result, ax, condition=name)
    report.add_figure("Each condition's network", figure, "Red: the link differs.")
    shown = result["condition_significant"].values.any(axis=0) | result["significant"].values
    if not (links := [link for link in ranked_links(result) if shown[link]][:_MOST_LINKS]):
        return
    # The differences of more conditions would hide each other.
    differences = "response_difference" in result and len(names) <= 3
    widths = [2, *[2] * differences, 1.2, 1.2]
    figure = Figure((11, 3 * len(links)), layout="constrained")
    rows = figure.subplots(len(links), len(widths), squeeze=False, width_ratios=widths)
    for row, (i, j) in zip(rows, links, strict=True):
        link = result.isel(target=i, source=j)
        plot_conditions(result, row[0], source=j, target=i)
        if differences:
            lines = draw_bands(link, "response_difference", "contrast", row[1], len(names))
            row[1].legend(lines, map(plain, link["contrast"].values), fontsize="x-small")
            row[1].set_title("Difference")
        _draw_feature(link, "gain", row[-2])
        _draw_feature(link, "delay", row[-1])
        for ax in row:
            ax.title.set_fontsize("medium")
    caption = (
        "Bands, of the shapes, and bars: pointwise 95%. A gain's bar allows for the noise. Each "
        "p-value is corrected across links, and is the least of any two conditions."
    )
    report.add_figure(
        "Links by condition", figure, caption + " Grey: people." * ("person" in result)
    )

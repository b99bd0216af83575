"""The reports of `analyze`, `compare`, `connect` and the demonstration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import rc_context
from matplotlib.figure import Figure

from ...forward import Head, Sensors
from ...io.anatomy.subject import Anatomy
from ...io.results.summary import placed_names, ranked_links, summary_tables
from .. import couplings, waveforms
from ..axes import plain
from ..images import plot_erd_ers
from ..sources import plot_field
from .anatomy import add_positions
from .conditions import add_conditions
from .page import Report
from .paper import add_methods, add_network
from .quality import add_quality
from .stimuli import add_stimuli

_WIDTH = 11.0  # inches
_MOST_LINKS = 56  # all those of eight sources
_MOST_MAPS = 20
_FIXED_TITLES: Any = {"axes.titley": 1.0}  # Fitting a title measures every label of its axes.
_CAPTIONS = {
    "Sources": "S1, S2 and so on only number the sources, and do not mean the somatosensory areas. "
    "Positions are in millimetres in head coordinates: right, front and up. Each source "
    "points so that its evoked peak is positive, which fixes the sign of the links. A series also "
    "holds the tissue as far as it reaches, so a link joins two such places.",
    "Links": "Two series are coupled if they have a lagged relation, which mixing cannot give. A "
    "link is significant if it is directed and direct in every network that fits about as well. "
    "Its strength is the share of the target's series that it predicts; for a pair that is not "
    "coupled, a stronger link would probably have been seen. The gain is between the sources "
    "themselves, and is only 'at least' so much where the channels do not bound the sender's "
    "noise. megjax is not a medical device.",
    "Networks that fit": "The first fits best, but the data cannot tell it from the others.",
    "Conditions": "For the links that a condition has. A gain's interval allows for the noise.",
    "Differences": "Intervals are 95%, and allow for any change in the sources' power, and for "
    "that of the noise which the channels show; p-values are corrected across the table. No "
    "difference found is not the same as none: read the interval.",
}


def _grid(n_panels: int, n_columns: int, height: float) -> tuple[Figure, np.ndarray]:
    """Return a figure of panels with fixed margins, which draws twice as fast as a fitted one."""
    n_rows = -(-n_panels // n_columns)
    figure, panel = Figure(figsize=(_WIDTH, height * n_rows)), _WIDTH / n_columns
    margins = {
        "left": 0.85 / _WIDTH,
        "right": 1 - 0.2 / _WIDTH,
        "bottom": 0.5 / (height * n_rows),
        "top": 1 - 0.35 / (height * n_rows),
        "wspace": 0.95 / (panel - 0.95),
        "hspace": 0.85 / (height - 0.85),
    }
    spec = figure.add_gridspec(n_rows, n_columns, **margins)  # type: ignore[arg-type]
    axes = np.array([figure.add_subplot(spec[number]) for number in range(n_panels)])
    for ax in axes:
        ax.xaxis.set_label_coords(0.5, -0.3 / (height - 0.85))
        ax.yaxis.set_label_coords(-0.67 / (panel - 0.95), 0.5)
        ax.locator_params(nbins=6)
    return figure, axes


@rc_context(_FIXED_TITLES)
def coupling_report(
    result: xr.Dataset,
    sensors: Sensors | None = None,
    head: Head | None = None,
    anatomy: Anatomy | None = None,
) -> Report:
    """Return the report of one result; `sensors` allow field maps."""
    report = Report(f"megjax {result.attrs['kind']}")
    add_quality(report, result, sensors)
    _add_summary(report, result, "")
    add_conditions(report, result)
    add_positions(report, result, sensors, head, anatomy)
    add_stimuli(report, result)
    _add_details(report, result, sensors, "")
    add_methods(report, result)
    report.add_settings(result)
    return report


@rc_context(_FIXED_TITLES)
def demo_report(
    results: Mapping[str, xr.Dataset], truth: xr.Dataset, sensors: Sensors, comparison: pd.DataFrame
) -> Report:
    """Return the report that shows each route's result beside the truth."""
    report = Report("megjax demo: simulated data")
    report.add_text(
        "Simulated data",
        f"Nothing here was measured. The recording imitates the experiment of Kishida (2009): "
        f"{len(sensors)} channels at {truth.attrs['sfreq']:g} Hz, and {truth.attrs['n_stimuli']} "
        f"stimuli at {truth.attrs['rate']:g} Hz. The left somatosensory cortex drives the right.",
    )
    report.add_table("Each route beside the truth", comparison)
    figure, axes = _grid(2 * len(results), 2, 3.0)
    for row, (route, result) in zip(axes.reshape(-1, 2), results.items(), strict=True):
        for ax, (target, source) in zip(row, ranked_links(truth), strict=True):
            couplings.plot_impulse_response(result, ax, source=source, target=target, truth=truth)
            ax.set_title(f"{route}, {ax.get_title()}")
        row[1].set_ylim(row[0].get_ylim())
    report.add_figure("Simulated and estimated links", figure)
    for route, result in results.items():
        suffix = f" ({route}, simulated)"
        _add_summary(report, result, suffix)
        add_positions(report, result, sensors, suffix=suffix, truth=truth["position"].values)
        _add_details(report, result, sensors, suffix, truth)
    report.add_settings(next(iter(results.values())))
    return report


def _add_summary(report: Report, result: xr.Dataset, suffix: str) -> None:
    for title, table in summary_tables(result).items():
        more = f"These are the first {_MOST_LINKS} of {len(table)} rows; result.nc holds all. "
        caption = more * (len(table) > _MOST_LINKS) + _CAPTIONS[title]
        report.add_table(title + suffix, table[:_MOST_LINKS], caption)
    report.add_cautions(result, suffix)
    add_network(report, result, suffix)


def _add_details(
    report: Report,
    result: xr.Dataset,
    sensors: Sensors | None,
    suffix: str,
    truth: xr.Dataset | None = None,
) -> None:
    if "source_average" in result:
        caption = "Dashed: a source's average as its strongest significant link predicts it."
        report.add_figure("Averages" + suffix, _averages(result), caption)
    if "trial_amplitude" in result:
        _add_trials(report, result, suffix)
    if sensors is not None:
        caption = "Seen from above, nose at the top."
        if "component" in result.coords:
            caption += " A component's score is its evoked power over noise."
        report.add_figure("Field maps" + suffix, _maps(result, sensors), caption)
    if "erd_ers" in result:
        n_rows = -(-result.sizes["source"] // 2)
        figure = Figure((_WIDTH, 3 * n_rows), layout="constrained")
        for source in range(result.sizes["source"]):
            ax = figure.add_subplot(n_rows, 2, source + 1)
            plot_erd_ers(result, ax, source=source).set_title(
                plain(result["source"].values[source])
            )
        report.add_figure(
            "ERD/ERS" + suffix, figure, "The evoked response is removed from each trial."
        )
    if "granger" in result:
        _add_links(report, result, suffix, truth)


def _averages(result: xr.Dataset) -> Figure:
    kinds = sorted(set(result["channel_kind"].values)) if "channel_kind" in result.coords else []
    figure, axes = _grid(len(kinds) + 1, min(3, len(kinds) + 1), 3.2)
    for kind, ax in zip(kinds, axes, strict=False):
        waveforms.plot_average(result, ax, kind=str(kind))
    waveforms.plot_waveforms(result, axes[-1])
    return figure


def _add_trials(report: Report, result: xr.Dataset, suffix: str) -> None:
    figure, axes = _grid(2, 2, 2.8)
    waveforms.draw_trials(result, axes)
    caption = "Each trial's response beside the average. The trials differ by " + (
        "more than the ongoing activity explains. That would pass for a link, so by default it is "
        "removed first."
        if result["trials_vary"]
        else "no more than the ongoing activity explains, so nothing was removed."
    )
    report.add_figure("Single trials" + suffix, figure, caption)


def _maps(result: xr.Dataset, sensors: Sensors) -> Figure:
    maps: dict[str, np.ndarray] = {}
    if "source_pattern" in result:
        maps |= dict(
            zip(placed_names(result).values(), result["source_pattern"].values, strict=True)
        )
    if "component" in result.coords:
        for number, score, pattern in zip(
            *(
                result[name].values
                for name in ("component", "component_score", "component_pattern")
            ),
            strict=True,
        ):
            maps[f"component {number}\nscore {score:.1f}"] = pattern
    shown = list(maps.items())[:_MOST_MAPS]
    n_rows = -(-len(shown) // 5)
    figure = Figure(figsize=(_WIDTH, 2.5 * n_rows))
    spec = figure.add_gridspec(
        n_rows, 5, left=0, right=1, bottom=0, top=1 - 0.2 / n_rows, wspace=0, hspace=0.25
    )
    for number, (title, pattern) in enumerate(shown):
        ax = plot_field(pattern, sensors, figure.add_subplot(spec[number]), colorbar=False)
        ax.set_title(plain(title), fontsize="medium")
    return figure


def _add_control(report: Report, result: xr.Dataset, suffix: str) -> None:
    if "gain_during" not in result:
        return
    passed = result["p_value"].values <= result.attrs["alpha"]
    if links := [link for link in ranked_links(result) if passed[link]][:12]:
        figure, axes = _grid(1, 1, 2.4)
        couplings.draw_gains(result, links, axes[0])
        caption = (
            "A link of the ongoing activity is as strong between the responses as during them; one "
            "that varying trials make is not. Noise lowers both alike. Bars: two standard errors."
        )
        report.add_figure("During and between the responses" + suffix, figure, caption)


def _add_links(report: Report, result: xr.Dataset, suffix: str, truth: xr.Dataset | None) -> None:
    figure, axes = _grid(2, 2, 3.2)
    couplings.plot_orders(result, axes[0])
    couplings.plot_innovations(result, axes[1])
    caption = (
        "The criterion is the prediction error plus a penalty on the order. The innovations should "
        "be white and uncorrelated; the test of whiteness gives "
        f"p = {result['whiteness_p_value'].item():.2g}."
    )
    report.add_figure("Model" + suffix, figure, caption)
    links = ranked_links(result)
    if result.sizes["source"] > 3:
        figure = Figure(figsize=(7, 5.8), layout="constrained")
        couplings.plot_links(result, figure.subplots())
        report.add_figure("Overview of the links" + suffix, figure)
    caption = (
        "Shaded: pointwise 95% bootstrap bands. A band 'of the shape' does not hold the true size, "
        "which noise shrinks; read the gain. Grey: the models of the nearest valid orders."
    )
    if len(links) > _MOST_LINKS:
        caption += f" These are the 12 strongest of {len(links)} links; mj.viz plots any other."
        links = links[:12]
    real = [
        link for link in links if "significant" not in result or result["significant"].values[link]
    ]
    caption += " Links that are not significant have no Bode plot." * (len(real) < len(links))
    figure, axes = _grid(2 * len(real) + len(links), 3, 2.6)
    rows = np.split(axes, np.cumsum([3 if link in real else 1 for link in links])[:-1])
    for row, (target, source) in zip(rows, links, strict=True):
        couplings.plot_impulse_response(result, row[0], source=source, target=target, truth=truth)
        if len(row) > 1:
            couplings.plot_bode(result, list(row[1:]), source=source, target=target)
        for ax in row:
            ax.title.set_fontsize("medium" if len(row[0].get_title()) < 40 else "small")
    report.add_figure("Impulse responses and Bode plots" + suffix, figure, caption)
    _add_control(report, result, suffix)
    if real:
        figure, axes = _grid(len(real), 3, 2.6)
        for ax, (target, source) in zip(axes, real, strict=True):
            couplings.plot_measures(result, ax, source=source, target=target).title.set_fontsize(
                "medium"
            )
        caption = "For the significant links. DTF and PDC are of standardised series."
        report.add_figure("Granger causality, DTF, PDC and coherence" + suffix, figure, caption)

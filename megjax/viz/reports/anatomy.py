"""The part of a report that shows where the sources are, and says which head placed them."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from mne.transforms import apply_trans

from ...forward import Head, Sensors
from ...io.anatomy.subject import Anatomy
from ..anatomy import draw_slices
from ..axes import VIEWS, plain
from ..images import plot_image
from ..sources import plot_sources
from .page import Report

_LABEL = {"color": "white", "alpha": 0.8, "pad": 1}
HEADS = {
    "bem": "boundary elements on the given surfaces",
    "template": "the template, fitted to the head shape",
    "sphere": "a sphere",
    "layered-sphere": "a sphere of four layers",
    "overlapping-spheres": "overlapping spheres",
    "single-shell": "a single shell",
}


def add_positions(
    report: Report,
    result: xr.Dataset,
    sensors: Sensors | None,
    head: Head | None = None,
    anatomy: Anatomy | None = None,
    suffix: str = "",
    **drawn: Any,
) -> None:
    """Add the sources within the head, and on the MRI if there is one; see `plot_sources`."""
    if "position" not in result and "sensor_position" not in result:
        return
    places = result["position" if "position" in result else "sensor_position"].values
    names = [str(name) for name in result["source"].values]
    figure = Figure((11, 4))
    margins = {"left": 0.07, "right": 0.98, "bottom": 0.13, "top": 0.92, "wspace": 0.3}
    around = anatomy.surfaces if anatomy is not None and anatomy.surfaces else head
    axes = figure.subplots(1, 3, gridspec_kw=margins)
    plot_sources(places, axes, sensors=sensors, names=names, head=around, **drawn)
    caption = _caption(
        result, anatomy
    ) + "Shaded: confidence regions, where larger than the dots." * ("confidence" in drawn)
    report.add_figure("Positions" + suffix, figure, caption)
    if "linked_evidence" in result:
        _add_linked(report, result, suffix)
    if anatomy is None or anatomy.volume is None or "position" not in result:
        return
    figure = Figure((9, 3.25 * len(names)), layout="constrained")
    rows = figure.subplots(len(names), 3, squeeze=False)
    for number, place in enumerate(apply_trans(anatomy.to_mri, places)):
        draw_slices(rows[number], anatomy.volume, place, f"C{number}")
        region = f": {result['region'].values[number]}" if "region" in result else ""
        rows[number, 1].set_title(plain(names[number] + region))
    report.add_figure("On the MRI" + suffix, figure, "Slices through each source.")


def _add_linked(report: Report, result: xr.Dataset, suffix: str) -> None:
    figure = Figure((11, 3.6), layout="constrained")
    scan = result["linked_evidence"].values, result["linked_position"].values
    axes = plot_image(*scan, figure.subplots(1, 3), label="evidence (a source needs 1)")
    for view, (_, across, up) in zip(axes, VIEWS, strict=True):
        for name, place in zip(result["source"].values, result["position"].values, strict=True):
            point = 1e3 * place[across], 1e3 * place[up]
            view.plot(*point, "o", color="white", markeredgecolor="black")
            view.annotate(plain(name), point, (6, 6), textcoords="offset points", bbox=_LABEL)
    caption = (
        "Where activity leads or follows the sources of the response, beyond what those explain. "
        "The greatest value along each line of sight is in front. The top is broad; the dots are "
        "the fitted places."
    )
    report.add_figure("Sources without a response" + suffix, figure, caption)


def _caption(result: xr.Dataset, anatomy: Anatomy | None) -> str:
    settings, sentences = result.attrs, []
    if "position" in result:
        name = HEADS.get(settings["head_model"], f"the given {settings['head']}")
        sentences.append(f"The head model is {name}.")
    if anatomy is not None and anatomy.borrowed:
        sentences.append(f"The drawing has the template's {' and '.join(anatomy.borrowed)}.")
    if (residual := settings.get("template_residual", "none")) != "none":
        sentences.append(f"The template lies {1e3 * residual:.1f} mm (RMS) from the head shape.")
    if "mni_position" in result:
        rough = ", and may be a centimetre or more off" * ("template" in settings["mni_source"])
        sentences.append(f"MNI305 coordinates come from {settings['mni_source']}{rough}.")
    return "".join(f"{sentence} " for sentence in sentences)

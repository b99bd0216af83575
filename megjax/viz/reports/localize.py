"""The report of ``localize``."""

from types import SimpleNamespace

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...forward import Head, Sensors
from ...io.anatomy.subject import Anatomy
from ...io.results.summary import summary_tables
from ..axes import CHANNELS, UNITS, reading_label
from ..sources import plot_field, plot_moments
from .anatomy import add_positions
from .page import Report


def localize_report(
    result: xr.Dataset,
    sensors: Sensors,
    times: np.ndarray,
    data: np.ndarray,
    head: Head | None,
    anatomy: Anatomy | None,
) -> Report:
    """Return the report of a result, given the whole average (channel, time) that it came from."""
    report = Report("megjax localize")
    report.add_cautions(result)
    start, stop = 1e3 * result["time"].values[[0, -1]]
    span = f"at {start:.1f} ms" if start == stop else f"from {start:.1f} to {stop:.1f} ms"
    caption = (
        f"Head coordinates. The sources explain {float(result['gof']):.1%} of the weighted field "
        f"{span}. The volume and the regions drawn are those of the noise, linearised; "
        "'within' also allows for the usual error of a head model and of the head's position."
    )
    if result.attrs["weighting"] == "typical":
        caption += " With neither a noise covariance nor a baseline, both may be too small."
    report.add_table("Sources", summary_tables(result)["Sources"], caption)

    regions = SimpleNamespace(semi_axes=result["confidence_axes"].values)
    add_positions(report, result, sensors, head, anatomy, confidence=regions)
    report.add_figure("Moments", _moments(result), "Each dipole along its main direction.")
    report.add_figure("Field maps", _maps(result, sensors), "Seen from above, nose at the top.")
    report.add_figure(
        "Average", _average(result, sensors, times, data), "Shaded: the fitted window."
    )
    report.add_settings(result)
    return report


def _moments(result: xr.Dataset) -> Figure:
    figure = Figure((10, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_moments(result, left)
    right.plot(1e3 * result["time"], 100 * result["sample_gof"], "k.-")
    right.set(xlabel="time (ms)", ylabel="goodness of fit (%)", ylim=(0, 100))
    return figure


def _maps(result: xr.Dataset, sensors: Sensors) -> Figure:
    field, fitted = result["field"].values, result["fitted_field"].values
    peak = np.linalg.norm(field / sensors.typical_noise[:, None], axis=0).argmax()
    moment = f"at {1e3 * result['time'].values[peak]:.1f} ms"
    maps = {
        "measured": field[:, peak],
        "fitted": fitted[:, peak],
        "residual": (field - fitted)[:, peak],
    }
    kinds = sorted(set(sensors.kinds))
    figure = Figure((10, 3 * len(kinds)), layout="constrained")
    for kind, row in zip(kinds, figure.subplots(len(kinds), 3, squeeze=False), strict=True):
        limit = np.abs(field[np.array(sensors.kinds) == kind, peak]).max()
        for ax, (name, values) in zip(row, maps.items(), strict=True):
            plot_field(values, sensors, ax, kind=kind, limit=limit)
            ax.set_title(f"{CHANNELS[kind].capitalize()}\n{name} {moment}", fontsize="medium")
    return figure


def _average(result: xr.Dataset, sensors: Sensors, times: np.ndarray, data: np.ndarray) -> Figure:
    kinds = sorted(set(sensors.kinds))
    figure = Figure((10, 2.8 * len(kinds)), layout="constrained")
    for kind, (ax,) in zip(kinds, figure.subplots(len(kinds), 1, squeeze=False), strict=True):
        factor = UNITS[kind][0]
        ax.plot(1e3 * times, factor * data[np.array(sensors.kinds) == kind].T, "0.2", linewidth=0.4)
        ax.axvspan(*1e3 * result["time"].values[[0, -1]], color="C1", alpha=0.25)
        ax.set(
            title=CHANNELS[kind].capitalize(),
            xlabel="time (ms)",
            ylabel=reading_label(kind),
            xmargin=0,
        )
    return figure

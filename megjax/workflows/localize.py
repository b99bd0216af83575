"""From an average to its dipoles."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from ..forward import Head
from ..inverse import Confidence, DipoleFit, dipole_confidence, fit_dipoles, select_dipoles
from ..inverse.dipoles.confidence import FitSummary, Trust, judge_fit, summarize_fit
from ..inverse.dipoles.likelihood import residual_noise
from ..inverse.dipoles.model import Orientation
from ..inverse.inputs import as_noise, sensor_weights, without_seams
from ..inverse.source_options import SourceOptions
from ..io.files.output import REPORT, RESULT
from ..io.files.text import PathLike
from ..io.notes import notes_of
from ..io.recordings.averages import open_average, open_covariance
from ..io.results.dipoles import to_mne_dipoles
from ..io.results.result import Result, make_result, write_netcdf
from ..io.sensors.checks import (
    check_shielding,
    check_units,
    had_sss,
    placement_settings,
    working_info,
)
from ..numerics import InputError, Status, in_float64
from ..numerics.tracing import to_host
from ..timeseries.evoked.averages import FEWEST_NOISE_SAMPLES, noise_memory, projected_average
from .common.geometry import Geometry, find_geometry
from .common.outputs import DIPOLES, output_folder, write_outputs
from .common.progress import Progress
from .settings import Settings, label

_LEVEL = 0.95
_LEAST_GAIN = 0.05  # in goodness of fit, for which a further dipole is counted
_BEFORE = -1e-6  # seconds; a FIF file's rounding can put the stimulus's own sample just before it

Span = tuple[float, float]
Baseline = tuple[float | None, float | None] | bool


@in_float64
def localize(
    evoked: Any,
    *,
    window: Span,
    n_sources: int | None = None,
    condition: str | int | None = None,
    baseline: Baseline = True,
    noise_cov: Any = None,
    origin: Any = None,
    head: str | Head = "auto",
    surface: Any = None,
    trans: Any = None,
    orientation: Orientation = "rotating",
    mirror: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    modality: str | None = None,
    montage: Any = None,
    subject: PathLike | None = None,
    subjects_dir: PathLike | None = None,
    head_frame: bool = False,
) -> Result:
    """Fit dipoles to a time window of an average, with confidence regions.

    Parameters
    ----------
    evoked : mne.Evoked, a list of them, or a path
        FIF, or FieldTrip's timelock structure. All its projectors are applied.
    window : (float, float)
        Seconds. Equal ends mean the nearest sample.
    n_sources : int, optional
        By default up to four are counted, and each must add 5% to the goodness of fit.
    condition : str or int, optional
        The name of the average, or its number from 1, if there are several.
    baseline : (float, float) or bool
        The span, in seconds, whose mean is subtracted. True means all before the stimulus, unless
        the average has a baseline already. As in MNE, an end that is None is the average's own.
    noise_cov : mne.Covariance or path, optional
        Channels that it marks bad are left out. Without it, kinds of channel get typical weights,
        and a fit in the template is repeated with `megjax.inverse.residual_noise`.
    origin, head, surface, trans, modality, montage, subject, subjects_dir, head_frame
        As in `megjax.Settings`.
    orientation, mirror
        As for `fit_dipoles`.
    out : path, optional
        A folder for ``result.nc``, ``report.html`` and ``dipoles.dip``.
    overwrite, progress : bool

    Returns
    -------
    Result
        With ``position``, ``moment``, ``gof``, ``confidence_radius``, ``reliable``, the noise's
        95% regions, and the measured and fitted fields. Sources are in order of their peak moment.
    """
    places = Settings(
        origin=origin,
        head=head,
        surface=surface,
        trans=trans,
        modality=modality,
        montage=montage,
        subject=subject,
        subjects_dir=subjects_dir,
    )
    with output_folder(out, overwrite, "localize", [evoked, noise_cov]):
        notes, average = Progress(progress), open_average(evoked, condition)
        info = working_info(average.info, head_frame=head_frame)
        geometry, covariance = _geometry(average, info, places, noise_cov, notes)
        sensors, times = geometry.sensors, average.times
        data = average.get_data(list(sensors.names))
        check_units(np.ptp(data, 1) if len(times) > 1 else np.abs(data[:, 0]), sensors.names, info)
        chosen = _samples(times, window, "the time window", "--time-ms")
        quiet = _baseline(average, baseline, notes)
        data = np.asarray(projected_average(data, quiet, sensors.projector))

        notes.step(f"Fitting {len(sensors)} channels at {chosen.sum()} of {len(times)} samples")
        model = {"noise_cov": covariance, "orientation": orientation, "mirror": mirror}
        variables, fitting = _fit(data, times, chosen, geometry, n_sources, model, notes)
        coords = {
            "source": [f"S{number + 1}" for number in range(len(variables["position"][1]))],
            "xyz": list("xyz"),
            "time": ("time", times[chosen], {"units": "s"}),
            "channel": list(sensors.names),
        }
        settings = {
            "input": label(evoked),
            "condition": average.comment,
            "window": window,
            "baseline": times[quiet][[0, -1]] if quiet.any() else None,
            "n_sources": n_sources,
            "noise_cov": label(noise_cov),
            **geometry.settings,
            **placement_settings(info),
            "orientation": orientation,
            "mirror": mirror,
            **fitting,
            "cautions": "\n".join(notes.cautions),
        }
        result = make_result("localize", variables, coords, settings)
        if out is not None:
            from ..viz.reports.localize import localize_report

            report = localize_report(result, sensors, times, data, geometry.head, geometry.anatomy)
            writers = {
                RESULT: lambda path: write_netcdf(result, path),
                REPORT: report.save,
                DIPOLES: lambda path: _write_dipoles(result, path),
            }
            write_outputs(out, writers, notes)
        return result


def _geometry(
    average: mne.Evoked, info: mne.Info, places: Settings, noise_cov: Any, notes: Progress
) -> tuple[Geometry, np.ndarray | None]:
    """Return the head with the usable channels, and their noise covariance if one is given."""
    covariance = None if noise_cov is None else open_covariance(noise_cov)
    geometry = _usable(find_geometry(info, places, notes), average, covariance, notes)
    check_shielding(info, geometry.modality != "eeg")
    for caution in notes_of(info).cautions:
        notes.caution(caution)
    if covariance is None:
        return geometry, None
    noise, magnetic = (
        as_noise(covariance, geometry.sensors),
        np.not_equal(geometry.sensors.kinds, "eeg"),
    )
    return geometry, np.asarray(without_seams(noise, magnetic, had_sss(info)))


def _fit(
    data: np.ndarray,
    times: np.ndarray,
    chosen: np.ndarray,
    geometry: Geometry,
    n_sources: int | None,
    model: dict[str, Any],
    notes: Progress,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Fit the `chosen` samples; return the result's variables, and the settings that it took."""
    assert geometry.head is not None
    sensors, head, info = (
        geometry.sensors,
        geometry.head.for_sensors(geometry.sensors),
        geometry.info,
    )
    field, before = data[:, chosen], data[:, times < _BEFORE]
    white = sensor_weights(model["noise_cov"], sensors).matrix
    filtered = max(info["sfreq"] / (2 * info["lowpass"]), 1.0) if info["lowpass"] else 1.0
    n_independent = max(field.shape[1] / float(noise_memory(before, white, filtered)), 1.0)
    if n_sources is None:
        fit = select_dipoles(
            field, sensors, head, n_independent=n_independent, min_gain=_LEAST_GAIN, **model
        )
    else:
        fit = fit_dipoles(field, sensors, head, n_dipoles=n_sources, **model)
    weighting = "typical" if model["noise_cov"] is None else "noise_cov"
    if weighting == "typical" and geometry.settings["head_model"] == "template" and _is_usable(fit):
        fitted = np.asarray(summarize_fit(fit, field, sensors, head, white).fitted)
        model = model | {"noise_cov": residual_noise(field - fitted, sensors, head)}
        weighting, start = "residual", fit.positions[:: 1 + model["mirror"]]
        fit = fit_dipoles(field, sensors, head, n_dipoles=len(fit.positions), start=start, **model)
    _check_fit(fit, notes)

    noise = before if before.shape[1] >= FEWEST_NOISE_SAMPLES else None
    confidence = dipole_confidence(
        fit, field, sensors, head, level=_LEVEL, n_independent=n_independent, noise=noise, **model
    )
    summary = to_host(summarize_fit(fit, field, sensors, head, white))
    trust = to_host(judge_fit(confidence, summary, sensors, head, SourceOptions()))
    variables = _source_variables(fit, confidence, trust, summary.sizes, times[chosen])
    variables |= _field_variables(field, summary)
    variables |= geometry.place_variables(variables["position"][1])
    _caution_doubts(summary.gof, variables["reliable"][1], notes)
    fitting = {"weighting": weighting, "level": _LEVEL, "n_independent": n_independent}
    return variables, fitting | {"status": Status(int(fit.status)).name}


def _caution_doubts(gof: float, reliable: np.ndarray, notes: Progress) -> None:
    doubted = [f"S{number + 1}" for number in np.flatnonzero(~reliable)]
    if gof < SourceOptions().least_gof:
        notes.caution(
            f"The sources explain only {gof:.0%} of the field; check the window, the baseline and "
            "the number of sources."
        )
    elif doubted:
        notes.caution(
            f"Do not rely on the place of {', '.join(doubted)}: too weak against the noise, too "
            "deep, on the edge of the head, or stronger than cortex can be. Check the unit, or try "
            "--noise-cov, another window or fewer sources."
        )


def _usable(geometry: Geometry, average: mne.Evoked, covariance: Any, notes: Progress) -> Geometry:
    """Leave out the channels that are flat, not finite or bad in the covariance."""
    if covariance is not None:
        geometry = geometry.without([x for x in covariance["bads"] if x in average.ch_names])
    names = list(geometry.sensors.names)
    data = average.get_data(names)
    flat = (data == (data[:, :1] if data.shape[1] > 1 else 0)).all(axis=1)
    broken = [names[row] for row in np.flatnonzero(flat | ~np.isfinite(data).all(axis=1))]
    if len(broken) == len(names):
        raise InputError("every channel of the average is flat or not finite; check the data")
    if broken:
        notes.caution(f"Left out channels that are flat or not finite: {', '.join(broken)}.")
    return geometry.without(broken)


def _samples(times: np.ndarray, span: Any, name: str, flag: str) -> np.ndarray:
    """Return which samples lie between those nearest to the span's ends."""
    slack = np.diff(times).max(initial=1e-6)
    if np.shape(span) != (2,) or not span[0] <= span[1]:
        raise InputError(f"{name} is {span}; give its start and then its end")
    if span[0] < times[0] - slack or span[1] > times[-1] + slack:
        raise InputError(
            f"{name}, {1e3 * span[0]:g} to {1e3 * span[1]:g} ms, is not within the average, which "
            f"runs from {1e3 * times[0]:.0f} to {1e3 * times[-1]:.0f} ms; give {flag} in "
            "milliseconds (seconds in Python)"
        )
    first, last = (times[np.abs(times - end).argmin()] for end in span)
    return (times >= first) & (times <= last)


def _baseline(average: mne.Evoked, baseline: Baseline, notes: Progress) -> np.ndarray:
    times = average.times
    if baseline is None or baseline is False or (baseline is True and average.baseline):
        return np.zeros(len(times), bool)
    if isinstance(baseline, tuple | list) and len(baseline) == 2 and None in baseline:
        start = times[0] if baseline[0] is None else baseline[0]
        stop = times[-1] if baseline[1] is None else baseline[1]
        inside = (times >= start) & (times <= stop)
        if not inside.any():
            raise InputError(
                f"the baseline {baseline} holds no sample of the average, which runs from "
                f"{times[0]:.3f} to {times[-1]:.3f} s; give one within it, in seconds"
            )
        return inside
    if baseline is not True:
        return _samples(times, baseline, "the baseline", "--baseline-ms")
    if times[0] >= _BEFORE:
        notes.caution(
            "The average has no samples before the stimulus, so no offset was removed; give "
            "--baseline-ms, or --no-baseline if it needs none."
        )
    return times < _BEFORE


def _is_usable(fit: DipoleFit) -> bool:
    return fit.status not in (Status.DEGENERATE, Status.NOT_FINITE)


def _check_fit(fit: DipoleFit, notes: Progress) -> None:
    if not _is_usable(fit):
        raise InputError(
            f"the window does not hold {len(fit.positions)} distinct source(s); choose another "
            "window, or ask for fewer with --sources (n_sources= in Python)"
        )
    if fit.status == Status.OUT_OF_BOUNDS:
        notes.caution(
            "A source lies on the edge of the head and may be an artefact; check the origin, the "
            "baseline and the bad channels."
        )
    if fit.status == Status.NOT_CONVERGED:
        notes.caution("The fit did not converge; the window may hold fewer sources.")


def _source_variables(
    fit: DipoleFit, confidence: Confidence, trust: Trust, sizes: np.ndarray, times: np.ndarray
) -> dict[str, Any]:
    order = np.argsort(-sizes.max(axis=1), kind="stable")
    percent = f"{_LEVEL:.0%}"
    table = {
        "position": (("xyz",), fit.positions, "m", "position"),
        "moment": (("xyz", "time"), fit.moments, "A m", "moment"),
        "peak_moment": ((), sizes.max(axis=1), "A m", "peak"),
        "peak_time": ((), times[sizes.argmax(axis=1)], "s", "at"),
        "confidence_radius": ((), trust.confidence_radius, "m", "within"),
        "reliable": ((), trust.reliable, "", "reliable"),
        "confidence_volume": ((), confidence.volume, "m3", f"{percent} volume"),
        "confidence_axes": (("xyz", "axis"), confidence.semi_axes, "m", f"{percent} semi-axes"),
    }
    return {
        name: (("source", *axes), np.asarray(values)[order], {"units": units, "long_name": label})
        for name, (axes, values, units, label) in table.items()
    }


def _field_variables(field: np.ndarray, summary: FitSummary) -> dict[str, Any]:
    units = {"units": "T, or T/m for planar gradiometers, or V for EEG"}
    return {
        "gof": ((), summary.gof, {"long_name": "goodness of fit"}),
        "sample_gof": ("time", summary.sample_gof),
        "field": (("channel", "time"), field, units),
        "fitted_field": (("channel", "time"), summary.fitted, units),
    }


def _write_dipoles(result: Result, path: Path) -> None:
    """Write every source at every sample, in order of time."""
    dipoles = to_mne_dipoles(result)
    columns = (
        np.stack([getattr(dipole, name) for dipole in dipoles], axis=1)
        for name in ("times", "pos", "amplitude", "ori", "gof")
    )
    mne.Dipole(*(np.concatenate(list(column)) for column in columns)).save(path, verbose="error")

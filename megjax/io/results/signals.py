"""A result's fields and source series as MNE's Evoked, Raw and Epochs."""

import mne
import numpy as np
import xarray as xr

from ...numerics import InputError

_PARTS = "residual", "fitted", "measured"


def to_mne_evoked(result: xr.Dataset, info: mne.Info, *, part: str = "residual") -> mne.Evoked:
    """Return what the sources leave of the average, or explain of it, as an ``mne.Evoked``.

    Parameters
    ----------
    result : Result
        From `analyze`, `compare` or `localize`.
    info : mne.Info
        Of the recording; of the first, if there were several runs.
    part : {"residual", "fitted", "measured"}
        The first is the last less the second.

    Returns
    -------
    mne.Evoked
        On the channels that were used, after all cleaning. Those found noisy are marked bad.
    """
    if part not in _PARTS:
        raise InputError(f"part is {part!r}; choose one of {', '.join(_PARTS)}")
    data = _field(result, part)
    names, times = result["channel"].values.tolist(), result["time"].values
    if missing := [name for name in names if name not in info["ch_names"]]:
        raise InputError(f"info has no channel {missing[0]}; use that of the same recording")
    if not np.allclose(np.diff(times) * info["sfreq"], 1, rtol=1e-3):
        raise InputError("info has another sampling rate; use that of the same recording")
    rows = [info["ch_names"].index(name) for name in names]
    info = mne.pick_info(info, rows, verbose="error")
    for projector in info["projs"]:
        projector["active"] = True
    noisy = result.get("channel_noisy", np.zeros(len(names), bool))
    info["bads"] = [names[row] for row in np.flatnonzero(noisy)]
    count = int(result.attrs.get("n_stimuli", 1))
    return mne.EvokedArray(data, info, times[0], comment=part, nave=count, verbose="error")


def _field(result: xr.Dataset, part: str) -> np.ndarray:
    if not isinstance(result, xr.Dataset) or not {"field", "average"} & set(result):
        raise InputError("the result holds no average; give one of analyze, compare or localize")
    measured = result["field" if "field" in result else "average"].values.copy()
    if part == "measured":
        return measured
    fitted = _fitted_field(result)
    return fitted if part == "fitted" else measured - fitted


def _fitted_field(result: xr.Dataset) -> np.ndarray:
    if "fitted_field" in result:
        return result["fitted_field"].values.copy()
    if "source_pattern" not in result:
        raise InputError("the result has no dipoles, and so no fitted field; use another route")
    fitted = result["source_pattern"].values.T @ result["source_average"].values
    # The average is zero before the stimulus, and a source's waveform at its median.
    before = result["time"].values < 0
    return fitted - fitted[:, before].mean(axis=1, keepdims=True) if before.any() else fitted


def to_mne_raw(result: xr.Dataset, *, run: int | None = None) -> mne.io.RawArray:
    """Return the sources' series as an ``mne.io.Raw``, with one channel a source.

    Parameters
    ----------
    result : Result
        From `analyze` or `compare` of continuous data, with ``keep_series=True``.
    run : int, optional
        Its number from 1, if there were several.

    Returns
    -------
    mne.io.RawArray
        In A m. It has the recording's ``first_samp``, so the recording's events fit it. The stimuli
        are annotations. What was left out is zero, and marked bad.
    """
    info = _series_info(result)
    if "run_start" not in result:
        raise InputError("the recording was in epochs, and so are its series; use to_mne_epochs")
    limits = [*result["run_start"].values.tolist(), result.sizes["sample"]]
    count = len(limits) - 1
    run = 1 if run is None and count == 1 else run
    if run is None or run not in range(1, count + 1):
        raise InputError(f"the result has {count} run(s); pass run=, from 1 to {count}")
    start, stop = limits[run - 1 : run + 1]
    spans = result["series_span"].values
    spans = spans[(spans[:, 0] >= start) & (spans[:, 0] < stop)] - start
    data = result["series"].values[:, start : start + spans[-1, 1]].copy()
    first_samp = int(result["run_first_samp"][run - 1])
    raw = mne.io.RawArray(data, info, first_samp, verbose="error")

    annotations = _gaps(spans, info["sfreq"])
    if "stimulus_sample" in result:
        samples, labels = result["stimulus_sample"].values - start, result["stimulus_event"].values
        inside = (samples >= 0) & (samples < spans[-1, 1])
        annotations.append(samples[inside] / info["sfreq"], 0, labels[inside].tolist())
    return raw.set_annotations(annotations, verbose="error")


def _gaps(spans: np.ndarray, sfreq: float) -> mne.Annotations:
    """Mark what lies between the spans as MNE marks a seam, so that no filter or epoch crosses."""
    starts, stops = np.append(0, spans[:-1, 1]), spans[:, 0]
    starts, stops = starts[stops > 0] / sfreq, stops[stops > 0] / sfreq
    bad = mne.Annotations(starts, stops - starts, "BAD boundary")
    return bad + mne.Annotations(starts, stops - starts, "EDGE boundary")


def to_mne_epochs(
    result: xr.Dataset, *, tmin: float | None = None, tmax: float | None = None
) -> mne.EpochsArray:
    """Return the sources' single trials as ``mne.Epochs``, with one channel a source.

    Parameters
    ----------
    result : Result
        From `analyze` or `compare`, with ``keep_series=True``.
    tmin, tmax : float, optional
        Seconds from each stimulus; by default the ends of the result's ``time``.

    Returns
    -------
    mne.EpochsArray
        In A m, of all runs, with no baseline subtracted. A trial that is not whole is left out, and
        ``selection`` numbers the others among the stimuli. The events count the result's samples.
    """
    info = _series_info(result)
    if "stimulus_sample" not in result:
        raise InputError("the recording was at rest, and has no trials; use to_mne_raw")
    tmin = float(result["time"][0]) if tmin is None else tmin
    tmax = float(result["time"][-1]) if tmax is None else tmax
    if not -np.inf < tmin <= tmax < np.inf:
        raise InputError(f"tmin is {tmin} and tmax is {tmax}; give seconds, the earlier first")
    first, last = round(tmin * info["sfreq"]), round(tmax * info["sfreq"])
    onsets, spans = result["stimulus_sample"].values, result["series_span"].values
    span = np.searchsorted(spans[:, 0], onsets + first, "right") - 1
    whole = np.flatnonzero((span >= 0) & (onsets + last < spans[span, 1]))
    if not len(whole):
        raise InputError(f"no trial is whole from {tmin:g} to {tmax:g} s; give a shorter time")
    names, codes = np.unique(result["stimulus_event"].values[whole], return_inverse=True)
    trials = result["series"].values[:, onsets[whole, None] + np.arange(first, last + 1)]
    return mne.EpochsArray(
        trials.swapaxes(0, 1),
        info,
        np.column_stack([onsets[whole], 0 * codes, codes + 1]),
        first / info["sfreq"],
        {name: code for code, name in enumerate(names.tolist(), 1)},
        selection=whole,
        verbose="error",
    )


def _series_info(result: xr.Dataset) -> mne.Info:
    """Describe the series as channels. Those of sources that are not reliable are marked bad."""
    if not isinstance(result, xr.Dataset) or "series" not in result:
        raise InputError(
            "the result holds no series; analyse the recording with keep_series=True, or "
            "--keep-series"
        )
    names = result["source"].values.tolist()
    # MNE also has the type "dipole", but several of its plots fail on that.
    info = mne.create_info(names, result.attrs["sfreq"], "misc", verbose="error")
    if "reliable" in result:
        info["bads"] = [names[row] for row in np.flatnonzero(~result["reliable"].values)]
    return info

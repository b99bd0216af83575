"""The links between any time series: a table, an array, or channels of a recording."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from ..io.events import Event
from ..io.output import RESULT, PathLike, check_output
from ..io.recording import as_recording, open_recording
from ..io.result import Result, make_result
from ..io.tables import Table, read_table
from ..numerics import InputError, check_limit, in_float64
from .couplings import LinkOptions, check_options, find_couplings
from .evoked import baselined, estimate_evoked
from .link_variables import link_variables, prediction_variables
from .outputs import write_outputs
from .progress import Progress
from .series import Series
from .stream import Stream

_RECORDINGS = re.compile(
    r"\.(fif|gz|ds|meg4|res4|sqd|con|bin|set|edf|bdf|gdf|vhdr|ahdr|eeg|cnt|mff|cdt|nxe|lay|nedf"
    r"|snirf|ns3|mefd)",
    re.IGNORECASE,
)
_LEAST_TRIALS = 8  # whose mean is taken for an evoked response
_Average = tuple[np.ndarray, np.ndarray] | None  # waveforms (source, time), and their times


@in_float64
def connect(
    data: Any,
    *,
    sfreq: float | None = None,
    columns: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    event: Event = None,
    stim_channel: str | None = None,
    n_blocks: int | None = None,
    orders: Sequence[int] | None = None,
    method: str = "canonical",
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Result:
    """Find and test the directed links between time series, in the series' own units.

    Parameters
    ----------
    data : array, DataFrame, Table, mne.io.Raw, mne.Epochs or path
        An array is (series, time) or (trial, series, time). A path names a text table, a ``.npy``
        or ``.mat`` file, or a recording; ``mj.io.read_table`` has options for awkward files.
        The mean of eight or more trials is taken for an evoked response, and removed.
    sfreq : float
        The sampling rate in Hz, unless the data state it.
    columns : list of str, optional
        The columns or channels to use. By default, all columns or all good data channels.
    names : list of str, optional
        Names for the rows of an array.
    event, stim_channel : optional
        As in `analyze`. If either is given, the response to those stimuli is removed.
    n_blocks : int, optional
        Samples of the past that the model sees. By default 50 ms and at least 16 samples, or up to
        2.5 times that if the data show later links.
    orders : list of int, optional
    method : {"canonical", "hankel", "var"}
        As in `identify`.
    n_resamples : int, optional
        Of the block bootstrap: by default 1000, or 200 for more than eight series. With 0 there
        are no bands and no tests.
    alpha : float
        The accepted chance of any false link.
    seed : int
        Of the resampling.
    out, overwrite, progress
        As in `analyze`.
    """
    options = LinkOptions(n_blocks, orders, method, n_resamples, alpha, seed)
    check_options(options)
    if out is not None:
        check_output(out, overwrite)
    if sfreq is not None and not 0 < sfreq < np.inf:
        raise InputError(f"a sampling rate of {sfreq} Hz is impossible; give a positive one")
    steps = Progress(progress)
    if isinstance(data, str | os.PathLike) and not _RECORDINGS.fullmatch(Path(data).suffix):
        data, columns = read_table(data, sfreq=sfreq, columns=columns), None
    if isinstance(data, str | os.PathLike | mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        series, average, settings = _from_recording(
            data, sfreq, columns, event, stim_channel, steps
        )
    elif event is not None or stim_channel is not None:
        raise InputError("a table has no events; leave out the event and the trigger channel")
    else:
        (series, average), settings = _from_table(_as_table(data, sfreq), columns), {}
    if names is not None:
        if len(names) != len(series.names):
            raise InputError(
                f"there are {len(names)} names for {len(series.names)} series; give one each"
            )
        series = series._replace(names=[str(name) for name in names])
    name, count = Counter(series.names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} series are named {name}; give each its own name")

    found = find_couplings(series, options, steps)
    variables, coords, link_settings = link_variables(series, found, options, steps)
    if average is not None:
        variables["source_average"] = (("source", "time"), average[0])
        variables |= prediction_variables(found, average[0])
        coords["time"] = ("time", average[1], {"units": "s"})
    settings |= link_settings | {"cautions": "\n".join(steps.cautions)}
    result = make_result("connect", variables, coords, settings)
    if out is not None:
        from ..viz.coupling_report import coupling_report  # Matplotlib loads only for a report

        write_outputs(out, {RESULT: result}, lambda: coupling_report(result), overwrite, steps)
    return result


def _check_rate(stated: float | None, own: float | None) -> float:
    if stated and own and abs(stated / own - 1) > 1e-3:
        raise InputError(f"the data are sampled at {own:g} Hz, not {stated:g}; leave out --sfreq")
    if not (rate := own or stated):
        raise InputError("the sampling rate is unknown; give it with --sfreq (sfreq= in Python)")
    return float(rate)


def _as_table(data: Any, sfreq: float | None) -> Table:
    if isinstance(data, Table):
        return data._replace(sfreq=_check_rate(sfreq, data.sfreq))
    frame = isinstance(data, pd.DataFrame)
    try:
        values = np.asarray(data.T if frame else data)
        values = values.astype(float, casting="unsafe" if values.dtype == object else "same_kind")
    except (TypeError, ValueError) as error:
        raise InputError("data must hold real numbers only; leave out the other columns") from error
    if values.ndim not in (2, 3) or values.shape[-2] > max(values.shape[-1], 8):
        raise InputError(
            f"data has shape {values.shape}; pass (series, time) or (trial, series, time)"
        )
    labels = data.columns if frame else range(1, values.shape[-2] + 1)
    return Table(values, tuple(map(str, labels)), _check_rate(sfreq, None))


def _pick(available: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return the positions of the wanted names, matched exactly or else in any letter case."""
    picks = []
    for name in map(str, [wanted] if isinstance(wanted, str) else wanted):
        matches = [k for k, have in enumerate(available) if have == name] or [
            k for k, have in enumerate(available) if have.casefold() == name.casefold()
        ]
        if len(matches) != 1:
            listed = ", ".join(available[:12]) + ", ..." * (len(available) > 12)
            raise InputError(f"there is no single column or channel {name}; choose from {listed}")
        picks += matches
    return picks


def _from_table(table: Table, columns: Sequence[str] | None) -> tuple[Series, _Average]:
    picks = range(len(table.names)) if columns is None else _pick(table.names, columns)
    trials = table.data.reshape(-1, *table.data.shape[-2:])[:, picks]
    sfreq, length, average = _check_rate(None, table.sfreq), trials.shape[-1], None
    if len(trials) >= _LEAST_TRIALS:
        mean = trials.mean(axis=0)
        trials, average = (
            trials - mean,
            (mean - mean.mean(axis=1, keepdims=True), np.arange(length) / sfreq),
        )
    spans = length * (np.arange(len(trials))[:, None] + np.arange(2))
    return Series(
        np.concatenate(trials, axis=1), spans, sfreq, [table.names[k] for k in picks]
    ), average


def _from_recording(
    source: Any,
    sfreq: float | None,
    columns: Sequence[str] | None,
    event: Event,
    stim_channel: str | None,
    progress: Progress,
) -> tuple[Series, _Average, dict[str, Any]]:
    instance = open_recording(source)
    kinds = dict.fromkeys(("meg", "eeg", "seeg", "ecog", "dbs", "csd", "fnirs"), True)
    if columns is not None:
        picks = np.array(_pick(instance.ch_names, columns), np.int64)
    elif not len(picks := mne.pick_types(instance.info, ref_meg=False, **kinds)):
        raise InputError("the recording has no good MEG or EEG channels; name some with --column")
    check_limit("series", len(picks), 2e6 * len(picks) ** 2, "choose channels with --column")
    stimulated = event is not None or stim_channel is not None
    recording = as_recording(
        instance, picks, event=event, stim_channel=stim_channel, find_events=stimulated
    )
    rate = _check_rate(sfreq, recording.sfreq)
    stream, average = Stream(recording, None, progress), None
    if stimulated or len(recording.onsets) >= _LEAST_TRIALS:
        evoked = estimate_evoked(stream)
        pieces = [evoked.subtract(block) for block in stream]
        average = baselined(evoked.average, evoked.times(rate)), evoked.times(rate)
    else:
        pieces = [block.data for block in stream]
    series = Series(
        np.concatenate(pieces, axis=1),
        recording.spans,
        rate,
        recording.names,
        lowpass=instance.info["lowpass"],
    )
    return series, average, {"events": recording.events, "mains": stream.mains}

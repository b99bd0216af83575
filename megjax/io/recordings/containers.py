"""Series from any container: a file, an array, trials, a frame, estimates, Raw or Epochs."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from ...dynamics.statespace.inputs import check_count
from ...numerics import InputError
from ...timeseries.cleaning.gaps import are_folded
from ..events.stimuli import StimulusOptions
from ..notes import notes_of
from ..sensors.checks import check_shielding, projected_rows
from ..tables.series import Table, from_frame, read_series
from ..trials import Trials, agreed_rate, as_instance, as_trials, check_signed, find_names
from .opening import is_recording, open_recording
from .recording import Recording, as_recording

_DATA = dict.fromkeys(("meg", "eeg", "seeg", "ecog", "dbs", "csd", "fnirs"), True)


def open_series(
    data: Any,
    sfreq: float | None,
    columns: Sequence[str] | None,
    names: Sequence[Any] | None,
    stimulus: StimulusOptions,
) -> Recording:
    """Return the `columns` of anything that `connect` takes, with its projectors applied."""
    if not is_recording(data):
        trigger = [stimulus.stim_channel] if stimulus.stim_channel else []
        needed = None if columns is None else [*np.ravel(columns), *trigger]
        trials = _trials(data, sfreq, needed)
        data = as_instance(trials._replace(sfreq=agreed_rate(sfreq, trials.sfreq)))
    instance = open_recording(data)
    agreed_rate(sfreq, instance.info["sfreq"])
    picks = _picks(instance.info, columns, stimulus.stim_channel)
    check_count(len(picks))
    check_shielding(instance.info, bool({"mag", "grad"} & {*instance.get_channel_types(picks)}))
    recording = as_recording(instance, picks, any_events=True, each=True, **stimulus._asdict())
    cautions = [*notes_of(instance.info).cautions, *recording.cautions]
    rows = recording.read(0, recording.n_times)[:, recording.good(0, recording.n_times)]
    if are_folded(rows) or any(isinstance(x, mne.Label) for x in (() if names is None else names)):
        check_signed([rows])
    projection = projected_rows(instance.info, picks)
    if projection and np.linalg.matrix_rank(projection[1], 1e-6) == len(set(picks)):
        recording = replace(recording, projection=projection, samples=None)
        recording = replace(recording, samples=recording.read(0, recording.n_times))
    elif projection:
        cautions.append(
            "The recording's projectors were not applied, since they would make these channels "
            "collinear; to have them applied, choose fewer with --column."
        )
    return replace(recording, cautions=tuple(cautions))


def _trials(data: Any, sfreq: float | None, columns: Sequence[str] | None) -> Trials:
    if isinstance(data, str | os.PathLike):
        return read_series(data, sfreq, columns)
    if isinstance(data, pd.DataFrame):
        return from_frame(data, agreed_rate(sfreq, None), columns)
    if isinstance(data, Table):
        return Trials(list(data.data.reshape(-1, *data.data.shape[-2:])), data.names, data.sfreq)
    return data if isinstance(data, Trials) else as_trials(data)


def _picks(info: mne.Info, columns: Sequence[str] | None, trigger: str | None) -> np.ndarray:
    """By default take the good data channels or, if there are none, those of no known kind."""
    if columns is not None:
        return np.array(find_names(info.ch_names, columns), int)
    unwanted = [*info["bads"], trigger or ""]
    for kinds in _DATA, {"misc": True}:
        picks = mne.pick_types(info, ref_meg=False, exclude=unwanted, **kinds)
        if len(picks):
            return picks
    raise InputError("the recording has no good MEG or EEG channels; name some with --column")

"""FieldTrip's raw and timelock structures, as trials or as MNE's objects."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...numerics import InputError
from ..files.array_files import read_stored
from ..trials import Trials, as_instance, real_array
from .fieldtrip_sensors import make_info
from .fif import AVERAGE

Structure = Mapping[str, Any]
_TRIGGER = re.compile(r"STI ?\d+|UPPT\d+|SCLK\d+.*|STIM|TRIGGER|RESPONSE|Status", re.I)


def find_structures(stored: Any, variable: str | None = None) -> dict[str, Structure]:
    """Return those variables of a MATLAB file that are FieldTrip's data, by name."""
    candidates = {"the file": stored} | (dict(stored) if isinstance(stored, Mapping) else {})
    return {
        name: value
        for name, value in candidates.items()
        if isinstance(value, Mapping)
        and variable in (None, name)
        and "label" in value
        and {"trial", "avg", "powspctrm", "fourierspctrm"} & set(value)
    }


def the_structure(found: Mapping[str, Structure], path: Path, remedy: str) -> Structure:
    found = {name: value for name, value in found.items() if "trial" in value} or found
    if len(found) > 1:
        raise InputError(
            f"{path.name} holds several FieldTrip structures: {', '.join(found)}; {remedy}"
        )
    return next(iter(found.values()))


def read_trials(structure: Structure, path: Path, *, average: bool = False) -> Trials:
    """Return a structure's trials or, with `average`, its average as a single trial."""
    names = [str(label).strip() for label in np.ravel(structure["label"])]
    field = "avg" if average else "trial"
    if "time" not in structure or not {"trial", "avg"} & set(structure):
        raise InputError(
            f"{path.name} holds no time series; give FieldTrip's raw or timelock structure"
        )
    if field not in structure:
        if average:
            raise InputError(
                f"{path.name} holds trials that have not been averaged; give the result of "
                "ft_timelockanalysis"
            )
        raise InputError(f"{path.name} {AVERAGE}")
    data, times = structure[field], structure["time"]
    if _is_cell(times):
        times, data = [np.ravel(time) for time in times], list(data)
    else:
        times, data = [np.ravel(times)], real_array(data)
        if data.ndim == 3 and structure.get("dimord", "rpt_chan_time").split("_")[1] != "chan":
            raise InputError(
                f"{path.name} has its axes as {structure['dimord']}; save rpt_chan_time"
            )
        data = list(data) if data.ndim == 3 or len(names) == 1 < data.ndim else [data]
        times *= len(data)
    trials = []
    for number, (trial, time) in enumerate(zip(data, times, strict=False), 1):
        trial = np.atleast_2d(real_array(trial))
        if trial.shape != (len(names), len(time)) or len(data) != len(times):
            raise InputError(
                f"trial {number} of {path.name} has shape {trial.shape}, for {len(names)} labels "
                f"and {len(time)} times; check the structure with ft_checkdata"
            )
        trials.append(trial)
    longest = max(times, key=len)
    # As in FieldTrip, the times decide: fsample is optional, and can be left over from resampling.
    sfreq = (len(longest) - 1) / np.ptp(longest) if len(longest) > 1 else np.nan
    stated = np.ravel(structure.get("fsample", []))
    if len(stated) and not abs(stated[0] / sfreq - 1) > 1e-4:
        sfreq = stated[0]
    if not 0 < sfreq < np.inf:
        raise InputError(f"{path.name} does not show its sampling rate; give it the field fsample")
    codes = np.asarray(structure.get("trialinfo", ()))
    usable = (
        not average and codes.dtype.kind in "iuf" and codes.size and not codes.size % len(trials)
    )
    codes = codes.reshape(len(trials), -1)[:, 0] if usable else np.full(len(trials), np.nan)
    whole = (codes == np.round(codes)).all()
    return Trials(
        trials,
        tuple(names),
        float(f"{sfreq:.9g}"),
        np.array([time[0] for time in times], float),
        codes.astype(int) if whole else None,
        tuple(filter(_TRIGGER.fullmatch, names)),
    )


def _is_cell(times: Any) -> bool:
    return any(np.ndim(time) > 0 for time in times[:1]) if hasattr(times, "__len__") else False


def _structures(path: Path) -> dict[str, Structure]:
    if not (found := find_structures(read_stored(path))):
        raise InputError(
            f"{path.name} holds no raw or timelock structure of FieldTrip's; for a plain array, "
            "use megjax connect"
        )
    return found


def read_fieldtrip(path: Path) -> Any:
    """Return the trials of a file as Raw or Epochs, with their sensors."""
    structure = the_structure(_structures(path), path, "save each in a file of its own")
    trials = read_trials(structure, path)
    info, scale = _info(structure, trials, path)
    return as_instance(trials._replace(data=[scale * trial for trial in trials.data]), info)


def read_timelock(path: Path) -> list[mne.Evoked]:
    """Return the averages of a file, each under the name of its variable."""
    found = _structures(path)
    averages = []
    for name, structure in ({k: v for k, v in found.items() if "avg" in v} or found).items():
        trials = read_trials(structure, path, average=True)
        info, scale = _info(structure, trials, path)
        count = int(np.nanmax(structure.get("dof", 1)))
        start = np.ravel(structure["time"])[0]
        averages.append(mne.EvokedArray(scale * trials.data[0], info, start, name, count))
    return averages


def _info(structure: Structure, trials: Trials, path: Path) -> tuple[mne.Info, np.ndarray]:
    return make_info(structure, trials.names, trials.kinds, trials.sfreq or 0.0, path.name)

"""FieldTrip's raw and timelock structures, as trials or as MNE's objects.

MNE's own conversion of ``grad`` turns planar gradiometers at random about their normal, takes CTF's
axes for Neuromag's, and ignores the channels' units, so it cannot serve a source fit.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import linalg, sparse

from ...numerics import InputError
from ..files.array_files import read_stored
from ..frames import METRES, place_in_head, to_head
from ..notes import Instance, note
from ..trials import Trials, as_instance, real_array
from .fif import AVERAGE

Structure = Mapping[str, Any]
_TRIGGER = re.compile(r"STI ?\d+|UPPT\d+|SCLK\d+.*|STIM|TRIGGER|RESPONSE|Status", re.I)
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_KINDS = {"megmag": "mag", "meggrad": "axial", "megaxial": "axial", "megplanar": "planar"}
_COILS = {
    ("mag", "neuromag"): FIFF.FIFFV_COIL_VV_MAG_T3,
    ("mag", "bti"): FIFF.FIFFV_COIL_MAGNES_MAG,
    ("mag", ""): FIFF.FIFFV_COIL_POINT_MAGNETOMETER,
    ("planar", "neuromag122"): FIFF.FIFFV_COIL_NM_122,
    ("planar", "neuromag306"): FIFF.FIFFV_COIL_VV_PLANAR_T1,
    ("axial", "ctf"): FIFF.FIFFV_COIL_CTF_GRAD,
    ("axial", "bti"): FIFF.FIFFV_COIL_MAGNES_GRAD,
    ("axial", "yokogawa"): FIFF.FIFFV_COIL_KIT_GRAD,
    ("axial", "ricoh"): FIFF.FIFFV_COIL_KIT_GRAD,
    ("axial", ""): FIFF.FIFFV_COIL_AXIAL_GRAD_5CM,
}
_REMEDY = (
    "read it in Python with mne.read_epochs_fieldtrip or mne.read_evoked_fieldtrip and the info of "
    "the original recording"
)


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
    numeric = codes.dtype.kind in "iuf" and codes.size
    usable = numeric and not average and not codes.size % len(trials)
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


def read_fieldtrip(path: Path) -> Instance:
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


class _Unusable(Exception):
    """Why the sensors' fields cannot be modelled."""


def _info(structure: Structure, trials: Trials, path: Path) -> tuple[mne.Info, np.ndarray]:
    """Return the channels, and the factors (channel, 1) that put their data in SI units.

    If the MEG sensors cannot be modelled, the head position is left unknown, with the reason.
    """
    names, kinds = trials.names, trials.kinds
    grad, elec = (_rows(structure.get(field), names) for field in ("grad", "elec"))
    header = _rows(structure.get("hdr"), names)
    scale = np.ones((len(names), 1))
    for row, name in enumerate(names):
        described = header.get(name, {}) | elec.get(name, {}) | grad.get(name, {})
        if kind := _KINDS.get(str(described.get("chantype"))):
            kinds[row] = "grad" if kind == "planar" else "mag"
        elif described.get("chantype", "eeg" * (name in elec)) == "eeg":
            kinds[row] = "eeg"
        if kinds[row] in ("mag", "grad", "eeg"):
            scale[row] = _factor(str(described.get("chanunit", "")))
    if not {"mag", "grad", "eeg"} & set(kinds):  # EEG often comes with names alone.
        cap = {name.lower() for name in mne.channels.make_standard_montage("biosemi64").ch_names}
        if sum(name.lower() in cap for name in names) > len(names) / 2:
            kinds = ["eeg" if kind == "misc" else kind for kind in kinds]
    info = mne.create_info(list(names), trials.sfreq, kinds)
    info["dev_head_t"] = None
    meg = [channel for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_MEG_CH]
    try:
        if not grad or any(channel["ch_name"] not in grad for channel in meg):
            raise _Unusable("has no grad structure that describes its sensors")
        _place_coils(info, meg, structure["grad"], grad)
    except _Unusable as reason:
        note(info, unplaced=f"{path.name} {reason}; {_REMEDY}")
    if elec:
        _place_electrodes(info, structure["elec"], elec)
    return info, scale


def _rows(description: Any, names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return, for each of the channels that a description holds, its row and its own entries."""
    if not isinstance(description, Mapping) or "label" not in description:
        return {}
    labels = [str(label).strip() for label in np.ravel(description["label"])]
    shapes = {"chantype": (), "chanunit": (), "chanpos": (3,), "chanori": (3,)}
    fields = {
        field: np.reshape(description[field], (len(labels), *shape))
        for field, shape in shapes.items()
        if np.size(description.get(field, ())) == len(labels) * np.prod(shape)
    }
    return {
        label: {"row": row} | {field: values[row] for field, values in fields.items()}
        for row, label in enumerate(labels)
        if label in names
    }


def _factor(unit: str) -> float:
    top, _, length = unit.partition("/")
    return _PREFIXES.get(top[:-1], 1.0) / METRES.get(length, 1.0) if top[-1:] in "TV" else 1.0


def _place_coils(
    info: mne.Info, channels: list[dict], grad: Structure, rows: dict[str, dict[str, Any]]
) -> None:
    vendor, stated = str(grad.get("type", "")).lower(), str(grad.get("coordsys", "")).lower()
    matrix, metres = to_head(stated or vendor), METRES.get(str(grad.get("unit")))
    if matrix is None or matrix[:3, 3].any():  # A template does not say where this head was.
        raise _Unusable(f"has its sensors in the frame {stated or 'unknown'}, and not the head's")
    if metres is None or any({"chanpos", "chanori"} - set(row) for row in rows.values()):
        raise _Unusable("does not give its sensors' positions, directions and unit")
    weights = sparse.csr_array(grad["tra"]).toarray() if "tra" in grad else None
    if weights is not None:
        weights = weights[[rows[channel["ch_name"]]["row"] for channel in channels]]
        if (np.count_nonzero(weights, axis=0) > 1).any():
            raise _Unusable(
                "has channels that mix several sensors, as after synthetic gradients or ICA, which "
                "MNE's channels cannot describe"
            )
    for number, channel in enumerate(channels):
        row = rows[channel["ch_name"]]
        kind, normal = _KINDS[str(row.get("chantype", "megmag"))], row["chanori"].astype(float)
        coils = (x for (of, by), x in _COILS.items() if of == kind and vendor.startswith(by))
        coil = next(coils, None)
        if coil is None:
            raise _Unusable("has planar gradiometers of a kind that MNE does not know")
        if not (np.isfinite(normal).all() and normal.any()):
            raise _Unusable(f"has no direction for {channel['ch_name']}")
        normal /= np.linalg.norm(normal)
        across = linalg.null_space(normal[None])[:, 0]
        if kind == "planar":
            if weights is None or "coilpos" not in grad:
                raise _Unusable("does not show how its planar gradiometers are turned")
            # The coils' weights add up to the gradient along `across`, per unit of the channel.
            across = weights[number] @ (grad["coilpos"] - row["chanpos"])
            across *= np.sign(np.abs(weights[number]) @ grad["coilori"] @ normal)
            across -= normal * (across @ normal)
            if "/" not in str(row.get("chanunit", "T/m")):
                raise _Unusable("has its planar gradiometers as differences, and not as gradients")
        across /= np.linalg.norm(across)
        axes = np.array([metres * row["chanpos"], across, np.cross(normal, across), normal])
        channel["loc"], channel["coil_type"] = (axes @ matrix[:3, :3].T).ravel(), coil
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    note(info, in_head_frame=True)
    if not stated:
        note(info, f"The sensors have no coordsys, and were taken to be in {vendor}'s head frame.")


def _place_electrodes(info: mne.Info, elec: Structure, rows: dict[str, dict[str, Any]]) -> None:
    """Electrodes in a frame that is not known to be the head's are left without positions."""
    metres = METRES.get(str(elec.get("unit")))
    eeg = {info.ch_names[pick] for pick in mne.pick_types(info, eeg=True)}
    known = {name: row["chanpos"] for name, row in rows.items() if "chanpos" in row and name in eeg}
    if known and metres is not None:
        places = {name: metres * place for name, place in known.items()}
        place_in_head(info, places, str(elec.get("coordsys", "")), None)

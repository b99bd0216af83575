"""FieldTrip's ``grad`` and ``elec`` as MNE's channels.

MNE's own conversion turns planar gradiometers at random about their normal, takes CTF's axes for
Neuromag's, and ignores the channels' units, so it cannot serve a source fit.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import linalg, sparse

from ..frames import METRES, place_in_head, to_head
from ..notes import note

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


class _Unusable(Exception):
    """Why the sensors' fields cannot be modelled."""


def make_info(
    structure: Mapping[str, Any], names: Sequence[str], kinds: list[str], sfreq: float, file: str
) -> tuple[mne.Info, np.ndarray]:
    """Return the channels, and the factors (channel, 1) that put their data in SI units.

    `kinds` are those of the channels that are no sensors. If the MEG sensors cannot be modelled,
    the head position is left unknown, with the reason.
    """
    grad, elec = (_rows(structure.get(field), names) for field in ("grad", "elec"))
    header = _rows(structure.get("hdr"), names)
    scale, kinds = np.ones((len(names), 1)), list(kinds)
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
    info = mne.create_info(list(names), sfreq, kinds)
    info["dev_head_t"] = None
    meg = [channel for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_MEG_CH]
    try:
        if not grad or any(channel["ch_name"] not in grad for channel in meg):
            raise _Unusable("has no grad structure that describes its sensors")
        _place_coils(info, meg, structure["grad"], grad)
    except _Unusable as reason:
        note(info, unplaced=f"{file} {reason}; {_REMEDY}")
    if elec:
        _place_electrodes(info, structure["elec"], elec)
    return info, scale


def _rows(description: Any, names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return, for each of the channels that a description holds, its row and its own entries."""
    if not isinstance(description, Mapping) or "label" not in description:
        return {}
    labels = [str(label).strip() for label in np.ravel(description["label"])]
    fields = {
        field: np.reshape(description[field], (len(labels), *shape))
        for field, shape in {
            "chantype": (),
            "chanunit": (),
            "chanpos": (3,),
            "chanori": (3,),
        }.items()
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
    info: mne.Info, channels: list[dict], grad: Mapping[str, Any], rows: dict[str, dict[str, Any]]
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
        if (coil := next(coils, None)) is None:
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


def _place_electrodes(
    info: mne.Info, elec: Mapping[str, Any], rows: dict[str, dict[str, Any]]
) -> None:
    """Electrodes in a frame that is not known to be the head's are left without positions."""
    metres = METRES.get(str(elec.get("unit")))
    eeg = {info.ch_names[pick] for pick in mne.pick_types(info, eeg=True)}
    known = {name: row["chanpos"] for name, row in rows.items() if "chanpos" in row and name in eeg}
    if known and metres is not None:
        places = {name: metres * place for name, place in known.items()}
        place_in_head(info, places, str(elec.get("coordsys", "")), None)

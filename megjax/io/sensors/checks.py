"""What must hold of any recording or average before sources are fitted to it."""

import warnings
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ...numerics import InputError
from ..notes import note, notes_of, unplace

_UNMEASURED = (
    "it has only the identity, which MNE puts where no head position was read; read it again with "
    "its markers and head shape or, if its sensors are given in head coordinates, say so with "
    "--head-frame (head_frame=True)"
)
# The coils of 4D, KIT and Artemis, whose readers put the identity where they find no head position.
_PLANTED = {4001, 4002, 6001, 7501}
# For each kind of channel: its SI unit, a range that no recording has, and the usual other units.
_UNITS = {
    "mag": ("T", 1e-6, {"fT": 1e3, "pT": 1.0, "nT": 1e-3}),
    "grad": ("T/m", 1e-4, {"fT/m": 2e4, "fT/cm": 2e2, "pT/cm": 0.2}),
    "eeg": ("V", 0.5, {"µV": 30.0}),
}


def working_info(info: mne.Info, *, head_frame: bool = False) -> mne.Info:
    """Return a copy with every projector active, and no head position unless one was measured.

    MNE applies the projectors to epochs and averages unless told not to. Some of its readers put
    the identity where they find no head position; `head_frame` says that the identity is meant.
    """
    info = info.copy()
    for projector in info["projs"]:
        projector["active"] = True
    if head_frame:
        if info["dev_head_t"] is not None and not _is_identity(info):
            raise InputError(
                "the recording has a head position of its own; leave out --head-frame (head_frame= "
                "in Python)"
            )
        info["dev_head_t"] = mne.transforms.Transform("meg", "head")
        note(info, in_head_frame=True)
    elif _is_identity(info) and not notes_of(info).in_head_frame:
        unplace(info, _UNMEASURED)
    return info


def check_shielding(info: mne.Info, uses_raw_meg: bool) -> None:
    if uses_raw_meg and info.get("maxshield"):
        raise InputError(
            "the data were recorded with MaxShield, the active shielding, which distorts the field "
            "until SSS is applied; apply MaxFilter or mne.preprocessing.maxwell_filter first"
        )


def had_sss(info: mne.Info) -> bool:
    """Say whether MaxFilter or MNE has replaced the data by their internal field."""
    return any(x.get("max_info", {}).get("sss_info") for x in info["proc_history"])


def meg_projectors(info: mne.Info) -> list[int]:
    """Return the numbers of the projectors that act on MEG channels."""
    names = [ch["ch_name"] for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH]
    return [
        number
        for number, item in enumerate(info["projs"])
        if item["data"]["data"][:, np.isin(item["data"]["col_names"], names)].any()
    ]


def placement_settings(info: mne.Info) -> dict[str, Any]:
    """Return what a result says about where the head position came from."""
    notes = notes_of(info)
    return {"head_frame": notes.in_head_frame, "side_files": ", ".join(notes.side_files) or None}


def head_position(info: mne.Info) -> np.ndarray:
    """Return the device-to-head transform, or say why there is none."""
    notes, coils = notes_of(info), {ch["coil_type"] for ch in info["chs"]}
    if info["dev_head_t"] is None:
        reason = notes.unplaced or (
            "none was measured or stored; use a recording with a measured head position, or set "
            "info['dev_head_t']"
        )
        raise InputError(
            "the recording has no device-to-head transform, so the head's place among the sensors "
            f"is unknown: {reason}"
        )
    if coils & _PLANTED and _is_identity(info) and not notes.in_head_frame:
        warnings.warn(
            "the device-to-head transform is the identity, which MNE gives KIT, 4D and Artemis "
            "data without their side files; read them with those, or ask for frame='device'",
            stacklevel=4,
        )
    return np.asarray(info["dev_head_t"]["trans"], float)


def _is_identity(info: mne.Info) -> bool:
    transform = info["dev_head_t"]
    return transform is not None and np.array_equal(transform["trans"], np.eye(4))


def check_units(ranges: np.ndarray, names: Sequence[str], info: mne.Info) -> None:
    """Refuse data that are not in SI units, from the range that each channel covers."""
    kinds = np.array(info.get_channel_types([info.ch_names.index(name) for name in names]))
    for kind, (unit, limit, others) in _UNITS.items():
        values = ranges[(kinds == kind) & np.isfinite(ranges) & (ranges > 0)]
        usual = np.median(values) if len(values) else 0
        if usual > limit:
            likely = min(others, key=lambda other: abs(np.log(others[other] / usual)))
            raise InputError(
                f"the {kind} channels vary by {usual:.2g} {unit}, which no recording does, so they "
                f"are probably in {likely}; scale the data to {unit}, as MNE holds them"
            )


def projected_rows(info: mne.Info, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the channels to read, and the matrix that makes the projected `picks` from them.

    It is None if the projectors have been applied already, or leave these channels alone.
    """
    if all(projector["active"] for projector in info["projs"]):
        return None
    identity = np.eye(len(info.ch_names))
    rows = mne.EvokedArray(identity, info, verbose="error").apply_proj(verbose="error").data[picks]
    rows[np.abs(rows) < 1e-12] = 0
    if np.array_equal(rows, identity[picks]):
        return None
    needed = np.flatnonzero(rows.any(axis=0))
    return needed, rows[:, needed]

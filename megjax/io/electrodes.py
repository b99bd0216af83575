"""Which EEG channels are electrodes over the brain, and where they are."""

import re
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..forward.surface import fit_sphere
from ..numerics import InputError
from ..numerics.errors import listed

PLAUSIBLE_RADII = (0.03, 0.15)  # metres, from a newborn's head to beyond any adult's
_ELSEWHERE = re.compile(r"EOG|ECG|EKG|EMG|^(EEG)?\W*[LR]OC\b", re.IGNORECASE)
_FEWEST = 4
# Other caps reuse a few names of the 10-05 system, such as C3, for other places.
_LEAST_MATCHED = 0.75
_NAME_ONE = "name the cap with --montage (montage= in Python), such as biosemi64"


def good_electrodes(info: mne.Info) -> list[dict]:
    """Return the EEG channels that are not marked bad."""
    eeg = (channel for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_EEG_CH)
    return [channel for channel in eeg if channel["ch_name"] not in info["bads"]]


def is_placed(channel: dict) -> bool:
    return bool(np.isfinite(channel["loc"][:3]).all() and channel["loc"][:3].any())


def place_electrodes(info: mne.Info, montage: Any = None) -> tuple[mne.Info, list[str]]:
    """Return a copy in which every good EEG channel is a placed electrode, and what to caution of.

    The others are marked bad. `montage`, a name or an ``mne.channels.DigMontage``, replaces the
    positions in `info`.
    """
    info, cautions = info.copy(), []

    def leave_out(reason: str, is_meant: Any) -> None:
        if names := [ch["ch_name"] for ch in good_electrodes(info) if is_meant(ch)]:
            info["bads"] = [*info["bads"], *names]
            cautions.append(f"Left out {reason}: {listed(names, 8)}.")

    leave_out("as not over the brain, by their names", lambda ch: _ELSEWHERE.search(ch["ch_name"]))
    derived = FIFF.FIFFV_COIL_EEG_BIPOLAR, FIFF.FIFFV_COIL_EEG_CSD
    leave_out("as bipolar or current source density", lambda ch: ch["coil_type"] in derived)
    channels = good_electrodes(info)
    if len(channels) >= _FEWEST and (montage is not None or not any(map(is_placed, channels))):
        cautions += _take_montage(info, montage)
    leave_out("for lack of a position", lambda channel: not is_placed(channel))
    places = np.array([channel["loc"][:3] for channel in good_electrodes(info)])
    if len(places) < _FEWEST:
        raise InputError(
            f"only {len(places)} EEG channels are good electrodes with a position and a common "
            "reference; give a recording with more, or use megjax connect on its channels"
        )
    radius = np.linalg.norm(places - fit_sphere(places), axis=1).mean()
    if not PLAUSIBLE_RADII[0] < radius < PLAUSIBLE_RADII[1]:
        raise InputError(
            f"the electrodes lie on a head of radius {radius:.3g} m, so their positions are not in "
            f"metres; correct them, or {_NAME_ONE}"
        )
    return info, cautions


def _take_montage(info: mne.Info, montage: Any) -> list[str]:
    """Place the electrodes by their names. A digitised head shape stays as it is."""
    known, cautions = mne.channels.get_builtin_montages(), []
    if not isinstance(montage, mne.channels.DigMontage):
        name = montage or ("colin27_1005" if "colin27_1005" in known else "standard_1005")
        try:
            with mne.use_log_level("error"):
                cap = mne.channels.make_standard_montage(name)
        except (ValueError, TypeError):
            raise InputError(
                f"there is no montage {name!r}; choose one of {', '.join(known)}"
            ) from None
        cautions.append(
            f"The electrodes' positions were not measured but taken by name from the montage "
            f"{name}, so sources may be a centimetre or more off."
        )
    else:
        name, cap = "that was given", montage
    places = mne.channels.transform_to_head(cap).get_positions()
    by_name = {_plain(label): place for label, place in places["ch_pos"].items()}
    channels = good_electrodes(info)
    found = {ch["ch_name"]: by_name.get(_plain(ch["ch_name"])) for ch in channels}
    found = {label: place for label, place in found.items() if place is not None}
    if len(found) < (_LEAST_MATCHED * len(channels) if montage is None else _FEWEST):
        raise InputError(
            f"{'the EEG channels have no positions, and ' * (montage is None)}only {len(found)} of "
            f"the {len(channels)} channels' names are in the montage {name}; {_NAME_ONE}"
        )
    has_shape = any(point["kind"] == FIFF.FIFFV_POINT_EXTRA for point in info["dig"] or ())
    if not has_shape and not len(mne.pick_types(info, meg=True, exclude=())):
        landmarks = {key: places[key] for key in ("nasion", "lpa", "rpa")}
        placed = mne.channels.make_dig_montage(found, coord_frame="head", **landmarks)
        info.set_montage(placed, on_missing="ignore", verbose="error")
    for channel in good_electrodes(info):
        channel["loc"][:3] = found.get(channel["ch_name"], np.nan)
    return cautions


def _plain(name: str) -> str:
    """Return a name without what EDF files add to it, as in ``EEG Fp1-REF`` and ``Fc5.``."""
    return re.sub(r"^eeg\W+(?=[a-z])|-(ref|le|avg?|ar)$|[. ]+$", "", name.strip().lower())

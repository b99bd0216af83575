"""Which EEG channels are electrodes over the brain, and where they are."""

import re
from collections.abc import Callable
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import orthogonal_procrustes

from ...forward.heads.surface import fit_sphere
from ...numerics import InputError
from ...numerics.errors import listed
from ..frames import place_in_head
from ..notes import note, notes_of

PLAUSIBLE_RADII = (0.03, 0.15)  # metres, from a newborn's head to beyond any adult's
_ELSEWHERE = re.compile(r"EOG|ECG|EKG|EMG|^(EEG)?\W*[LR]OC\b", re.IGNORECASE)
_FEWEST = 4
_LANDMARKS = "nasion", "lpa", "rpa"
_MOST_TURNED = np.radians(45)  # Caps sit within 20°, and other frames differ by 90° or more.
# Other caps reuse a few names of the 10-05 system, such as C3, for other places.
_LEAST_MATCHED = 0.75
_NAME_ONE = "name the cap with --montage (montage= in Python), such as biosemi64"


def good_electrodes(info: mne.Info) -> list[dict]:
    """Return the EEG channels that are not marked bad."""
    eeg = (channel for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_EEG_CH)
    return [channel for channel in eeg if channel["ch_name"] not in info["bads"]]


def is_placed(channel: dict) -> bool:
    return bool(np.isfinite(channel["loc"][:3]).all() and channel["loc"][:3].any())


def radii(points: np.ndarray) -> np.ndarray:
    """Return the points' distances from the centre of the sphere that fits them."""
    return np.linalg.norm(points - fit_sphere(points), axis=1)


def place_electrodes(info: mne.Info, montage: Any = None) -> tuple[mne.Info, list[str]]:
    """Return a copy in which every good EEG channel is a placed electrode, and what to caution of.

    The others are marked bad. `montage`, a name or an ``mne.channels.DigMontage``, replaces the
    positions in `info`.
    """
    info, cautions = info.copy(), []

    def leave_out(reason: str, is_meant: Callable[[dict], object]) -> None:
        if names := [ch["ch_name"] for ch in good_electrodes(info) if is_meant(ch)]:
            info["bads"] = [*info["bads"], *names]
            cautions.append(f"Left out {reason}: {listed(names, 8)}.")

    leave_out("as not over the brain, by their names", lambda ch: _ELSEWHERE.search(ch["ch_name"]))
    derived = FIFF.FIFFV_COIL_EEG_BIPOLAR, FIFF.FIFFV_COIL_EEG_CSD
    leave_out("as bipolar or current source density", lambda ch: ch["coil_type"] in derived)
    _into_head(info)
    channels, reason = good_electrodes(info), notes_of(info).no_electrodes
    if reason and montage is None:
        raise InputError(f"the electrodes' places are unknown: {reason}, or {_NAME_ONE}")
    if len(channels) >= _FEWEST and (montage is not None or not any(map(is_placed, channels))):
        cautions += _take_montage(info, montage)
    leave_out("for lack of a position", lambda channel: not is_placed(channel))
    places = np.array([channel["loc"][:3] for channel in good_electrodes(info)])
    if len(places) < _FEWEST:
        raise InputError(
            f"only {len(places)} EEG channels are good electrodes with a position and a common "
            "reference; give a recording with more, or use megjax connect on its channels"
        )
    radius = radii(places).mean()
    if not PLAUSIBLE_RADII[0] < radius < PLAUSIBLE_RADII[1]:
        raise InputError(
            f"the electrodes lie on a head of radius {radius:.3g} m, so their positions are not in "
            f"metres; correct them, or {_NAME_ONE}"
        )
    _check_frame(good_electrodes(info))
    note(info, no_electrodes=None)
    return info, cautions


def _into_head(info: mne.Info) -> None:
    """mne-bids leaves electrodes in their file's frame, and says so only in the digitisation."""
    frames = {x["coord_frame"] for x in info["dig"] or () if x["kind"] == FIFF.FIFFV_POINT_EEG}
    if frames <= {FIFF.FIFFV_COORD_HEAD}:
        return
    points = info.get_montage().get_positions()
    landmarks = [points[key] for key in _LANDMARKS]
    whole = all(place is not None for place in landmarks)
    frame = points["coord_frame"]
    if not place_in_head(info, points["ch_pos"], frame, landmarks if whole else None):
        note(info, no_electrodes=f"they are in the frame {frame}; add the landmarks")


def _check_frame(channels: list[dict]) -> None:
    """MNE takes a frame that it does not know for the head's. The 10-05 names show if it is not."""
    usual = _cap_places(None)[1]
    known = [ch for ch in channels if _plain(ch["ch_name"]) in usual]
    if len(known) < max(2 * _FEWEST, _LEAST_MATCHED * len(channels)):
        return
    ours = np.array([ch["loc"][:3] for ch in known])
    theirs = np.array([usual[_plain(ch["ch_name"])] for ch in known])
    turn = orthogonal_procrustes(ours - ours.mean(axis=0), theirs - theirs.mean(axis=0))[0]
    if np.trace(turn) < 1 + 2 * np.cos(_MOST_TURNED):
        raise InputError(
            "the electrodes are turned or mirrored against their names, so not in the head "
            f"frame; set a montage with the three landmarks, or {_NAME_ONE}"
        )


def _cap_places(montage: Any) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Return a montage's name, and its electrodes by `_plain` names and its points, in the head."""
    known, name = mne.channels.get_builtin_montages(), "that was given"
    with mne.use_log_level("error"):
        if not isinstance(montage, mne.channels.DigMontage):
            name = montage or ("colin27_1005" if "colin27_1005" in known else "standard_1005")
            try:
                montage = mne.channels.make_standard_montage(name)
            except (ValueError, TypeError):
                raise InputError(
                    f"there is no montage {name!r}; choose one of {', '.join(known)}"
                ) from None
        given = montage.get_positions()
        if given["coord_frame"] != "head" and any(given[key] is None for key in _LANDMARKS):
            raise InputError(
                f"the montage is in the frame {given['coord_frame']}, and lacks the landmarks that "
                "lead to the head's; give it its nasion, lpa and rpa"
            )
        points = mne.channels.transform_to_head(montage).get_positions()
    return name, {_plain(label): place for label, place in points["ch_pos"].items()}, points


def _take_montage(info: mne.Info, montage: Any) -> list[str]:
    """Place the electrodes by their names. A digitised head shape stays as it is."""
    (name, by_name, places), cautions = _cap_places(montage), []
    if not isinstance(montage, mne.channels.DigMontage):
        cautions.append(
            f"The electrodes' positions were not measured but taken by name from the montage "
            f"{name}, so sources may be a centimetre or more off."
        )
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
        landmarks = {key: places[key] for key in _LANDMARKS}
        placed = mne.channels.make_dig_montage(found, coord_frame="head", **landmarks)
        info.set_montage(placed, on_missing="ignore", verbose="error")
    for channel in good_electrodes(info):
        channel["loc"][:3] = found.get(channel["ch_name"], np.nan)
    return cautions


def _plain(name: str) -> str:
    """Return a name without what EDF files add to it, as in ``EEG Fp1-REF`` and ``Fc5.``."""
    return re.sub(r"^eeg\W+(?=[a-z])|-(ref|le|avg?|ar)$|[. ]+$", "", name.strip().lower())

"""Where the head was during a recording: from a file, or by its coils."""

import warnings
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.io.kit.constants import KIT

from ...instruments import Movement, Pose
from ...numerics import InputError
from ..files.cells import read_cells
from ..files.failures import reading
from ..files.text import PathLike
from .checks import head_position

_REMEDY = "give head positions as MaxFilter or mne.chpi.write_head_pos writes them"
_FURTHEST = 0.3  # metres between the origins of the head and of the helmet
_ROUNDING = 1e-3  # of a file's times, in seconds, and of its quaternions


class HeadCoils(NamedTuple):
    """The frequency of each driven coil, and its digitised place in the head frame."""

    frequencies: np.ndarray
    places: np.ndarray


def read_head_positions(source: PathLike | np.ndarray, raw: mne.io.BaseRaw) -> Movement:
    """Return the poses of a ``.pos`` file, timed from the first sample of a recording.

    Parameters
    ----------
    source : path or (pose, 10) array
        As MaxFilter and ``mne.chpi`` write it: the time, three parts of a quaternion, the
        translation in metres, and three columns that are not used.
    raw : mne.io.Raw
        Its own head position holds until the file's first. It may have been cropped.

    Returns
    -------
    Movement
        The times in seconds, and the poses.
    """
    if not isinstance(raw, mne.io.BaseRaw):
        raise InputError("head positions are timed by continuous data; give those, not epochs")
    rows = source if isinstance(source, np.ndarray) else read_cells(source).numbers().T
    if rows.ndim != 2 or rows.shape[1] != 10 or not len(rows) or not np.isfinite(rows[:, :7]).all():
        raise InputError(f"the head positions are no finite rows of ten numbers; {_REMEDY}")
    falls = np.flatnonzero(np.diff(rows[:, 0]) <= 0)
    if len(falls):
        raise InputError(
            f"the times of the head positions do not rise after {rows[falls[0], 0]:g} s; give the "
            "positions of one run, in order"
        )
    times = rows[:, 0] - raw.first_time
    if times[0] > raw.times[-1] or times[-1] < -_ROUNDING:
        raise InputError(
            f"the head positions are from {rows[0, 0]:g} to {rows[-1, 0]:g} s, and the recording "
            f"from {raw.first_time:g} to {raw.first_time + raw.times[-1]:g} s; give this run's "
            "positions, on the scanner's clock"
        )
    if (np.linalg.norm(rows[:, 1:4], axis=1) > 1 + _ROUNDING).any():
        raise InputError(f"the rotations of the head are not quaternions; {_REMEDY}")
    furthest = np.linalg.norm(rows[:, 4:7], axis=1).max()
    if furthest > _FURTHEST:
        raise InputError(
            f"a head position lies {furthest:.3g} m from the helmet's origin; give it in metres"
        )
    poses: Any = np.dstack([mne.transforms.quat_to_rot(rows[:, 1:4]), rows[:, 4:7]])
    if times[0] >= 0.5 / raw.info["sfreq"] and raw.info["dev_head_t"] is not None:
        times, poses = np.r_[0, times], np.r_[head_position(raw.info)[None, :3], poses]
    return Movement(times, Pose(poses[..., :3], poses[..., 3]))


def recorded_positions(raw: mne.io.BaseRaw, step: float) -> np.ndarray | None:
    """Return a ``.pos`` file's rows, at most one a `step`, if CTF or KIT followed the coils."""
    dirs = (raw._raw_extras[0] or {}).get("dirs", ())  # MNE has no public word on KIT's record.
    if sum(name.startswith("HLC00") for name in raw.ch_names) >= 9:
        extract = mne.chpi.extract_chpi_locs_ctf
    elif len(dirs) > KIT.DIR_INDEX_CHPI_DATA and dirs[KIT.DIR_INDEX_CHPI_DATA]["count"]:
        extract = mne.chpi.extract_chpi_locs_kit
    else:
        return None
    with reading("the head coils' places", "give head positions with --movement FILE"):
        # KIT's record is matched with its pulses by their count from the start.
        cropped = raw.first_samp and extract is mne.chpi.extract_chpi_locs_kit
        coils = extract(mne.io.read_raw_kit(raw.filenames[0]) if cropped else raw)
        measured = np.flatnonzero(np.ptp(coils["rrs"], axis=1).any(axis=1))
        kept = measured[np.unique(coils["times"][measured] // step, return_index=True)[1]]
        if len(kept) < 2:
            return None
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return mne.chpi.compute_head_pos(raw.info, {key: x[kept] for key, x in coils.items()})


def head_coils(info: mne.Info) -> HeadCoils | None:
    """Return the coils that may be driven below the Nyquist frequency, if three are."""
    if not info["hpi_meas"] or not info["hpi_results"]:
        return None
    points = [x for x in info["dig"] or () if x["kind"] == FIFF.FIFFV_POINT_HPI]
    places = [x["r"] for x in sorted(points, key=lambda x: x["ident"])]
    order = np.asarray(info["hpi_results"][-1].get("order", np.arange(len(places)) + 1)) - 1
    coils = []
    for coil in info["hpi_meas"][-1].get("hpi_coils", ()):
        row, hertz = coil["number"] - 1, float(coil.get("coil_freq", 0))
        placed = 0 <= row < len(order) and 0 <= order[row] < len(places)
        if placed and 0 < hertz < info["sfreq"] / 2:
            coils.append((hertz, places[order[row]]))
    if len(coils) < 3:
        return None
    return HeadCoils(*(np.array(column, float) for column in zip(*coils, strict=True)))

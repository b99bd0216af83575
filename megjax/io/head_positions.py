"""Where the head was during a recording: from a file, or by its coils."""

from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from ..instruments import Movement, Pose
from ..numerics import InputError
from .measurement import head_position
from .plain_numbers import read_with

_REMEDY = "give head positions as MaxFilter or mne.chpi.write_head_pos writes them"
_FURTHEST = 0.3  # metres between the origins of the head and of the helmet
_ROUNDING = 1e-3  # of a file's times, in seconds, and of its quaternions


class HeadCoils(NamedTuple):
    """The frequency of each driven coil, and its digitised place in the head frame."""

    frequencies: np.ndarray
    places: np.ndarray


def read_head_positions(source: Any, raw: Any) -> Movement:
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
    rows = source
    if not isinstance(source, np.ndarray):
        rows = read_with(mne.chpi.read_head_pos, source, (10,), _REMEDY, header=True)
    if rows.ndim != 2 or rows.shape[1] != 10 or not len(rows) or not np.isfinite(rows[:, :7]).all():
        raise InputError(f"the head positions are no finite rows of ten numbers; {_REMEDY}")
    if len(falls := np.flatnonzero(np.diff(rows[:, 0]) <= 0)):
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
    if (furthest := np.linalg.norm(rows[:, 4:7], axis=1).max()) > _FURTHEST:
        raise InputError(
            f"a head position lies {furthest:.3g} m from the helmet's origin; give it in metres"
        )
    poses: Any = np.dstack([mne.transforms.quat_to_rot(rows[:, 1:4]), rows[:, 4:7]])
    if times[0] >= 0.5 / raw.info["sfreq"] and raw.info["dev_head_t"] is not None:
        times, poses = np.r_[0, times], np.r_[head_position(raw.info)[None, :3], poses]
    return Movement(times, Pose(poses[..., :3], poses[..., 3]))


def head_coils(info: mne.Info) -> HeadCoils | None:
    """Return the coils that may be driven below the Nyquist frequency, if three are."""
    if not info["hpi_meas"] or not info["hpi_results"]:
        return None
    points = [x for x in info["dig"] or () if x["kind"] == FIFF.FIFFV_POINT_HPI]
    places = [x["r"] for x in sorted(points, key=lambda x: x["ident"])]
    order = np.asarray(info["hpi_results"][-1].get("order", np.arange(len(places)) + 1)) - 1
    coils = [
        (hertz, places[order[row]])
        for coil in info["hpi_meas"][-1].get("hpi_coils", ())
        if 0 <= (row := coil["number"] - 1) < len(order)
        and 0 <= order[row] < len(places)
        and 0 < (hertz := float(coil.get("coil_freq", 0))) < info["sfreq"] / 2
    ]
    if len(coils) < 3:
        return None
    return HeadCoils(*(np.array(column, float) for column in zip(*coils, strict=True)))

"""Where the head was in each short interval of a recording."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ...instruments import CorrectionOptions, Pose, track_head
from ...instruments.tracking.coils import driven_coils
from ...instruments.tracking.pose import displacements, held_poses, mean_pose, poses_at
from ...io.recordings.recording import Recording
from ...io.sensors.head_positions import head_coils, read_head_positions, recorded_positions
from ...io.sensors.info import sensors_from_info
from ...numerics import InputError, Status
from ...numerics.tracing import to_host
from ..common.geometry import Geometry, label
from ..common.progress import Progress

_WITHOUT = "give head positions with --movement FILE, or leave them out with --movement off"
_NO_FIT = f"the head coils fit their digitised places at no time; {_WITHOUT}"


class Motion(NamedTuple):
    """The head's `poses` in consecutive intervals that fill whole blocks, and their `mean`.

    `shifts` are those of the head's centre from the mean, and NaN where it was lost. `distances`
    are the furthest that cortex lies from its mean place, in the intervals of good data.
    """

    source: str
    interval: int
    poses: Pose
    mean: Pose
    times: np.ndarray
    shifts: np.ndarray
    distances: np.ndarray


def follow_head(
    source: Any,
    recording: Recording,
    placed: Geometry,
    block: int,
    options: CorrectionOptions,
    progress: Progress,
) -> Motion | None:
    """Read or fit the poses; `source` is ``"auto"``, ``"coils"``, or head positions."""
    interval = min(block, 2 ** max(0, round(np.log2(options.interval * recording.sfreq))))
    middles = np.arange(interval // 2, -(-recording.n_times // block) * block, interval)
    times = middles / recording.sfreq
    good = np.searchsorted(recording.spans.ravel(), middles, "right") % 2 == 1
    name, found = str(label(source)), None
    if isinstance(source, str) and source in ("auto", "coils"):
        name, asked = "coils", source == "coils"
        try:
            source = recorded_positions(recording.instance, options.interval)
            if source is None:
                found = _from_coils(recording, placed, block, interval, options, progress)
            elif not len(source):
                raise InputError(_NO_FIT)
        except InputError as error:
            if asked:
                raise
            progress.caution(f"The head's movement is not corrected, since {error}.")
            return None
        if source is None and found is None:
            if asked:
                raise InputError(
                    f"fewer than three head coils are driven in these data; {_WITHOUT}"
                )
            return None
    if found is not None:
        poses, known = found
        latest = np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))
    else:
        starts, poses = read_head_positions(source, recording.instance)
        latest = (np.searchsorted(starts, times, "right") - 1).clip(0)
        known = times <= starts[-1] + max(1, np.diff(starts).max(initial=0))
    lost = np.mean(~known[good])
    if lost > options.lost:
        progress.caution(
            f"The head's position is unknown for {lost:.0%} of the time, in which the last known "
            "one is used; check the head positions, or mark those spans bad."
        )
    poses = poses_at(poses, latest)
    mean = to_host(mean_pose(poses, good.astype(float)))
    shifts, distances = to_host(displacements(poses, mean, placed.centre))
    shifts = np.where((known & good)[:, None], shifts, np.nan)
    held = poses_at(poses, np.asarray(held_poses(poses, placed.centre, options.step)))
    within = middles < recording.n_times
    return Motion(name, interval, held, mean, times[within], shifts[within], distances[good])


def _from_coils(
    recording: Recording,
    placed: Geometry,
    block: int,
    interval: int,
    options: CorrectionOptions,
    progress: Progress,
) -> tuple[Pose, np.ndarray] | None:
    """Return each interval's pose and whether it was found, or None if the coils are off."""
    if (coils := head_coils(placed.info)) is None:
        return None
    device = sensors_from_info(placed.info, frame="device", modality="meg")
    rows, sfreq = np.isin(recording.names, device.names), recording.sfreq

    def read(start: int, length: int) -> np.ndarray:
        stop = min(start + length, recording.n_times)
        data = np.nan_to_num(recording.read(start, stop)[rows], posinf=0, neginf=0)
        return np.pad(data * recording.good(start, stop), ((0, 0), (0, start + length - stop)))

    probes = (read(start, 4 * interval) for start, _ in recording.stretches(4 * interval))
    typical, hertz = device.typical_noise, coils.frequencies
    driven = np.any([driven_coils(x, typical, hertz, sfreq, options.driven) for x in probes], 0)
    if driven.sum() < 3:
        return None
    progress.step("Following the head by its coils")
    track = functools.partial(
        track_head,
        sensors=device,
        sfreq=sfreq,
        frequencies=hertz[driven].tolist(),
        digitized=coils.places[driven],
        window=interval / sfreq,
        origin=placed.centre_in_device,
    )
    starts = range(0, recording.n_times, block)
    tracks = [to_host(track(read(start, block))) for start in progress.over(starts, len(starts))]
    known = np.concatenate([one.status for one in tracks]) == Status.OK
    if not known.any():
        raise InputError(_NO_FIT)
    parts: Any = map(np.concatenate, zip(*(one.pose for one in tracks), strict=True))
    return Pose(*parts), known

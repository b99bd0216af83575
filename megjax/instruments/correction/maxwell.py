"""SSS with its temporal step and the compensation of head movement."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...forward import Sensors
from ...forward.fields import as_field, check_sensors
from ...forward.tree import as_array
from ...numerics import InputError, kernel
from ...numerics.gradients import refuse_gradient
from ...numerics.tracing import AnyArray
from ..tracking.coils import HeadTrack
from ..tracking.pose import Movement, Pose, mean_pose, placed, poses_at
from .motion import Corrected, Pieces, as_poses, by_pose, cut_pieces
from .signal_space import (
    SAMPLES_A_CHANNEL,
    Decomposition,
    Expansion,
    as_expansion,
    check_correlation,
    checked_decomposition,
    count_terms,
    decompose,
    shared_waveforms,
    term_fields,
)


def maxwell_filter(
    data: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    origin: Any,
    *,
    sfreq: float | None = None,
    duration: float | None = None,
    correlation: float = 0.98,
    movement: Movement | HeadTrack | None = None,
    reference: Pose | None = None,
    inner: int = 8,
    outer: int = 3,
    regularize: bool = True,
    cross_talk: Float[ArrayLike, "channel channel"] | None = None,
    target: Sensors | None = None,
) -> Corrected:
    """Return the field from inside the head, without nearby artefacts and as if it had kept still.

    The steps and the defaults are those of MNE's function of this name.

    Parameters
    ----------
    data : (channel, time)
    sensors : Sensors
        The good channels, with their fine calibration if there is one. With `movement` or
        `reference` they are in the device frame.
    origin : (3,)
        The centre of the head in metres: in the head frame, or else in that of the sensors.
    sfreq : float
        Hz. It is needed with `duration` or `movement`.
    duration : float, optional
        Seconds, such as 10, for temporal SSS. Windows of this length overlap by half, and each
        loses the waveforms that the internal field shares with what the harmonics do not explain.
    correlation : float
        The least correlation at which a waveform counts as shared.
    movement : Movement or HeadTrack, optional
        The filter of each pose fades into that of the next. Its times are static under ``jit``.
    reference : Pose, optional
        Where the head is in the result; by default at its first pose.
    inner, outer : int
        The highest degrees of the internal and the external harmonics.
    regularize : bool
        Leave out the internal terms that add more noise than information, for each pose.
    cross_talk : (channel, channel), optional
        The matrix that undoes the cross-talk, from `megjax.io.read_cross_talk`.
    target : Sensors, optional
        The channels to rebuild, in the frame of `sensors`: such as all, bad ones included, and
        without fine calibration. By default `sensors`.

    Returns
    -------
    Corrected
        The lead fields of its `sensors` have had the filter of the reference pose. Gradients take
        the choice of terms and the spatial filter of each temporal window as fixed.
    """
    data = as_field(data, sensors, "data", keep_shape=True)
    target = sensors if target is None else target
    check_sensors(target)
    check_correlation(correlation)
    if data.ndim != 2 or not data.shape[1]:
        raise InputError(f"data has shape {data.shape}; pass (channel, time)")
    if (duration is not None or movement is not None) and not (sfreq is not None and sfreq > 0):
        raise InputError(f"sfreq is {sfreq}; pass the sampling rate in Hz")
    if cross_talk is not None and np.shape(cross_talk) != (len(sensors),) * 2:
        raise InputError(
            f"cross_talk has shape {np.shape(cross_talk)}; pass a row and a column for each of "
            f"the {len(sensors)} sensors"
        )
    starts, poses = _timed_poses(movement, reference, sfreq or 1, data.shape[1])
    fixed = poses_at(poses if reference is None else as_poses(reference), 0)
    expansion = as_expansion(sensors, origin, inner, outer, fixed)
    kept = None if regularize else np.ones(count_terms(inner, 0), bool)
    still, target = expansion.at(fixed), placed(target, fixed)
    reader = checked_decomposition(still, kept).reader
    mixed = None if cross_talk is None else as_array(cross_talk)
    if duration is not None:
        length = _window(duration, sfreq or 1, data.shape)
        shares = _shares(starts, length, data.shape[1])
        cleaned = _temporal(data, mixed, expansion, kept, poses, shares, correlation, length)
        data, mixed = (
            refuse_gradient(cleaned, (data, mixed, expansion, poses), "temporal SSS"),
            None,
        )
    fields = term_fields(replace(still, sensors=target))
    pieces = cut_pieces(starts, data.shape[1], fade=True)
    rebuilt, matrix = _compensate(data, mixed, expansion, kept, poses, pieces, fields, reader)
    labels = {x: getattr(target, x) for x in ("names", "kinds", "positions", "orientations")}
    like = [row % len(sensors) for row in range(len(target))]
    return Corrected(rebuilt, still.sensors.mapped(matrix, like=like).relabelled(**labels))


def _timed_poses(
    movement: Movement | HeadTrack | None, reference: Pose | None, sfreq: float, n_times: int
) -> tuple[np.ndarray, Pose]:
    """Return the sample of each pose. Of those beyond the data, only the nearest are used."""
    if movement is None:
        return np.zeros(1, int), as_poses(reference or Pose(np.eye(3), np.zeros(3)))  # type: ignore[arg-type]
    if not isinstance(movement, Movement | HeadTrack):
        raise InputError(
            f"movement is a {type(movement).__name__}; pass a Movement, as "
            "mj.io.read_head_positions gives, or the result of track_head"
        )
    poses = as_poses(movement if isinstance(movement, HeadTrack) else movement.pose)
    times = np.asarray(movement.times, float)
    if times.shape != (len(poses.rotation),) or not np.isfinite(times).all():
        raise InputError(f"movement has {len(poses.rotation)} poses; pass a finite time for each")
    starts = np.round(times * sfreq).astype(int)
    if (np.diff(starts) < 1).any():
        raise InputError("the times of the poses do not rise; pass them a sample or more apart")
    if starts[0] >= n_times:
        raise InputError(
            f"the first pose is at {times[0]:g} s, after the data's end; pass seconds from the "
            "first sample"
        )
    first = max(int(np.searchsorted(starts, 0, "right")) - 1, 0)
    used = slice(first, int(np.searchsorted(starts, n_times)) + 1)
    return starts[used], poses_at(poses, used)


def _window(duration: float, sfreq: float, shape: tuple[int, ...]) -> int:
    """Return the samples of a window, an even number."""
    least = SAMPLES_A_CHANNEL * shape[0]
    if not least <= duration * sfreq < shape[1] + 1:
        raise InputError(
            f"duration is {duration} s; pass at least {least / sfreq:.3g} s, or noise alone is "
            f"taken for an artefact, and at most the data's {shape[1] / sfreq:.3g} s"
        )
    return min(round(duration * sfreq), shape[1]) // 2 * 2


def _shares(starts: np.ndarray, length: int, n_times: int) -> Float[np.ndarray, "window pose"]:
    """Return the samples of each window in each pose. The last window runs to the end."""
    lows = np.arange(0, n_times - length + 1, length // 2)[:, None]
    highs = np.vstack([lows[:-1] + length, [n_times]])
    return np.diff(np.clip(np.r_[0, starts[1:], n_times], lows, highs)).astype(float)


@kernel("length")
def _temporal(
    data: Array,
    cross_talk: Array | None,
    expansion: Expansion,
    kept: np.ndarray | None,
    poses: Pose,
    shares: np.ndarray,
    correlation: float,
    length: int,
) -> Array:
    """Clean each window with the terms of its mean pose, and add them up under Hann tapers."""
    data = data if cross_talk is None else cross_talk @ data
    half, last = length // 2, len(shares) - 1
    steps = jnp.arange(data.shape[1] - last * half)

    def terms(share: AnyArray) -> Decomposition:
        return decompose(expansion.at(mean_pose(poses, share)), kept)

    steady = terms(shares[0]) if shares.shape[1] == 1 else None

    def clean(whole: Array, window: tuple) -> tuple[Array, None]:
        number, share = window
        part = lax.dynamic_slice_in_dim(data, number * half, len(steps), axis=1)
        part = jnp.where((steps < length) | (number == last), part, 0)
        found = terms(share) if steady is None else steady
        matrix = shared_waveforms(part, found, expansion.weights, correlation)
        alone = jnp.where(steps < half, number == 0, number == last)
        taper = jnp.where(alone, 1, jnp.sin(jnp.pi * steps / length) ** 2)
        old = lax.dynamic_slice_in_dim(whole, number * half, len(steps), axis=1)
        new = old + taper * (matrix @ part)
        return lax.dynamic_update_slice_in_dim(whole, new, number * half, axis=1), None

    return lax.scan(clean, jnp.zeros_like(data), (jnp.arange(len(shares)), shares))[0]


@kernel()
def _compensate(
    data: Array,
    cross_talk: Array | None,
    expansion: Expansion,
    kept: np.ndarray | None,
    poses: Pose,
    pieces: Pieces,
    fields: Array,
    reader: Array,
) -> tuple[Array, Array]:
    """Return the `fields` of the terms that each pose reads, and the filter of the one `reader`."""

    def reader_at(pose: Pose) -> Array:
        own = decompose(expansion.at(pose), kept).reader
        return own if cross_talk is None else own @ cross_talk

    return fields @ by_pose(reader_at, len(reader), data, poses, pieces), fields @ reader

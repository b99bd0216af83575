"""Correcting data for head motion, by a matrix for each pose.

`by_pose` applies those of every method. `maxwell_filter` keeps only what its internal terms read,
so it needs more channels than terms. `correct_motion` (Wilson, 2004) moves that part and leaves the
rest of the data, so any array will do.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Sensors
from ...forward.fields import as_field
from ...forward.harmonics import harmonic_indices
from ...forward.tree import as_array
from ...numerics import InputError, Status, kernel
from ...numerics.status import finite_status
from ...numerics.tracing import AnyArray, is_concrete
from ...numerics.verdicts import require, verdict
from ..tracking.coils import HeadTrack, window_starts
from ..tracking.pose import Pose, placed, poses_at
from .signal_space import Expansion, as_expansion, check_ridge, least_energy

_LONGEST_PIECE = 4096  # samples that one product takes


class Corrected(NamedTuple):
    """The data, (channel, time), as `sensors` in the head frame would have read it."""

    data: Float[Array, "channel time"]
    sensors: Sensors

    @property
    def status(self) -> Array:
        """A `Status`: ``NOT_FINITE`` if the data hold NaN, as they do where the head was lost."""
        return finite_status((self.data, 2))


def correct_motion(
    data: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    poses: HeadTrack | Pose,
    origin: Any,
    *,
    reference: Pose | None = None,
    inner: int = 16,
    outer: int = 3,
    shell: tuple[float, float] = (0.096, 0.145),
    regularize: float = 1e-5,
) -> Corrected:
    """Return the data as if the head had kept one pose.

    In each window, the series of harmonics about the head's `origin` that fits the data with the
    least squared field gradient in a spherical shell is found. Its internal part is moved to the
    reference pose; interference, and what the series leaves unexplained, stay as they were.

    Parameters
    ----------
    data : (channel, time)
        Filter the coils' own signals out, before or after.
    sensors : Sensors
        In the device frame.
    poses : HeadTrack or Pose
        From device to head coordinates: one pose for each of the recording's equal parts.
    origin : (3,)
        The centre of the head, in metres in the head frame.
    reference : Pose, optional
        By default the first.
    inner, outer : int
        The highest degrees of the internal and the external harmonics.
    shell : (float, float)
        Radii in metres: outside the brain, and outside the sensors. The default suits adults.
    regularize : float
        The ridge, relative to the strongest field pattern's power.

    Returns
    -------
    Corrected
        The data in their own unit, and the sensors at that pose.
    """
    data, poses = as_field(data, sensors, "data", keep_shape=True), as_poses(poses)
    fixed = poses_at(as_poses(poses if reference is None else reference), 0)
    expansion = as_expansion(sensors, origin, inner, outer, fixed)
    check_ridge(regularize)
    if not 0 < shell[0] < shell[1] < 1:
        raise InputError(f"shell is {shell}; pass its inner and outer radii in metres")
    if data.ndim != 2 or len(poses.rotation) > data.shape[1]:
        raise InputError(
            f"data has shape {data.shape}; pass (channel, time), a sample or more a pose"
        )
    corrected = _correct(data, expansion, poses, fixed, tuple(shell), regularize)
    return Corrected(corrected, placed(sensors, fixed))


def as_poses(poses: HeadTrack | Pose) -> Pose:
    if isinstance(poses, HeadTrack):
        n_lost, first = _lost(poses.status) if is_concrete(poses.status) else (0, 0)
        if n_lost:
            raise InputError(
                f"the head was lost in {n_lost} of {len(poses.status)} windows, first in window "
                f"{first}; cut those out, track with longer windows, or pass the track's "
                "pose to use it as it is"
            )
        lost = poses.status != Status.OK
        poses = Pose(poses.pose.rotation, jnp.where(lost[:, None], jnp.nan, poses.pose.translation))
    rotation, translation = map(as_array, poses)
    if rotation.shape[-2:] != (3, 3) or rotation.shape[:-1] != translation.shape:
        raise InputError("pass rotations shaped (window, 3, 3) and translations shaped (window, 3)")
    message = "a pose is no rigid motion; pass rotation matrices, and shifts in metres"
    translation = require(_is_rigid(rotation, translation), translation, message)
    return Pose(rotation.reshape(-1, 3, 3), translation.reshape(-1, 3))


@verdict
def _lost(xp: Any, status: Any) -> tuple[Any, Any]:
    lost = status != Status.OK
    return lost.sum(), lost.argmax()


@verdict
def _is_rigid(xp: Any, rotation: Any, translation: Any) -> Any:
    turns = xp.allclose(rotation @ rotation.mT, xp.eye(3), atol=1e-3)
    return turns & (xp.abs(translation).max() < 1)


@kernel("shell")
def _correct(
    data: Array, expansion: Expansion, poses: Pose, fixed: Pose, shell: tuple, regularize: float
) -> Array:
    near, far = shell
    inward, outward = harmonic_indices(expansion.inner)[0], harmonic_indices(expansion.outer)[0]
    # The integral of the field's squared gradient over the shell, for each term of the two bases.
    # A uniform field has none, and is given a small one.
    ratio = near / far
    inner_energy = (inward + 2) * (2 * inward + 1) * (1 - ratio ** (2 * inward + 3))
    outer_energy = np.maximum((outward - 1) * (2 * outward + 1), 1) / ratio
    outer_energy *= 1 - ratio ** (2 * outward - 1)
    target = expansion.at(fixed).inside(near) / np.sqrt(inner_energy)

    def correction(pose: Pose) -> Array:
        moved = expansion.at(pose)
        inside = moved.inside(near) / np.sqrt(inner_energy)
        outside = moved.outside(far) / np.sqrt(outer_energy)
        reader = least_energy(jnp.hstack([inside, outside]), regularize)[: len(inward)]
        return moved.on_data(jnp.eye(len(data)) + (target - inside) @ reader) / moved.weights

    starts = window_starts(data.shape[1], len(poses.rotation))[:-1]
    return by_pose(
        correction, len(data), data, poses, cut_pieces(starts, data.shape[1], fade=False)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pieces:
    """The samples that each pose affects, in pieces of one `size`.

    A row holds a pose's number, the piece's first sample and its end, and three samples: where the
    pose begins to fade in, where it counts in full, and where it has faded out.
    """

    rows: Int[AnyArray, "piece 6"]
    size: int = dataclasses.field(metadata={"static": True})


def cut_pieces(starts: np.ndarray, n_times: int, *, fade: bool) -> Pieces:
    """Let each pose hold from its sample in `starts` to the next, or `fade` to its neighbours'."""
    before, after = starts, starts
    if fade:
        before, after = np.r_[starts[0], starts[:-1]], np.r_[starts[1:], starts[-1]]
    lows, highs = np.clip([np.r_[0, before[1:]], np.r_[starts[1:], n_times]], 0, n_times)
    size = int(np.clip(np.median(highs - lows), 1, _LONGEST_PIECE))
    rows = [
        (pose, first, highs[pose], before[pose], starts[pose], after[pose])
        for pose in range(len(starts))
        for first in range(lows[pose], highs[pose], size)
    ]
    return Pieces(np.array(rows), size)


def by_pose(
    matrix_at: Callable[[Pose], Array], n_rows: int, data: Array, poses: Pose, pieces: Pieces
) -> Float[Array, "row time"]:
    """Apply to each piece the matrix of its pose, which is made anew only for another pose."""
    size, is_new = pieces.size, jnp.append(True, jnp.diff(pieces.rows[:, 0]) != 0)

    def add(state: tuple, piece: tuple) -> tuple[tuple, None]:
        whole, matrix = state
        is_new, (number, first, stop, before, now, after) = piece
        matrix = lax.cond(is_new, lambda: matrix_at(poses_at(poses, number)), lambda: matrix)
        start = jnp.minimum(first, data.shape[1] - size)
        samples = start + jnp.arange(size)
        gap = jnp.where(samples < now, now - before, after - now)
        away = (gap > 0) * jnp.minimum(jnp.abs(samples - now) / jnp.maximum(gap, 1), 1)
        part = jnp.cos(jnp.pi / 2 * away) ** 2 * (
            matrix @ lax.dynamic_slice_in_dim(data, start, size, 1)
        )
        part = jnp.where((samples >= first) & (samples < stop), part, 0)
        part += lax.dynamic_slice_in_dim(whole, start, size, 1)
        return (lax.dynamic_update_slice_in_dim(whole, part, start, 1), matrix), None

    empty = jnp.zeros((n_rows, data.shape[1])), jnp.zeros((n_rows, len(data)))
    return lax.scan(add, empty, (is_new, pieces.rows))[0][0]

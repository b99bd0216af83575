"""Correcting data for head motion (Wilson, 2004)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...forward import Sensors
from ...forward.fields import as_field
from ...forward.harmonics import harmonic_indices
from ...forward.tree import as_array, as_point
from ...numerics import InputError, Status, kernel
from ...numerics.status import finite_status
from ...numerics.tracing import is_concrete
from ...numerics.verdicts import require, verdict
from ..inputs import checked_origin
from ..tracking.coils import window_starts
from ..tracking.head import HeadTrack
from ..tracking.pose import Pose
from .expansion import (
    channel_weights,
    check_degrees,
    check_ridge,
    external_basis,
    internal_basis,
    least_energy,
)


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
    data, origin = as_field(data, sensors, "data", keep_shape=True), as_point(origin, "origin")
    check_degrees(inner, outer)
    check_ridge(regularize)
    if not 0 < shell[0] < shell[1] < 1:
        raise InputError(f"shell is {shell}; pass its inner and outer radii in metres")
    poses = as_poses(poses)
    if data.ndim != 2 or len(poses.rotation) > data.shape[1]:
        raise InputError(
            f"data has shape {data.shape}; pass (channel, time), a sample or more a pose"
        )
    fixed = as_poses(poses if reference is None else reference)
    still = sensors.moved(rotation=fixed.rotation[0], translation=fixed.translation[0])
    origin = checked_origin(still, origin)
    corrected = _correct(
        data, sensors, still, poses, origin, inner, outer, tuple(shell), regularize
    )
    return Corrected(corrected, still)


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


@kernel("inner", "outer", "shell")
def _correct(
    data: Array,
    sensors: Sensors,
    still: Sensors,
    poses: Pose,
    origin: Array,
    inner: int,
    outer: int,
    shell: tuple[float, ...],
    regularize: float,
) -> Array:
    near, far = shell
    inward, outward = harmonic_indices(inner)[0], harmonic_indices(outer)[0]
    # The integral of the field's squared gradient over the shell, for each term of the two bases.
    # A uniform field has none, and is given a small one.
    ratio = near / far
    inner_energy = (inward + 2) * (2 * inward + 1) * (1 - ratio ** (2 * inward + 3))
    outer_energy = np.maximum((outward - 1) * (2 * outward + 1), 1) / ratio
    outer_energy *= 1 - ratio ** (2 * outward - 1)

    def inside(array: Sensors) -> Array:
        return internal_basis(array, origin, near, inner) / np.sqrt(inner_energy)

    weights = channel_weights(sensors)
    target = inside(still)
    edges = window_starts(data.shape[1], len(poses.rotation))
    length = int(np.diff(edges).max())
    starts = np.minimum(edges[:-1], data.shape[1] - length)

    def correct(whole: Array, window: tuple) -> tuple[Array, None]:
        pose, start, edge = window
        moved = sensors.moved(rotation=pose.rotation, translation=pose.translation)
        outside = external_basis(moved, origin, far, outer) / np.sqrt(outer_energy)
        present = inside(moved)
        reader = least_energy(jnp.hstack([present, outside]), regularize)[: target.shape[1]]
        part = lax.dynamic_slice_in_dim(data, start, length, axis=1)
        part = part if sensors.projector is None else sensors.projector @ part
        new = part + (target - present) @ (reader @ (weights * part)) / weights
        # A window that is a sample short leaves what its neighbour wrote.
        old = lax.dynamic_slice_in_dim(whole, start, length, axis=1)
        new = jnp.where(start + jnp.arange(length) >= edge, new, old)
        return lax.dynamic_update_slice_in_dim(whole, new, start, axis=1), None

    return lax.scan(correct, jnp.zeros(data.shape, target.dtype), (poses, starts, edges[:-1]))[0]

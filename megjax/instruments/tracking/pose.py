"""Rigid motions, and a head's poses over time: their mean, and how far they lie apart."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...forward import Sensors
from ...numerics import kernel, magnitude
from ...numerics.linalg import descending_eigh

# Distances between poses are taken at six points this far from the head's origin, as the cortex is.
_CORTEX = 0.07


class Pose(NamedTuple):
    """The motion that takes a point x to ``rotation @ x + translation``, in metres.

    A head's pose takes device coordinates to head coordinates, as MNE's ``dev_head_t`` does.
    """

    rotation: Float[Array, "... 3 3"]
    translation: Float[Array, "... 3"]


def rotation_matrix(quaternion: Float[Array, "4"]) -> Float[Array, "3 3"]:
    """Return the rotation of a quaternion of any length, whose real part comes first."""
    real, vector = quaternion[0], quaternion[1:]
    identity = jnp.eye(3, dtype=quaternion.dtype)
    cross = jnp.cross(identity, vector)
    return identity + 2 * (real * cross + cross @ cross) / (quaternion @ quaternion)


def fit_pose(
    points: Float[Array, "point 3"], targets: Float[Array, "point 3"], weights: Array | None = None
) -> Pose:
    """Return the motion that brings points nearest to their targets (Horn, 1987).

    Unlike the singular vectors of the usual method, Horn's eigenvector has a gradient when the
    points are symmetric.
    """
    weights = jnp.ones(len(points), points.dtype) if weights is None else weights
    weights = weights / weights.sum()
    centre, target_centre = weights @ points, weights @ targets
    moments = (weights * (points - centre).T) @ (targets - target_centre)
    moments /= magnitude(moments)
    twist = jnp.diagonal(jnp.roll(moments - moments.T, (-1, -2), (0, 1)))[None]
    trace = jnp.trace(moments)
    lower = moments + moments.T - trace * jnp.eye(3, dtype=moments.dtype)
    horn = jnp.block([[trace[None, None], twist], [twist.T, lower]])
    rotation = rotation_matrix(descending_eigh(horn)[1][:, 0])
    return Pose(rotation, target_centre - rotation @ centre)


class Movement(NamedTuple):
    """The head's `pose` from each of the rising `times` on, in seconds from the first sample.

    The poses take device to head coordinates, and have a leading axis.
    """

    times: Float[np.ndarray, " pose"]
    pose: Pose


def poses_at(poses: Pose, rows: Any) -> Pose:
    return Pose(poses.rotation[rows], poses.translation[rows])


def placed(sensors: Sensors, pose: Pose) -> Sensors:
    """Return sensors of the device frame in the frame of a head with this pose."""
    return sensors.moved(rotation=pose.rotation, translation=pose.translation)


@kernel()
def mean_pose(poses: Pose, weights: Any) -> Pose:
    """Return the weighted mean of the translations, and the rotation nearest that of the others."""
    weights = weights / weights.sum()
    axes = jnp.vstack([jnp.eye(3), -jnp.eye(3)])
    turned = axes @ jnp.tensordot(weights, poses.rotation, 1).T
    return Pose(fit_pose(axes, turned).rotation, weights @ poses.translation)


def _cortex(pose: Pose, origin: Any) -> Float[Array, "... 6 3"]:
    points = origin + _CORTEX * jnp.vstack([jnp.eye(3), -jnp.eye(3)])
    return (points - pose.translation[..., None, :]) @ pose.rotation


def _apart(first: Array, second: Array) -> Array:
    return jnp.linalg.norm(first - second, axis=-1).max(axis=-1)


@kernel()
def displacements(poses: Pose, reference: Pose, origin: Any) -> tuple[Array, Array]:
    """Return the shift of the head's origin in the helmet, and the furthest that cortex moves."""
    now, still = _cortex(poses, origin), _cortex(reference, origin)
    return (now - still).mean(axis=-2), _apart(now, still)


@kernel()
def held_poses(poses: Pose, origin: Any, step: float) -> Array:
    """Return for each pose the one that stands for it: each serves until the head moves `step`."""
    places = _cortex(poses, origin)

    def hold(held: Array, number: Array) -> tuple[Array, Array]:
        held = jnp.where(_apart(places[number], places[held]) > step, number, held)
        return held, held

    numbers = jnp.arange(len(places))
    return lax.scan(hold, numbers[0], numbers)[1]

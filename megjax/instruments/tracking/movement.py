"""A head's poses over time: their mean, and how far they lie apart."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...forward import Sensors
from ...numerics import kernel
from .pose import Pose, fit_pose

# Distances between poses are taken at six points this far from the head's origin, as the cortex is.
_CORTEX = 0.07


class Movement(NamedTuple):
    """The head's `pose` from each of the rising `times` on, in seconds from the first sample.

    The poses take device to head coordinates, and have a leading axis.
    """

    times: Float[np.ndarray, " pose"]
    pose: Pose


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

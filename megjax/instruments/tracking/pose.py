"""Rigid motions."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics import magnitude
from ...numerics.linalg import descending_eigh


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

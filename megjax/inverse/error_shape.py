"""What the error of a forward model looks like, when nothing is known of it but its size."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics import magnitude


def error_shape(
    fields: Float[Array, "... channel"], rank: Array
) -> Float[Array, "channel channel"]:
    """Return the covariance of an error of unit power, in units of each channel's typical noise.

    Half of it is smooth, as of misplaced volume currents or of a patch: it is that of the `fields`
    of dipoles throughout the head. Half is each channel's own, as of its gain and its place.
    """
    rows = fields.reshape(-1, fields.shape[-1]) / magnitude(fields)
    smooth = rows.T @ rows
    return (smooth / jnp.trace(smooth) + jnp.eye(len(smooth), dtype=smooth.dtype) / rank) / 2

"""What the error of a forward model looks like, when nothing is known of it but its size."""

import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

from ...numerics import kernel, magnitude, safe_divide, safe_norm
from ...numerics.tracing import AnyArray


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


@kernel()
def with_loss(
    error: ScalarLike,
    shape: Float[Array, "channel channel"],
    remix: Float[AnyArray, "channel channel"],
    patterns: Float[AnyArray, "channel source"],
    bands: Float[Array, "band channel channel"],
    typical: AnyArray,
) -> tuple[Float[Array, ""], Float[Array, "channel channel"]]:
    """Add what a `remix` loses of the `patterns` to a model's `error` and its `shape`.

    A separation by lags mistakes a part of each source for slow activity. So the loss is like the
    lowest of the fluctuations' `bands`, in the components that are left out.
    """
    scale = typical / typical.max()
    dropped = (jnp.eye(len(shape), dtype=shape.dtype) - remix) / scale[:, None]
    fields = jnp.asarray(patterns) / magnitude(jnp.asarray(patterns))
    lost = jnp.max(safe_norm(dropped @ fields, 0) / safe_norm(fields / scale[:, None], 0))
    slow = dropped @ (bands[0] / magnitude(bands[0])) @ dropped.T
    power = error**2 + lost**2
    both = error**2 * shape + lost**2 * jnp.trace(shape) * safe_divide(slow, jnp.trace(slow))
    return jnp.sqrt(power), jnp.where(power > 0, safe_divide(both, power), shape)

"""The gain of a link as one number: the area of its response about its delay.

The sum over all lags is the gain at 0 Hz, but most of those lags add only noise.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Of the peak's full width at half height. The window holds 98% of a Gaussian's area.
_FLAT, _END = 0.8, 1.4


def lobe_width(responses: Float[Array, "*link lag"], peak: Float[Array, "*link"]) -> Array:
    """Return how many lags in a row, about the sample `peak`, exceed half of the response there."""
    lags = np.arange(responses.shape[-1])
    peak = jnp.round(jnp.nan_to_num(peak)).astype(int)[..., None]
    top = jnp.take_along_axis(responses, peak.clip(0, len(lags) - 1), axis=-1)
    low = responses * jnp.sign(top) <= jnp.abs(top) / 2
    before = jnp.where(low & (lags < peak), lags, -1).max(axis=-1)
    after = jnp.where(low & (lags > peak), lags, len(lags)).min(axis=-1)
    return (after - before - 1).astype(responses.dtype)


def lobe_window(peak: Array, width: Array, n_lags: int) -> Float[Array, "*link lag"]:
    """Return the weights whose product with a response is its gain; `peak` is in samples."""
    distance = jnp.abs(np.arange(n_lags) - peak[..., None]) / width[..., None]
    return jnp.clip((_END - distance) / (_END - _FLAT), 0, 1)

"""How far a narrow band blurs the delays of series.

Within a narrow band a delay is little more than a phase, which a later link in the other direction
gives as well.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics import magnitude
from ..statespace.loading import LOADING, segment_power

_LIFTED = 0.2  # of its width; a band that starts above this has been high-passed


def band_blur(
    rows: Float[Array, "source time"],
    weights: Float[Array, " time"],
    size: int,
    narrowest: tuple[float, float],
) -> Float[Array, ""]:
    """Return the inverse of the narrowest series' bandwidth in samples, or 0 if it is wide.

    The spectra are of segments of `size`. `narrowest` is the least width that is wide, in cycles a
    sample, for a band that starts at zero and for one that does not.
    """
    power = segment_power(rows[None] / magnitude(rows, axis=1, keepdims=True), weights[None], size)
    held = power >= LOADING * power.mean(axis=1, keepdims=True)  # A model sees no less.
    width, start = held.mean(axis=1, dtype=rows.dtype) / 2, held.argmax(axis=1) / size
    narrow = width < jnp.where(start > _LIFTED * width, narrowest[1], narrowest[0])
    return jnp.max(narrow / width)

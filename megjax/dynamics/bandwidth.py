"""How far a narrow band blurs the delays of series.

Within a narrow band a delay is little more than a phase, which a later link in the other direction
gives as well.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics import magnitude
from .identification import LOADING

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
    count = rows.shape[1] // size
    whole = weights[: count * size].reshape(count, size).all(axis=1, keepdims=True)
    segments = (rows / magnitude(rows, axis=1, keepdims=True))[:, : count * size]
    segments = segments.reshape(len(rows), count, size) * whole * np.hanning(size)
    power = jnp.sum(jnp.abs(jnp.fft.rfft(segments)) ** 2, axis=1)
    held = power >= LOADING * power.mean(axis=1, keepdims=True)  # A model sees no less.
    width, start = held.mean(axis=1, dtype=rows.dtype) / 2, held.argmax(axis=1) / size
    narrow = width < jnp.where(start > _LIFTED * width, narrowest[1], narrowest[0])
    return jnp.max(narrow / width)

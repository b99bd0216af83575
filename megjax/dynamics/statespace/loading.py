"""The white noise that is added to series, so that a model does not read their stop band."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics import safe_divide

LOADING = 0.003  # of the variance that a series' last sample leaves unexplained
STOP_BAND = 0.01  # of the pass band's level, to which a stop band is filled
WIDEST_PASS = 2 / 3  # of all frequencies; a wider pass band needs no filling
_EMPTY = 1e-4  # of the mean power of a series' steps, below which a filter has been at work


def usual_loading(
    centred: Float[Array, "epoch source time"], weights: Float[Array, "epoch time"], n_blocks: int
) -> Float[Array, " source"]:
    """Return `LOADING`, or for a series that has been filtered, what fills its stop band."""
    follows = weights[:, 1:] * weights[:, :-1]
    steps = jnp.diff(centred) * follows[:, None]
    power = segment_power(steps, follows, min(max(4 * n_blocks, 128), steps.shape[-1]))
    held = jnp.mean(power >= _EMPTY * power.mean(axis=1, keepdims=True), axis=1, dtype=power.dtype)
    unexplained = safe_divide(jnp.sum(steps**2, axis=(0, 2)), jnp.sum(centred**2, axis=(0, 2)))
    filling = safe_divide(STOP_BAND, held * unexplained)
    return jnp.maximum(LOADING, jnp.where(held <= WIDEST_PASS, filling, 0))


def segment_power(
    rows: Float[Array, "epoch source time"], weights: Float[Array, "epoch time"], size: int
) -> Float[Array, "source frequency"]:
    """Sum the spectra of the unbroken segments of `size`, under Hann's window."""
    count = rows.shape[-1] // size
    whole = weights[:, : count * size].reshape(-1, 1, count, size).all(axis=-1, keepdims=True)
    segments = rows[..., : count * size].reshape(*rows.shape[:2], count, size)
    spectra = jnp.fft.rfft(segments * whole * np.hanning(size))
    return jnp.sum(spectra.real**2 + spectra.imag**2, axis=(0, 2))

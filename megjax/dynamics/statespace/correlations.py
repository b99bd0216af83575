"""The correlations that a model is fitted to: pooled, standardised, and loaded with white noise.

That noise keeps a model from reading a stop band. Correlations are (lag, source, source), from 0.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...numerics import kernel, lapack, safe_divide, safe_sqrt
from ...numerics.tracing import AnyArray
from ...timeseries.bands import power_of
from ...timeseries.correlation import centre, sums_and_pairs

LOADING = 0.003  # of the variance that a series' last sample leaves unexplained
STOP_BAND = 0.01  # of the pass band's level, to which a stop band is filled
WIDEST_PASS = 2 / 3  # of all frequencies; a wider pass band needs no filling
_EMPTY = 1e-4  # of the mean power of a series' steps, below which a filter has been at work


@kernel("n_lags")
def pooled_correlations(centred: AnyArray, weights: AnyArray, n_lags: int) -> Array:
    """Return correlations that are not damped at long lags by epoch edges and gaps.

    An unbroken series is divided by its length, which keeps its spectrum positive.
    """
    sums, pairs = sums_and_pairs(centred, weights, n_lags)
    unbroken = (len(weights) == 1) & (pairs[0] - pairs[-1] < n_lags)
    return sums / jnp.maximum(jnp.where(unbroken, pairs[0], pairs), 1)


def weighted_series(series: Array, good: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Return centred (epoch, source, time) series, 1 for each good sample, and their scales."""
    centred, scale, _ = centre(series, good)
    flags = jnp.asarray(True if good is None else good, bool)
    return centred, jnp.broadcast_to(flags, centred.shape[::2]).astype(centred.dtype), scale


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
    return power_of(jnp.fft.rfft(segments * whole * np.hanning(size))).sum(axis=(0, 2))


def block_matrix(correlations: Array, lags: np.ndarray) -> Array:
    """Return the matrix whose block (i, j) is the correlation at ``lags[i, j]``, of either sign."""
    both = jnp.concatenate([correlations[:0:-1].mT, correlations])
    blocks = both[lags + len(correlations) - 1]
    return blocks.transpose(0, 2, 1, 3).reshape(blocks.shape[0] * blocks.shape[2], -1)


def past_covariance(correlations: Array, n_blocks: int) -> Array:
    """Return the covariance of ``y(n), y(n - 1), ...`` stacked `n_blocks` deep."""
    index = np.arange(n_blocks)
    return block_matrix(correlations, index - index[:, None])


def add_load(correlations: Array, load: Array) -> Array:
    """Add white noise of variance `load` to each series."""
    return correlations.at[0].add(jnp.diag(load))


def standardise_and_load(correlations: AnyArray, loading: ArrayLike) -> tuple[Array, Array, Array]:
    """Return unit-variance correlations, each series' deviation, and the white noise to add.

    Correlations that are not those of any process, as after a correction for edges or noise, get
    as much more noise as makes them so.
    """
    deviation = safe_sqrt(jnp.diag(correlations[0]))
    weight = safe_divide(1, deviation)
    standard = weight[:, None] * correlations * weight
    covariance = past_covariance(standard, len(standard) // 2 + 1)
    deficit = jnp.maximum(0, -lapack.eigvalsh(covariance)[0])
    return standard, deviation, loading * (1 - jnp.diag(standard[1]) ** 2) + 2 * deficit

"""Averages: their zero, and how much of them is noise."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...numerics import kernel, lapack, magnitude, safe_divide, safe_norm
from ...numerics.batching import each
from ...numerics.tracing import AnyArray

_N_FLIPS = 48
FEWEST_NOISE_SAMPLES = 20


@kernel(brief=True)
def baselined(average: Float[AnyArray, "row time"], before: Bool[AnyArray, " time"]) -> Array:
    """Subtract the mean `before` the stimulus or, without such samples, the median."""
    mean = safe_divide(jnp.sum(average * before, axis=1), before.sum())
    zero = lax.cond(before.any(), lambda: mean, lambda: jnp.median(average, axis=1))
    return average - zero[:, None]


@kernel()
def projected_average(
    average: Float[AnyArray, "channel time"],
    quiet: Bool[AnyArray, " time"],
    projector: AnyArray | None,
) -> Array:
    """Subtract the mean of any `quiet` samples, and apply any projector."""
    mean = safe_divide(jnp.sum(average * quiet, axis=1), quiet.sum())
    data = jnp.subtract(average, mean[:, None])
    return data if projector is None else jnp.matmul(projector, data)


@kernel()
def noise_memory(noise: Float[AnyArray, "channel time"], white: AnyArray, least: float) -> Array:
    """Return how many successive samples are worth one independent sample, and at `least` so many.

    It is the sum of the whitened noise's autocorrelation, as far as that stays positive.
    """
    count = noise.shape[1]
    if count < FEWEST_NOISE_SAMPLES:
        return jnp.asarray(least)
    steps = jnp.subtract(noise, noise[:, :1])  # so that a constant is exactly zero
    rows = white @ (steps / magnitude(steps))
    spectra = jnp.abs(jnp.fft.rfft(rows - rows.mean(axis=1, keepdims=True), 2 * count)) ** 2
    correlation = jnp.fft.irfft(spectra.sum(axis=0))[:count]
    positive = jnp.sum(correlation * (jnp.arange(count) < jnp.argmax(correlation <= 0)))
    return jnp.maximum(2 * safe_divide(positive, correlation[0]) - 1, least)


@kernel("window", brief=True)
def waveforms(
    filters: Float[AnyArray, "source channel"],
    average: Float[AnyArray, "channel time"],
    window: tuple[int, int],
) -> tuple[Float[Array, "source time"], Int[Array, " source"]]:
    """Return each source's waveform about its median in the `window`, and its peak's sample there.

    A source is mostly at rest; a short baseline is noisier.
    """
    rows, inside = jnp.matmul(filters, average), slice(*window)
    rows -= jnp.median(rows[:, inside], axis=1, keepdims=True)
    return rows, window[0] + jnp.abs(rows[:, inside]).argmax(axis=1)


@kernel()
def evoked_rank(parts: Float[Array, "part channel time"], white: Array) -> Int[Array, ""]:
    """Count the singular values of the whitened mean of `parts` that noise does not reach.

    Noise is what averages with random signs show, once the response has been removed.
    """
    count, parts = len(parts), white @ parts
    deviations = (parts - parts.mean(axis=0)) / np.sqrt(count * (count - 1))
    rng = np.random.default_rng(0)

    def largest(signs: Array) -> Array:
        noise = jnp.tensordot(signs, deviations, 1)

        def iterate(_: int, vector: Array) -> Array:
            vector = noise @ (vector @ noise)
            return safe_divide(vector, safe_norm(vector))

        start = noise @ jnp.ones(noise.shape[1]) + noise[:, 0]
        return safe_norm(lax.fori_loop(0, 12, iterate, start) @ noise)

    signs = jnp.asarray(rng.choice([-1.0, 1.0], (_N_FLIPS, count)))
    values = lapack.svd(parts.mean(axis=0), compute_uv=False)
    return jnp.sum(values > each(largest, signs).max())

"""Series without their steady sinusoids, such as a drifting grating or the mains leaves.

A periodic drive reaches each series with some phase, and the difference passes for a delay.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.fft import next_fast_len

from ...numerics import InputError, as_float, kernel, lapack, magnitude, safe_divide
from ...numerics.batching import each
from ...numerics.gradients import no_gradient
from ..timing.spans import as_spans, in_spans

_NEAR = 64  # on each side of a line, in halves of the bins of the plain spectrum


@no_gradient()
def remove_periodic(
    series: Float[ArrayLike, "source time"],
    *,
    spans: Int[ArrayLike, "span 2"] | None = None,
    prominence: float = 40.0,
    most: int = 32,
) -> Float[Array, "source time"]:
    """Find the sinusoids that keep their phase throughout, and regress them out of all series.

    Parameters
    ----------
    series : (source, time)
        Of one continuous recording. Without such a sinusoid they are returned as they are.
    spans : (span, 2) integers, optional
        The first sample and the end of each good stretch; by default, the whole.
    prominence : float
        A sinusoid has so many times the power of the 64 frequencies about it, in some series. In
        theory, Gaussian noise reaches half of that once in about a million frequencies.
    most : int
        Sinusoids that are removed, the most prominent first.

    Returns
    -------
    (source, time)
        The series without the sinusoids, in their own units.
    """
    if np.ndim(series) != 2 or not np.size(series):
        raise InputError(f"series has shape {np.shape(series)}; pass (source, time)")
    n_times = np.shape(series)[1]
    bounds = as_spans(spans, n_times)
    if (end := int(bounds[-1, 1])) < 8 * _NEAR:
        return as_float(series)
    return _remove_periodic(series, in_spans(bounds, 0, n_times), end, prominence, most)


@kernel()
def _remove_periodic(series: Any, good: Any, end: Any, prominence: float, most: int) -> Array:
    series = as_float(series)
    size = next_fast_len(2 * len(good), real=True)
    times, bins = jnp.arange(len(good)), jnp.arange(size // 2 + 1)
    window = jnp.sin(np.pi * times / (end - 1)).astype(series.dtype) ** 2 * good
    near = jnp.round(_NEAR * size / (2 * end)).astype(bins.dtype)  # Padding makes the bins finer.
    tiny = jnp.finfo(series.dtype).eps ** 2

    def centred(row: Array) -> Array:
        return jnp.where(good, row - jnp.mean(row, where=good), 0)

    def strongest(row: Array) -> tuple[Array, Array]:
        row = centred(row)
        level = jnp.log(jnp.abs(jnp.fft.rfft(window * row / magnitude(row), size)) ** 2 + tiny)
        sums = jnp.cumsum(level - level.mean())
        # The higher side, or the edge of a band would pass for a line.
        sides = jnp.maximum(jnp.roll(sums, -near) - sums, sums - jnp.roll(sums, near)) / near
        excess = level - level.mean() - sides - np.euler_gamma
        excess = jnp.where((bins >= near) & (bins < len(bins) - near), excess, -jnp.inf)
        beside = jnp.abs(bins - excess.argmax()) <= 2 * near // _NEAR
        peak = jnp.where(beside, level, -jnp.inf).argmax()
        low, middle, high = lax.dynamic_slice_in_dim(level, peak - 1, 3)
        shift = jnp.clip(safe_divide(high - low, 4 * middle - 2 * (low + high)), -1, 1)
        return excess.max(), (peak + shift) / size

    def step(state: tuple) -> tuple:
        number, rows, _ = state
        excess, cycles = each(strongest, lax.stop_gradient(rows))
        angles = 2 * jnp.pi * (cycles[excess.argmax()] * times % 1)
        waves = jnp.stack([jnp.cos(angles), jnp.sin(angles)]) * good
        weights = lapack.solve(waves @ waves.T, waves @ each(centred, rows).T)
        found = excess.max() > jnp.log(prominence)
        return number + 1, jnp.where(found, rows - weights.T @ waves, rows), found

    return lax.while_loop(lambda x: x[2] & (x[0] < most), step, (0, series, jnp.asarray(True)))[1]

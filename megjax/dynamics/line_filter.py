"""One filter for all series that levels their narrow lines, and so cancels in every link.

A line that two series share, such as a harmonic of the mains or a grating's drift, has a phase but
no direction. A model spends its states on it, and the ringing that is left passes for a link.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from ..numerics import magnitude, safe_divide, safe_sqrt

# A cell of the spectrum holds so many Fourier bins, or this share of its frequency if that is more,
# since the harmonics of a line that wanders are wider.
_BINS, _WIDTH = 32, 0.004
_FLANKS = range(2, 6)  # cells from a line


def level_lines(rows: Float[Array, "source time"], prominence: float) -> Array:
    """Lower each cell that some series has `prominence` times above both flanks, to the higher."""
    size = next_fast_len(rows.shape[1], real=True)
    cells, counts = _cells(size // 2 + 1)
    if len(counts) <= 2 * _FLANKS[-1]:
        return rows
    spectra = jnp.fft.rfft(rows, size)
    scaled = lax.stop_gradient(spectra / magnitude(rows, axis=1, keepdims=True))
    power = jax.ops.segment_sum(jnp.abs(scaled.T) ** 2, cells, len(counts), True) / counts[:, None]
    near = np.arange(len(counts))[:, None, None] + np.outer([-1, 1], _FLANKS)
    flank = power[near.clip(0, len(counts) - 1)].mean(axis=2).max(axis=1)
    ratio = safe_divide(power, flank).max(axis=1)
    removed = jnp.where(ratio > prominence, 1 - safe_sqrt(safe_divide(1, ratio)), 0)
    return rows - jnp.fft.irfft(spectra * removed[cells], size)[:, : rows.shape[1]]


def _cells(n_bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell of each Fourier bin, and the bins in each cell."""
    bins, knee = np.arange(n_bins), _BINS / _WIDTH
    places = np.minimum(bins, knee) / _BINS + np.log(np.maximum(bins / knee, 1)) / _WIDTH
    cells = np.minimum(places, max(places[-1] - 1, 0)).astype(np.int32)
    return cells, np.bincount(cells).astype(np.int32)

"""One filter for all series that levels their narrow lines, and so cancels in every link.

A line that two series share, such as a harmonic of the mains or a grating's drift, has a phase but
no direction. A model spends its states on it, and the ringing that is left passes for a link.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics import magnitude, safe_divide, safe_sqrt
from ...numerics.padding import padded_length
from ...numerics.scaling import greatest

# A cell of the spectrum holds so many Fourier bins, or this share of its frequency if that is more,
# since the harmonics of a line that wanders are wider.
_BINS, _WIDTH = 32, 0.004
_FLANKS = range(2, 6)  # cells from a line


def level_lines(rows: Float[Array, "source time"], n_times: Array, prominence: float) -> Array:
    """Lower each cell that some series has `prominence` times above both flanks, to the higher.

    The rows are zero from `n_times` on. The result does not depend on how far they are padded.
    """
    size = padded_length(rows.shape[1], len(rows))
    bins, most = jnp.arange(size // 2 + 1, dtype=rows.dtype), int(_place(np, size / 2)) + 1
    places = _place(jnp, bins * (n_times / size).astype(rows.dtype))
    cells = jnp.minimum(places, jnp.maximum(places[-1] - 1, 0)).astype(jnp.int32)
    spectra = jnp.fft.rfft(rows, size)
    scaled = (spectra / magnitude(rows, axis=1, keepdims=True)).T
    squares = jnp.column_stack([scaled.real**2 + scaled.imag**2, jnp.ones_like(bins)])
    sums = jax.ops.segment_sum(squares, cells, most, True)
    power = safe_divide(sums[:, :-1], sums[:, -1:])
    near = jnp.arange(most)[:, None, None] + np.outer([-1, 1], _FLANKS)
    flank = jnp.maximum(*power[near.clip(0, cells[-1])].mean(axis=2).swapaxes(0, 1))
    ratio = jax.vmap(greatest)(safe_divide(power, flank)) * (cells[-1] >= 2 * _FLANKS[-1])
    removed = jnp.where(ratio > prominence, 1 - safe_sqrt(safe_divide(1, ratio)), 0)
    return rows - jnp.fft.irfft(spectra * removed[cells], size)[:, : rows.shape[1]]


def _place(xp: Any, bins: Any) -> Any:
    """Return the cells below each bin of the unpadded spectrum."""
    knee = _BINS / _WIDTH
    return xp.minimum(bins, knee) / _BINS + xp.log(xp.maximum(bins / knee, 1)) / _WIDTH

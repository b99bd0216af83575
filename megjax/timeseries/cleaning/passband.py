"""The band that series hold, whatever their file says, and bringing them to a common one."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...numerics import as_float, kernel

_SEGMENT, _MOST_SEGMENTS = 256, 400
_STOP = 1.4  # times a low-pass, from where its filter has stopped nearly all
_CLIFF = 300  # the fall in power across a filter's edge; a spectrum of 1/f⁴ falls by 16 there


def held_bands(rows: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Return each series' low-pass in cycles a sample, or a half. It runs on the host."""
    size = min(_SEGMENT, int(np.diff(spans).max()) - 1)
    edges = np.full(len(rows), 0.5)
    if size < _SEGMENT // 8:
        return edges
    starts = np.concatenate([np.arange(start, stop - size, size) for start, stop in spans])
    samples = starts[:: len(starts) // _MOST_SEGMENTS + 1, None] + np.arange(size + 1)
    spectra = np.fft.rfft(np.diff(rows[:, samples]) * np.blackman(size))
    power = np.mean(np.abs(spectra) ** 2, axis=1)
    for place in range(4, int(size / 2 / _STOP)):
        below = np.median(power[:, place // 2 : place + 1], axis=1)
        above = np.median(power[:, round(_STOP * place) : 2 * place + 1], axis=1)
        rest = np.median(power[:, round(_STOP * place) :], axis=1)
        passes = power[:, place] > below / 4
        edges[passes & (below > _CLIFF * np.maximum(above, rest))] = place / size
    return edges


@kernel()
def in_common_band(series: ArrayLike, edge: float) -> Float[Array, "source time"]:
    """Give all series one low-pass that ends at `edge` cycles a sample.

    A filter that all share cancels in every link. That of one alone becomes part of its links.
    """
    series = as_float(series)
    place = jnp.fft.rfftfreq(series.shape[1]) / edge
    gain = jnp.sin(jnp.pi / 2 * jnp.clip(4 * (1 - place), 0, 1)) ** 2
    return jnp.fft.irfft(jnp.fft.rfft(series) * gain, series.shape[1])

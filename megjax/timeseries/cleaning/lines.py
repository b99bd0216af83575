"""Finding and removing narrow lines other than the mains."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...numerics import kernel, lapack, safe_divide
from ..evoked.response import filtered_fluctuations
from ..timing.stimuli import Timing

# With the spectra of four blocks, noise that all channels share exceeds ten times its flanks in
# fewer than one recording in a hundred. More than eight add little.
LEAST_BLOCKS, MOST_BLOCKS = 4, 8
_LOBE = 2  # bins either side of a line that a Hann window spreads it over
_FLANKS = range(4, 9)  # bins; about 0.5 to 1 Hz from the line, where a rhythm is still strong
# Where a response fades, or its average is cut off, the fluctuations have lines at the harmonics of
# the stimulus rate. Those are no stronger than the response's own, so a line must be twice that.
_OVER_RESPONSE = 2
_DEGREE = 3  # of the polynomial that a line's amplitude and phase follow within a block


@kernel()
def block_power(
    data: Float[Array, "channel time"], timing: Timing, average: Array, start: Any
) -> Float[Array, "2 channel bin"]:
    """Return the spectra of a block's fluctuations and of its responses.

    They are of the steps between samples, from which slow drifts do not leak.
    """
    rest = filtered_fluctuations(None, data, timing, average, start)
    parts = jnp.stack([rest, data - rest])
    steps = jnp.diff(parts, prepend=parts[..., :1])
    return jnp.abs(jnp.fft.rfft(steps * jnp.hanning(data.shape[1]))) ** 2


@kernel("most", brief=True)
def find_lines(
    spectra: Float[Array, "2 channel bin"],
    sfreq: float,
    lowpass: float,
    spared: Any,
    prominence: float,
    most: int,
) -> Float[Array, " line"]:
    """Return the frequencies of the `most` prominent lines, and zeros where there are fewer.

    A line's power over that of its higher flank, as a mean over the channels, exceeds `prominence`.
    None is sought within 1 Hz of a frequency that is `spared`. Above `lowpass`, where any trace
    would stand out, a flank is taken to be at least the median of the pass band.
    """
    power = spectra[0]
    bins = jnp.arange(power.shape[1])
    hertz = bins * sfreq / (2 * bins[-1])
    below, above = (sum(jnp.roll(power, side * x, axis=1) for x in _FLANKS) for side in (1, -1))
    flank = jnp.maximum(below, above) / len(_FLANKS)
    usual = jnp.nanmedian(jnp.where(hertz <= lowpass, power, jnp.nan), axis=1, keepdims=True)
    flank = jnp.maximum(flank, usual * (hertz > lowpass))
    ratio, locked = safe_divide(spectra, flank).sum(axis=1) / power.any(axis=1).sum()
    allowed = (bins > 2 * _FLANKS[-1]) & (bins < len(bins) - _FLANKS[-1])
    allowed &= ratio > _OVER_RESPONSE * locked
    allowed &= (jnp.abs(hertz[:, None] - spared) > 1).all(axis=1)

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        peak = left.argmax()
        near = jnp.abs(bins - peak) <= _LOBE
        weights = near * (safe_divide(1, flank[:, peak]) @ power)
        centre = jnp.where(left[peak] > prominence, safe_divide(weights @ hertz, weights.sum()), 0)
        return jnp.where(near, 0, left), centre

    return lax.scan(pick, jnp.where(allowed, ratio, 0), length=most)[1]


@kernel()
def remove_lines(
    data: Float[Array, "channel time"], frequencies: Any, sfreq: float
) -> Float[Array, "channel time"]:
    """Regress lines out of a block without offsets. Zero marks a bad sample, and no line."""
    n_times = data.shape[1]
    angles = 2 * jnp.pi * frequencies[:, None] / sfreq * jnp.arange(n_times)
    waves = jnp.stack([jnp.cos(angles), jnp.sin(angles)]) * (frequencies[:, None] > 0)
    envelopes = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_times), _DEGREE).T
    design = (waves[:, :, None] * envelopes).reshape(-1, n_times) * data.any(axis=0)
    ridge = jnp.finfo(data.dtype).eps ** 0.5 * n_times * jnp.eye(len(design))
    return data - lapack.solve(design @ design.T + ridge, design @ data.T).T @ design

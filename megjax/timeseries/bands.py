"""Frequency bands and time windows, given in hertz and seconds."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float
from scipy.fft import next_fast_len

from ..numerics import InputError, kernel

_ORDER = 4


def power_of(values: Array) -> Array:
    """Return the squared modulus, whose gradient is finite at zero."""
    return values.real**2 + values.imag**2


def check_frequencies(values: ArrayLike | Sequence[float], sfreq: float, name: str) -> np.ndarray:
    """Return frequencies that the sampling rate can carry, as a vector."""
    if not 0 < sfreq < np.inf:
        raise InputError(f"sfreq is {sfreq}; pass the sampling rate in Hz")
    hertz = np.atleast_1d(np.asarray(values, float))
    if hertz.ndim != 1 or not hertz.size or not ((hertz > 0) & (hertz < sfreq / 2)).all():
        raise InputError(f"{name} is {values}; pass a list in Hz, above 0 and below {sfreq / 2:g}")
    return hertz


def samples_between(
    period: tuple[float, float], tmin: float, sfreq: float, n_times: int, name: str
) -> slice:
    """Return the samples from a period's start up to its end, in trials that begin at `tmin`."""
    start, stop = (round((time - tmin) * sfreq) for time in period)
    if not 0 <= start < stop <= n_times:
        raise InputError(
            f"{name} is {tuple(period)} s but the trials run from {tmin:g} to "
            f"{tmin + n_times / sfreq:g} s; pass seconds within them, and their start as tmin"
        )
    return slice(start, stop)


def analytic_signal(
    series: Float[Array, "... time"], sfreq: float, band: tuple[float, float]
) -> Complex[Array, "... time"]:
    """Return the analytic signal of a band. Its real part is the series, band-passed.

    The gain is that of a fourth-order Butterworth band-pass run forwards and backwards.
    """
    edges = check_frequencies(band, sfreq, "band")
    if len(edges) != 2 or edges[0] >= edges[1]:
        raise InputError(f"band is {band}; pass (low, high) in Hz")
    ringing = int(4 * sfreq / min(edges[0], edges[1] - edges[0]))
    length = next_fast_len(series.shape[-1] + min(ringing, series.shape[-1]))
    low, high = np.tan(np.pi * edges / sfreq)
    warped = np.tan(np.pi * np.arange(1, (length + 1) // 2) / length)
    gain = 1 / (1 + ((warped**2 - low * high) / (warped * (high - low))) ** (2 * _ORDER))
    return _filtered(series, np.pad(2 * gain, (1, length - len(gain) - 1)))


@kernel()
def _filtered(series: Array, gain: np.ndarray) -> Array:
    spectra = jnp.fft.fft(series - series.mean(axis=-1, keepdims=True), len(gain))
    return jnp.fft.ifft(spectra * gain)[..., : series.shape[-1]]

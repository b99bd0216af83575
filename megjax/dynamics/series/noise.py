"""Taking the measurement noise of extracted series out of their correlations."""

from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...numerics import InputError, as_float, kernel, magnitude, safe_divide, safe_sqrt
from ...numerics.tracing import AnyArray, is_concrete
from ...numerics.verdicts import require
from ...timeseries import NoiseShares
from ...timeseries.timing.spans import NEVER, as_spans, spaced_like
from ..statespace.correlations import pooled_correlations
from ..statespace.model import Measurement

Measured = TypeVar("Measured", Measurement, Array)
NOISE_ERROR = 1.4  # the usual factor by which the channels misjudge a small share of noise
LEAST_NOISE = 0.01  # the share below which noise is not told from none
MOST_REGAINED = 2.0  # the factor on a response beyond which its band is one of its shape alone
_LAGS = 64  # of the smoothed spectrum that given noise is compared with
_MOST, _IMPOSSIBLE = 0.98, 1.5  # of that spectrum: what is removed at most, and what is refused


def white_noise(
    series: Float[ArrayLike, "source time"],
    shares: Float[ArrayLike, " source"],
    *,
    spans: Int[ArrayLike, "span 2"] | None = None,
) -> NoiseShares:
    """Describe each series' own white noise of measurement, for `remove_noise`.

    `shares` are its parts of each series' variance, or one for all. They must come from outside,
    as from a recording without a subject: the series cannot tell such noise from their own drive.

    Parameters
    ----------
    series : (source, time)
        Each in any unit.
    shares : float or (source,)
        From 0 to below 1.
    spans : (span, 2) integers, optional
        The first sample and the end of each good stretch; by default, the whole.

    Returns
    -------
    NoiseShares
        The noise's share of each series' spectrum.
    """
    if np.ndim(series) != 2 or np.shape(shares) not in ((), (1,), np.shape(series)[:1]):
        raise InputError(
            f"the noise has shape {np.shape(shares)} and the series {np.shape(series)}; pass one "
            "share for all, or one for each"
        )
    shares = np.asarray(shares, float) if is_concrete(shares) else jnp.asarray(shares)
    message = f"the noise is {shares}; give shares of the variance, from 0 to below 1"
    shares = require(((shares >= 0) & (shares < 1)).all(), shares, message)
    samples = spaced_like(np.shape(series), as_spans(spans, np.shape(series)[1]), _LAGS)
    noise, most = _white_noise(series, shares, samples)
    if not is_concrete(most, shares):
        impossible = (shares > _IMPOSSIBLE * most).any()
        return noise._replace(shares=jnp.where(impossible, jnp.nan, noise.shares))
    over = shares > _IMPOSSIBLE * np.asarray(most)
    if over.any():
        raise InputError(
            f"series {over.argmax() + 1} has room for white noise of {most[over.argmax()]:.2g} of "
            "its variance at most; give a smaller share, or data without a low-pass"
        )
    return noise


@kernel()
def _white_noise(
    series: ArrayLike, shares: ArrayLike, samples: AnyArray
) -> tuple[NoiseShares, Array]:
    rows, good = jnp.take(as_float(series), samples, axis=1, fill_value=0), samples < NEVER
    rows /= magnitude(rows, axis=1, keepdims=True)
    rows = (rows - rows.sum(axis=1, keepdims=True) / good.sum()) * good
    tensor = pooled_correlations(rows[None], good[None].astype(rows.dtype), _LAGS)
    power = safe_divide(_own_spectra(tensor, 2 * _LAGS), jnp.diag(tensor[0]))
    own = jnp.clip(safe_divide(jnp.asarray(shares), power), 0, _MOST)
    cycles = jnp.fft.rfftfreq(2 * _LAGS).astype(rows.dtype)
    return NoiseShares(cycles, own[..., None] * jnp.eye(len(rows))), power.min(axis=0)


def remove_noise(measured: Measured, noise: NoiseShares) -> Measured:
    """Subtract the noise that the series share, and each one's own as far as that pays.

    Shared noise passes for a link at the first lags, and is removed whole. A series' own noise
    makes the links from it too weak. Where it is a share r of the spectrum, 1 - r of it is removed:
    nearly all where the signal is strong, and little where removal would only amplify scatter.

    Parameters
    ----------
    measured : Measurement or (lag, source, source)
        The result of `measure_series`, or correlations from lag 0. The same kind is returned.
    noise : NoiseShares
        The ``noise`` of `inverse.band_filters`, or the result of `white_noise`.

    Returns
    -------
    Measurement or (lag, source, source)
        The correlations less the noise, in their own units.
    """
    if isinstance(measured, Measurement):
        rest = remove_noise(measured.correlations, noise)
        return replace(measured, correlations=rest, noise=noise)
    if not isinstance(noise, NoiseShares):
        raise InputError(f"noise is a {type(noise).__name__}; pass band_filters(...).noise")
    if np.ndim(measured) != 3 or np.shape(measured)[1:] != np.shape(noise.shares)[1:]:
        raise InputError(
            f"the correlations have shape {np.shape(measured)} but the noise has "
            f"{np.shape(noise.shares)}; pass (lag, source, source) of the same series"
        )
    return _remove_noise(as_float(measured), noise)


def noise_bounds(shares: Array) -> tuple[Array, Array]:
    """Return the least and the greatest share of noise that an estimated one may stand for.

    The more of a series is noise, the more of that is tissue with nearly the source's own field,
    which no other channel shows. From an estimate of 0.3 on, the whole series may be noise.
    """
    most = NOISE_ERROR * shares / jnp.maximum(1 - 2 * shares, 0.1)
    return shares / NOISE_ERROR, jnp.minimum(1, most)


def lost_gain(noise: NoiseShares, n_frequencies: int) -> Float[Array, "source frequency"]:
    """Return the factor, up to `MOST_REGAINED`, by which each series' links may be too weak.

    `remove_noise` leaves ``1 - r + r²`` of a spectrum, of which less may be signal.
    """
    own = shares_at(np.linspace(0, 0.5, n_frequencies), noise.cycles, noise.own).T
    left = 1 - own + own**2
    return left / jnp.maximum(1 - noise_bounds(own)[1], left / MOST_REGAINED)


def shares_at(
    cycles: ArrayLike, known: ArrayLike, shares: ArrayLike
) -> Float[Array, "frequency ..."]:
    """Interpolate along the first axis, from the frequencies that are `known`."""
    rows = jnp.reshape(shares, (np.shape(shares)[0], -1))
    found = jax.vmap(jnp.interp, (None, None, 1), 1)(cycles, known, rows)
    return found.reshape(-1, *np.shape(shares)[1:])


def _own_spectra(correlations: Array, count: int) -> Float[Array, "frequency source"]:
    """Parzen's lag window keeps them positive, and leaks little into a stop band."""
    lag = np.arange(len(correlations)) / len(correlations)
    window = np.where(lag < 0.5, 1 - 6 * lag**2 * (1 - lag), 2 * (1 - lag) ** 3) * (1 + (lag > 0))
    own = jnp.diagonal(correlations, axis1=1, axis2=2) * window[:, None]
    return jnp.fft.rfft(own, count, axis=0).real


@kernel(brief=True)
def _remove_noise(correlations: Array, noise: NoiseShares) -> Array:
    n_lags, n, _ = correlations.shape
    count = 4 * n_lags
    amplitude = safe_sqrt(_own_spectra(correlations, count))
    shares = shares_at(np.fft.rfftfreq(count), *noise)
    spectrum = shares * (1 - jnp.eye(n) * shares) * amplitude[:, None] * amplitude[:, :, None]
    return correlations - jnp.fft.irfft(spectrum, axis=0)[:n_lags]

"""Taking the measurement noise of extracted series out of their correlations."""

from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics import InputError, as_float, kernel, safe_sqrt
from ..timeseries import NoiseShares
from .model import Measurement

Measured = TypeVar("Measured", Measurement, Array)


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
        The ``noise`` of `inverse.band_filters`.
    """
    if isinstance(measured, Measurement):
        return replace(measured, correlations=remove_noise(measured.correlations, noise))
    if not isinstance(noise, NoiseShares):
        raise InputError(f"noise is a {type(noise).__name__}; pass band_filters(...).noise")
    if np.ndim(measured) != 3 or np.shape(measured)[1:] != np.shape(noise.shares)[1:]:
        raise InputError(
            f"the correlations have shape {np.shape(measured)} but the noise has "
            f"{np.shape(noise.shares)}; pass (lag, source, source) of the same series"
        )
    return _remove_noise(as_float(measured), noise)


@kernel()
def _remove_noise(correlations: Array, noise: NoiseShares) -> Array:
    n_lags, n, _ = correlations.shape
    count = 4 * n_lags
    # Parzen's lag window keeps the smoothed spectra positive and leaks little into the stop band.
    lag = np.arange(n_lags) / n_lags
    window = np.where(lag < 0.5, 1 - 6 * lag**2 * (1 - lag), 2 * (1 - lag) ** 3) * (1 + (lag > 0))
    own = jnp.diagonal(correlations, axis1=1, axis2=2) * window[:, None]
    amplitude = safe_sqrt(jnp.fft.rfft(own, count, axis=0).real)
    interpolate = jax.vmap(jnp.interp, (None, None, 1), 1)
    shares = interpolate(
        np.fft.rfftfreq(count), noise.cycles, jnp.reshape(noise.shares, (-1, n * n))
    )
    shares = shares.reshape(-1, n, n)
    spectrum = shares * (1 - jnp.eye(n) * shares) * amplitude[:, None] * amplitude[:, :, None]
    return correlations - jnp.fft.irfft(spectrum, axis=0)[:n_lags]

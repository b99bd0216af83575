"""Taking the measurement noise of extracted series out of their correlations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics import kernel, safe_sqrt
from ..numerics.tracing import AnyArray


class NoiseShares(NamedTuple):
    """The noise's cross-spectrum over ``sqrt(S_ii S_jj)`` of the series, at a few frequencies.

    `cycles` are the frequencies in cycles a sample. The noise reaches all series at once, so its
    cross-spectrum is real.
    """

    cycles: Float[ArrayLike, " band"]
    shares: Float[ArrayLike, "band source source"]


@kernel()
def remove_noise(correlations: Float[AnyArray, "lag source source"], noise: NoiseShares) -> Array:
    """Subtract the noise that the series share, and each one's own as far as that pays.

    Shared noise passes for a link at the first lags, and is removed whole. A series' own noise
    makes the links from it too weak. Where it is a share r of the spectrum, 1 - r of it is removed:
    nearly all where the signal is strong, and little where removal would only amplify scatter.
    """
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
    return jnp.asarray(correlations) - jnp.fft.irfft(spectrum, axis=0)[:n_lags]

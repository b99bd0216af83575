"""Covariances of frequency bands."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ...numerics.tracing import AnyArray


class NoiseShares(NamedTuple):
    """The noise's cross-spectrum over ``sqrt(S_ii S_jj)`` of the series, at a few frequencies.

    `cycles` are the frequencies in cycles a sample. The noise reaches all series at once, so its
    cross-spectrum is real.
    """

    cycles: Float[ArrayLike, " band"]
    shares: Float[ArrayLike, "band source source"]

    @property
    def own(self) -> Float[Array, "band source"]:
        """The share of each series that is noise."""
        return jnp.diagonal(jnp.asarray(self.shares), axis1=-2, axis2=-1)


def band_sums(
    data: Float[AnyArray, "channel time"],
    follows: Bool[AnyArray, " time"],
    pole: float,
    edges: tuple[int, ...],
) -> Float[Array, "band channel channel"]:
    """Return the part of ``data @ data.T`` that lies between each two Fourier bins in `edges`."""
    spectra = flattened_spectra(data, follows, pole, edges[-1])
    parts = jnp.stack([spectra.real, spectra.imag], axis=-1).reshape(len(data), -1)
    bands = (parts[:, 2 * low : 2 * high] for low, high in itertools.pairwise(edges))
    return jnp.stack([band @ band.T for band in bands])


def flattened_spectra(
    data: Float[AnyArray, "... time"], follows: Bool[AnyArray, "... time"], pole: float, count: int
) -> Complex[Array, "... bin"]:
    """Return the first Fourier bins, with a phase that all rows share.

    `follows` is True where a sample continues the one before. The data are flattened by
    ``1 - pole / z`` before the transform and restored after it, so that their strong slow activity
    does not leak from every edge and gap into the weak high bands.
    """
    n_times = data.shape[-1]
    flat = jnp.where(follows, data - pole * jnp.roll(data, 1, axis=-1), 0)
    phases = jnp.exp(-2j * jnp.pi * jnp.arange(count) / n_times)
    return jnp.fft.rfft(flat)[..., :count] * (jnp.sqrt(2 / n_times) / jnp.abs(1 - pole * phases))

"""Weighted minimum norm and dSPM, and a test for sources that their prior hides (Im, 2004)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...forward import Sensors
from ...forward.fields import as_field
from ...forward.tree import as_array
from ...numerics import InputError, kernel, lapack, magnitude, safe_divide, safe_norm, safe_sqrt
from ...numerics.linalg import descending_eigh
from ...numerics.status import finite_status
from ...numerics.verdicts import extremes, require
from ..inputs import Noise, Weighting, as_gain, whiten, whitened_noise


class MinimumNorm(NamedTuple):
    """A distributed estimate.

    Attributes
    ----------
    moments : (source, axis, time)
        A m.
    amplitude : (source, time)
        Their length.
    dspm : (source, time)
        `amplitude` over the root-mean-square length that noise alone would give.
    gof : ()
        The share of the whitened field's power that the moments explain.
    """

    moments: Float[Array, "source axis time"]
    amplitude: Float[Array, "source time"]
    dspm: Float[Array, "source time"]
    gof: Float[Array, ""]

    @property
    def status(self) -> Array:
        """A `Status`: ``NOT_FINITE`` if the image holds NaN or infinity."""
        return finite_status((self.moments, 3), (self.dspm, 2))


class RegionalSources(NamedTuple):
    """Rotating dipoles at a few given places.

    Attributes
    ----------
    moments : (source, axis, time)
        A m.
    amplitude : (source, time)
        Their length.
    noise : (source,)
        The root-mean-square length that noise alone would give.
    present : (source,)
        Whether the root-mean-square `amplitude` is over three times `noise`, and over the chosen
        share of the strongest source's.
    """

    moments: Float[Array, "source axis time"]
    amplitude: Float[Array, "source time"]
    noise: Float[Array, " source"]
    present: Bool[Array, " source"]

    @property
    def status(self) -> Array:
        """A `Status`: ``NOT_FINITE`` if the moments or their noise hold NaN or infinity."""
        return finite_status((self.moments, 3), (self.noise, 1))


def minimum_norm(
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    gain: Float[ArrayLike, "channel source ..."],
    *,
    noise_cov: Any = None,
    prior: Float[ArrayLike, " source"] | None = None,
    snr: float = 3.0,
    depth: float = 0.0,
) -> MinimumNorm:
    """Return the minimum-norm estimate and dSPM, with the conventions of MNE's inverse operator.

    Parameters
    ----------
    field : (channel, time) or (channel,)
        T, or T/m for planar gradiometers.
    sensors : Sensors
        The channels, in the head frame. Their `names` order the rows.
    gain : (channel, source, 3) or (channel, source)
    noise_cov : (channel, channel), (channel,) or mne.Covariance, optional
        The noise of `field` itself: for an average, divide by the number of trials. Only `dspm`
        depends on its scale. By default, the typical noise of each kind of channel.
    prior : (source,), optional
        Relative variances, such as ``np.where(active_in_fmri, 1, 0.1)``.
    snr : float
        The assumed ratio of amplitudes; MNE's ``lambda2`` is ``1 / snr**2``.
    depth : float
        Each variance is divided by its source's whitened field power, raised to this exponent.
        0.8 offsets the bias towards the surface.

    Returns
    -------
    MinimumNorm
        The moments in A m, and dSPM in units of their noise.
    """
    gain, field = as_gain(gain, sensors), as_field(field, sensors)
    prior = np.ones(gain.shape[1]) if prior is None else as_array(prior)
    if prior.shape != gain.shape[1:2]:
        raise InputError(f"prior has shape {prior.shape}; pass ({gain.shape[1]},), one a source")
    least, most = extremes(prior)
    message = "prior must hold variances: none negative, and some above zero"
    prior = require((least >= 0) & (most > 0) & (most < np.inf), prior, message)
    message = f"snr is {snr} and depth {depth}; pass a positive snr, such as 3, and 0-1"
    snr = require((snr > 0) & (snr < np.inf) & (depth >= 0), snr, message)
    noise = whitened_noise(noise_cov, sensors)
    return _minimum_norm(field, gain, noise, prior, snr, depth)


def regional_sources(
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    gain: Float[ArrayLike, "channel source ..."],
    *,
    noise_cov: Any = None,
    cutoff: float = 0.02,
    share: float = 0.15,
) -> RegionalSources:
    """Test whether a few candidate places hold sources, by least squares with a truncated SVD.

    Put candidates at the peaks of the images made both with and without a prior: a peak that the
    prior removed is real if it is `RegionalSources.present` here.

    Parameters
    ----------
    field, sensors, noise_cov
        As in `minimum_norm`. Pass the stretch of time that is in question.
    gain : (channel, source, 3) or (channel, source)
        Of the candidates only.
    cutoff : float
        Singular values below this share of the largest are dropped.
    share : float
        The least amplitude of a real source, relative to the strongest.

    Returns
    -------
    RegionalSources
        Each place's moments in A m, and the fit.
    """
    gain, field = as_gain(gain, sensors), as_field(field, sensors)
    if gain.shape[1] * gain.shape[2] >= len(sensors):
        raise InputError(
            f"{len(sensors)} channels cannot determine {gain.shape[1]} regional sources; pass the "
            "gain of a few candidates, not of the grid"
        )
    noise = whitened_noise(noise_cov, sensors)
    return _regional(field, gain, noise, cutoff, share)


def _whitened(gain: Array, weights: Weighting) -> tuple[Array, Array]:
    """Return the weighted gain with a largest value of one, and what it was divided by."""
    white = jnp.tensordot(weights.matrix, gain, 1)
    size = magnitude(white)
    return white / size, size


def _deviations(operator: Array) -> Array:
    """Return the root-mean-square length of each source's estimate in unit white noise."""
    return safe_sqrt(jnp.sum(operator**2, axis=(0, 2)))


@kernel()
def _minimum_norm(
    field: Array, gain: Array, noise: Noise, prior: Any, snr: float, depth: float
) -> MinimumNorm:
    data, unit = whiten(field, noise.weights)
    white, size = _whitened(gain, noise.weights)
    power = jnp.sum(white**2, axis=(0, 2))
    variances = prior / magnitude(prior) * jnp.where(power > 0, power, 1) ** -depth
    variances *= noise.weights.rank / (variances @ power)
    columns = white.reshape(len(white), -1)
    weighted = (white * variances[:, None]).reshape(columns.shape)
    gram = weighted @ columns.T
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    operator = lapack.solve_positive(gram + identity / snr**2, identity) @ weighted
    estimate = data @ operator
    total = jnp.sum(data**2)
    gof = safe_divide(total - jnp.sum((data - estimate @ columns.T) ** 2), total)
    moments = jnp.moveaxis(estimate.reshape(-1, *white.shape[1:]), 0, -1)
    lengths = safe_norm(moments, axis=1)
    dspm = safe_divide(lengths, _deviations(operator.reshape(white.shape))[:, None])
    scale = unit / size
    return MinimumNorm(moments * scale, lengths * scale, dspm * (unit / noise.deviation), gof)


@kernel()
def _regional(
    field: Array, gain: Array, noise: Noise, cutoff: float, share: float
) -> RegionalSources:
    data, unit = whiten(field, noise.weights)
    white, size = _whitened(gain, noise.weights)
    columns = white.reshape(len(white), -1)
    values, vectors = descending_eigh(columns.T @ columns)
    inverse = safe_divide(1, jnp.where(values > cutoff**2 * values[0], values, 0))
    operator = (columns @ (vectors * inverse) @ vectors.T).reshape(white.shape)
    moments = jnp.einsum("csa,tc->sat", operator, data)
    lengths, scale = safe_norm(moments, axis=1), unit / size
    floor = _deviations(operator) * (noise.deviation / size)
    typical = safe_sqrt(jnp.mean(lengths**2, axis=1)) * scale
    present = (typical > 3 * floor) & (typical > share * typical.max())
    return RegionalSources(moments * scale, lengths * scale, floor, present)

"""How much an array can tell about sources. Any gain will do, such as MEG and EEG stacked."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...forward import Sensors
from ...forward.fields import check_sensors, noise_values
from ...forward.tree import as_array
from ...numerics import InputError, as_float, kernel, lapack
from ...numerics.linalg import descending_eigh
from ...numerics.scaling import magnitude, safe_divide, safe_norm, safe_sqrt
from ...numerics.status import finite_status, reports_status
from ...numerics.verdicts import extremes, require, verdict
from ...timeseries.whitening import whitener

Gain = Float[ArrayLike, "channel source ..."]


class RegionalPower(NamedTuple):
    """How well a region's activity stands out from that of the rest of the brain.

    Attributes
    ----------
    divergence : ()
        The symmetric Kullback-Leibler divergence between the data with and without the region's
        activity, in nats.
    estimator : (direction, channel)
        The norm of ``estimator @ data`` estimates the region's activity. Strong rows come first.
    roc_area : ()
        The area under that norm's ROC curve by the empirical law of Pflieger and Greenblatt:
        ``1 - exp(-sqrt(divergence / e)) / 2``.
    """

    divergence: Float[Array, ""]
    estimator: Float[Array, "direction channel"]
    roc_area: Float[Array, ""]

    @property
    def status(self) -> Array:
        """A `Status`: ``NOT_FINITE`` if the divergence or the estimator is not finite."""
        return finite_status((self.divergence, 0), (self.estimator, 2))


@reports_status
def total_information(
    gain: Gain,
    noise_cov: Any,
    *,
    moment: ArrayLike,
    region: ArrayLike | None = None,
    sensors: Sensors | None = None,
) -> Float[Array, ""]:
    """Return the bits that one sample carries about independent Gaussian sources.

    It is half the sum of ``log2(1 + SNR)`` over the eigenvalues of the noise-whitened Gram matrix.

    Parameters
    ----------
    gain : (channel, source, 3) or (channel, source)
    noise_cov : (channel, channel), (channel,), float or mne.Covariance
        Of the noise, in the square of the data's unit.
    moment : float or (source,)
        The deviation of each component of a source, in A m.
    region : (source,), optional
        Weights from 0 to 1. The information is then about the region, and the rest is noise.
    sensors : Sensors, optional
        Those of the gain's rows. They match an ``mne.Covariance`` by name, and their projector is
        applied to the noise. Without them, its channels must be the gain's rows, in that order.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, or else ``DEGENERATE`` for NaN.

    Returns
    -------
    ()
        Bits a sample.
    """
    columns, noise = _columns(gain, moment), _as_noise(noise_cov, np.shape(gain)[0], sensors)
    return _information(columns, noise, None if region is None else _rest(gain, region))


def resolving_power(
    gain: Gain,
    noise_cov: Any,
    *,
    moment: ArrayLike,
    region: ArrayLike,
    sensors: Sensors | None = None,
) -> RegionalPower:
    """Return a region's REGAE estimator and divergence.

    Parameters
    ----------
    gain, noise_cov, moment, sensors
        As for `total_information`.
    region : (source,)
        Weights from 0 to 1 that mark the region.

    Returns
    -------
    RegionalPower
        The estimator, and how well it tells the region from the rest.
    """
    columns, noise = _columns(gain, moment), _as_noise(noise_cov, np.shape(gain)[0], sensors)
    return _resolve(columns, noise, _rest(gain, region))


@reports_status
def lead_field_angles(
    patterns: Float[ArrayLike, "channel source"],
    *,
    noise_cov: Any = None,
    sensors: Sensors | None = None,
) -> Float[Array, "source source"]:
    """Return the angles between whitened field patterns, from 0 to pi / 2 whatever their signs.

    Sources about 50 degrees or more apart are easily told apart. A silent one gets right angles.

    Parameters
    ----------
    patterns : (channel, source)
        Fields at any size.
    noise_cov, sensors
        As for `total_information`.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, or else ``DEGENERATE`` for NaN.

    Returns
    -------
    (source, source)
        Radians.
    """
    patterns = as_float(patterns)
    if patterns.ndim != 2:
        raise InputError(
            f"patterns has shape {patterns.shape}; pass (channel, source), the gain times each "
            "source's direction"
        )
    noise = _as_noise(1.0 if noise_cov is None else noise_cov, len(patterns), sensors)
    return _angles(patterns, noise)


def _per_column(gain: Gain, values: Any, name: str) -> Array:
    shape, values = np.shape(gain), as_float(values)
    if len(shape) not in (2, 3):
        raise InputError(f"gain has shape {shape}; pass (channel, source, 3) or (channel, source)")
    if values.shape not in ((), shape[1:2]):
        raise InputError(f"{name} has shape {values.shape}; pass one value for each of {shape[1]}")
    return jnp.repeat(jnp.broadcast_to(values, shape[1:2]), int(np.prod(shape[2:])))


def _columns(gain: Gain, moment: ArrayLike) -> Array:
    moments = _per_column(gain, moment, "moment")
    return as_float(gain).reshape(-1, len(moments)) * moments


def _rest(gain: Gain, region: ArrayLike) -> Array:
    """Return each column's amplitude when the region is silent."""
    least, most = extremes(as_array(region))
    message = "region must weigh each source from 0 to 1, and some above 0"
    region = require((least >= 0) & (most > 0) & (most <= 1), region, message)
    return 1 - _per_column(gain, region, "region")


def _as_noise(noise_cov: Any, n_channels: int, sensors: Sensors | None) -> Any:
    if sensors is not None:
        check_sensors(sensors)
        if len(sensors) != n_channels:
            raise InputError(
                f"the gain has {n_channels} rows but sensors has {len(sensors)} channels; pass the "
                "sensors that the gain was made for"
            )
    noise = noise_values(noise_cov, sensors, n_channels)
    if noise.shape not in ((), (n_channels,), (n_channels,) * 2):
        raise InputError(
            f"noise_cov does not match the gain's {n_channels} rows; pass an array in their order: "
            "(channel, channel), (channel,) or one variance"
        )
    message = "noise_cov has a variance that is not positive; leave that channel out"
    noise = require(_least_variance(noise) > 0, noise, message)
    if sensors is None or sensors.projector is None:
        return noise
    return _projected(noise, sensors.projector)


@kernel()
def _projected(noise: Array, projector: Array) -> Array:
    return (projector @ noise if noise.ndim == 2 else projector * noise) @ projector.T


@verdict
def _least_variance(xp: Any, noise: Any) -> Any:
    return (xp.diag(noise) if noise.ndim == 2 else noise).min()


def _noise_whitener(noise: Array, n_channels: int) -> Array:
    if noise.ndim == 2:
        return whitener(noise).matrix
    size = magnitude(noise)
    return jnp.diag(jnp.broadcast_to((noise / size) ** -0.5 / jnp.sqrt(size), n_channels))


@kernel()
def _information(columns: Array, noise: Array, rest: Array | None) -> Array:
    white = _noise_whitener(noise, len(columns)) @ columns

    def bits(white: Array) -> Array:
        gram = jnp.eye(len(white), dtype=white.dtype) + white @ white.T
        return jnp.sum(jnp.log2(jnp.diag(lapack.cholesky(gram))))

    return bits(white) if rest is None else bits(white) - bits(white * rest)


@kernel()
def _resolve(columns: Array, noise: Array, rest: Array) -> RegionalPower:
    first = _noise_whitener(noise, len(columns))
    white = first @ columns
    background = jnp.eye(len(white), dtype=white.dtype) + (white * rest**2) @ white.T
    second = whitener(background, rank=len(white)).matrix
    white = second @ white
    ratios, directions = descending_eigh((white * (1 - rest**2)) @ white.T)
    weights = ratios / jnp.sqrt(1 + ratios)
    divergence = weights @ weights / 2
    estimator = (directions * weights).T @ second @ first
    return RegionalPower(divergence, estimator, 1 - jnp.exp(-safe_sqrt(divergence / math.e)) / 2)


@kernel()
def _angles(patterns: Array, noise: Array) -> Array:
    white = _noise_whitener(noise, len(patterns)) @ (patterns / magnitude(patterns, 0, True))
    white /= magnitude(white, 0, True)
    white = safe_divide(white, safe_norm(white, 0, True))
    cosines = jnp.abs(white.T @ white)
    return jnp.arctan2(safe_sqrt(1 - cosines**2), cosines) * ~np.eye(len(cosines), dtype=bool)

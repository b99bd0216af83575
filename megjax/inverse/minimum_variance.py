"""Spatial filters that extract the series of known sources."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..forward import Head, Sensors, lead_field
from ..forward.head import nan_out_of_bounds, reports_bounds
from ..numerics import InputError, as_float, kernel, lapack, magnitude
from ..numerics.linalg import leading_direction
from ..numerics.status import first_failure, reports_status
from ..timeseries import whitener


def _with_the_whiteners(status: Array, given: dict[str, Any]) -> Array:
    covariance = given.get("covariance")
    return status if covariance is None else first_failure(status, whitener(covariance).status)


@kernel("return_status")
@functools.partial(reports_status, judge=_with_the_whiteners)
def source_filters(
    patterns: Float[ArrayLike, "channel source"],
    covariance: Float[ArrayLike, "channel channel"] | None = None,
) -> Float[Array, "source channel"]:
    """Return the filters of least output with unit gain on one source and nulls on the others.

    This is the pseudo-inverse of the whitened `patterns`, the fields of unit sources.
    `covariance` is that of the data, at any rank.

    Parameters
    ----------
    patterns : (channel, source)
        Fields per A m.
    covariance : (channel, channel), optional
        In the square of the data's unit. Without it, all channels weigh alike.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, ``DEGENERATE`` if only the result is
        not finite, and ``IMPRECISE`` as for `whitener`.

    Returns
    -------
    (source, channel)
        A m per unit of the data.

    Notes
    -----
    Without a covariance this is the pseudo-inverse of Kishida (2009, eq. 9; 2012, eq. 16).
    """
    patterns = as_float(patterns)
    covariance = as_float(jnp.eye(len(patterns)) if covariance is None else covariance)
    if patterns.ndim != 2 or len(patterns) != len(covariance):
        raise InputError(
            f"patterns has shape {patterns.shape} but covariance has {len(covariance)} channels; "
            "pass (channel, source)"
        )
    return unit_gain(patterns, whitener(covariance).matrix)


@reports_bounds
def dipole_patterns(fit: Any, sensors: Sensors, head: Head) -> Float[Array, "channel source"]:
    """Return the field of each dipole of a fit along its main direction, for `source_filters`.

    Parameters
    ----------
    fit : DipoleFit or Scan
        With `moments` (source, 3, time) along x, y and z.
    sensors : Sensors
        The channels, in the head frame. Their `names` order the rows.
    head : Head
        A head model, such as `Sphere`.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input.

    Returns
    -------
    (channel, source)
        Per A m. Each direction has its largest component positive.
    """
    if np.shape(getattr(fit, "moments", ()))[1:-1] != (3,):
        raise InputError("fit has no moments shaped (source, 3, time); pass one fit or scan")
    patterns = _along_moments(lead_field(sensors, head, fit.positions), fit.moments)
    return nan_out_of_bounds(patterns, sensors, head, fit.positions)


@kernel()
def _along_moments(gain: Array, moments: Array) -> Array:
    moments /= magnitude(moments, axis=(1, 2), keepdims=True)
    return jnp.einsum("csk,sk->cs", gain, jax.vmap(leading_direction)(moments @ moments.mT))


def unit_gain(patterns: Array, white: Float[Array, "direction channel"]) -> Array:
    whitened = white @ patterns
    scale = magnitude(whitened)
    whitened /= scale
    return lapack.solve(whitened.T @ whitened, whitened.T) @ white / scale

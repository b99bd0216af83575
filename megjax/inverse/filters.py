"""Spatial filters that extract the series of known sources."""

from jaxtyping import Array, ArrayLike, Float

from ..numerics import InputError, as_float, kernel, lapack, magnitude
from ..numerics.reporting import reports_status
from ..timeseries import whitener


@kernel("return_status")
@reports_status
def source_filters(
    patterns: Float[ArrayLike, "channel source"], covariance: Float[ArrayLike, "channel channel"]
) -> Float[Array, "source channel"]:
    """Return the filters of least output with unit gain on one source and nulls on the others.

    This is the pseudo-inverse of the whitened `patterns`, the fields of unit sources.
    `covariance` is that of the data, at any rank.

    Parameters
    ----------
    patterns : (channel, source)
        Fields per A m.
    covariance : (channel, channel)
        In the square of the data's unit.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, and ``DEGENERATE`` if only the result
        is not finite.

    Returns
    -------
    (source, channel)
        A m per unit of the data.

    Notes
    -----
    Without whitening this is eq. 9 of Kishida (2009).
    """
    patterns, covariance = as_float(patterns), as_float(covariance)
    if patterns.ndim != 2 or len(patterns) != len(covariance):
        raise InputError(
            f"patterns has shape {patterns.shape} but covariance has {len(covariance)} channels; "
            "pass (channel, source)"
        )
    return unit_gain(patterns, whitener(covariance).matrix)


def unit_gain(patterns: Array, white: Float[Array, "direction channel"]) -> Array:
    whitened = white @ patterns
    scale = magnitude(whitened)
    whitened /= scale
    return lapack.solve(whitened.T @ whitened, whitened.T) @ white / scale

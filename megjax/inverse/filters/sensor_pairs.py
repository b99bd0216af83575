"""Pairs of planar gradiometers, each of which sees the cortex just below it (Kishida, 2004)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Sensors
from ...numerics import InputError, as_float, kernel, lapack, magnitude
from ...numerics.linalg import leading_direction
from ...numerics.status import reports_status
from ...numerics.tracing import AnyArray

_SAME_PLACE = 0.002  # metres


def planar_pairs(sensors: Sensors) -> np.ndarray:
    """Return the rows of every two planar gradiometers that share a place.

    Parameters
    ----------
    sensors : Sensors
        Of a helmet with planar gradiometers, such as Vectorview. They must not be traced.

    Returns
    -------
    (pair, 2) integers
        Rows of ``sensors.names``.
    """
    rows = np.flatnonzero(np.array(sensors.kinds) == "planar")
    places = np.asarray(sensors.positions)[rows]
    close = np.linalg.norm(places[:, None] - places, axis=-1) < _SAME_PLACE
    pairs = rows[np.argwhere(np.triu(close, 1))]
    if len(pairs) < 2:
        raise InputError(
            "the sensor-pairs route needs pairs of planar gradiometers, which this recording "
            "lacks; use another route"
        )
    return pairs


@kernel("return_status")
@reports_status
def pair_filters(
    covariance: Float[ArrayLike, "channel channel"], pairs: Int[ArrayLike, "pair 2"]
) -> Float[Array, "pair channel"]:
    """Return the weights of the first principal component of each pair of channels.

    Parameters
    ----------
    covariance : (channel, channel)
        Of the series, in any unit.
    pairs : (pair, 2) integers
        Rows, as from `planar_pairs`. One that the covariance lacks gives NaN.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, and ``DEGENERATE`` for such a row.

    Returns
    -------
    (pair, channel)
        Of length one, with the larger weight positive.

    Notes
    -----
    These give the measurement variables of Kishida (2004).
    """
    covariance, pairs = as_float(covariance), jnp.asarray(pairs)
    if covariance.shape != covariance.shape[:1] * 2 or pairs.shape[1:] != (2,):
        raise InputError(
            f"covariance has shape {covariance.shape} and pairs {pairs.shape}; pass (channel, "
            "channel) and (pair, 2)"
        )
    picks = jax.nn.one_hot(pairs, len(covariance), dtype=covariance.dtype)
    turns = jax.vmap(leading_direction)(picks @ covariance @ picks.mT)
    return jnp.einsum("pk,pkc->pc", jnp.where(picks.any(axis=2), turns, jnp.nan), picks)


@kernel("count")
def strongest_pairs(
    pairs: Int[AnyArray, "pair 2"], response: Float[Array, "channel time"], count: int
) -> Int[Array, "count 2"]:
    """Choose each pair where most of the response is left that the earlier ones do not explain.

    They come in order of the latency of their peaks.
    """

    def choose(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        left, taken = state
        best = jnp.where(taken, -1, lapack.eigvalsh(left @ left.mT)[:, -1]).argmax()
        course = lapack.svd(left[best], full_matrices=False)[2][0]
        return (left - (left @ course)[..., None] * course, taken.at[best].set(True)), best

    start = response[pairs] / magnitude(response), jnp.zeros(len(pairs), bool)
    chosen = jnp.asarray(pairs)[lax.scan(choose, start, length=min(count, len(pairs)))[1]]
    return chosen[jnp.argsort(jnp.abs(_principal(chosen, response) @ response).argmax(axis=1))]


def _principal(pairs: AnyArray, response: Array) -> Float[Array, "pair channel"]:
    scaled = response / magnitude(response)
    return pair_filters(scaled @ scaled.T, pairs)


@kernel()
def pair_weights(
    pairs: Int[AnyArray, "pair 2"], response: Float[Array, "channel time"], remix: AnyArray
) -> Float[Array, "pair channel"]:
    """Return the weights of each pair's first principal component after `remix`, peak upward."""
    weights = _principal(pairs, response)
    rows = weights @ response
    peaks = jnp.take_along_axis(rows, jnp.abs(rows).argmax(axis=1, keepdims=True), axis=1)
    return jnp.sign(peaks) * weights @ remix

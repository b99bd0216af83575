"""Second-order blind identification (SOBI), the decorrelation method of Kishida's papers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..numerics import InputError, Status, kernel, magnitude, safe_divide, safe_norm
from ..numerics.display import status_names, table_html
from ..numerics.tracing import AnyArray, whole_numbers
from ..timeseries import Whitener, correlations, whitener
from ..timeseries.correlation import Lags, as_series, check_good
from ..timeseries.whitening import whiten_data
from .diagonalization import joint_diagonalize


class Separation(NamedTuple):
    """Components of unit variance, ``unmixing @ data``; `mixing` takes them back to the data.

    They are ordered by falling autocorrelation at the lags, and signed so that each pattern's
    largest entry is positive. Those past `rank` are all zero. `cost` is as in `joint_diagonalize`.
    """

    mixing: Float[Array, "channel component"]
    unmixing: Float[Array, "component channel"]
    rank: Int[Array, ""]
    cost: Float[Array, ""]
    status: Int[Array, ""]

    def _repr_html_(self) -> str:
        power = np.sum(np.asarray(self.mixing, float) ** 2, axis=-2)
        columns = {
            "variance (%)": 100 * power / power.sum(axis=-1, keepdims=True),
            "status": status_names(self.status)[..., None],
        }
        return table_html(columns, "component")


def sobi(
    data: Float[ArrayLike, "*epoch channel time"],
    lags: Lags,
    *,
    good: Bool[ArrayLike, "*epoch time"] | None = None,
    rank: ArrayLike | None = None,
) -> Separation:
    """Separate components that are uncorrelated with each other at lag 0 and at `lags`.

    Parameters
    ----------
    data : (channel, time) or (epoch, channel, time)
        Channels may differ in unit, and the rank may be reduced.
    lags : (lag,) integers
        In samples: ``fractional_lags(period, k)``, ``range(1, k + 1)``, or any others.
    good : (time,) or (epoch, time) booleans, optional
        False where samples are to be left out.
    rank : int, optional
        Keep only this many principal components.

    Returns
    -------
    Separation
        The `mixing` (channel, component) and `unmixing` matrices. Components have unit variance.

    Notes
    -----
    The model is eq. 4 of Kishida (2009), and the cost eq. 6 of Kishida (2012).

    Examples
    --------
    >>> waves = np.sin(np.outer([0.1, 0.5], np.arange(2000)))
    >>> data = np.array([[1, 0.6], [0.4, 1]]) @ waves
    >>> found = mj.sobi(data, [1, 2, 3]).unmixing @ data
    >>> bool(np.abs(np.corrcoef(found, waves)[:2, 2:]).max(axis=1).min() > 0.999)
    True
    """
    lags = whole_numbers("lags", lags, "lags in samples, such as fractional_lags(period, 7)")
    append = np.append if isinstance(lags, np.ndarray) else jnp.append
    data = as_series(data, "data")
    check_good(good, data)
    levelled, white = whiten_data(data, good, rank)
    parts = separate(correlations(levelled, append(0, lags), good=good), white.rank)
    return _on_channels(parts, white)


@kernel()
def _on_channels(parts: Separation, white: Whitener) -> Separation:
    mixing, unmixing = _signed(white.inverse @ parts.mixing, parts.unmixing @ white.matrix)
    return parts._replace(mixing=mixing, unmixing=unmixing)


def _signed(mixing: Array, unmixing: Array) -> tuple[Array, Array]:
    signs = jnp.sign(jnp.take_along_axis(mixing, jnp.abs(mixing).argmax(0, keepdims=True), axis=0))
    return mixing * signs, signs.T * unmixing


@kernel()
def separate(
    tensor: Float[AnyArray, "lag channel channel"], rank: ArrayLike | None, **stopping: Any
) -> Separation:
    """Separate from correlations, the first of which is at lag 0."""
    white = whitener(tensor[0], rank=rank)
    found = joint_diagonalize(white.matrix @ tensor[1:] @ white.matrix.T, **stopping)
    # The null directions come last, and rounding alone has mixed anything into them.
    rotation = found.rotation * (jnp.arange(len(found.rotation)) < white.rank)[:, None]
    status = jnp.where(white.rank == 0, Status.DEGENERATE, found.status)
    return Separation(
        *_signed(white.inverse @ rotation.T, rotation @ white.matrix),
        white.rank,
        found.cost,
        jnp.where(jnp.isfinite(tensor).all(), status, Status.NOT_FINITE),
    )


@kernel()
def distribution_matrix(old: Separation, new: Separation) -> Float[Array, "new old"]:
    """Return how each component of `old` is spread over those of `new`: ``inv(A_new) A_old``.

    For two lag sets on the same data this is the distribution matrix of Kishida (2009), and a
    component is robust if its column holds an entry above 0.98 in size. From a recording to its
    fluctuations it is the transformation matrix of Kishida (2012, eq. 11), with a bound of 0.6.

    Parameters
    ----------
    old : Separation
        From `sobi`.
    new : Separation
        Another of the same channels.

    Returns
    -------
    (new, old)
        Without a unit.
    """
    if old.mixing.shape[0] != new.mixing.shape[0]:
        raise InputError(
            f"the separations have {old.mixing.shape[0]} and {new.mixing.shape[0]} channels; "
            "separate the same channels in both"
        )
    return new.unmixing @ old.mixing


@kernel()
def pattern_similarity(first: AnyArray, second: AnyArray) -> Array:
    """Return the absolute cosine between matching columns of two (channel, component) arrays."""
    first, second = (x / magnitude(x) for x in map(jnp.asarray, (first, second)))
    lengths = safe_norm(first, axis=0) * safe_norm(second, axis=0)
    return jnp.abs(safe_divide(jnp.sum(first * second, axis=0), lengths))

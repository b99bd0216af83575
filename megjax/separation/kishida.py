"""Kishida's separation: second-order blind identification (SOBI) at fractions of the period.

The channels x are a mixture ``x = A s`` of components s that are uncorrelated at every lag. With W
the whitener of x and C its correlations, `sobi` finds the rotation U that minimises

    the sum over the lags of the squares off the diagonal of  U W C(lag) W' U',

and then ``inv(A) = U W``. Kishida's idea is the choice of lags: T, T/2, ..., T/k for stimuli that
are T samples apart (`fractional_lags`). These are the periods of a repeated response's harmonics,
so its components correlate there unlike those of the rest.

`evoked_components` chooses those with a response, `distribution_matrix` checks them against another
separation, and `remix_matrix` keeps their part of the data: ``A diag(kept) inv(A)``. The routes
chain these steps in `workflows/analyze/components.py`. There, the *fluctuations* are the recording
less its average at every stimulus.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..numerics import InputError, Status, as_float, kernel, lapack
from ..numerics.display import status_names, table_html
from ..numerics.scaling import magnitude, safe_divide, safe_sqrt, safe_unit
from ..numerics.tracing import AnyArray, whole_numbers
from ..timeseries import Whitener, correlations, whitener
from ..timeseries.correlation import Lags, as_series, check_good
from ..timeseries.statistics import Summary
from ..timeseries.whitening import whiten_data
from .diagonalization import joint_diagonalize

LAG_SETS = ("fractional", "consecutive", "multiples")


class ComponentOptions(NamedTuple):
    """The constants of the routes that separate components.

    Attributes
    ----------
    deviations, least_share : float
        As for `evoked_components`.
    held : float
        The share of the response, or of an evoked component, that the kept components must hold.
        Remixing less distorts the field, and moves the sources by centimetres.
    robust : float
        The least entry of `distribution_matrix` between two sets of lags, as in Kishida (2009).
    carried : float
        Its least entry between a recording and its fluctuations, as in Kishida (2012).
    alike : float
        The least cosine between the field patterns of two such components. The paper judges by eye.
    tolerance : float
        Of the joint diagonalisation. Beyond this, only components of sensor noise go on turning.
    moved : float
        Metres by which the remix may move a source without a caution. It is the model's own error.
    """

    deviations: float = 6.0
    least_share: float = 0.02
    held: float = 0.9
    robust: float = 0.98
    carried: float = 0.6
    alike: float = 0.9
    tolerance: float = 1e-5
    moved: float = 0.01


def fractional_lags(period: float, k: int) -> Int[np.ndarray, " lag"]:
    """Return Kishida's T/k lags: ``floor(period / m)`` for m = 1..k, with `period` in samples.

    Parameters
    ----------
    period : float
        The interval T between stimuli, in samples.
    k : int
        How many lags.

    Returns
    -------
    (lag,) integers
        Samples, the longest first.

    Notes
    -----
    This is eq. 3 of Kishida (2009).

    Examples
    --------
    >>> mj.fractional_lags(250, 4).tolist()
    [250, 125, 83, 62]
    """
    if k < 1 or not period >= k:
        raise InputError(
            f"a period of {period} samples has no {k} fractional lags; give the period in "
            "samples, not seconds, and a count from 1 up to it"
        )
    # The guard keeps 1250 / 5 from becoming 249 when a rate is known only to rounding.
    return np.floor(period / np.arange(1, k + 1) * (1 + 1e-12)).astype(int)


def lag_set(kind: str, period: float, k: int) -> Int[np.ndarray, " lag"]:
    """Return `k` lags: the period's fractions, the first whole numbers, or its multiples."""
    if kind not in LAG_SETS:
        raise InputError(f"lags is {kind!r}; choose one of {', '.join(LAG_SETS)}, or list them")
    if kind == "fractional":
        return fractional_lags(period, k)
    if k < 1:
        raise InputError(f"the number of lags is {k}; pass a positive one")
    return np.round(np.arange(1, k + 1) * (period if kind == "multiples" else 1)).astype(int)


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


class Selection(NamedTuple):
    """Each component's evoked power over its noise level, about 1 for noise, and the choice."""

    score: Float[Array, " component"]
    selected: Bool[Array, " component"]


@kernel()
def evoked_components(
    separation: Separation,
    trials: Float[ArrayLike, "trial channel time"],
    *,
    deviations: float = 6.0,
    least_share: float = 0.02,
) -> Selection:
    """Choose the components whose average stands out from the scatter of `trials`.

    A component must exceed noise by so many standard `deviations`, which takes more for a rhythm
    than for broadband activity.

    Parameters
    ----------
    separation : Separation
        From `sobi`.
    trials : (trial, channel, time)
        Single trials or averages of equal groups of them, without mains, in the data's unit.
    deviations : float
        Six leave a margin for hundreds of components whose scores have long tails.
    least_share : float
        Of the strongest component's evoked power, which a chosen one must carry.

    Returns
    -------
    Selection
        Which components are chosen, and their scores.
    """
    trials = as_float(trials)
    if trials.ndim != 3 or trials.shape[1] != len(separation.mixing) or len(trials) < 2:
        raise InputError(
            f"trials has shape {trials.shape}; pass (trial, channel, time), with two or more "
            f"trials of {len(separation.mixing)} channels"
        )
    count = len(trials)
    series = jnp.einsum("kc,gct->kgt", separation.unmixing, trials - trials.mean(-1, keepdims=True))
    average = series.mean(axis=1, keepdims=True)
    gram = (series - average) @ (series - average).mT
    variance = jnp.trace(gram, axis1=1, axis2=2) / (count - 1)
    power = jnp.sum(average**2, axis=(1, 2))
    score = safe_divide(count * power, variance)  # Noise alone gives the average variance / count.
    # In noise, the score scatters as the products of two different trials do, over the variance.
    apart = (gram + variance[:, None, None] / count) * (1 - jnp.eye(count))
    scatter = safe_sqrt(2 * jnp.sum(apart**2, axis=(1, 2)) / (count * (count - 1)))
    excess = power - variance / count
    stands_out = score > 1 + deviations * safe_divide(scatter, variance)
    return Selection(score, stands_out & (excess > least_share * excess.max()))


class Kept(NamedTuple):
    """The scores and the choice. The clearly evoked components hold `held` of the response."""

    score: Float[Array, " component"]
    kept: Bool[Array, " component"]
    held: Float[Array, ""]


@kernel("options")
def keep_evoked(separation: Separation, summary: Summary, options: ComponentOptions) -> Kept:
    """Keep the clearly evoked components or, if they hold too little, all with any response."""
    groups = summary.parts  # the averages of groups of trials
    score, clear = evoked_components(
        separation, groups, deviations=options.deviations, least_share=options.least_share
    )
    power = jnp.sum((separation.unmixing @ groups.mean(axis=0)) ** 2, axis=1)
    evoked = power * (1 - 1 / jnp.where(score > 0, score, 1))
    held = jnp.sum(evoked * clear) / evoked.sum()
    return Kept(score, jnp.where(held < options.held, score > 1, clear), held)


@kernel()
def distribution_matrix(old: Separation, new: Separation) -> Float[Array, "new old"]:
    """Return how each component of `old` is spread over those of `new`: ``inv(A_new) A_old``.

    For two lag sets on the same data this is the distribution matrix of Kishida (2009), and a
    component is robust if its column holds an entry above 0.98 in size. From a recording to its
    fluctuations it is the transformation matrix of Kishida (2012, eq. 11), with a bound of 0.6.

    Parameters
    ----------
    old, new : Separation
        From `sobi`, of the same channels.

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


class Counterparts(NamedTuple):
    """For each old component: its largest entry among the new, and that one's pattern's cosine.

    `holders` are the fewest new components that hold most of it: where no single one takes it over,
    it has spread among several alike ones.
    """

    agreement: Float[Array, " old"]
    similarity: Float[Array, " old"]
    holders: Bool[Array, "new old"]


@kernel()
def counterparts(old: Separation, new: Separation, typical: AnyArray, held: float) -> Counterparts:
    """Compare patterns in units of each channel's `typical` noise; "most" is the share `held`."""
    spread = jnp.abs(distribution_matrix(old, new))
    patterns = (x.T / typical for x in (old.mixing, new.mixing[:, spread.argmax(0)]))
    first, second = (safe_unit(x / magnitude(x)) for x in patterns)
    similarity = jnp.abs(jnp.sum(first * second, axis=1))
    ranked = jnp.argsort(-spread, axis=0)
    power = jnp.take_along_axis(spread, ranked, axis=0) ** 2
    needed = jnp.cumsum(power, axis=0) - power < held * power.sum(axis=0)
    holders = jnp.zeros_like(needed).at[ranked, jnp.arange(spread.shape[1])].set(needed)
    return Counterparts(spread.max(axis=0), similarity, holders)


class Remix(NamedTuple):
    """The map that keeps some components' part of the data, its rank, and the response after it."""

    matrix: Float[Array, "channel channel"]
    rank: Int[Array, ""]
    response: Float[Array, "channel time"]


@kernel()
def remix_matrix(
    separation: Separation, kept: Bool[ArrayLike, " component"]
) -> Float[Array, "channel channel"]:
    """Return the matrix that keeps some components' part of the data.

    Parameters
    ----------
    separation : Separation
        From `sobi`.
    kept : (component,) booleans
        Such as the `selected` of `evoked_components`.

    Returns
    -------
    (channel, channel)
        Without a unit. Apply it to the data.

    Notes
    -----
    This is eq. 6 of Kishida (2009), and eq. 13 of Kishida (2012).
    """
    kept = jnp.asarray(kept)
    if kept.shape != separation.mixing.shape[1:] or kept.dtype != bool:
        raise InputError(
            f"pass kept as one boolean for each of {len(separation.unmixing)} components"
        )
    return separation.mixing * kept @ separation.unmixing


@kernel()
def remix(separation: Separation, kept: Bool[AnyArray, " component"], summary: Summary) -> Remix:
    """Mix the `kept` components back into the channels, and apply that to the average."""
    matrix = remix_matrix(separation, kept)
    values = lapack.svd(summary.white.matrix @ matrix @ summary.white.inverse, compute_uv=False)
    return Remix(matrix, jnp.sum(values > 1e-6), matrix @ summary.parts.mean(axis=0))

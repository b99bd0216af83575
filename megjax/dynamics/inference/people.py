"""Links over people: their signs, their means, and tests in which each person counts once."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.special import stdtrit

from ...numerics import InputError, as_float, kernel, lapack, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.gradients import no_gradient
from ...numerics.scaling import safe_unit
from ...numerics.tracing import AnyArray
from ..links.feedback import off_diagonal
from ..statespace.inputs import check_test
from .comparison import Estimate, Features

FEWEST_PEOPLE = 3  # on each side of a difference
# Of the peak's full width at half height. The window holds 98% of a Gaussian's area.
_FLAT, _END = 0.8, 1.4


class GroupLinks(NamedTuple):
    """Every link over people, indexed ``[target, source]``.

    Attributes
    ----------
    n_people, count : (target, source)
        The people who have both sources, and those of them who have the link.
    p_value, significant : (target, source)
        The chance of so many false links, corrected across links. It says that some people have
        the link; `count` says how many.
    means : Features of Estimate
        With Student's 95% bands. Gain and response are over all who have both sources, and the
        delay over those who have the link.
    gains : (person, target, source)
        Each person's area of the response about its peak, or without the link about the mean
        delay. Noise shrinks it, unlike the `gain` of a `Network`.
    """

    n_people: Int[Array, "target source"]
    count: Int[Array, "target source"]  # type: ignore[assignment]
    p_value: Float[Array, "target source"]
    significant: Bool[Array, "target source"]
    means: Features
    gains: Float[Array, "person target source"]


class Difference(NamedTuple):
    """The mean of the second less the first, and its p-value, corrected across all by Holm."""

    estimate: Estimate
    p_value: Array


def group_links(
    responses: Float[ArrayLike, "person target source lag"],
    delays: Float[ArrayLike, "person target source"],
    *,
    sfreq: float,
    alpha: float = 0.05,
    own_alpha: float = 0.05,
) -> GroupLinks:
    """Count, average and test the links of people whose sources and signs have been matched.

    The test is of the count. A test of the mean response would also pass the leakage that people
    share, which each person's own test rejects.

    Parameters
    ----------
    responses : (person, target, source, lag)
        On one set of lags; NaN where a person lacks either source.
    delays : (person, target, source)
        Seconds; NaN where a person does not have the link.
    sfreq : float
        The sampling rate in Hz.
    alpha, own_alpha : float
        The accepted chance of any false link in the group, and that at which people were tested.

    Returns
    -------
    GroupLinks
        Each link's count of people, its test, and the means with their 95% bands.
    """
    check_test(None, alpha)
    shape = np.shape(responses)
    if len(shape) != 4 or shape[1] != shape[2] or np.shape(delays) != shape[:3]:
        raise InputError(
            f"responses has shape {shape} and delays {np.shape(delays)}; pass (person, target, "
            "source, lag) and (person, target, source)"
        )
    return _group_links(responses, delays, sfreq, alpha, own_alpha)


@kernel()
def _group_links(
    responses: ArrayLike, delays: ArrayLike, sfreq: float, alpha: float, own: float
) -> GroupLinks:
    responses, delays = as_float(responses), as_float(delays)
    present = jnp.isfinite(responses).all(axis=-1) & off_diagonal(delays.shape[1])
    has = present & jnp.isfinite(delays)
    n, count, delays = present.sum(axis=0), has.sum(axis=0), jnp.where(has, delays, jnp.nan)
    tail = betainc(jnp.maximum(count, 1.0), n - count + 1.0, own)
    p_value = _holm(jnp.where(n > 1, jnp.where(count > 0, tail, 1), jnp.nan))
    delay, rows = mean_over_people(delays), jnp.nan_to_num(responses)
    width = jnp.nanmedian(jnp.where(has, _lobe_width(rows, delays * sfreq), jnp.nan), axis=0)
    window = _lobe_window(jnp.where(has, delays, delay.value) * sfreq, width, rows.shape[-1])
    gains = jnp.where(present, jnp.sum(rows * window, axis=-1), jnp.nan)
    means = Features(mean_over_people(gains), delay, mean_over_people(responses))
    return GroupLinks(n, count, p_value, (p_value <= alpha) & (count > 1), means, gains)


def _lobe_width(responses: Float[Array, "*link lag"], peak: Float[Array, "*link"]) -> Array:
    """Return how many lags in a row, about the sample `peak`, exceed half of the response there."""
    lags = np.arange(responses.shape[-1])
    peak = jnp.round(jnp.nan_to_num(peak)).astype(int)[..., None]
    top = jnp.take_along_axis(responses, peak.clip(0, len(lags) - 1), axis=-1)
    low = responses * jnp.sign(top) <= jnp.abs(top) / 2
    before = jnp.where(low & (lags < peak), lags, -1).max(axis=-1)
    after = jnp.where(low & (lags > peak), lags, len(lags)).min(axis=-1)
    return (after - before - 1).astype(responses.dtype)


def _lobe_window(peak: Array, width: Array, n_lags: int) -> Float[Array, "*link lag"]:
    """Return the weights whose product with a response is its gain; `peak` is in samples.

    The sum over all lags is the gain at 0 Hz, but most of those lags add only noise.
    """
    distance = jnp.abs(np.arange(n_lags) - peak[..., None]) / width[..., None]
    return jnp.clip((_END - distance) / (_END - _FLAT), 0, 1)


def _moments(values: Array) -> tuple[Array, Array, Array]:
    """Return the count, the mean and its variance, over the people who have a value."""
    known = jnp.isfinite(values)
    count, values = known.sum(axis=0), jnp.where(known, values, 0)
    mean = safe_divide(values.sum(axis=0), count)
    variance = safe_divide(jnp.sum(known * (values - mean) ** 2, axis=0), count * (count - 1))
    return count, jnp.where(count > 0, mean, jnp.nan), jnp.where(count > 1, variance, jnp.nan)


def _banded(mean: Array, variance: Array, freedom: Array, most: int) -> Estimate:
    grid = np.geomspace(1, max(most, 2), 512)
    quantile = jnp.interp(freedom.astype(mean.dtype), grid, stdtrit(grid, 0.975))
    return Estimate(mean, *(mean + sign * quantile * safe_sqrt(variance) for sign in (-1, 1)))


@kernel()
def mean_over_people(values: AnyArray) -> Estimate:
    """Return the mean over the first axis with its 95% band, leaving out NaN."""
    count, mean, variance = _moments(as_float(values))
    return _banded(mean, variance, count - 1, len(values))


def _holm(p_values: Array) -> Array:
    flat = p_values.ravel()
    order, count = jnp.argsort(flat), jnp.isfinite(flat).sum()
    scaled = lax.cummax(jnp.nan_to_num(flat[order]) * (count - np.arange(len(flat))))
    adjusted = jnp.zeros_like(flat).at[order].set(jnp.minimum(1, scaled))
    return jnp.where(jnp.isfinite(p_values), adjusted.reshape(p_values.shape), jnp.nan)


@no_gradient("p_value")
@kernel("paired")
def compare_people(
    first: Float[ArrayLike, "person ..."],
    second: Float[ArrayLike, "other ..."],
    *,
    paired: bool = False,
    share: ArrayLike = 0.0,
    margin: ArrayLike = 0.0,
) -> Difference:
    """Test every difference of two groups by Welch's t, or of `paired` values by Student's.

    NaN marks a value that a person lacks. With fewer than three on a side there is no p-value.

    Parameters
    ----------
    first, second : (person, ...)
        A value for each person and test, in any unit, of the two groups or conditions.
    paired : bool
        Both hold the same people, in one order.
    share, margin : float
        A difference counts only beyond `margin`, in the values' unit, plus a `share` of the larger
        mean, since enough people would make one of any bias that they have in common.

    Returns
    -------
    Difference
        Each difference, second less first, with its 95% band and a p-value by Holm's correction.
    """
    first, second = as_float(first), as_float(second)
    fitting = first.shape == second.shape if paired else first.shape[1:] == second.shape[1:]
    if not (first.ndim and second.ndim and fitting):
        raise InputError(
            f"the values have shapes {first.shape} and {second.shape}; pass people on the first "
            "axis, and the same people twice if they are paired"
        )
    if paired:
        fewest, mean, variance = _moments(second - first)
        freedom = fewest - 1.0
    else:
        n_first, mean_first, of_first = _moments(first)
        n_second, mean_second, of_second = _moments(second)
        fewest, mean = jnp.minimum(n_first, n_second), mean_second - mean_first
        variance = of_first + of_second
        shares = of_first / variance, of_second / variance
        freedom = 1 / (shares[0] ** 2 / (n_first - 1) + shares[1] ** 2 / (n_second - 1))
    larger = jnp.maximum(*(jnp.abs(_moments(x)[1]) for x in (first, second)))
    excess = jnp.maximum(0, jnp.abs(mean) - margin - share * larger)
    tested = (fewest >= FEWEST_PEOPLE) & (variance > 0)
    degrees = lax.stop_gradient(jnp.where(tested, freedom, 1))
    square = lax.stop_gradient(jnp.where(tested, excess**2 / variance, 1))
    p_value = jnp.where(tested, betainc(degrees / 2, 0.5, degrees / (degrees + square)), jnp.nan)
    return Difference(_banded(mean, variance, freedom, len(first) + len(second)), _holm(p_value))


@kernel("reach")
def aligned_signs(
    waveforms: Float[AnyArray, "person source time"],
    directions: Float[AnyArray, "person source 3"],
    reach: int,
) -> Float[Array, "person source"]:
    """Return the signs that make people's sources alike. Zeros mark what a person lacks.

    Evoked `waveforms` are compared at their best shift, up to `reach` samples. A source without one
    is turned along the others' `directions`. The links have no say, or chance would add up.
    """

    def leading(similarity: Array) -> Array:
        signs = jnp.sign(lapack.eigh(similarity)[1][:, -1]) * similarity.any(axis=1)
        return jnp.where(signs.sum() < 0, -signs, signs)

    def of_source(source: tuple[Array, Array]) -> Array:
        rows, axes = (safe_unit(x / magnitude(x, axis=1, keepdims=True)) for x in source)
        padded = jnp.pad(rows, ((0, 0), (0, reach)))
        products = each(lambda x: jnp.roll(padded, x, 1) @ padded.T, np.arange(-reach, reach + 1))
        best = jnp.take_along_axis(products, jnp.abs(products).argmax(axis=0)[None], axis=0)[0]
        signs = leading(best)
        along = jnp.where(signs.any(), jnp.sign(axes @ (signs @ axes)), leading(axes @ axes.T))
        return jnp.where(signs != 0, signs, jnp.where(along != 0, along, 1))

    return each(of_source, (waveforms.swapaxes(0, 1), directions.swapaxes(0, 1))).T


@kernel()
def signs_of_links(peaks: Float[AnyArray, "person target source"]) -> Float[Array, "person source"]:
    """Return the signs that make the `peaks` of people's links alike.

    Only significant links may have a peak other than zero, or chance would add up. Each person is
    turned towards those before, series by series, the most firmly tied first.
    """
    links = jnp.sign(as_float(peaks))

    def add_person(before: Array, own: Array) -> tuple[Array, Array]:
        ties = before * own + (before * own).T

        def settle(_: Array, signs: Array) -> Array:
            votes = ties @ signs
            series = jnp.where(signs == 0, jnp.abs(votes), -1).argmax()
            return signs.at[series].set(jnp.where(votes[series] < 0, -1, 1))

        signs = lax.fori_loop(0, len(own), settle, jnp.zeros(len(own), own.dtype))
        return before + signs[:, None] * own * signs, signs

    return lax.scan(add_person, jnp.zeros_like(links[0]), links)[1]


@kernel()
def on_grid(values: ArrayLike, own: ArrayLike, grid: ArrayLike) -> Array:
    """Interpolate along the last axis, from its `own` times to those of `grid`; zero outside."""
    at = jnp.vectorize(lambda row: jnp.interp(grid, own, row, 0, 0), signature="(n)->(m)")
    return at(as_float(values))


@kernel()
def mean_gain(gains: Estimate) -> Estimate:
    """Return the people's mean, in a band from that of their lower ends to that of their upper."""
    value, low, high = map(mean_over_people, gains)
    unbounded = jnp.isposinf(jnp.asarray(gains.high)).any(axis=0)
    return Estimate(value.value, jnp.maximum(0, low.low), jnp.where(unbounded, jnp.inf, high.high))


@kernel("paired")
def noise_margins(
    first: tuple[AnyArray, AnyArray], second: tuple[AnyArray, AnyArray], paired: bool
) -> Float[Array, "2 ..."]:
    """Return by how much the noise may make a mean difference of gains too high, and too low.

    Each side holds its people's gains, and their `gain_range` with the people on its third axis.
    One person's two conditions share the size of their noise, and two groups do not.
    """
    (one, ones), (other, others) = first, second
    if paired:
        errors = (other - one) - (others - ones[:, ::-1])
        ends = errors.max(axis=(0, 1)), -errors.min(axis=(0, 1))
        return jnp.stack([jnp.nanmean(x, axis=0) for x in ends])
    below, above = (
        [jnp.nanmean(jnp.max(sign * (x - y), axis=(0, 1)), axis=0) for x, y in (first, second)]
        for sign in (1, -1)
    )
    return jnp.stack([above[0] + below[1], below[0] + above[1]])

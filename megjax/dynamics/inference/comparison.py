"""Do the links differ between conditions, by more than the sources' power and the noise explain?

The series fix each link's size: its gain times its sender's power. That power is the series' own
less the noise, and is free to differ. So gains differ only if they do for every noise that the
channels allow.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...numerics import InputError, Status, kernel, magnitude, safe_divide
from ...numerics.gradients import no_gradient
from ...numerics.padding import padded_length, padded_to
from ...numerics.tracing import frozen
from ...timeseries.timing.spans import NEVER, as_spans, spaced
from ..network.conditions import Conditions, fit_conditions, observe_conditions
from ..network.fit import Network, fit_network
from ..network.model import NetworkOptions
from ..network.sizes import Z95
from ..series.noise import noise_bounds
from ..statespace.inputs import check_test
from ..statespace.model import Measurement, series_of
from .assessment import first_lags, shown_lags

_FEWEST_FRAMES = 8  # times a frame's samples, in each condition


class CompareOptions(NamedTuple):
    """The constants of `compare_links`.

    Attributes
    ----------
    level_error : (float, float)
        The logarithm of a condition's noise over the mean is known to the first of these, plus the
        second times itself: the channels show the noise round a source, and not in its series.
    share : float
        A gain or a response must differ by more than this share of the larger one. Enough data
        would otherwise make a difference of the model's own error. It is a judgement.
    delay : float
        The same for a delay, in seconds.
    """

    level_error: tuple[float, float] = (0.025, 0.3)
    share: float = 0.05
    delay: float = 0.0005


class Estimate(NamedTuple):
    """A quantity, and the two ends of its pointwise 95% band."""

    value: Array
    low: Array
    high: Array


class Features(NamedTuple):
    """Something for each of three descriptions of a link.

    `gain` is as in `Network`, and `delay` is in seconds.
    """

    gain: Any
    delay: Any
    response: Any


class Comparison(NamedTuple):
    """Each condition's links and their differences, indexed ``[target, source]``. No gradient.

    A contrast is a later condition less an earlier one: 1 - 0, 2 - 0, ..., 2 - 1, and so on.

    Attributes
    ----------
    links : Features of Estimate, each (condition, target, source) and the response's lag
        A gain is positive where it has the sign of all conditions together. Its band allows for
        the noise, and a response's band is one of its shape. A delay is NaN where the condition
        does not have the link.
    significant, p_value : (condition, target, source)
        The link is significant in all conditions together, and its size is not zero in this one.
    differences : Features of Estimate, each (contrast, target, source) and the response's lag
    difference_p_values : Features, each (contrast, target, source)
        Corrected across links, contrasts, lags and the three features. That of the response is of
        its shape. They are NaN where neither condition has the link, for a delay and a response
        unless both have, and for a gain if the noise is not known.
    different : (target, source)
        Any of those is at most `alpha`.
    status : ()
    gain_range : (2, 2, condition, target, source)
        The gains if the noise is the least or the most that the channels allow, and the condition's
        own level of it too.
    """

    links: Features
    significant: Bool[Array, "condition target source"]
    p_value: Float[Array, "condition target source"]
    differences: Features
    difference_p_values: Features
    different: Bool[Array, "target source"]
    status: Int[Array, ""]
    gain_range: Float[Array, "2 2 condition target source"]


def contrasts(n_conditions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later condition of each contrast."""
    earlier, later = np.triu_indices(n_conditions, 1)
    return earlier, later


def check_comparison(n_resamples: int | None, alpha: float) -> None:
    check_test(n_resamples, alpha)
    if n_resamples == 0:
        raise InputError("links that are not tested cannot be compared; leave out --resamples 0")


@no_gradient()
def compare_links(
    measured: Measurement,
    conditions: Int[ArrayLike, " time"],
    *,
    spans: Int[ArrayLike, "span 2"] | None = None,
    levels: Float[ArrayLike, "condition band source"] | None = None,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: ArrayLike = 0,
    trusted: Bool[ArrayLike, "*target source"] | None = None,
    earliest: float = 0.0,
    options: CompareOptions = CompareOptions(),
    network: Network | None = None,
    network_options: NetworkOptions = NetworkOptions(),
) -> Comparison:
    """Estimate the links in each condition, and test their differences.

    The network of all conditions together is fitted again to each. The sources' power may differ
    freely, and the noise as far as `levels` say. Gains are compared only if `remove_noise` was told
    of the noise, since series alone cannot tell a change of gain from one of noise.

    Parameters
    ----------
    measured : Measurement
        Of the whole series, without each condition's own evoked response.
    conditions : (time,) integers
        The condition of each sample, from 0, or -1 for none; as a NumPy array.
    spans : (span, 2) integers, optional
        As given to `measure_series`.
    levels : (condition, band, source), optional
        Each condition's power of noise over that of the whole, in the bands of the noise. By
        default the conditions have the same noise, whatever their signal.
    trusted : (source,) or (target, source) booleans, optional
        The series, or the links, that may be significant.
    network : Network, optional
        Of the same measurement. By default it is fitted here.
    n_resamples, alpha, seed, earliest, network_options
        As for `fit_network`, of which the last are the `options`.
    options : CompareOptions

    Returns
    -------
    Comparison
        Each condition's gains, delays in seconds and responses, with their differences and tests.
    """
    n = len(series_of(measured)[0])
    check_comparison(n_resamples, alpha)
    samples = condition_samples(measured, conditions, spans)
    if n < 2 or (trusted is not None and np.shape(trusted) not in ((n,), (n, n))):
        raise InputError("a link needs two series, and trusted a value for each series or link")
    noise = measured.noise
    expected = None if noise is None else (len(samples), *np.shape(noise.shares)[:2])
    if levels is not None and np.shape(levels) != expected:
        raise InputError(
            f"levels has shape {np.shape(levels)}; pass (condition, band, source), for the noise "
            "that remove_noise was given"
        )
    if network is None:
        network = fit_network(
            measured,
            n_resamples=n_resamples,
            alpha=alpha,
            seed=seed,
            earliest=earliest,
            options=network_options,
        )
    assert network.fits is not None
    n_frequencies = network.fits.observed.power.shape[1]
    counts, fewest = samples.sum(axis=1), _FEWEST_FRAMES * 2 * (n_frequencies + 1)
    if counts.min() < fewest:
        raise InputError(
            f"condition {counts.argmin() + 1} has {counts.min() / measured.sfreq:.3g} s of usable "
            f"samples, and needs {fewest / measured.sfreq:.3g}; give more trials or a longer window"
        )
    observed = observe_conditions(frozen(measured), samples, frozen(levels), n_frequencies)
    found = fit_conditions(network.fits, observed, network_options)
    trust = jnp.ones(n, bool) if trusted is None else jnp.asarray(trusted)
    linked = network.significant & (trust if trust.ndim == 2 else trust & trust[:, None])
    p_value, n_lags, known = frozen(network.p_value), shown_lags(measured), noise is not None
    return _compare(found, linked, p_value, measured.sfreq, alpha, n_lags, known, options)


def condition_samples(
    measured: Measurement, conditions: ArrayLike, spans: ArrayLike | None
) -> Bool[np.ndarray, "condition time"]:
    """Say which places of ``measured.series`` each condition has."""
    numbers = np.asarray(conditions)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or numbers.max(initial=0) < 1:
        raise InputError(
            "conditions must number the condition of each sample from 0, with -1 for none; pass "
            "at least two"
        )
    n, length = series_of(measured)[0].shape
    samples = spaced(as_spans(spans, len(numbers)), measured.gap)[: -measured.gap]
    if length not in (len(samples), padded_length(len(samples), n)):
        raise InputError("conditions or spans do not fit the series; pass those of measure_series")
    placed = np.where(samples < NEVER, numbers[samples * (samples < NEVER)].astype(int), -1)
    return padded_to(placed, length, -1) == np.arange(numbers.max() + 1)[:, None]


def _chance(excess: Array, error: Array, n_tests: ArrayLike) -> Array:
    """Return the chance of such an excess to either side, in any of so many tests."""
    return jnp.minimum(1, 2 * n_tests * ndtr(-safe_divide(excess, error)))


def _sender_powers(found: Conditions, known: bool, options: CompareOptions) -> tuple[Array, Array]:
    """Return each sender's likeliest power, and its powers for the `gain_range`."""
    least = jnp.maximum(found.least, 1e-3 * found.power)
    if not known:
        return found.power, jnp.stack([jnp.stack([x, x]) for x in (found.power, least)])
    leeway = options.level_error[0] + options.level_error[1] * jnp.abs(jnp.log(found.level + 1e-3))
    levels = found.level * jnp.exp(jnp.stack([-leeway, leeway]))
    noises = jnp.stack(noise_bounds(found.noise))[:, None, None] * levels
    likeliest = found.power - found.noise * found.level
    return jnp.maximum(likeliest, least), jnp.maximum(found.power - noises, least)


def _gain_differences(gains: Array, errors: Array, share: float) -> tuple[Array, Array, Array]:
    """Return the ends of each contrast's band, and its least excess in standard errors.

    The noise's size is common to two conditions, and their levels may err in opposite ways.
    """
    earlier, later = contrasts(gains.shape[2])
    first, second = gains[:, ::-1][:, :, earlier], gains[:, :, later]
    unit = magnitude(errors, axis=(0, 1, 2))
    error = unit * jnp.hypot(errors[:, ::-1][:, :, earlier] / unit, errors[:, :, later] / unit)
    change, margin = second - first, share * jnp.maximum(jnp.abs(first), jnp.abs(second))
    rises, falls = (safe_divide(x - margin, error).min(axis=(0, 1)) for x in (change, -change))
    low, high = (change - Z95 * error).min(axis=(0, 1)), (change + Z95 * error).max(axis=(0, 1))
    return low, high, jnp.maximum(rises, falls)


@kernel("n_lags", "known", brief=True)
def _compare(
    found: Conditions,
    linked: Array,
    linked_p_value: Array,
    sfreq: float,
    alpha: float,
    n_lags: int,
    known: bool,
    options: CompareOptions,
) -> Comparison:
    (size, delay, shape), (size_error, delay_error, shape_error) = found.values, found.errors
    earlier, later = contrasts(len(size))
    n_links = jnp.maximum(linked.sum(), 1)
    p_value = jnp.maximum(linked_p_value, _chance(jnp.abs(size), size_error, n_links * len(size)))
    has = linked & (p_value <= alpha)
    either, both = has[earlier] | has[later], has[earlier] & has[later]
    n_tests = n_links * len(earlier) * len(Features._fields)

    def banded(value: Array, error: Array) -> Estimate:
        return Estimate(value, value - Z95 * error, value + Z95 * error)

    def change(value: Array, error: Array) -> tuple[Array, Array]:
        return value[later] - value[earlier], jnp.hypot(error[later], error[earlier])

    likeliest, powers = _sender_powers(found, known, options)
    gain = safe_divide(size, likeliest)
    gains, errors = safe_divide(size, powers), safe_divide(size_error, powers)
    ends = (gains - Z95 * errors).min(axis=(0, 1)), (gains + Z95 * errors).max(axis=(0, 1))
    low, high, excess = _gain_differences(gains, errors, options.share)
    gain_p = jnp.where(either & known, _chance(excess, jnp.ones(()), n_tests), jnp.nan)

    delay, delay_error = (jnp.where(has, x / sfreq, jnp.nan) for x in (delay, delay_error))
    shift, shift_error = change(delay, delay_error)
    delay_p = _chance(jnp.abs(shift) - options.delay, shift_error, n_tests)

    shape, shape_error = first_lags(shape, n_lags), first_lags(shape_error, n_lags)
    moved, moved_error = change(shape, shape_error)
    height = jnp.abs(shape).max(axis=-1, keepdims=True)
    margin = options.share * jnp.maximum(height[earlier], height[later])
    # An error of first order vanishes at some lags, where the true one does not.
    worst = moved_error.max(axis=-1, keepdims=True)
    shape_p = _chance(jnp.abs(moved) - margin, worst, n_tests * n_lags).min(axis=-1)
    response = gain[..., None] * shape, jnp.abs(gain[..., None]) * shape_error

    p_values = Features(gain_p, *(jnp.where(both, x, jnp.nan) for x in (delay_p, shape_p)))
    finite = jnp.isfinite(size).all() & jnp.isfinite(size_error).all()
    gain_change = Estimate(gain[later] - gain[earlier], low, high)
    return Comparison(
        links=Features(Estimate(gain, *ends), banded(delay, delay_error), banded(*response)),
        significant=has & finite,
        p_value=jnp.where(finite, p_value, jnp.nan),
        differences=Features(gain_change, banded(shift, shift_error), banded(*change(*response))),
        difference_p_values=p_values,
        different=(jnp.stack(p_values) <= alpha).any(axis=(0, 1)) & finite,
        status=jnp.where(finite, Status.OK, Status.NOT_FINITE).astype(int),
        gain_range=gains,
    )

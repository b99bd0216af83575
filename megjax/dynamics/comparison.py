"""Do the links differ between conditions, by more than chance and unequal noise explain?"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..numerics import InputError, Status, kernel, magnitude, safe_divide, safe_sqrt
from .assessment import check_test, resample_count, shown_lags
from .feedback import delays, off_diagonal
from .lobes import lobe_width, lobe_window
from .model import Measurement
from .regression import Regressions, condition_samples, regress_conditions
from .significance import AssessOptions, Verdict, judge_responses

_Z = 1.96  # standard errors in half a 95% band
_SHIFTS = 4  # lags to each side, within which a resample's peak is sought


class CompareOptions(NamedTuple):
    """The constants of `compare_links`.

    Attributes
    ----------
    noise : (float, float)
        The least and the greatest factor by which the estimate of the noise may be wrong. A
        difference must hold for both. In simulated recordings the gains fall as if it were 1.2 to
        1.8, and less of a change shows where the conditions take turns.
    share : float
        A gain or a response must differ by more than this share of the larger one. Enough data
        would otherwise make a difference of the model's own error. It is a judgement.
    delay : float
        The same for a delay, in seconds.
    """

    noise: tuple[float, float] = (0.6, 2.0)
    share: float = 0.05
    delay: float = 0.0005


class Estimate(NamedTuple):
    """A quantity, and the two ends of its pointwise 95% band."""

    value: Array
    low: Array
    high: Array


class Features(NamedTuple):
    """Something for each of three descriptions of a link.

    `gain` is the area of the response about its peak, and `delay` is in seconds.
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
        A gain is positive in the condition where the link is strongest, so that more is stronger. A
        delay is NaN where the condition does not have the link.
    significant, p_value : (condition, target, source)
        The test of `assess_links`, corrected across conditions too.
    differences : Features of Estimate, each (contrast, target, source) and the response's lag
        Their bands also allow for the error of the noise's estimate.
    difference_p_values : Features, each (contrast, target, source)
        Corrected across links, contrasts, lags and the three features. They are NaN where neither
        condition has the link, and for a delay unless both have.
    different : (target, source)
        Any of those is at most `alpha`.
    status : ()
    """

    links: Features
    significant: Bool[Array, "condition target source"]
    p_value: Float[Array, "condition target source"]
    differences: Features
    difference_p_values: Features
    different: Bool[Array, "target source"]
    status: Int[Array, ""]


def contrasts(n_conditions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later condition of each contrast."""
    earlier, later = np.transpose([*itertools.combinations(range(n_conditions), 2)])
    return earlier, later


def check_comparison(n_resamples: int | None, alpha: float, n_conditions: int) -> int:
    """Return the number of resamples, which must resolve the level after its corrections."""
    check_test(n_resamples, alpha)
    fewest = int(np.ceil(max(len(Features._fields), n_conditions) / alpha))
    if n_resamples is not None and n_resamples < fewest:
        raise InputError(
            f"{n_resamples} resamples cannot compare {n_conditions} conditions at the level "
            f"{alpha:g}; ask for {fewest} or more"
        )
    return fewest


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
    assess_options: AssessOptions = AssessOptions(),
) -> Comparison:
    """Estimate the links in each condition, and test their differences.

    Noise in a source weakens its links. So the conditions are first given the same ratio of noise
    to signal, as far as `remove_noise` was told of the noise.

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
    n_resamples, alpha, seed, earliest, assess_options
        As for `assess_links`.
    options : CompareOptions

    Returns
    -------
    Comparison
        Each condition's gains, delays in seconds and responses, with their differences and tests.
    """
    if not isinstance(measured, Measurement) or measured.series is None:
        raise InputError("conditions are compared on the series; pass the result of measure_series")
    samples, n = condition_samples(measured, conditions, spans), len(measured.series)
    fewest = check_comparison(n_resamples, alpha, len(samples))
    if n < 2 or (trusted is not None and np.shape(trusted) not in ((n,), (n, n))):
        raise InputError("a link needs two series, and trusted a value for each series or link")
    if levels is not None and (
        measured.noise is None
        or np.shape(levels) != (len(samples), *np.shape(measured.noise.shares)[:2])
    ):
        raise InputError(
            f"levels has shape {np.shape(levels)}; pass (condition, band, source), for the noise "
            "that remove_noise was given"
        )
    count = n_resamples or max(resample_count(None, n, alpha), 2 * fewest)
    shapes = (1.0, *options.noise), count, shown_lags(measured)
    found = regress_conditions(measured, samples, levels, seed, *shapes)
    trust = np.ones(n, bool) if trusted is None else trusted
    limits = measured.sfreq, earliest, measured.blur, alpha
    return _compare(found, trust, *limits, options, assess_options)


@kernel("options", "assess")
def _compare(
    found: Regressions,
    trusted: Any,
    sfreq: float,
    earliest: float,
    blur: Any,
    alpha: float,
    options: CompareOptions,
    assess: AssessOptions,
) -> Comparison:
    responses, n_conditions = found.responses[0], len(found.sizes)

    def judged(condition: tuple) -> Verdict:
        limits: Any = earliest * sfreq, blur, alpha / n_conditions, assess
        return judge_responses(*condition, *limits)

    verdict = lax.map(judged, (responses, found.resampled.swapaxes(0, 1), *found[2:]))
    trusted = jnp.asarray(trusted)
    p_value = jnp.minimum(1, n_conditions * verdict.p_value)
    has = (p_value <= alpha) & (trusted if trusted.ndim == 2 else trusted & trusted[:, None])
    real = has[..., None] & ~verdict.leaky
    variants, resampled = _features(found, has, real, sfreq)

    earlier, later = contrasts(n_conditions)
    either = has[earlier] | has[later]
    tested = either[..., None], (has[earlier] & has[later])[..., None], real[earlier] | real[later]
    links, differences, p_values = [], [], []
    for name, values, draws, where in zip(
        Features._fields, variants, resampled, tested, strict=True
    ):
        deviations = draws - values[0]
        spread = _Z * _spread(deviations, 0)
        links.append(Estimate(values[0], values[0] - spread, values[0] + spread))
        changes, moves = (x[:, later] - x[:, earlier] for x in (values, deviations))
        spread = _Z * _spread(moves, 0)
        differences.append(Estimate(changes[0], changes.min(0) - spread, changes.max(0) + spread))
        sizes = jnp.abs(values[0]).max(axis=-1, keepdims=True)
        margin = options.share * jnp.maximum(sizes[earlier], sizes[later])
        excess = jnp.maximum(changes.min(0), -changes.max(0))
        excess -= options.delay if name == "delay" else margin
        p_values.append(_corrected(excess, jnp.nan_to_num(moves), where, assess.pooling))

    def shaped(three: list[Estimate]) -> Features:
        gain, delay = jax.tree.map(lambda x: x[..., 0], three[:2])
        return Features(gain, delay, three[2])

    finite = jnp.isfinite(found.responses).all() & jnp.isfinite(found.resampled).all()
    return Comparison(
        shaped(links),
        has & finite,
        jnp.where(finite, p_value, jnp.nan),
        shaped(differences),
        Features(*p_values),
        (jnp.stack(p_values) <= alpha).any(axis=(0, 1)) & finite,
        jnp.where(finite, Status.OK, Status.NOT_FINITE).astype(int),
    )


def _features(found: Regressions, has: Array, real: Array, sfreq: float) -> tuple[Features, ...]:
    """Return the features for each factor and each resample, all with a last axis.

    The strongest condition's response is the template. Another's delay is the shift at which it
    matches best, which does not hop between two peaks as the highest lag may.
    """
    responses = found.responses[0]
    lags, unit = np.arange(responses.shape[-1]), magnitude(responses, (0, -1), keepdims=True)
    clear = responses / unit * jnp.where(has.any(axis=0)[..., None], real, True)
    strongest = jnp.abs(clear).max(axis=-1, keepdims=True).argmax(axis=0, keepdims=True)
    template = jnp.take_along_axis(clear, strongest, axis=0)
    spectra = jnp.fft.rfft(clear, 2 * len(lags)) * jnp.fft.rfft(template, 2 * len(lags)).conj()
    rough = jnp.abs(jnp.roll(jnp.fft.irfft(spectra), len(lags), -1)).argmax(-1) - len(lags)
    rough = jnp.where(has, rough, 0)
    places = -rough[..., None, None] + lags - np.arange(-_SHIFTS, _SHIFTS + 1)[:, None]
    places = jnp.where(places < 0, len(lags), places)
    shifted = jnp.take_along_axis(template[..., None, :], places, axis=-1, fill_value=0)
    signs = jnp.sign(jnp.sum(shifted[..., _SHIFTS, :] * clear, axis=-1, keepdims=True))
    peak = jnp.nan_to_num(delays(template))

    def lag_of(rows: Array) -> Array:
        match = signs * jnp.einsum("ctskl,rctsl->rctsk", shifted, rows / unit)
        return peak + rough - _SHIFTS + delays(jnp.maximum(match, 0))

    centres = jnp.where(has, lag_of(responses[None])[0], peak)
    window = lobe_window(centres, lobe_width(template, peak), len(lags))
    window *= jnp.sign(jnp.sum(window * template, axis=-1, keepdims=True).sum(axis=0))
    return tuple(
        Features(
            jnp.sum(rows * window, axis=-1, keepdims=True),
            jnp.where(has, lag_of(rows) / sfreq, jnp.nan)[..., None],
            rows,
        )
        for rows in (found.responses, found.resampled)
    )


def _spread(deviations: Array, pooling: float) -> Array:
    unit = magnitude(jnp.nan_to_num(deviations), (0, -1), keepdims=True)
    variance = jnp.mean((deviations / unit) ** 2, axis=0)
    return unit[0] * safe_sqrt(variance + pooling * variance.mean(axis=-1, keepdims=True))


def _corrected(excess: Array, moves: Array, tested: Array, pooling: float) -> Array:
    """Return the chance that the largest of all standardised `moves` reaches each link's excess."""
    spread = _spread(moves, pooling * (moves.shape[-1] > 1))
    links = off_diagonal(moves.shape[-2])[..., None]
    extremes = safe_divide(jnp.abs(moves) * links, spread).reshape(len(moves), -1).max(axis=1)
    scores = jnp.where(tested, safe_divide(excess, spread), 0).max(axis=-1, keepdims=True)
    p_value = (1 + jnp.sum(extremes >= scores, axis=-1)) / (1 + len(moves))
    return jnp.where(tested.any(axis=-1), jnp.minimum(1, len(Features._fields) * p_value), jnp.nan)

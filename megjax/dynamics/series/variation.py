"""Responses that vary between trials, and series that are rid of that variation.

A response that is larger or later in some trials leaves its shape in the fluctuations of every
source, and the difference of two latencies then passes for a link (Truccolo and others, 2002).
Projecting those shapes out would take the stationary activity along, and distort the real links.
So their weights are only shrunk, until they scatter as much as that activity alone makes them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.fft import next_fast_len

from ...numerics import InputError, as_float, kernel, lapack, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.gradients import no_gradient
from ...numerics.linalg import descending_eigh
from ...numerics.scaling import least
from ...numerics.status import finite_status
from ...numerics.tracing import AnyArray, is_concrete
from ...timeseries import Timing
from ...timeseries.timing.spans import NEVER
from ...timeseries.timing.stimuli import padded_trials
from ..statespace.correlations import (
    LOADING,
    add_load,
    pooled_correlations,
    standardise_and_load,
)
from ..statespace.realisation import prediction_error_filter

_TOGETHER = 16  # series; each has six shapes, which the trials must outnumber
_MOST_ROWS, _SAMPLES_A_ROW = 512, 10  # of the autoregression, as in `MeasureOptions`
_POOLED = 9  # neighbouring frequencies of a response that are judged together
_TAPER = 0.05  # of a response, at each end
_WHOLE = 0.8  # of the most that a trial shows of the shapes, for it to count in their scatter

Shapes = Float[Array, "source shape time"]


class VariationOptions(NamedTuple):
    """The constants of `remove_variation` and `control_links`.

    Attributes
    ----------
    remove : bool
        With False the trials are measured, and the series stay as they are.
    margin : float
        Trials vary if the weights of p shapes, over k trials, scatter along some direction by more
        than ``1 + (sqrt(p) + margin) / sqrt(k)`` of what is expected. Without the margin that is
        about what chance reaches; with 2, at most 2 of 40 simulations of equal trials pass it.
    memory : float
        Seconds of the autoregression that describes the stationary activity. It should hold the
        links, as `MeasureOptions.span` does.
    clear : float
        A frequency of the average counts where its power is so many times that of its noise, which
        pooled noise reaches once in a thousand, and within a band that somewhere has twice that.
        A stray band of noise would swamp the slope of a slow response.
    n_rounds : int
        The autoregression is fitted again to what each round leaves. At first it takes the
        variation for activity, by about the share of the time that a response lasts.
    quiet : float
        Below this share of its greatest power, a response counts as over.
    fading : (float, float)
        A link fades if its gain between the responses is under this share of that during them, by
        so many standard errors. A steady link has a share of 1, and one of varying trials about 0.
    """

    remove: bool = True
    margin: float = 2.0
    memory: float = 0.06
    clear: float = 3.0
    n_rounds: int = 5
    quiet: float = 0.05
    fading: tuple[float, float] = (0.5, 2.0)


class Variation(NamedTuple):
    """The trials of each source, in the order of their onsets. It has no gradient.

    Attributes
    ----------
    series : (source, time)
        The fluctuations without the variation; unchanged unless the trials `vary`.
    amplitude, latency : (source, trial)
        Each response's size as a multiple of the average, and the seconds by which it is later, to
        first order. They hold the activity's own scatter, and are NaN where a trial is not whole or
        a source has no response.
    amplitude_error, latency_error : (source,)
        The standard deviations that the stationary activity alone gives them.
    vary : ()
        The trials differ by more than that activity explains.
    """

    series: Float[Array, "source time"]
    amplitude: Float[Array, "source trial"]
    latency: Float[Array, "source trial"]
    amplitude_error: Float[Array, " source"]
    latency_error: Float[Array, " source"]
    vary: Bool[Array, ""]

    @property
    def status(self) -> Array:
        """A `Status`, for each of a batch: ``NOT_FINITE`` if the series are not."""
        return finite_status((self.series, 2))


class _Trials(NamedTuple):
    """A trial is the samples at `offsets` from its start that are `its_own` and lie in a span."""

    starts: Int[AnyArray, " trial"]
    offsets: Int[np.ndarray, " time"]
    its_own: Bool[np.ndarray, " time"]
    bounds: Int[AnyArray, " bound"]
    sfreq: float


@no_gradient()
def remove_variation(
    series: Float[ArrayLike, "source time"],
    timing: Timing,
    responses: Float[ArrayLike, "source lag"],
    *,
    options: VariationOptions = VariationOptions(),
) -> Variation:
    """Measure each trial's amplitude and latency, and take their variation out of the fluctuations.

    Parameters
    ----------
    series : (source, time)
        The fluctuations over a whole recording, each in any unit. More than 16 are taken in groups,
        those with the clearest responses together.
    timing : Timing
        Of that recording. If it is traced, the trials are padded with NaN.
    responses : (source, lag)
        The averages that were subtracted, with the same filters: `inverse.source_responses`.
    options : VariationOptions

    Returns
    -------
    Variation
        The series, and each trial's amplitude and its latency in seconds.
    """
    found = padded_variation(series, timing, responses, options)
    return first_trials(found, len(timing.onsets)) if is_concrete(timing) else found


def first_trials(found: Variation, count: int) -> Variation:
    return found._replace(amplitude=found.amplitude[:, :count], latency=found.latency[:, :count])


def padded_variation(
    series: ArrayLike, timing: Timing, responses: ArrayLike, options: VariationOptions
) -> Variation:
    """Return `remove_variation` with further trials of NaN, so that their count is no shape."""
    check_trials(series, timing, responses)
    (n, n_times), plan, starts = np.shape(series), timing.plan, timing.starts
    if is_concrete(timing):
        starts = padded_trials(np.asarray(starts)[: len(timing.onsets)], n_times, plan)
        n_times = timing.spans[-1, 1].item()
    size = math.ceil(n / math.ceil(n / _TOGETHER))
    most = min(_MOST_ROWS, n_times // _SAMPLES_A_ROW) // size
    order = max(1, min(round(options.memory * plan.sfreq), plan.length // 2, most))
    offsets = np.arange(-order - 1, plan.length)
    trials = _Trials(starts, offsets, plan.continuous | (offsets >= 0), timing.bounds, plan.sfreq)
    if size == n:
        return _remove_variation(series, responses, trials, options)
    return _in_groups(series, responses, trials, options, size)


@kernel("options", "size")
def _in_groups(
    series: ArrayLike, responses: ArrayLike, trials: _Trials, options: VariationOptions, size: int
) -> Variation:
    """The last group is filled up from the one before it."""
    rows, averages = as_float(series), as_float(responses)
    clarity = magnitude(jnp.diff(averages), axis=1) / magnitude(jnp.diff(rows), axis=1)
    ranked, n = jnp.argsort(-clarity), len(rows)
    members = np.minimum(np.arange(0, n, size), n - size)[:, None] + np.arange(size)
    found = each(
        lambda x: _remove_variation(rows[x], averages[x], trials, options), ranked[members]
    )
    places = jnp.asarray(np.unique(members, return_index=True)[1])[jnp.argsort(ranked)]
    in_order = (x.reshape(members.size, *x.shape[2:])[places] for x in found[:-1])
    return Variation._make([*in_order, found.vary.any()])


def check_trials(series: ArrayLike, timing: Timing, responses: ArrayLike) -> None:
    if not isinstance(timing, Timing) or timing.plan.resting or timing.plan.n_groups < 2:
        raise InputError("timing holds no stimuli; pass the result of stimulus_timing")
    shape, plan = np.shape(series), timing.plan
    if len(shape) != 2 or not shape[0]:
        raise InputError(f"series has shape {shape}; pass (source, time)")
    if np.shape(responses) != (shape[0], plan.length):
        raise InputError(
            f"responses has shape {np.shape(responses)}, not {(shape[0], plan.length)}; pass the "
            "averages of the same series and the same timing"
        )


@kernel("options", brief=True)
def _remove_variation(
    series: ArrayLike, responses: ArrayLike, layout: _Trials, options: VariationOptions
) -> Variation:
    series, responses = lax.stop_gradient(as_float(series)), lax.stop_gradient(as_float(responses))
    unit, (n, length) = magnitude(series, axis=1, keepdims=True), responses.shape
    samples, order = layout.starts[:, None] + layout.offsets, len(layout.offsets) - length - 1
    spans = jnp.searchsorted(layout.bounds, samples, "right")
    good = (spans % 2 == 1) & layout.its_own
    follows = good[:, 1:] & good[:, :-1] & (spans[:, 1:] == spans[:, :-1])
    samples, shown = jnp.where(good, samples, NEVER), follows[:, order:].astype(series.dtype)

    def trials(rows: Array) -> Float[Array, "trial source time"]:
        return jnp.take(rows / unit, samples, axis=1, fill_value=0).swapaxes(0, 1)

    given = trials(series)
    shapes = _shapes(responses / unit, given[..., -length:], shown.any(axis=1).sum(), options.clear)
    pole = _pole(given, follows)

    def flattened(rows: Array) -> Array:
        return (rows[..., 1:] - pole * rows[..., :-1]) * follows[:, None]

    flat_shapes = shapes - pole * jnp.pad(shapes[..., :-1], ((0, 0), (0, 0), (1, 0)))

    def again(state: tuple) -> tuple:
        number, rest, vary, _ = state
        taps = _whitening_taps(flattened(trials(rest)), follows.astype(series.dtype), order)
        sums, grams = _projections(taps, flattened(given), flat_shapes, shown)
        information = jnp.trace(grams, axis1=1, axis2=2)
        whole = information >= _WHOLE * information.max()
        excess, varies = _excess(sums, grams, whole, options.margin)
        vary |= varies
        weights = _shrinkage(excess, sums, grams).reshape(len(samples), n, -1)
        parts = jnp.einsum("ksp,spt->skt", weights, shapes) * unit[..., None]
        parts = jnp.where(vary & options.remove, parts, 0)
        rest = series.at[:, samples[:, -length:]].add(-parts, mode="drop")
        return number + 1, rest, vary, _single_trials(sums, grams, whole, n)

    def unfinished(state: tuple) -> Array:
        number, _, vary, _ = state
        return (number == 0) | (vary & options.remove & (number < options.n_rounds))

    blank = jnp.zeros((2, n, len(samples)), series.dtype), jnp.zeros((2, n), series.dtype)
    state = 0, series, jnp.asarray(False), blank
    _, rest, vary, (changes, errors) = lax.while_loop(unfinished, again, state)
    latency, latency_error = -changes[1] / layout.sfreq, errors[1] / layout.sfreq
    return Variation(rest, 1 + changes[0], latency, errors[0], latency_error, vary)


def _shapes(responses: Array, trials: Array, count: Array, clear: float) -> Shapes:
    """Return each response without its noise, three derivatives, and the first two times the time.

    They span changes of size and latency, also where early and late waves change apart.
    """
    length = responses.shape[1]

    def spectrum(rows: Array) -> Array:
        rows -= rows.mean(axis=-1, keepdims=True)
        return jnp.fft.rfft(jnp.concatenate([rows, rows[..., ::-1]], axis=-1))

    signal, noise = spectrum(responses), jnp.sum(jnp.abs(spectrum(trials)) ** 2, axis=0) / count**2
    ratios = safe_divide(jnp.abs(signal) ** 2, noise).at[:, np.array([0, -1])].set(0)
    pooled = lax.reduce_window(ratios, 0.0, lax.add, (1, _POOLED), (1, 1), "SAME") / _POOLED
    bands = jnp.cumsum(pooled <= clear, axis=1)
    rows = np.arange(len(pooled))[:, None]
    peaks = jnp.zeros((len(pooled), length + 2), pooled.dtype).at[rows, bands].max(pooled)
    signal *= safe_divide(jnp.maximum(pooled - clear, 0), pooled) * (peaks[rows, bands] > 2 * clear)
    slopes = (1j * np.pi * np.arange(length + 1) / length) ** np.arange(4)[:, None]
    shapes = jnp.fft.irfft(signal[:, None] * slopes)[..., :length]
    shapes = shapes.at[:, 0].add(-jnp.median(shapes[:, 0], axis=1, keepdims=True))
    times = (np.arange(length) + 0.5) / length
    taper = np.sin(np.pi / 2 * np.minimum(1, np.minimum(times, 1 - times) / _TAPER)) ** 2
    return jnp.concatenate([shapes, shapes[:, :2] * times], axis=1) * taper


def _pole(trials: Array, follows: Array) -> Array:
    """Return the a of a filter ``1 - a / z`` after which no drift is left to swamp the edges."""
    now, before = trials[..., 1:] * follows[:, None], trials[..., :-1] * follows[:, None]
    return jnp.clip(least(safe_divide((now * before).sum((0, 2)), (before**2).sum((0, 2)))), 0, 1)


def _whitening_taps(trials: Array, weights: Array, order: int) -> Float[Array, "lag row source"]:
    """Return the filter that turns the series into independent innovations of unit variance."""
    tensor = pooled_correlations(trials, weights, order + 1)
    # The loading looks at half the lags that it is given, and one more.
    standard, deviation, load = standardise_and_load(jnp.vstack([tensor, 0 * tensor[1:]]), LOADING)
    loaded = add_load(standard[: order + 1], load)
    taps = prediction_error_filter(loaded)
    root = lapack.cholesky(
        jnp.einsum("lik,ljk->ij", taps, loaded)
    )  # of the innovations' covariance
    return safe_divide(lapack.inv(root) @ taps, deviation)


def _projections(
    taps: Array, trials: Array, shapes: Shapes, shown: Float[Array, "trial time"]
) -> tuple[Float[Array, "trial shape"], Float[Array, "trial shape shape"]]:
    """Return the whitened shapes' products with each whitened trial, and with each other in it."""
    length, size = shapes.shape[-1], next_fast_len(trials.shape[-1], real=True)
    gain = jnp.fft.rfft(taps, size, axis=0)
    white = jnp.fft.irfft(jnp.einsum("frs,ksf->krf", gain, jnp.fft.rfft(trials, size)), size)
    white = white[..., len(taps) - 1 :][..., :length] * shown[:, None]
    basis = jnp.fft.irfft(jnp.einsum("frs,spf->sprf", gain, jnp.fft.rfft(shapes, size)), size)
    basis = basis[..., :length].reshape(-1, len(shapes), length)
    grams = jnp.tensordot(shown, jnp.einsum("prt,qrt->tpq", basis, basis), 1)
    return jnp.einsum("krt,prt->kp", white, basis), grams


def _inverse_root(gram: Array) -> Array:
    """Return R with ``R' G R = I``, and columns of zeros where the shapes repeat each other."""
    scale = safe_divide(1, safe_sqrt(jnp.diag(gram)))
    values, vectors = descending_eigh(scale[:, None] * gram * scale)
    return scale[:, None] * vectors * safe_divide(1, safe_sqrt(values * (values > 1e-3)))


def _excess(sums: Array, grams: Array, whole: Array, margin: float) -> tuple[Array, Array]:
    """Return a root of the weights' covariance beyond the stationary, and whether that is real."""
    count = whole.sum()
    root = _inverse_root(jnp.tensordot(whole / count, grams, 1))
    scores = sums @ root * whole[:, None]
    values, vectors = descending_eigh(scores.T @ scores / count)
    chance = 1 + (jnp.sqrt(root.any(axis=0).sum()) + margin) / jnp.sqrt(count)
    return root @ vectors * safe_sqrt(values - 1), values[0] > chance**2


def _shrinkage(excess: Array, sums: Array, grams: Array) -> Float[Array, "trial shape"]:
    """Return the weights whose removal leaves each trial with the stationary covariance.

    With B the whitened shapes times `excess`, and ``I + B'B = S = L L'``, the map
    ``I - B (S + L)^-1 B'`` turns the covariance ``I + B B'`` into the identity.
    """
    inner = jnp.eye(len(excess), dtype=excess.dtype) + excess.T @ grams @ excess
    solved = lapack.solve(inner + lapack.cholesky(inner), (sums @ excess)[..., None])
    return solved[..., 0] @ excess.T


def _single_trials(sums: Array, grams: Array, whole: Array, n: int) -> tuple[Array, Array]:
    """Return each trial's weights of the response and of its slope, and their standard errors."""
    rows = np.arange(sums.shape[1]).reshape(n, -1)[:, :2].T.ravel()
    root = _inverse_root(jnp.tensordot(whole / whole.sum(), grams[:, rows[:, None], rows], 1))
    errors = jnp.linalg.norm(root, axis=1)
    errors = jnp.where(errors > 0, errors, jnp.nan)
    weights = jnp.where(whole & (errors[:, None] > 0), root @ root.T @ sums[:, rows].T, jnp.nan)
    return weights.reshape(2, n, -1), errors.reshape(2, n)

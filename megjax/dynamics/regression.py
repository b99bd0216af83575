"""Each condition's autoregression, with the noise of all conditions made alike.

A sample is regressed on its own past, to whatever condition that belongs. So a condition may be
trials, or parts of them, that are shorter than the model's memory. A regression also has no order
to choose, whose bias would depend on the number of trials.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..numerics import InputError, kernel, lapack, magnitude, safe_divide, safe_sqrt
from ..numerics.padding import doubled_to, padded_length
from ..timeseries.spans import NEVER, as_spans, spaced
from .feedback import off_diagonal
from .identification import pooled_correlations
from .model import Measurement
from .noise import own_spectra, shares_at

_SEGMENTS = 100  # of each condition, whose scatter gives the errors
_SAMPLES_A_TAP = 10
_MOST_NOISE = 0.9  # of a spectrum; beyond it, what is left is mostly the estimate's own error


class Regressions(NamedTuple):
    """The links of each condition, in the series' own units.

    `responses` are those for each factor on the noise. The rest are for the first factor:
    `backward`, `paired` and `sizes` are as for `leakage_floors`, and `noise` is each series' least
    share of it.
    """

    responses: Float[Array, "factor condition target source lag"]
    resampled: Float[Array, "resample condition target source lag"]
    backward: Float[Array, "condition target source lag"]
    paired: Float[Array, "condition target source lag"]
    sizes: Float[Array, "condition source"]
    noise: Float[Array, "condition source"]


def condition_samples(
    measured: Measurement, conditions: ArrayLike, spans: Any
) -> Int[np.ndarray, "condition segment sample"]:
    """Return the places in ``measured.series`` of each condition's samples that have a past."""
    numbers = np.asarray(conditions)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or numbers.max(initial=0) < 1:
        raise InputError(
            "conditions must number the condition of each sample from 0, with -1 for none; pass "
            "at least two"
        )
    assert measured.series is not None
    bounds, (n, length) = as_spans(spans, len(numbers)), measured.series.shape
    samples = spaced(bounds, measured.gap)[: -measured.gap]
    if length not in (len(samples), padded_length(len(samples), n)):
        raise InputError("conditions or spans do not fit the series; pass those of measure_series")
    begins = bounds[np.searchsorted(bounds[:, 0], samples, "right") - 1, 0]
    usable = (samples < NEVER) & (samples - begins > measured.n_blocks)
    numbers, count = np.where(usable, numbers[samples * usable], -1), numbers.max() + 1
    places = [np.flatnonzero(numbers == number) for number in range(count)]
    fewest = _SAMPLES_A_TAP * max(n * measured.n_blocks, _SEGMENTS)
    if (sizes := np.array([len(x) for x in places])).min() < fewest:
        raise InputError(
            f"condition {sizes.argmin() + 1} has {sizes.min() / measured.sfreq:.3g} s of usable "
            f"samples, and needs {fewest / measured.sfreq:.3g}; give more trials or a longer window"
        )
    found = np.full(
        (count, _SEGMENTS, doubled_to(-(-sizes.max() // _SEGMENTS), 64)), NEVER, np.int32
    )
    for rows, own in zip(found, places, strict=True):
        for row, part in zip(rows, np.array_split(own, _SEGMENTS), strict=True):
            row[: len(part)] = part
    return found


@kernel("factors", "count", "n_lags")
def regress_conditions(
    measured: Measurement,
    samples: Any,
    levels: Any,
    seed: Any,
    factors: tuple[float, ...],
    count: int,
    n_lags: int,
) -> Regressions:
    """Regress in each condition, and draw `count` resamples from the scatter of its segments."""
    series, weights = lax.stop_gradient((jnp.asarray(measured.series), measured.weights))
    unit, depth = magnitude(series, axis=1), measured.n_blocks + 1
    series, n = series / unit[:, None], len(series)
    counts = jnp.sum(samples < NEVER, axis=(1, 2)).astype(series.dtype)

    def lagged(places: Array) -> Float[Array, "sample tap"]:
        rows = jnp.take(series.T, places[:, None] - np.arange(depth), axis=0, fill_value=0)
        return rows.reshape(len(places), -1)

    def gram(segments: Array) -> Array:
        def add(total: Array, places: Array) -> tuple[Array, None]:
            return total + (rows := lagged(places)).T @ rows, None

        return lax.scan(add, jnp.zeros((n * depth,) * 2, series.dtype), segments)[0]

    grams = lax.map(gram, samples) / counts[:, None, None]
    whole = pooled_correlations(series[None], jnp.asarray(weights)[None], depth)
    noise, own, power = _noise(measured, levels, grams, whole)
    matched = lax.map(
        lambda factor: _matched(grams, noise, own, power, factor, measured.loading),
        jnp.array(factors, series.dtype),
    )
    size = 2 ** int(np.ceil(np.log2(4 * max(n_lags, depth))))
    weight = _passband(own.max(axis=0), size) * (unit[:, None] / unit)[..., None]

    def responses(taps: Array, weight: Array = weight) -> Array:
        return _responses(taps, weight, n_lags)

    def influence(condition: tuple[Array, Array, Array, Array]) -> Array:
        segments, covariance, taps, total = condition

        def score(places: Array) -> Array:
            rows = lagged(places)
            return rows[:, n:].T @ (rows[:, :n] - rows[:, n:] @ taps)

        scores = lax.map(score, segments)
        return lapack.inv(covariance[n:, n:]) @ (scores - scores.mean(axis=0)) / total

    def alone(pair: Array) -> Array:
        rows = (n * np.arange(depth)[:, None] + pair).ravel()
        own = _taps(matched[0][:, rows[:, None], rows], 2)
        return responses(own, weight[pair[:, None], pair])

    taps, first = _taps(matched, n), matched[0]
    moves = lax.map(influence, (samples, first, taps[0], counts))
    draws = jax.random.normal(jax.random.key(seed), (count, *moves.shape[:2]), series.dtype)
    resampled = lax.map(lambda x: responses(taps[0] + jnp.einsum("cs,csti->cti", x, moves)), draws)
    found = responses(taps)
    back = np.arange(n * depth).reshape(depth, n)[::-1].ravel()
    backward, paired = responses(_taps(first[:, back[:, None], back], n)), found[0]
    if n > 2:
        pairs = np.array([*itertools.combinations(range(n), 2)])
        paired = paired.at[:, pairs[:, :, None], pairs[:, None]].set(
            lax.map(alone, pairs).swapaxes(0, 1)
        )
    errors = jnp.diagonal(first[:, :n, :n] - first[:, :n, n:] @ taps[0], axis1=1, axis2=2)
    return Regressions(found, resampled, backward, paired, unit * safe_sqrt(errors), own.min(1))


def _noise(measured: Measurement, levels: Any, grams: Array, whole: Array) -> tuple[Array, ...]:
    """Return each condition's noise as a cross-spectrum and as shares, and the series' power."""
    depth, n, _ = whole.shape
    lags = np.abs(np.arange(depth)[:, None] - np.arange(depth)).ravel()

    def spectra(gram: Array) -> Array:
        blocks = gram.reshape(depth, n, depth, n).swapaxes(1, 2).reshape(-1, n, n)
        tensor = jax.ops.segment_sum(blocks, lags, depth) / np.bincount(lags)[:, None, None]
        return own_spectra(tensor, 4 * depth)

    power = jax.vmap(spectra)(grams)
    if measured.noise is None:
        return jnp.zeros((*power.shape, n), power.dtype), 0 * power, power
    cycles = np.fft.rfftfreq(4 * depth)
    sizes = jnp.broadcast_to(own_spectra(whole, 4 * depth), power.shape)
    if levels is not None:
        sizes *= jax.vmap(shares_at, (None, None, 0))(cycles, measured.noise.cycles, levels)
    sizes = safe_sqrt(sizes)
    noise = shares_at(cycles, *measured.noise) * sizes[..., None] * sizes[..., None, :]
    own = safe_divide(jnp.diagonal(noise, axis1=2, axis2=3), power)
    return noise, jnp.clip(own, 0, _MOST_NOISE), power


def _matched(
    grams: Array, noise: Array, own: Array, power: Array, factor: Array, loading: Array
) -> Array:
    """Treat the noisiest condition as `remove_noise` would, and weaken the others' links as much.

    The ratio of each series' `own` noise to its signal is taken to be `factor` times the estimate.
    """
    n, depth = own.shape[-1], grams.shape[-1] // own.shape[-1]
    own = factor * own / (1 - own + factor * own)
    kept = jnp.min((1 - own) / (1 - own + own**2), axis=0)
    added = jnp.where(off_diagonal(n), -noise, (((1 - own) / kept - 1) * power)[..., None])
    lags = np.abs(np.arange(depth)[:, None] - np.arange(depth))
    matched = grams + jnp.fft.irfft(added, axis=1)[:, lags].swapaxes(2, 3).reshape(grams.shape)
    variance = jnp.diagonal(matched, axis1=1, axis2=2)
    standard = matched / safe_sqrt(variance[:, None] * variance[..., None])
    deficit = jnp.maximum(0, -lapack.eigvalsh(standard)[:, 0].min())
    smooth = jnp.diagonal(standard[:, :n, n : 2 * n], axis1=1, axis2=2).mean(axis=0)
    load = jnp.tile(loading * (1 - smooth**2) + 2 * deficit, depth)
    return matched + (load * variance)[..., None] * jnp.eye(n * depth, dtype=grams.dtype)


def _passband(noise: Float[Array, "frequency source"], size: int) -> Float[Array, "source bin"]:
    """Return a low-pass that ends where a source is only noise, and so carries no link."""
    signal = lax.cummax(_MOST_NOISE - noise, axis=0, reverse=True)
    gain = jnp.minimum(1, 2 * safe_divide(signal, signal[0]))
    return shares_at(np.fft.rfftfreq(size), np.linspace(0, 0.5, len(noise)), gain).T


def _taps(covariance: Array, n: int) -> Float[Array, "... tap target"]:
    return lapack.solve(covariance[..., n:, n:], covariance[..., n:, :n])


def _responses(taps: Array, weight: Array, n_lags: int) -> Float[Array, "... target source lag"]:
    """Return ``-W_ij / W_ii`` of the regression's whitening filter W, times `weight`."""
    n = taps.shape[-1]
    taps = jnp.moveaxis(taps.reshape(*taps.shape[:-2], -1, n, n).mT, -3, -1)
    taps = jnp.concatenate([0 * taps[..., :1], taps], axis=-1)
    sums = jnp.fft.rfft(taps, 2 * (weight.shape[-1] - 1))
    own = 1 - sums[..., np.arange(n), np.arange(n), None, :]
    links = jnp.fft.irfft(sums / own * weight * off_diagonal(n)[..., None])
    return links[..., :n_lags].at[..., 0].set(0)

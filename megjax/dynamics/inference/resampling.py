"""The block bootstrap. Correlations are sums over segments, so a resample is a reweighting.

`bootstrap` returns models, so it identifies every resample. Bands need only values, and get any
number of resamples from 104 identifications: balanced half-samples, and their mixtures.

A half-sample counts about half of the segments twice. Where the halves follow the columns of a
Hadamard matrix, whatever is linear in the segments scatters over them exactly as it would over
endless bootstrap resamples. Each is identified in full, so they also show what is not linear, such
as weak states that change places. Mixtures of three of them have the same mean and covariance, and
fill the tails.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, Key

from ...numerics import InputError, kernel, lapack
from ...numerics.batching import each
from ...numerics.errors import Default
from ...numerics.linalg import descending_eigh
from ...numerics.tracing import AnyArray
from ...timeseries.correlation import as_series, sums_and_pairs
from ...timeseries.timing.spans import extent
from ..links.feedback import impulse_responses
from ..statespace.correlations import (
    add_load,
    pooled_correlations,
    standardise_and_load,
    usual_loading,
    weighted_series,
)
from ..statespace.identification import check_blocks, check_orders
from ..statespace.model import Measurement, Model, rescale, series_of
from ..statespace.realisation import (
    autoregression,
    checked_model,
    innovation_model,
    realise,
    regress_on_state,
    whitened_hankel,
)

_ZERO = Default(0)
_FEWEST_SEGMENTS, _MOST_SEGMENTS = 8, 100
_SPARE_STATES = 6  # followed beside the model's own, so that weak states can change places
_PRIME = 103  # the first above `_MOST_SEGMENTS` that is 3 modulo 4, as Paley's construction needs
N_HALVES = _PRIME + 1
_USUAL_SIZE = 24  # states, which serve most models of a few series in half the time of the largest


def bootstrap(
    series: Float[ArrayLike, "*epoch source time"],
    key: Key[Array, ""] | None = None,
    *,
    order: int,
    n_blocks: int = 60,
    n_resamples: int = 1000,
    method: str = "canonical",
    loading: float | None = None,
    good: Bool[ArrayLike, "*epoch time"] | None = None,
    seed: ArrayLike = _ZERO,
) -> Model:
    """Identify a model of one `order` from each of many block resamples, in one call.

    Up to 100 segments are drawn with replacement. ``jax.vmap`` over the result gives the spread of
    whatever is computed from a model. That leaves out the bias of the order, which rounds off sharp
    peaks; the bands of `connect` and `analyze` allow for it.

    Parameters
    ----------
    series, n_blocks, method, loading, good
        As for `identify`.
    order, n_resamples : int
        The states of each model, and how many models to identify.
    seed, key : int, JAX key
        Either fixes the random draws; a seed stands for ``jax.random.key(seed)``.

    Returns
    -------
    Model
        With a leading axis of resamples. One without a valid model is NaN.
    """
    if key is None:
        key = jax.random.key(int(seed) if isinstance(seed, Default) else seed)
    elif not isinstance(seed, Default):
        raise InputError("key and seed both decide the draws; pass only one of them")
    series = as_series(series, "series")
    check_blocks(series, n_blocks)
    if n_resamples < 1:
        raise InputError(f"n_resamples is {n_resamples}; pass a positive count")
    check_orders([order], series.shape[-2], n_blocks, method)
    return _bootstrap(series, good, key, loading, int(order), n_blocks, n_resamples, method)


@kernel("order", "n_blocks", "n_resamples", "method")
def _bootstrap(
    series: Array,
    good: ArrayLike | None,
    key: Array,
    loading: float | None,
    order: int,
    n_blocks: int,
    n_resamples: int,
    method: str,
) -> Model:
    centred, weights, scale = weighted_series(series, good)
    tensor = pooled_correlations(centred, weights, 2 * n_blocks)
    segments = _segment_sums(centred, weights, 2 * n_blocks)
    size, n_segments = resample_size(order, len(scale), n_blocks, method), len(segments[0])
    draws = jax.random.randint(key, (n_resamples, n_segments), 0, n_segments)
    counts = jax.vmap(lambda drawn: jnp.bincount(drawn, length=n_segments))(draws)
    load = usual_loading(centred, weights, n_blocks) if loading is None else loading
    models, _ = _identify_resamples(tensor, segments, counts, order, load, (size,), method)
    return jax.vmap(rescale, (0, None))(models, scale)


def _segment_sums(
    centred: AnyArray, weights: AnyArray, n_lags: int, n_times: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Return `sums_and_pairs` for each segment of (epoch, source, time) series.

    Neighbouring segments fade into each other. Sharp ends would leak into the empty top of a
    low-passed spectrum, and make resamples that no process has. Series that are padded beyond
    `n_times` have the segments of the unpadded ones, and then empty ones.
    """
    if len(centred) > 1:
        centred, weights = (
            jnp.concatenate([x, jnp.zeros((*x.shape[:-1], n_lags), x.dtype)], axis=-1)
            for x in (centred, weights)
        )
    joined, weights = centred.transpose(1, 0, 2).reshape(centred.shape[1], -1), weights.ravel()
    most = int(np.clip(len(weights) // (2 * n_lags), _FEWEST_SEGMENTS, _MOST_SEGMENTS))
    room = max(-(-len(weights) // most), 3 * n_lags) + n_lags
    n_times = jnp.asarray(len(weights) if n_times is None else n_times)
    count = jnp.clip(n_times // (2 * n_lags), _FEWEST_SEGMENTS, _MOST_SEGMENTS)
    length = -(-n_times // count)
    fade, numbers, steps = jnp.minimum(length // 2, n_lags) // 2, jnp.arange(most), jnp.arange(room)
    index = length * numbers[:, None] + steps - fade
    inward = (jnp.minimum(steps, length + 2 * fade - 1 - steps) + 0.5).astype(weights.dtype)
    taper = jnp.sin(np.pi / 2 * jnp.clip(inward / jnp.maximum(2 * fade, 1), 0, 1))
    inside = (index >= 0) & (index < len(weights)) & (numbers < count)[:, None]
    pieces = joined[:, index].transpose(1, 0, 2)[:, None]
    tapered = (weights[index] * inside * taper)[:, None]
    return jax.vmap(lambda piece, weight: sums_and_pairs(piece, weight, n_lags))(pieces, tapered)


def resample_size(order: int, n_series: int, n_blocks: int, method: str) -> int:
    """Return the number of states to which the resampled models are padded."""
    states = order * n_series if method == "var" else order + _SPARE_STATES
    return min(n_series * n_blocks, 8 * -(-states // 8))


def _identify_resamples(
    correlations: AnyArray,
    segments: tuple[AnyArray, AnyArray],
    counts: Int[Array, "resample segment"],
    order: ArrayLike,
    loading: ArrayLike,
    sizes: tuple[int, ...],
    method: str,
) -> tuple[Model, Array]:
    """Move `correlations` as each resample moves the segments' mean, and identify again.

    Beside each model comes the resample's autoregression on the whole past, as (lag, i, j). The
    models have the last of the `sizes`, and are computed at the first that has room for `order`.
    """
    standard, deviation, load = standardise_and_load(correlations, loading)
    size = sizes[-1]
    sums, pairs = segments[0] / deviation / deviation[:, None], segments[1]
    if method == "canonical":
        whitened = whitened_hankel(add_load(standard, load))[1]
        directions = descending_eigh(whitened @ whitened.T)[1][:, :size]

    def pooled(counts: Array) -> Array:
        total = jnp.tensordot(counts, pairs, 1)
        return jnp.tensordot(counts, sums, 1) / jnp.where(total[0] > 0, total.clip(1), jnp.nan)

    offset = standard - pooled(jnp.ones(len(sums), sums.dtype))

    def canonical(count: int, loaded: Array, past: Array, whitened: Array) -> Model:
        system = regress_on_state(loaded, past, _follow(whitened, directions[:, :count]))
        a, k, c, innovation_cov = innovation_model(system, order, method)
        more, none = (0, size - count), (0, 0)
        a, k, c = jnp.pad(a, more), jnp.pad(k, (more, none)), jnp.pad(c, (none, more))
        return Model(a, k, c, innovation_cov)

    def resample(counts: Array) -> tuple[Model, Array]:
        moved = offset + pooled(counts)
        loaded = add_load(moved, load)
        past, whitened = whitened_hankel(loaded)
        if method == "canonical":
            choice = jnp.sum(order + _SPARE_STATES > np.array(sizes[:-1], int))
            branches = [partial(canonical, count) for count in sizes]
            model = lax.switch(choice, branches, loaded, past, whitened)
        else:
            model, valid = checked_model(realise(moved, load, method, size), order, method)
            model = Model(*(jnp.where(valid, matrix, jnp.nan) for matrix in model))
        taps = autoregression(loaded, past)
        return rescale(model, deviation), taps * deviation[:, None] / deviation

    return each(resample, counts.astype(sums.dtype))


def _follow(whitened: Array, directions: Array) -> Array:
    """Return a resample's leading canonical directions, by iteration from the whole sample's."""
    for _ in range(2):
        directions = whitened @ (whitened.T @ directions)
    basis = lapack.qr(directions)[0]
    projected = whitened.T @ basis
    return basis @ descending_eigh(projected.T @ projected)[1]


def _balanced_signs() -> Int[np.ndarray, "half segment"]:
    """Return orthogonal columns of +1 and -1, each of which adds up to zero."""
    numbers = np.arange(_PRIME)
    squares = np.where(np.isin(numbers, numbers[1:] ** 2 % _PRIME), 1, -1)
    return np.vstack([squares[(numbers[:, None] - numbers) % _PRIME], np.ones(_PRIME, int)])


def half_samples(key: Array, count: int, n_segments: int) -> Int[Array, "half segment"]:
    """Return how often each of up to `N_HALVES` half-samples counts each segment: 0 or 2 times.

    A segment's column does not depend on how many segments there are.
    """
    flips = 2 * jax.random.randint(key, (_MOST_SEGMENTS,), 0, 2, jnp.int32) - 1
    return 1 + _balanced_signs()[:count, :n_segments] * flips[:n_segments]


class Mixtures(NamedTuple):
    """The weight of each half-sample in each resample, and the resamples that are `usable`."""

    weights: Float[Array, "half resample"]
    usable: Bool[Array, " resample"]

    def of(self, values: Inexact[Array, "half ..."]) -> Inexact[Array, "... resample"]:
        """Return the resamples' values from the half-samples', with NaN for the unusable ones."""
        if jnp.iscomplexobj(values):
            return lax.complex(self.of(values.real), self.of(values.imag))
        rows = jnp.moveaxis(values, 0, -1)
        mixed = jnp.where(self.weights.any(1), rows, 0) @ self.weights
        return jnp.where(self.usable, mixed, jnp.nan)


def draw_mixtures(key: Array, valid: Bool[Array, " half"], count: int, dtype: np.dtype) -> Mixtures:
    """Choose the three half-samples of each resample. The first ones are the half-samples alone.

    The weights add up to 1, and so do their squares. Only the first of the three can be one that is
    not `valid`, so as large a share of the resamples fails as of the halves.
    """
    numbers, n_halves = jnp.arange(count), len(valid)
    ranks = jax.random.randint(key, (2, count), 0, valid.sum(), jnp.int32)
    others = jnp.sum(jnp.cumsum(valid) <= ranks[..., None], axis=-1)
    three = jnp.vstack([numbers % n_halves, jnp.where(numbers < n_halves, numbers, others)])
    first, second, third = jax.nn.one_hot(three, n_halves, dtype=dtype, axis=1)
    usable = valid[three[0]]
    return Mixtures((2 * (first + second) - third) / 3 * usable, usable)


class Halves(NamedTuple):
    """Each half-sample's model, long autoregression and links, and the resamples' `mixtures`."""

    models: Model
    taps: Float[Array, "half lag source source"]
    responses: Float[Array, "half target source lag"]
    mixtures: Mixtures


@kernel("size", "count", "method", "n_lags", brief=True)
def resample_halves(
    measured: Measurement,
    order: Array,
    seed: ArrayLike,
    size: int,
    count: int,
    method: str,
    n_lags: int,
) -> Halves:
    """Identify the half-samples at one `order`, and draw `count` resamples from them."""
    tensor, keys = measured.fitted, jax.random.split(jax.random.key(seed))
    series, weights = series_of(measured)
    segments = _segment_sums(series[None], weights[None], len(tensor), extent(weights > 0))
    counts = half_samples(keys[0], min(count, N_HALVES), len(segments[0]))
    sizes = (_USUAL_SIZE, size) if size > _USUAL_SIZE else (size,)
    models, taps = _identify_resamples(
        tensor, segments, counts, order, measured.loading, sizes, method
    )
    responses = each(lambda model: impulse_responses(model, n_lags), models)
    valid = jnp.isfinite(responses).all(axis=(1, 2, 3))
    return Halves(models, taps, responses, draw_mixtures(keys[1], valid, count, responses.dtype))

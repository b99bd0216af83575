"""The block bootstrap. Correlations are sums over segments, so a resample is a reweighting."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from ...numerics import InputError, kernel, lapack
from ...numerics.batching import each
from ...numerics.errors import Default
from ...numerics.linalg import descending_eigh
from ...numerics.tracing import AnyArray
from ...timeseries.correlation import as_series, centre, sums_and_pairs
from ..statespace.identification import (
    check_orders,
    pooled_correlations,
    sample_weights,
    standardise_and_load,
)
from ..statespace.loading import usual_loading
from ..statespace.model import Model, rescale
from ..statespace.realisation import (
    add_load,
    checked_model,
    innovation_model,
    realise,
    regress_on_state,
    whitened_hankel,
)

_ZERO = Default(0)
_FEWEST_SEGMENTS, MOST_SEGMENTS = 8, 100
_SPARE_STATES = 6  # followed beside the model's own, so that weak states can change places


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

    The other arguments are those of `identify`. Up to 100 segments are drawn with replacement.
    The result has a leading resample axis, so ``jax.vmap`` gives the spread of whatever is computed
    from a model. A resample without a valid model is NaN. The spread leaves out the bias of the
    order, which rounds off sharp peaks; the bands of `connect` and `analyze` allow for it.

    The draws follow the integer `seed`, or in its place a JAX `key`: ``jax.random.key(seed)``.

    Parameters
    ----------
    series : (source, time) or (epoch, source, time)
        Stationary, each in any unit.
    key : JAX key, optional
        In place of `seed`.
    order : int
        The states of each model.
    n_blocks : int
        Samples of the past that the model sees.
    n_resamples : int
        How many models to identify.
    method : str
        As for `identify`.
    loading : float, optional
        As for `identify`.
    good : (time,) booleans, optional
        False where samples are to be left out.
    seed : int
        Fixes the random draws.

    Returns
    -------
    Model
        With a leading axis of resamples.
    """
    if key is None:
        key = jax.random.key(int(seed) if isinstance(seed, Default) else seed)
    elif not isinstance(seed, Default):
        raise InputError("key and seed both decide the draws; pass only one of them")
    series = as_series(series, "series")
    if not 1 <= n_blocks <= series.shape[-1] // 2 or n_resamples < 1:
        raise InputError(
            f"n_blocks is {n_blocks}, n_resamples {n_resamples} and series has "
            f"{series.shape[-1]} samples; pass positive counts, and at most half as many blocks"
        )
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
    centred, scale, _ = centre(series, good)
    weights = sample_weights(centred, good)
    tensor = pooled_correlations(centred, weights, 2 * n_blocks)
    segments = segment_sums(centred, weights, 2 * n_blocks)
    size, n_segments = resample_size(order, len(scale), n_blocks, method), len(segments[0])
    draws = jax.random.randint(key, (n_resamples, n_segments), 0, n_segments)
    counts = jax.vmap(lambda drawn: jnp.bincount(drawn, length=n_segments))(draws)
    load = usual_loading(centred, weights, n_blocks) if loading is None else loading
    models, _ = resample_models(tensor, segments, counts, order, load, (size,), method)
    return jax.vmap(rescale, (0, None))(models, scale)


@kernel("n_lags")
def segment_sums(
    centred: AnyArray, weights: AnyArray, n_lags: int, n_times: Any = None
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
    most = int(np.clip(len(weights) // (2 * n_lags), _FEWEST_SEGMENTS, MOST_SEGMENTS))
    room = max(-(-len(weights) // most), 3 * n_lags) + n_lags
    n_times = jnp.asarray(len(weights) if n_times is None else n_times)
    count = jnp.clip(n_times // (2 * n_lags), _FEWEST_SEGMENTS, MOST_SEGMENTS)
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


@kernel("sizes", "method")
def resample_models(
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
    (standard, deviation, load), size = standardise_and_load(correlations, loading), sizes[-1]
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
        half = lapack.solve_triangular(
            past, loaded[1 : len(loaded) // 2 + 1].mT.reshape(len(past), -1), lower=True
        )
        taps = (
            lapack.solve_triangular(past, half, lower=True, trans=1)
            .reshape(-1, *loaded.shape[1:])
            .mT
        )
        return rescale(model, deviation), taps * deviation[:, None] / deviation

    return each(resample, counts.astype(sums.dtype))


def _follow(whitened: Array, directions: Array) -> Array:
    """Return a resample's leading canonical directions, by iteration from the whole sample's."""
    for _ in range(2):
        directions = whitened @ (whitened.T @ directions)
    basis = lapack.qr(directions)[0]
    projected = whitened.T @ basis
    return basis @ descending_eigh(projected.T @ projected)[1]

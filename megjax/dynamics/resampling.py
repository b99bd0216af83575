"""The block bootstrap. Correlations are sums over segments, so a resample is a reweighting."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Key

from ..numerics import InputError, kernel, lapack, on_cpu
from ..numerics.linalg import descending_eigh
from ..numerics.options import Default
from ..numerics.tracing import AnyArray
from ..timeseries.correlation import as_series, centre, sums_and_pairs
from .identification import (
    LOADING,
    check_orders,
    pooled_correlations,
    sample_weights,
    standardise_and_load,
)
from .model import Model, rescale
from .realisation import (
    add_load,
    checked_model,
    innovation_model,
    realise,
    regress_on_state,
    whitened_hankel,
)

_ZERO = Default(0)
_MOST_SEGMENTS = 100
_SPARE_STATES = 6  # followed beside the model's own, so that weak states can change places


def bootstrap(
    series: Float[ArrayLike, "*epoch source time"],
    key: Key[Array, ""] | None = None,
    *,
    order: int,
    n_blocks: int = 60,
    n_resamples: int = 1000,
    method: str = "canonical",
    loading: float = LOADING,
    good: Bool[ArrayLike, "*epoch time"] | None = None,
    seed: ArrayLike = _ZERO,
) -> Model:
    """Identify a model of one `order` from each of many block resamples, in one call.

    The other arguments are those of `identify`. Up to 100 segments are drawn with replacement.
    The result has a leading resample axis, so ``jax.vmap`` gives the spread of whatever is computed
    from a model. A resample without a valid model is NaN. The spread leaves out the bias of the
    order, which rounds off sharp peaks; the bands of `connect` and `analyze` allow for it.

    The draws follow the integer `seed`, or in its place a JAX `key`: ``jax.random.key(seed)``.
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
    loading: float,
    order: int,
    n_blocks: int,
    n_resamples: int,
    method: str,
) -> Model:
    centred, scale, _ = centre(series, good)
    weights = sample_weights(centred, good)
    tensor = pooled_correlations(centred, weights, 2 * n_blocks)
    segments = segment_sums(centred, weights, 2 * n_blocks)
    size = resample_size(order, len(scale), n_blocks, method)
    models, _ = resample_models(tensor, segments, key, order, loading, size, n_resamples, method)
    return jax.vmap(rescale, (0, None))(models, scale)


@kernel("n_lags")
def segment_sums(centred: AnyArray, weights: AnyArray, n_lags: int) -> tuple[Array, Array]:
    """Return `sums_and_pairs` for each segment of (epoch, source, time) series.

    Neighbouring segments fade into each other. Sharp ends would leak into the empty top of a
    low-passed spectrum, and make resamples that no process has.
    """
    if len(centred) > 1:
        centred, weights = (
            jnp.concatenate([x, jnp.zeros((*x.shape[:-1], n_lags), x.dtype)], axis=-1)
            for x in (centred, weights)
        )
    joined, weights = centred.transpose(1, 0, 2).reshape(centred.shape[1], -1), weights.ravel()
    count = int(np.clip(len(weights) // (2 * n_lags), 8, _MOST_SEGMENTS))
    length = -(-len(weights) // count)
    fade = min(length // 2, n_lags) // 2
    index = length * jnp.arange(count)[:, None] + jnp.arange(-fade, length + fade)
    inward = np.minimum(np.arange(length + 2 * fade), np.arange(length + 2 * fade)[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * np.minimum(1, inward / max(2 * fade, 1)))
    inside = (index >= 0) & (index < len(weights))
    pieces = joined[:, index].transpose(1, 0, 2)[:, None]
    tapered = (weights[index] * inside * taper)[:, None]
    return jax.vmap(lambda piece, weight: sums_and_pairs(piece, weight, n_lags))(pieces, tapered)


def resample_size(order: int, n_series: int, n_blocks: int, method: str) -> int:
    """Return the number of states to which the resampled models are padded."""
    states = order * n_series if method == "var" else order + _SPARE_STATES
    return min(n_series * n_blocks, 8 * -(-states // 8))


@kernel("size", "n_resamples", "method")
def resample_models(
    correlations: AnyArray,
    segments: tuple[AnyArray, AnyArray],
    key: AnyArray,
    order: ArrayLike,
    loading: float,
    size: int,
    n_resamples: int,
    method: str,
) -> tuple[Model, Array]:
    """Move `correlations` as each resample moves the segments' mean, and identify again.

    Beside each model comes the resample's autoregression on the whole past, as (lag, i, j).
    """
    standard, deviation, load = standardise_and_load(correlations, loading)
    sums, pairs = segments[0] / deviation / deviation[:, None], segments[1]
    if method == "canonical":
        whitened = whitened_hankel(add_load(standard, load))[1]
        directions = descending_eigh(whitened @ whitened.T)[1][:, :size]

    def pooled(counts: Array) -> Array:
        return jnp.tensordot(counts, sums, 1) / jnp.maximum(jnp.tensordot(counts, pairs, 1), 1)

    def resample(counts: Array) -> tuple[Model, Array]:
        moved = standard + pooled(counts) - pooled(jnp.ones_like(counts))
        loaded = add_load(moved, load)
        past, whitened = whitened_hankel(loaded)
        if method == "canonical":
            system = regress_on_state(loaded, past, _follow(whitened, directions))
            model = innovation_model(system, order, method)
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

    draws = jax.random.randint(key, (n_resamples, len(sums)), 0, len(sums))
    counts = jax.vmap(lambda drawn: jnp.bincount(drawn, length=len(sums)))(draws)
    # A CPU is fastest with one resample in its cache, and an accelerator with a full batch.
    batch = _divisor(n_resamples, max(1, 2**26 // (len(deviation) * len(correlations)) ** 2))
    return lax.map(resample, counts.astype(sums.dtype), batch_size=None if on_cpu() else batch)


def _divisor(count: int, most: int) -> int:
    """Return the largest batch that leaves no remainder, which would be compiled separately."""
    return max(size for size in range(1, most + 1) if count % size == 0)


def _follow(whitened: Array, directions: Array) -> Array:
    """Return a resample's leading canonical directions, by iteration from the whole sample's."""
    for _ in range(2):
        directions = whitened @ (whitened.T @ directions)
    basis = lapack.qr(directions)[0]
    projected = whitened.T @ basis
    return basis @ descending_eigh(projected.T @ projected)[1]

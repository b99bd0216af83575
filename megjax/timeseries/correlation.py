"""Correlation tensors: one product a lag for a few lags, block Fourier transforms for many."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..numerics import InputError, as_float, check_limit, kernel, magnitude, on_cpu
from ..numerics.batching import each
from ..numerics.padding import doubled_to
from ..numerics.tracing import AnyArray, whole_numbers

Lags = Int[ArrayLike, " lag"] | Sequence[int]
_CHUNK = 2**19  # values taken at a time, so that they and their spectra stay in cache
_SLAB = 2**25  # values that are copied at a time, and that an accelerator takes at once


def correlations(
    data: Float[ArrayLike, "*epoch channel time"],
    lags: Lags,
    *,
    good: Bool[ArrayLike, "*epoch time"] | None = None,
) -> Float[Array, "lag channel channel"]:
    """Return ``sum y(n + lag) y(n)^T / N`` for each lag, with y the centred data.

    Parameters
    ----------
    data : (channel, time) or (epoch, channel, time)
        No product crosses the edge of an epoch. One mean a channel is removed.
    lags : (lag,) integers
        In samples, in any order. Traced lags work, but known ones allow the faster method.
    good : (time,) or (epoch, time) booleans, optional
        False where samples are to be left out; these may hold NaN. N counts the good samples.

    Returns
    -------
    (lag, channel, channel), in the square of the data's unit.

    Examples
    --------
    >>> series = np.tile([1.0, -1.0], (1, 50))
    >>> np.asarray(mj.correlations(series, [0, 1])).ravel().round(2).tolist()
    [1.0, -0.99]
    """
    data = as_series(data, "data")
    lags = whole_numbers("lags", lags, "lags in samples, such as range(1, 101)")
    check_good(good, data)
    if isinstance(lags, np.ndarray) and np.abs(lags).max() >= data.shape[-1]:
        raise InputError(
            f"a lag of {np.abs(lags).max()} samples does not fit in {data.shape[-1]} samples; "
            "pass (channel, time), and shorter lags or longer data"
        )
    if not isinstance(lags, np.ndarray):
        own = jnp.arange(len(lags)) + len(lags) * (lags < 0)
        return _correlations(data, jnp.abs(lags), own, good, _Split(0, 0, None))
    distinct, places = np.unique(np.abs(lags), return_inverse=True)
    places = np.where(lags < 0, places + len(distinct), places)
    return _correlations(data, distinct, places, good, _split(distinct, data.shape[-2]))


@kernel()
def pseudo_correlations(
    average: Float[ArrayLike, "channel time"],
) -> Float[Array, "lag channel channel"]:
    """Return the `correlations` of an average that is repeated without end, at each lag of it.

    Parameters
    ----------
    average : (channel, time)
        One period of the response, of channels or of components, in any unit.

    Returns
    -------
    (lag, channel, channel)
        In the square of that unit. They repeat with the period.

    Notes
    -----
    This is eq. 5 of Kishida (2009).
    """
    average = as_float(average)
    if average.ndim != 2:
        raise InputError(f"average has shape {average.shape}; pass (channel, time)")
    centred, scale, count = centre(average, None)
    spectra = jnp.fft.rfft(centred[0]).T
    sums = jnp.fft.irfft(spectra[:, :, None] * spectra[:, None].conj(), average.shape[1], axis=0)
    return sums / count * scale * scale[:, None]


def check_good(good: ArrayLike | None, data: Array) -> None:
    shapes = data.shape[-1:], data.shape[:-2] + data.shape[-1:]
    if good is not None and np.shape(good) not in shapes:
        raise InputError(
            f"good has shape {np.shape(good)} but data has {data.shape}; pass one flag a sample"
        )


def as_series(data: ArrayLike, name: str) -> Array:
    """Return `data` as (channel, time) or (epoch, channel, time), or say what is wrong with it."""
    data = as_float(data)
    if data.ndim not in (2, 3):
        raise InputError(
            f"{name} has shape {data.shape}; pass (channel, time) or (epoch, channel, time)"
        )
    n_channels = data.shape[-2]
    if n_channels > data.size // max(n_channels, 1):
        raise InputError(
            f"{name} has {n_channels} rows but only {data.shape[-1]} samples; "
            "pass (channel, time), with time as the last axis"
        )
    check_limit("channels", n_channels, 8 * 30 * n_channels**2, "pick fewer channels")
    return data


class _Split(NamedTuple):
    """The first `n_short` lags go through transforms of a `block`, and the rest a product each.

    No lag exceeds `reach`, which is None if they are not known.
    """

    n_short: int
    block: int
    reach: int | None


def _split(lags: np.ndarray, n_channels: int) -> _Split:
    """Return the cheapest split of rising lags. The costs are operations for each value."""
    blocks = 16 * np.maximum(1, -(-lags // 16))
    fits = (blocks <= 2048) & (blocks * n_channels**2 <= 2**25)
    costs = np.append(0, np.where(fits, 2 * blocks + 6 * n_channels, np.inf))
    costs[1:-1] += 48  # Two methods take longer to compile.
    count = int(np.argmin(costs + np.arange(len(lags), -1, -1) * (n_channels + 16)))
    block = int(blocks[count - 1]) if count else 0
    return _Split(count, block, block if count == len(lags) else doubled_to(lags[-1], 256))


def centre(data: Array, good: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Return (epoch, channel, time) data, centred and zero where bad; each scale; and N."""
    data = data.reshape(-1, *data.shape[-2:])
    if good is None:
        scale = magnitude(data, axis=(0, 2), keepdims=True)
        count = jnp.asarray(data.shape[0] * data.shape[2], data.dtype)
        return (data - data.mean((0, 2), keepdims=True)) / scale, scale.ravel(), count
    mask = jnp.broadcast_to(jnp.asarray(good, bool), data.shape[::2])[:, None]
    data, count = jnp.where(mask, data, 0), mask.sum().astype(data.dtype)
    scale = magnitude(data, axis=(0, 2), keepdims=True)
    centred = jnp.where(mask, data - data.sum((0, 2), keepdims=True) / count, 0)
    return centred / scale, scale.ravel(), count


@kernel("split")
def _correlations(
    data: Array, lags: AnyArray, places: AnyArray, good: ArrayLike | None, split: _Split
) -> Array:
    """`places` pick the result from the matrices at the `lags`, followed by their transposes."""
    data, lags = data.reshape(-1, *data.shape[-2:]), jnp.asarray(lags)
    if data.size > 2 * _SLAB and split.reach is not None:
        sums, scale, count = _in_slabs(data, good, lags, split, split.reach)
    else:
        centred, scale, count = centre(data, good)
        sums = _lagged_sums(centred, lags, split)
    tensor = sums / count * scale * scale[:, None]
    return jnp.concatenate([tensor, tensor.mT])[places]


def _in_slabs(
    data: Array, good: ArrayLike | None, lags: Array, split: _Split, reach: int
) -> tuple[Array, Array, Array]:
    """Return the sums of long data, each scale and N, with copies of only a slab at a time.

    A slab is some epochs, or some samples and the `reach` after them. Those come again in the next
    slab, so their products with each other are taken off.
    """
    axis, reach = (0, 0) if len(data) > 1 else (2, reach)
    total = data.shape[axis]
    step = max(1, reach, _SLAB * total // data.size)
    flags = jnp.broadcast_to(jnp.asarray(True if good is None else good, bool), data.shape[::2])
    count, starts = flags.sum().astype(data.dtype), jnp.arange(0, total, step)

    def slab(start: Array, size: int, mean: ArrayLike = 0.0) -> Array:
        size = min(size, total)
        first = jnp.minimum(start, total - size)
        inside = jnp.expand_dims(first + jnp.arange(size) >= start, (0, 1) if axis else (1, 2))
        rows, used = (
            lax.dynamic_slice_in_dim(x, first, size, axis) for x in (data, flags[:, None])
        )
        return jnp.where(inside & used, rows - mean, 0)

    def add_moments(moments: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        rows = slab(start, step)
        largest = jnp.abs(lax.stop_gradient(rows)).max(axis=(0, 2))
        return (moments[0] + rows.sum(axis=(0, 2)), jnp.maximum(moments[1], largest)), None

    zeros = jnp.zeros(data.shape[1], data.dtype)
    sums, largest = lax.scan(add_moments, (zeros, zeros), starts)[0]
    mean, scale = sums[:, None] / count, jnp.where(largest > 0, largest, 1)

    def products(start: Array, size: int) -> Array:
        return _lagged_sums(slab(start, size, mean) / scale[:, None], lags, split)

    def add_products(sums: Array, start: Array) -> tuple[Array, None]:
        again = products(start + step, reach) if reach else 0
        return sums + products(start, step + reach) - again, None

    empty = jnp.zeros((len(lags), len(scale), len(scale)), data.dtype)
    return lax.scan(jax.checkpoint(add_products), empty, starts)[0], scale, count


def _lagged_sums(data: Array, lags: Array, split: _Split) -> Array:
    """Sum ``y(n + lag) y(n)^T`` over (epoch, channel, time) data, for lags from 0 up."""
    (n_epochs, n, n_times), (n_short, block, reach) = data.shape, split
    if reach is None:

        def product(lag: Array) -> Array:
            later = jnp.where(jnp.arange(n_times) < n_times - lag, jnp.roll(data, -lag, -1), 0)
            sums = jnp.einsum("eit,ejt->ij", later, data)
            return jnp.where(lag < n_times, sums, jnp.nan)  # A plain call refuses such a lag.

        return each(product, lags)

    # Zeros part the epochs, which then pass for one recording.
    if n_epochs > 1:
        data = jnp.pad(data, ((0, 0), (0, 0), (0, min(reach, n_times))))
    joined, step = data.transpose(1, 0, 2).reshape(n, -1), block or 16
    n_blocks = -(-joined.shape[1] // step)
    n_chunks = -(-n_blocks // max(128, (_CHUNK if on_cpu() else _SLAB) // (n * step)))
    length = -(-n_blocks // n_chunks) * step
    joined = jnp.pad(joined, ((0, 0), (0, n_chunks * length + max(reach, block) - joined.shape[1])))

    def piece(start: Array, size: int) -> Array:
        return lax.dynamic_slice_in_dim(joined, start, size, axis=1)

    def summed(of: Callable[[Array], Array], *shape: int) -> Array:
        zeros = jnp.zeros((*shape, n, n), data.dtype)
        return lax.fori_loop(0, n_chunks, lambda index, total: total + of(index * length), zeros)

    def spectra(start: Array) -> Array:
        return _cross_spectra(piece(start, length + block), block)

    def products(start: Array) -> Array:
        earlier = piece(start, length).T
        return each(lambda lag: piece(start + lag, length) @ earlier, lags[n_short:])

    parts = [_to_lags(summed(spectra, block + 1, 2), lags[:n_short])] if n_short else []
    if n_short < len(lags):
        parts.append(summed(products, len(lags) - n_short))
    return jnp.concatenate(parts)


def sums_and_pairs(data: AnyArray, weights: AnyArray, n_lags: int) -> tuple[Array, Array]:
    """Return the sums at lags below `n_lags` of weighted data, and the products' total weight.

    `data` is (epoch, channel, time) and `weights` (epoch, time). Edges and gaps cost a long lag
    more products than a short one; dividing by the second result undoes that.
    """
    lags, mask = np.arange(n_lags), jnp.asarray(weights, data.dtype)[:, None]
    sums = _lagged_sums(mask * data, jnp.asarray(lags), _split(lags, data.shape[1]))
    return sums, _lagged_sums(mask, jnp.asarray(lags), _split(lags, 1))


def _angles(samples: Array, block: int, dtype: np.dtype) -> Array:
    """Return the phases of a transform over two blocks, as (frequency, sample)."""
    turns = (jnp.arange(block + 1)[:, None] * samples) % (2 * block)
    return turns.astype(dtype) * (np.pi / block)


def _cross_spectra(chunk: Array, block: int) -> Array:
    """Sum each block's cross-spectrum with itself and the next: (frequency, re/im, i, j).

    The transform is a matrix product. At these lengths that is faster than an FFT, and it leaves
    the spectra in the layout that the second product needs.
    """
    angles = _angles(jnp.arange(block), block, chunk.dtype)
    basis = jnp.stack([jnp.cos(angles), -jnp.sin(angles)], axis=1)
    spectra = jnp.einsum("fpt,cbt->fpcb", basis, chunk.reshape(len(chunk), -1, block))
    spectra = spectra.reshape(block + 1, 2 * len(chunk), -1)
    shift = (1 - 2 * (jnp.arange(block + 1) % 2)).astype(chunk.dtype)[:, None, None]
    earlier = spectra[..., :-1]
    products = jnp.einsum("fib,fjb->fij", earlier + shift * spectra[..., 1:], earlier)
    products = products.reshape(block + 1, 2, len(chunk), 2, len(chunk))
    real = products[:, 0, :, 0] + products[:, 1, :, 1]
    return jnp.stack([real, products[:, 1, :, 0] - products[:, 0, :, 1]], axis=1)


def _to_lags(spectra: Array, lags: Array) -> Array:
    block = len(spectra) - 1
    angles = _angles(lags, block, spectra.dtype)
    weights = jnp.full(block + 1, 1 / block, spectra.dtype).at[::block].multiply(0.5)
    basis = jnp.stack([jnp.cos(angles), -jnp.sin(angles)], axis=1) * weights[:, None, None]
    return jnp.einsum("fpl,fpij->lij", basis, spectra)

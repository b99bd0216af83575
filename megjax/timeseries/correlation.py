"""Correlation tensors: one product a lag for a few lags, block Fourier transforms for many."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..numerics import InputError, as_float, check_limit, kernel, magnitude
from ..numerics.tracing import AnyArray, whole_numbers

Lags = Int[ArrayLike, " lag"] | Sequence[int]
_CHUNK = 2**20  # values transformed at a time, so that the spectra stay in cache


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
    """
    data = as_series(data, "data")
    lags = whole_numbers("lags", lags, "lags in samples, such as range(1, 101)")
    if good is not None and np.shape(good) not in (
        data.shape[-1:],
        data.shape[:-2] + data.shape[-1:],
    ):
        raise InputError(
            f"good has shape {np.shape(good)} but data has {data.shape}; pass one flag a sample"
        )
    if isinstance(lags, np.ndarray) and np.abs(lags).max() >= data.shape[-1]:
        raise InputError(
            f"a lag of {np.abs(lags).max()} samples does not fit in {data.shape[-1]} samples; "
            "pass (channel, time), and shorter lags or longer data"
        )
    return _correlations(data, lags, good, block_length(lags, data.shape[-2]))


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


def block_length(lags: np.ndarray | Array, n_channels: int) -> int | None:
    """Return the block length of the Fourier method, or None if a product a lag costs less."""
    if not isinstance(lags, np.ndarray):
        return None
    block = 16 * max(1, -(-int(np.abs(lags).max()) // 16))
    cheaper = 2 * block + 6 * n_channels < len(lags) * (n_channels + 16)
    return block if cheaper and block <= 2048 and block * n_channels**2 <= 2**25 else None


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


@kernel("block")
def _correlations(data: Array, lags: AnyArray, good: ArrayLike | None, block: int | None) -> Array:
    centred, scale, count = centre(data, good)
    tensor = lagged_sums(centred, jnp.abs(lags), block) / count * scale * scale[:, None]
    return jnp.where(lags[:, None, None] < 0, tensor.mT, tensor)


def lagged_sums(data: Array, lags: Array, block: int | None) -> Array:
    """Sum ``y(n + lag) y(n)^T`` over (epoch, channel, time) data, for lags from 0 up."""
    n_epochs, n_channels, n_times = data.shape
    if block is None:

        def product(lag: Array) -> Array:
            later = jnp.where(jnp.arange(n_times) < n_times - lag, jnp.roll(data, -lag, -1), 0)
            return jnp.einsum("eit,ejt->ij", later, data)

        return lax.map(product, lags)

    # A block of zeros parts the epochs, which then pass for one recording.
    if n_epochs > 1:
        data = jnp.pad(data, ((0, 0), (0, 0), (0, block)))
    joined = data.transpose(1, 0, 2).reshape(n_channels, -1)
    n_blocks = -(-joined.shape[1] // block)
    n_chunks = -(-n_blocks // max(128, _CHUNK // (n_channels * block)))
    length = -(-n_blocks // n_chunks) * block
    joined = jnp.pad(joined, ((0, 0), (0, n_chunks * length + block - joined.shape[1])))

    def add(index: Array, total: Array) -> Array:
        chunk = lax.dynamic_slice_in_dim(joined, index * length, length + block, axis=1)
        return total + _cross_spectra(chunk, block)

    zeros = jnp.zeros((block + 1, 2, n_channels, n_channels), data.dtype)
    return _to_lags(lax.fori_loop(0, n_chunks, add, zeros), lags)


def sums_and_pairs(data: AnyArray, weights: AnyArray, n_lags: int) -> tuple[Array, Array]:
    """Return the sums at lags below `n_lags` of weighted data, and the products' total weight.

    `data` is (epoch, channel, time) and `weights` (epoch, time). Edges and gaps cost a long lag
    more products than a short one; dividing by the second result undoes that.
    """
    lags, mask = np.arange(n_lags), jnp.asarray(weights, data.dtype)[:, None]
    sums = lagged_sums(mask * data, jnp.asarray(lags), block_length(lags, data.shape[1]))
    return sums, lagged_sums(mask, jnp.asarray(lags), block_length(lags, 1))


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

"""Unbroken stretches of good samples, and their layout in one row with gaps between them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...numerics import InputError
from ...numerics.padding import padded_length, padded_to
from ...numerics.tracing import AnyArray

NEVER = 2**30
"""A sample beyond the end of any recording."""


def as_spans(spans: ArrayLike | None, n_times: int) -> np.ndarray:
    """Return the first sample and the end of each span; by default there is one, the whole."""
    bounds = np.asarray([[0, n_times]] if spans is None else spans)
    if (
        bounds.ndim != 2
        or bounds.shape[1] != 2
        or bounds.dtype.kind not in "iu"
        or not len(bounds)
        or (np.diff([0, *bounds.ravel().tolist(), n_times]) < 0).any()
        or not np.diff(bounds).all()
    ):
        raise InputError(
            f"spans do not lie in order within the {n_times} samples; pass (span, 2) integers, "
            "the first sample and the end of each"
        )
    return bounds.astype(int)


def spans_of(good: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Return the stretches of `good` samples, of which each of the `breaks` begins another."""
    follows = np.concatenate([[False], good[1:] & good[:-1], [False]])
    follows[breaks[breaks < len(good)]] = False
    starts, lasts = np.flatnonzero(good & ~follows[:-1]), np.flatnonzero(good & ~follows[1:])
    return np.column_stack([starts, lasts + 1])


def in_spans(spans: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Say which samples from `start` to `stop` lie in a span."""
    return np.searchsorted(spans.ravel(), np.arange(start, stop), "right") % 2 == 1


def spaced(spans: np.ndarray, gaps: int | np.ndarray) -> np.ndarray:
    """Return the sample at each place of a row in which every span is followed by a gap.

    The gaps hold `NEVER`, which indexing with ``mode="fill"`` or ``"drop"`` passes over.
    """
    lengths = np.diff(spans)[:, 0]
    sizes = lengths + gaps
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    samples = np.repeat(spans[:, 0], sizes) + within
    return np.where(within < np.repeat(lengths, sizes), samples, NEVER).astype(np.int32)


def spaced_like(shape: tuple[int, ...], spans: np.ndarray, gap: int) -> np.ndarray:
    """Return `spaced` without its last gap; padded, if series of this `shape` outlast the spans."""
    samples = spaced(spans, gap)[:-gap]
    if shape[1] == spans[-1, 1]:
        return samples
    return padded_to(samples, padded_length(len(samples), shape[0]), NEVER)


def extent(good: AnyArray) -> Array:
    """Return the number of samples up to the last that is `good`, which may be traced."""
    return len(good) - jnp.argmax(good[::-1])

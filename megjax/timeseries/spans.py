"""Unbroken stretches of good samples, and their layout in one row with gaps between them."""

from typing import Any

import numpy as np

from ..numerics import InputError

NEVER = 2**30
"""A sample beyond the end of any recording."""


def as_spans(spans: Any, n_times: int) -> np.ndarray:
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

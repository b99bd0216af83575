"""A few lengths for series, so that recordings of different lengths share their compiled code."""

from typing import Any

import numpy as np

# On a few series a kernel runs for far less time than it compiles, so their steps are wide.
FEW_SERIES, _WIDE_STEPS = 8, (2**12, 2**15, 2**16, 2**18, 2**20)


def padded_length(n_times: int, n_series: int) -> int:
    """Return the length that serves for `n_times`. Beyond the wide steps it adds under 25%."""
    if n_series <= FEW_SERIES and n_times <= _WIDE_STEPS[-1]:
        return next(length for length in _WIDE_STEPS if length >= n_times)
    step = 1 << max(0, (int(n_times) - 1).bit_length() - 3)
    return step * -(-int(n_times) // step)


def padded_to(values: np.ndarray, length: int, fill: Any = 0) -> np.ndarray:
    """Extend the last axis."""
    ends = [(0, 0)] * (values.ndim - 1) + [(0, length - values.shape[-1])]
    return np.pad(values, ends, constant_values=fill)


def padded_series(series: np.ndarray) -> np.ndarray:
    """Append zeros to (series, time). Only its spans then say where the samples end."""
    return padded_to(series, padded_length(series.shape[1], len(series)))


def doubled_to(count: int, least: int = 1) -> int:
    """Double `least` until it holds `count`."""
    return least << (max(1, -(-int(count) // least)) - 1).bit_length()

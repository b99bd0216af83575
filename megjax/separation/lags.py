"""Sets of lags for second-order separation."""

import numpy as np
from jaxtyping import Int

from ..numerics import InputError

LAG_SETS = ("fractional", "consecutive", "multiples")


def fractional_lags(period: float, k: int) -> Int[np.ndarray, " lag"]:
    """Return Kishida's T/k lags: ``floor(period / m)`` for m = 1..k, with `period` in samples.

    Parameters
    ----------
    period : float
        The interval T between stimuli, in samples.
    k : int
        How many lags.

    Returns
    -------
    (lag,) integers
        Samples, the longest first.

    Notes
    -----
    This is eq. 3 of Kishida (2009).

    Examples
    --------
    >>> mj.fractional_lags(250, 4).tolist()
    [250, 125, 83, 62]
    """
    if k < 1 or not period >= k:
        raise InputError(
            f"a period of {period} samples has no {k} fractional lags; give the period in "
            "samples, not seconds, and a count from 1 up to it"
        )
    # The guard keeps 1250 / 5 from becoming 249 when a rate is known only to rounding.
    return np.floor(period / np.arange(1, k + 1) * (1 + 1e-12)).astype(int)


def lag_set(kind: str, period: float, k: int) -> Int[np.ndarray, " lag"]:
    """Return `k` lags: the period's fractions, the first whole numbers, or its multiples."""
    if kind not in LAG_SETS:
        raise InputError(f"lags is {kind!r}; choose one of {', '.join(LAG_SETS)}, or list them")
    if kind == "fractional":
        return fractional_lags(period, k)
    if k < 1:
        raise InputError(f"the number of lags is {k}; pass a positive one")
    return np.round(np.arange(1, k + 1) * (period if kind == "multiples" else 1)).astype(int)

"""Checks of series that are to be identified, and of the tests that are asked for."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...numerics import InputError, check_limit, lapack
from ...numerics.errors import listed
from ...numerics.scaling import safe_unit

_FEWEST_BLOCKS = 4
_MOST_RESAMPLES = 100_000
_HIGHEST_RATE, _SHORTEST = 50_000, 0.25  # Hz and seconds; links are sought over half of that time
_OWN_SHARE = 1e-8  # of a series' variance, which the others do not explain
_ROUNDING = 1e3  # roundings that such a share must exceed, so that three digits of it are left
_BYTES_A_LINK = 2.2e5  # at the peak of a run with 150 series and 200 resamples


def check_test(n_resamples: int | None, alpha: float) -> None:
    if not 2 / _MOST_RESAMPLES <= alpha < 0.5:
        raise InputError(
            f"alpha is {alpha}; give a level such as 0.05, of at least {2 / _MOST_RESAMPLES:g}"
        )
    if n_resamples and not 1 / alpha <= n_resamples <= _MOST_RESAMPLES:
        raise InputError(
            f"{n_resamples} resamples cannot test at the level {alpha:g}; ask for "
            f"{int(np.ceil(1 / alpha))} to {_MOST_RESAMPLES:,}, or 0 for no tests"
        )


def resample_count(n_resamples: int | None, n_series: int, alpha: float) -> int:
    if n_resamples is not None:
        return n_resamples
    return max(1000 if n_series <= 8 else 200, int(np.ceil(2 / alpha)))


def check_count(n: int) -> None:
    """Refuse too many series, before they are read."""
    check_limit(
        "series", n, _BYTES_A_LINK * n**2, "choose fewer with --column (columns= in Python)"
    )


def check_length(names: Sequence[str], spans: np.ndarray, samples_a_row: int) -> None:
    """Refuse series that are too few, too many or too short."""
    n, lengths = len(names), np.diff(spans)
    if n < 2:
        raise InputError(f"there is only one series, {names[0]}; give two or more")
    check_count(n)
    least = samples_a_row * _FEWEST_BLOCKS * n
    if lengths.sum() < least or lengths.max() < 3 * _FEWEST_BLOCKS:
        raise InputError(
            f"the {n} series ({listed(names)}) are too short, with {lengths.sum()} samples and at "
            f"most {lengths.max()} in a row; give at least {least}, and {3 * _FEWEST_BLOCKS} in a "
            "row"
        )


def check_rate(sfreq: float, n_samples: int) -> None:
    """Refuse a rate at which the lags of links outlast the series, or are too many."""
    if n_samples < _SHORTEST * sfreq or sfreq > _HIGHEST_RATE:
        raise InputError(
            f"the {n_samples:,} samples last {n_samples / sfreq:.3g} s at {sfreq:g} Hz, and the "
            f"limits are {_SHORTEST} s or more and {_HIGHEST_RATE:,} Hz or less; check the "
            "sampling rate, or resample"
        )


def are_distinct(centred: Array) -> Array:
    """Say, under ``jit`` too, whether no series is constant or a mixture of the others.

    In float32 a series needs a larger share of its own, or its correlations are lost in rounding.
    """
    rows = safe_unit(lax.stop_gradient(centred))
    own = jnp.diag(lapack.cholesky(rows @ rows.T)) ** 2
    return jnp.all(own >= max(_OWN_SHARE, float(_ROUNDING * jnp.finfo(own.dtype).eps)))


def check_values(series: np.ndarray, names: Sequence[str], spans: np.ndarray) -> None:
    """Refuse series on the host that are not finite, constant or collinear, naming the column."""
    data = np.concatenate([series[:, start:stop] for start, stop in spans], axis=1, dtype=float)
    for name, row in zip(names, data, strict=True):
        if not np.isfinite(row).all():
            raise InputError(
                f"column {name} holds NaN or infinity, first at sample "
                f"{np.isfinite(row).argmin() + 1}; fill the gap or leave the column out"
            )
        if np.ptp(row) <= 1e-14 * np.abs(row).max():
            raise InputError(f"column {name} is constant; leave it out")
    data -= data.mean(axis=1, keepdims=True)
    data /= np.abs(data).max(axis=1, keepdims=True)
    gram = data @ data.T
    gram /= np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    for column in range(1, len(names)):
        weights = np.linalg.solve(gram[:column, :column], gram[:column, column])
        if 1 - weights @ gram[:column, column] < _OWN_SHARE:
            others = [names[int(other)] for other in np.flatnonzero(np.abs(weights) > 1e-3)]
            raise InputError(
                f"column {names[column]} is collinear with {listed(others)}, so it adds nothing "
                "of its own; leave one of them out"
            )

"""Time series on their way to a model: checks, block count, and correlations."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..dynamics.noise import NoiseShares
from ..numerics import InputError, check_limit
from .progress import listed

_SPAN_SECONDS = 0.05  # of the past that a model sees at first
_LEAST_BLOCKS = 16
_WIDER = (1.6, 2.5)  # factors by which the block count grows if links reach further
_SAMPLES_A_ROW = 10  # of the Hankel matrix, for a block count that is chosen here
_FEWEST_BLOCKS = 4
_BYTES_A_LINK = 2.2e5  # at the peak of a run with 150 series and 200 resamples


class Series(NamedTuple):
    """Stationary series (source, time), good within `spans`, with any known `noise`.

    No link of a series in `untrusted` is significant.
    """

    data: np.ndarray
    spans: np.ndarray
    sfreq: float
    names: list[str]
    noise: NoiseShares | None = None
    lowpass: float | None = None
    untrusted: tuple[int, ...] = ()

    @property
    def n_samples(self) -> int:
        return int(np.diff(self.spans).sum())

    def pieces(self) -> list[np.ndarray]:
        return [self.data[:, start:stop] for start, stop in self.spans]


def check_count(n: int) -> None:
    """Refuse too many series, before they are read."""
    check_limit(
        "series", n, _BYTES_A_LINK * n**2, "choose fewer with --column (columns= in Python)"
    )


def check_series(series: Series) -> None:
    """Refuse series that cannot be identified, naming the column and the cause."""
    names, n = series.names, len(series.names)
    if n < 2:
        raise InputError(f"there is only one series, {names[0]}; give two or more")
    check_count(n)
    least, longest = _SAMPLES_A_ROW * _FEWEST_BLOCKS * n, np.diff(series.spans).max()
    if series.n_samples < least or longest < 3 * _FEWEST_BLOCKS:
        raise InputError(
            f"the {n} series ({listed(names)}) are too short, with {series.n_samples} samples and "
            f"at most {longest} in a row; give at least {least}, and {3 * _FEWEST_BLOCKS} in a row"
        )
    data = np.concatenate(series.pieces(), axis=1)
    for name, row in zip(names, data, strict=True):
        if not np.isfinite(row).all():
            raise InputError(
                f"column {name} holds NaN or infinity, first at sample "
                f"{np.isfinite(row).argmin() + 1}; fill the gap or leave the column out"
            )
        if np.ptp(row) <= 1e-14 * np.abs(row).max():
            raise InputError(f"column {name} is constant; leave it out")
    data = data - data.mean(axis=1, keepdims=True)
    data /= np.abs(data).max(axis=1, keepdims=True)
    gram = data @ data.T
    gram /= np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    for column in range(1, n):
        weights = np.linalg.solve(gram[:column, :column], gram[:column, column])
        if 1 - weights @ gram[:column, column] < 1e-8:
            others = [names[other] for other in np.flatnonzero(np.abs(weights) > 1e-3)]
            raise InputError(
                f"column {names[column]} is collinear with {listed(others)}, so it adds nothing "
                "of its own; leave one of them out"
            )


def block_counts(series: Series, n_blocks: int | None) -> list[int]:
    """Return the block counts to choose from, which is `n_blocks` alone if it is given."""
    n, longest = len(series.names), int(np.diff(series.spans).max())
    if n_blocks is not None:
        most = min(longest // 2 - 1, series.n_samples // (2 * n))
        if not 2 <= n_blocks <= most:
            raise InputError(
                f"{n_blocks} blocks do not suit {series.n_samples} samples, at most {longest} in a "
                f"row, of {n} series; ask for 2 to {most} with --blocks (n_blocks= in Python)"
            )
        return [n_blocks]
    most = min(longest // 3, series.n_samples // (_SAMPLES_A_ROW * n))
    first = min(most, max(_LEAST_BLOCKS, round(_SPAN_SECONDS * series.sfreq)), 2048 // n)
    wider = {min(most, round(factor * first)) for factor in _WIDER}
    return [first, *sorted(count for count in wider if count > first and n * count <= 1024)]


def join(series: Series, n_blocks: int, gap: int, flatten: bool) -> tuple[np.ndarray, ...]:
    """Return the spans in one row with `gap` zeros between them, their mask, and each scale.

    If every series is smooth, `flatten` passes all through one filter ``1 - a / z``. It cancels in
    every link and measure, and keeps drift and the edges of epochs from swamping the fast activity.
    """
    pieces = series.pieces()
    whole = np.concatenate(pieces, axis=1)
    mean, scale = whole.mean(axis=1, keepdims=True), np.ptp(whole, axis=1, keepdims=True)
    pieces = [(piece - mean) / scale for piece in pieces]
    lagged = sum(np.sum(piece[:, 1:] * piece[:, :-1], axis=1) for piece in pieces)
    smoothness = np.min(lagged / sum(np.sum(piece[:, 1:] ** 2, axis=1) for piece in pieces))
    if flatten and smoothness > 0.8:
        # The filter's inverse must die away within the model's memory.
        pole = min(smoothness, 0.01 ** (1 / n_blocks))
        pieces = [piece[:, 1:] - pole * piece[:, :-1] for piece in pieces]
    starts = np.cumsum([0] + [piece.shape[1] + gap for piece in pieces])
    data, good = np.zeros((len(whole), starts[-1] - gap)), np.zeros(starts[-1] - gap)
    for start, piece in zip(starts, pieces, strict=False):
        data[:, start : start + piece.shape[1]] = piece
        good[start : start + piece.shape[1]] = 1
    return data, good, scale[:, 0]


def spanning_count(covariance: np.ndarray, counts: list[int], n_samples: int) -> int:
    """Return the first of `counts` whose last fifth and beyond holds no link worth modelling.

    `covariance` is that of the present and the longest past. Each link's late coefficients in a
    long autoregression get a Wald test, and must also reach a tenth of the strongest link's.
    """
    n = len(covariance) // (counts[-1] + 1)
    precision = linalg.inv(covariance[n:, n:])
    coefficients = covariance[:n, n:] @ precision
    errors = np.diag(covariance[:n, :n] - coefficients @ covariance[n:, :n])

    def excess(first: int) -> float:
        """Return the largest Wald statistic of the lags from `first` on, less its expectation."""
        statistics = []
        for source in range(n):
            rows = np.arange(first, counts[-1]) * n + source
            late = coefficients[:, rows]
            wald = np.sum(late * np.linalg.solve(precision[np.ix_(rows, rows)], late.T).T, axis=1)
            statistics.append(np.delete(n_samples * wald / errors, source).max() - len(rows))
        return max(statistics)

    strongest = excess(0)
    for count in counts[:-1]:
        first = int(0.8 * count)
        if excess(first) < max(8 * np.sqrt(2 * (counts[-1] - first)), 0.1 * strongest):
            return count
    return counts[-1]

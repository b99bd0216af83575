"""The separation steps of the published routes: which components carry the evoked response."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics import InputError
from ...numerics.errors import listed
from ...numerics.tracing import to_host, whole_numbers
from ...separation import Separation
from ...separation.kishida import (
    Counterparts,
    Remix,
    counterparts,
    keep_evoked,
    lag_set,
    remix,
    separate,
)
from ...timeseries.evoked.lagged import add_lagged, lagged_correlations, no_sums
from ..common.evoked import stimulus_period
from ..common.progress import Progress
from ..settings import Settings
from .prepare import Prepared


class Components(NamedTuple):
    """Chosen components, and what speaks for each.

    `remix` keeps their part of the data. `agreement` is the entry of the
    distribution or transformation matrix; `similarity`, the cosine of the two field patterns.
    """

    numbers: np.ndarray
    patterns: np.ndarray
    remix: Remix
    score: np.ndarray
    agreement: np.ndarray
    similarity: np.ndarray
    lags: np.ndarray


def separate_first(prepared: Prepared, settings: Settings, progress: Progress) -> Components:
    """Separate the recording, choose the evoked components, and check them with one more lag."""
    progress.step("Separating the components")
    first, second = _lags(prepared, settings), _lags(prepared, settings, more=1)
    every = np.union1d(first, second)
    tensor = _correlations(prepared, every, fluctuations=False)
    parts, check = (_separate(prepared, tensor, every, used) for used in (first, second))
    numbers, score = _choose(prepared, parts, settings.components, progress)
    found = _compare(prepared, parts, check)
    if (weak := numbers[found.agreement[numbers] < prepared.constants.components.robust]).size:
        progress.caution(
            f"Components {listed(weak)} change when one lag is added, so the "
            "separation is not robust; compare with the beamformer route."
        )
    kept = remix(parts, np.isin(np.arange(len(score)), numbers), prepared.summary)
    return _components(parts, numbers, kept, score, found, first)


def honest(prepared: Prepared, settings: Settings, progress: Progress) -> Components:
    """Choose among the recording's components, and carry the choice over to the fluctuations'."""
    progress.step("Separating the components")
    used = _lags(prepared, settings)
    every = np.unique(used)
    whole, parts = (
        _separate(prepared, _correlations(prepared, every, fluctuations), every, used)
        for fluctuations in (False, True)
    )
    numbers, score = _choose(prepared, whole, settings.components, progress)
    found, options = _compare(prepared, whole, parts), prepared.constants.components
    lost = (found.agreement < options.carried) | (found.similarity < options.alike)
    if (unlike := numbers[lost[numbers]]).size:
        progress.caution(
            f"Components {listed(unlike)} have no counterpart with the same field "
            "pattern among the fluctuations' components; compare with the beamformer route."
        )
    kept = remix(parts, found.holders[:, numbers].any(axis=1), prepared.summary)
    return _components(whole, numbers, kept, score, found, used)


def _components(
    parts: Separation,
    numbers: np.ndarray,
    kept: Remix,
    score: np.ndarray,
    found: Counterparts,
    lags: np.ndarray,
) -> Components:
    figures = (np.asarray(x)[numbers] for x in (score, found.agreement, found.similarity))
    score, agreement, similarity = figures
    patterns = np.asarray(parts.mixing)[:, numbers]
    return Components(numbers, patterns, kept, score, agreement, similarity, lags)


def _lags(prepared: Prepared, settings: Settings, more: int = 0) -> np.ndarray:
    if isinstance(settings.lags, str):
        period = stimulus_period(prepared.stream.recording)
        used = lag_set(settings.lags, period, settings.n_lags + more)
    else:
        meaning = "lags in samples, or the name of a set"
        used = np.asarray(whole_numbers("lags", settings.lags, meaning))
        used = np.append(used, [used.max() + 1] * more)
    longest = min(
        np.diff(prepared.stream.recording.spans).max() - 1, 4 * prepared.stream.timing.block
    )
    if used.min() < 1 or used.max() > longest:
        raise InputError(
            f"the lags run from {used.min()} to {used.max()} samples, but this recording allows 1 "
            f"to {longest}; choose fewer or other lags"
        )
    return used.astype(int)


def _correlations(prepared: Prepared, lags: np.ndarray, fluctuations: bool) -> np.ndarray:
    """Return the correlations at lag 0 and `lags`, from one more pass."""
    lags, average = np.append(0, lags), prepared.average if fluctuations else None
    sums = no_sums(lags, len(prepared.sensors))
    for start, data in prepared.stream:
        sums = add_lagged(sums, data, prepared.stream.timing, average, start, lags)
    return np.asarray(lagged_correlations(sums))


def _separate(
    prepared: Prepared, tensor: np.ndarray, every: np.ndarray, used: np.ndarray
) -> Separation:
    rows, tolerance = (
        np.append(0, 1 + np.searchsorted(every, used)),
        prepared.constants.components.tolerance,
    )
    return to_host(separate(tensor[rows], prepared.summary.white.rank, tolerance=tolerance))


def _choose(
    prepared: Prepared, parts: Separation, chosen: Sequence[int] | None, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the evoked components, strongest first, and every component's score."""
    options = prepared.constants.components
    score, kept, held = to_host(keep_evoked(parts, prepared.summary, options))
    numbers = np.flatnonzero(kept)
    if chosen is None and held < options.held:
        progress.caution(
            f"The clearly evoked components hold only {held:.0%} of the response, so all "
            f"{len(numbers)} with any of it are kept; the separation does little here."
        )
    if chosen is not None:
        numbers = np.unique(whole_numbers("components", chosen, "the components' numbers"))
        if numbers[0] < 0 or numbers[-1] >= parts.rank:
            raise InputError(
                f"components are numbered from 0 to {parts.rank - 1}; choose among those"
            )
    if not len(numbers):
        raise InputError(
            "no separated component shows an evoked response; use the beamformer route, other "
            "lags, or name components with --component"
        )
    return numbers[np.argsort(-score[numbers])], score


def _compare(prepared: Prepared, old: Separation, new: Separation) -> Counterparts:
    held = prepared.constants.components.held
    return to_host(counterparts(old, new, prepared.sensors.typical_noise, held))

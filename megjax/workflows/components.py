"""The separation steps of the published routes: which components carry the evoked response."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics import InputError
from ..numerics.tracing import to_host, whole_numbers
from ..separation import Separation, distribution_matrix, evoked_components
from ..separation.lags import lag_set
from ..separation.sobi import pattern_similarity, separate
from ..timeseries.correlation import block_sums
from .prepare import Prepared
from .progress import Progress, listed

_ROBUST = 0.98  # least entry of the distribution matrix (Kishida, 2009)
_CARRIED = 0.6  # least entry of the transformation matrix (Kishida, 2012)
_ALIKE = 0.9  # least cosine between the field patterns of two such components
_HELD = 0.9  # share of the response, or of an evoked component, that the chosen ones must hold
_TOLERANCE = 1e-5  # beyond this, only the components of sensor noise go on turning


class Components(NamedTuple):
    """Chosen components, and what speaks for each.

    `remix` (channel, channel) keeps their part of the data. `agreement` is the entry of the
    distribution or transformation matrix; `similarity`, the cosine of the two field patterns.
    """

    numbers: np.ndarray
    patterns: np.ndarray
    remix: np.ndarray
    score: np.ndarray
    agreement: np.ndarray
    similarity: np.ndarray
    lags: np.ndarray


def separate_first(
    prepared: Prepared,
    lags: str | Sequence[int],
    n_lags: int,
    chosen: Sequence[int] | None,
    progress: Progress,
) -> Components:
    """Separate the recording, choose the evoked components, and check them with one more lag."""
    first, second = _lags(prepared, lags, n_lags), _lags(prepared, lags, n_lags + 1)
    every = np.union1d(first, second)
    tensor = _correlations(prepared, every, fluctuations=False)
    parts, check = (_separate(prepared, tensor, every, used) for used in (first, second))
    numbers, score = _choose(prepared, parts, chosen, progress)
    found = _compare(prepared, parts, check, numbers)
    agreement, similarity = found[1:]
    if (weak := numbers[agreement < _ROBUST]).size:
        progress.caution(
            f"Components {listed(weak)} change when one lag is added, so the "
            "separation is not robust; compare with the beamformer route."
        )
    return _components(parts, numbers, numbers, score, agreement, similarity, first)


def honest(
    prepared: Prepared,
    lags: str | Sequence[int],
    n_lags: int,
    chosen: Sequence[int] | None,
    progress: Progress,
) -> Components:
    """Choose among the recording's components, and carry the choice over to the fluctuations'."""
    used = _lags(prepared, lags, n_lags)
    every = np.unique(used)
    whole, parts = (
        _separate(prepared, _correlations(prepared, every, fluctuations), every, used)
        for fluctuations in (False, True)
    )
    numbers, score = _choose(prepared, whole, chosen, progress)
    spread, agreement, similarity = _compare(prepared, whole, parts, numbers)
    # Where no single component takes an evoked one over, it has spread among several alike ones.
    ranked = np.argsort(-spread, axis=0)
    power = np.take_along_axis(spread, ranked, axis=0) ** 2
    needed = np.cumsum(power, axis=0) - power < _HELD * power.sum(axis=0)
    carried = np.unique(ranked[needed])
    if (unlike := numbers[(agreement < _CARRIED) | (similarity < _ALIKE)]).size:
        progress.caution(
            f"Components {listed(unlike)} have no counterpart with the same field "
            "pattern among the fluctuations' components; compare with the beamformer route."
        )
    return _components(whole, numbers, carried, score, agreement, similarity, used, parts)


def _components(
    parts: Separation,
    numbers: np.ndarray,
    kept: np.ndarray,
    score: np.ndarray,
    agreement: np.ndarray,
    similarity: np.ndarray,
    lags: np.ndarray,
    remixed: Separation | None = None,
) -> Components:
    remixed = remixed or parts
    remix = np.asarray(remixed.mixing[:, kept] @ remixed.unmixing[kept])
    patterns = np.asarray(parts.mixing[:, numbers])
    return Components(numbers, patterns, remix, score[numbers], agreement, similarity, lags)


def _lags(prepared: Prepared, lags: str | Sequence[int], count: int) -> np.ndarray:
    if isinstance(lags, str):
        used = lag_set(lags, prepared.evoked.period, count)
    else:
        used = np.asarray(whole_numbers("lags", lags, "lags in samples, or the name of a set"))
        # Listed lags are checked against themselves and the next longer one.
        used = np.append(used, [used.max() + 1] * (count - len(used)))
    longest = min(np.diff(prepared.stream.recording.spans).max() - 1, 4 * prepared.stream.length)
    if used.min() < 1 or used.max() > longest:
        raise InputError(
            f"the lags run from {used.min()} to {used.max()} samples, but this recording allows 1 "
            f"to {longest}; choose fewer or other lags"
        )
    return used.astype(int)


def _correlations(prepared: Prepared, lags: np.ndarray, fluctuations: bool) -> np.ndarray:
    """Accumulate the correlations at lag 0 and `lags`, block by block and never across a break."""
    n_channels, reach = len(prepared.sensors), int(lags.max())
    tensor = np.zeros((1 + len(lags), n_channels, n_channels))
    counts, total = np.zeros(len(tensor)), np.zeros(n_channels)
    before, spans_before = np.zeros((n_channels, reach)), np.zeros(reach, int)
    starts = prepared.stream.recording.spans[:, 0]
    for block in prepared.stream:
        data = prepared.evoked.subtract(block) if fluctuations else block.data
        samples = block.start + np.arange(len(block.good))
        spans = np.searchsorted(starts, samples, "right") * block.good
        sums, pairs = block_sums(data, spans, before, spans_before, np.append(0, lags))
        tensor += np.asarray(sums)
        counts += np.asarray(pairs)
        before = np.concatenate([before, data[:, -reach:]], axis=1)[:, -reach:]
        spans_before = np.append(spans_before, spans)[-reach:]
        total += data.sum(axis=1)
    mean = total / counts[0]
    return tensor / np.maximum(counts, 1)[:, None, None] - np.outer(mean, mean)


def _separate(
    prepared: Prepared, tensor: np.ndarray, every: np.ndarray, used: np.ndarray
) -> Separation:
    rows = np.append(0, 1 + np.searchsorted(every, used))
    return to_host(separate(tensor[rows], prepared.white.rank, tolerance=_TOLERANCE))


def _choose(
    prepared: Prepared, parts: Separation, chosen: Sequence[int] | None, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the evoked components, strongest first, and every component's score."""
    score, selected = map(np.asarray, evoked_components(parts, prepared.parts))
    numbers = np.flatnonzero(selected)
    power = np.sum((parts.unmixing @ prepared.response) ** 2, axis=1)
    evoked = power * (1 - 1 / np.where(score > 0, score, 1))
    if chosen is None and (held := evoked[numbers].sum() / evoked.sum()) < _HELD:
        # Remixing so little of the response would distort its field, and move the sources.
        numbers = np.flatnonzero(score > 1)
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


def _compare(
    prepared: Prepared, old: Separation, new: Separation, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how the components spread over the new ones, the largest entries, and the cosines."""
    spread = np.abs(np.asarray(distribution_matrix(old, new))[:, numbers])
    scale = prepared.sensors.typical_noise[:, None]
    matches = np.asarray(new.mixing)[:, spread.argmax(axis=0)]
    similarity = pattern_similarity(np.asarray(old.mixing)[:, numbers] / scale, matches / scale)
    return spread, spread.max(axis=0), np.asarray(similarity)

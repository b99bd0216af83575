"""Which samples of a recording are no data, or are there twice, as in trials that overlap.

Like `stimulus_timing`, this decides shapes, and runs on the host.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..evoked.conditions import LEAST_TRIALS

_LEVELS = 32  # values that a signal takes; counts and switches have fewer, and may stand still
_CHANCE = 1e-7  # a sample, that a signal's rounding makes it stand still for so long
_LONG = 10  # steps of standing still that do not count as rounding
_DROPOUTS = 0.25  # of the time; a series that stands still for longer does so by its nature
_WILD = 50  # times the step that a tenth of the steps exceed, or 80 SD of a Gaussian signal's
_NEAR, _SHRUNK = 16, 0.1  # samples from an event; MNE's window leaves 1/16 of the power, or none
_REPEAT = 32  # samples that never come twice by chance
FEWEST_SHARED = 4  # samples that two trials must share
_SAME = 0.3  # of the variance of two trials' difference may be left once they are aligned
_PROBE = 24  # steps by which a trial is recognised in another
_EXACT = 1e-3  # of their power may differ; rounding and a later filter leave less
_TRIED = 64  # trials that are sought first, to see whether any repeat


def find_gaps(
    rows: np.ndarray, good: np.ndarray, breaks: np.ndarray, events: np.ndarray, *, each: bool
) -> dict[str, np.ndarray]:
    """Return those of the `good` samples of (series, time) that are no data, by their causes.

    A gap is where all series stand still, are zero, are blanked at the `events`, or repeat an
    earlier stretch. With `each` it is also where any one stands still, or leaps far beyond its
    usual steps.
    """
    rows = np.where(good & np.isfinite(rows), rows, np.nan)
    steps = np.diff(rows)
    steps[:, breaks[(breaks > 0) & (breaks < len(good))] - 1] = np.nan
    signals = [row for row, values in enumerate(rows) if _is_signal(values)]
    if not signals:
        return {}
    known, tied = np.isfinite(steps).any(axis=0), (steps == 0).all(axis=0)
    still, blank = _standing(tied, known), (rows == 0).all(axis=0)
    blank &= np.mean(tied & ~still & ~blank[1:]) < _CHANCE**0.5  # Or rounding makes zeros too.
    blank |= _blanked(rows[signals], events)
    wild = np.zeros_like(still)
    for row in signals if each else ():
        own = _standing(steps[row] == 0, known)
        if (own & ~tied).sum() < _DROPOUTS * known.sum():
            still |= own
        sizes = np.abs(steps[row])
        wild |= sizes > _WILD * np.quantile(sizes[sizes > 0], 0.9)
    # A blanked stretch has a tapered sample at each end.
    flat = ndimage.binary_dilation(_at_samples(still) | blank)
    found = {
        "stand still or were blanked": flat,
        "leap far beyond the usual steps": _at_samples(wild) & ~flat,
        "repeat earlier ones": _repeats(rows[signals], tied) & ~flat,
    }
    return {cause: mask & good for cause, mask in found.items() if (mask & good).any()}


def _is_signal(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return len(np.unique(values[:: len(values) // 4096 + 1])) > _LEVELS


def _at_samples(steps: np.ndarray) -> np.ndarray:
    return np.append(steps, False) | np.append(False, steps)


def _standing(tied: np.ndarray, known: np.ndarray | np.bool) -> np.ndarray:
    """Return the steps in runs of ties that rounding does not explain."""
    runs = ndimage.label(tied)[0]
    lengths = np.bincount(runs)[runs] * tied
    rounding = np.sum(tied & (lengths < 3)) / max(1, np.sum(known & (lengths < _LONG)))
    needed = max(3, np.log(_CHANCE) / np.log(min(2 * rounding, 0.9))) if rounding else 3
    return lengths >= needed


def _blanked(rows: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Return the samples at those times from the events at which all series shrink towards zero."""
    samples, blank = events[:, None] + np.arange(-_NEAR, _NEAR + 1), np.zeros(rows.shape[1], bool)
    samples = samples[(samples[:, 0] >= 0) & (samples[:, -1] < len(blank))]
    if len(samples) >= LEAST_TRIALS:
        power = np.nansum(rows[:, samples] ** 2, axis=1)
        # A large response that crosses zero falls below its neighbours, but not below the usual.
        around = np.minimum(power[:, :-4], power[:, 4:])
        shrunk = power[:, 2:-2] < _SHRUNK * np.minimum(around, np.quantile(power, 0.25, 1)[:, None])
        blank[samples[:, 2:-2][:, (shrunk & (power[:, 2:-2] > 0)).all(axis=0)]] = True
    return blank


def _repeats(rows: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """Return the samples of stretches that have been there before, to the last bit."""
    count = rows.shape[1] - _REPEAT + 1
    repeated = np.zeros(rows.shape[1], bool)
    if count < 2:
        return repeated
    weights = np.random.default_rng(0).uniform(1, 2, len(rows) + _REPEAT)
    mixed = sum(x * row / np.nanmax(np.abs(row)) for x, row in zip(weights, rows, strict=False))
    mixed = np.where(_at_samples(tied), np.nan, mixed)
    keys = sum(x * mixed[lag : lag + count] for lag, x in enumerate(weights[-_REPEAT:]))
    repeated[:count] = np.isfinite(keys)
    repeated[np.unique(keys, return_index=True)[1]] = False
    return ndimage.maximum_filter1d(repeated, _REPEAT, origin=_REPEAT // 2 - 1, mode="constant")


def are_folded(rows: np.ndarray) -> bool:
    """Say whether all series are magnitudes of signals, which pass zero as often as any level.

    A Gaussian signal's is under a tenth of its RMS for 8% of the time, and an envelope for 1%.
    """
    near = np.mean(rows < 0.1 * np.sqrt(np.mean(rows**2, axis=1, keepdims=True)), axis=1)
    return bool(
        rows.min() >= 0 and all(map(_is_signal, rows)) and np.all((near > 0.04) & (near < 0.16))
    )


def _agree(first: np.ndarray, second: np.ndarray, shift: int) -> bool:
    """Say whether `second` repeats `first` from its sample `shift` on, but for an offset."""
    shared = first.shape[1] - shift
    left, usual = (x - second[:, :shared] for x in (first[:, shift:], first[:, :shared]))
    left, usual = (x[:, np.isfinite(x).any(axis=0)] for x in (left, usual))
    if min(left.shape[1], usual.shape[1]) < FEWEST_SHARED:
        return False
    left, usual = left.var(axis=1), usual.var(axis=1)
    return bool((usual > 0).any() and np.median(left[usual > 0] / usual[usual > 0]) < _SAME)


def trial_clock(trials: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Return each trial's sample on a clock on which trials overlap where they share their data.

    `trials` are (trial, series, time). Their `events` are believed only where the data bear them
    out: those of joined or made-up epochs say nothing. Other overlaps are found in the data.
    """
    count, _, length = trials.shape
    order = np.argsort(events, kind="stable")
    parents, shifts = np.arange(count), np.zeros(count)
    neighbours = zip(order, order[1:], np.diff(events[order]), strict=False)
    pairs = [
        (earlier, later, shift) for earlier, later, shift in neighbours if 0.5 < shift < length
    ]
    borne_out = [
        (a, b, shift) for a, b, shift in pairs if _agree(trials[a], trials[b], round(shift))
    ]
    if len(borne_out) > len(pairs) / 2:
        for earlier, later, shift in borne_out:
            parents[later], shifts[later] = earlier, shift

    steps = np.nan_to_num(np.diff(trials))
    mixed = np.tensordot(1 / steps.std(axis=(0, 2)).clip(1e-300), steps, (0, 1))
    # A filter of the single trials spoils their edges, so the second probe lies further in.
    for start in (0, length // 4) if length > 2 * _PROBE else ():
        lone = np.flatnonzero(parents == np.arange(count))
        if not _repeated(mixed, lone[:: -(-len(lone) // _TRIED)], start):
            continue
        for later, earlier, shift in _repeated(mixed, lone, start):
            if _root(parents, earlier) != later and _agree(trials[earlier], trials[later], shift):
                parents[later], shifts[later] = earlier, shift
    while (parents != parents[parents]).any():
        parents, shifts = parents[parents], shifts + shifts[parents]
    room = np.zeros(count)
    np.maximum.at(room, parents, shifts + 2 * length)
    return (np.cumsum(room) - room)[parents] + shifts


def _root(parents: np.ndarray, trial: int) -> int:
    while parents[trial] != trial:
        trial = parents[trial]
    return trial


def _repeated(steps: np.ndarray, sought: np.ndarray, start: int) -> list[tuple[int, int, int]]:
    """Find each trial's steps from `start` later in another; return it, that one and the shift."""
    probes = steps[sought, start : start + _PROBE]
    # A few spikes or levels would be found anywhere.
    rich = np.count_nonzero(np.diff(np.sort(probes)), axis=1) > _PROBE / 2
    sought, probes = sought[rich], probes[rich]
    power, found = np.sum(probes**2, axis=1), {}
    for number, row in enumerate(steps if len(sought) else ()):
        windows = sliding_window_view(row[start + 1 :], _PROBE)
        misfit = np.sum(windows**2, axis=1) - 2 * probes @ windows.T + power[:, None]
        for k in np.flatnonzero((misfit.min(axis=1) < _EXACT * power) & (sought != number)):
            found[k] = int(sought[k]), number, int(misfit[k].argmin()) + 1
    return list(found.values())

"""Where trials lay in the recording from which they were cut, as far as they overlap.

Like `stimulus_timing`, this decides shapes, and runs on the host.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

FEWEST = 4  # samples that two trials must share
_SAME = 0.3  # of the variance of two trials' difference may be left once they are aligned
_PROBE = 24  # steps by which a trial is recognised in another
_EXACT = 1e-3  # of their power may differ; rounding and a later filter leave less
_TRIED = 64  # trials that are sought first, to see whether any repeat


def agree(first: np.ndarray, second: np.ndarray, shift: int) -> bool:
    """Say whether `second` repeats `first` from its sample `shift` on, but for an offset."""
    shared = first.shape[1] - shift
    left, usual = (x - second[:, :shared] for x in (first[:, shift:], first[:, :shared]))
    left, usual = (x[:, np.isfinite(x).any(axis=0)] for x in (left, usual))
    if min(left.shape[1], usual.shape[1]) < FEWEST:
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
    pairs = [
        x
        for x in zip(order, order[1:], np.diff(events[order]), strict=False)
        if 0.5 < x[2] < length
    ]
    borne_out = [x for x in pairs if agree(trials[x[0]], trials[x[1]], round(x[2]))]
    for earlier, later, shift in borne_out if len(borne_out) > len(pairs) / 2 else ():
        parents[later], shifts[later] = earlier, shift
    steps = np.nan_to_num(np.diff(trials))
    mixed = np.tensordot(1 / steps.std(axis=(0, 2)).clip(1e-300), steps, (0, 1))
    # A filter of the single trials spoils their edges, so the second probe lies further in.
    for start in (0, length // 4) if length > 2 * _PROBE else ():
        lone = np.flatnonzero(parents == np.arange(count))
        if not _repeated(mixed, lone[:: -(-len(lone) // _TRIED)], start):
            continue
        for later, earlier, shift in _repeated(mixed, lone, start):
            if _root(parents, earlier) != later and agree(trials[earlier], trials[later], shift):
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

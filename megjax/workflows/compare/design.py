"""Which trials, and which samples, belong to each condition."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...io.recordings.recording import Recording
from ...numerics import InputError
from ...timeseries.evoked.conditions import LEAST_TRIALS
from ...timeseries.timing.spans import NEVER
from ..analyze.extraction import run_starts
from ..analyze.prepare import Prepared

_LONGEST = 2  # usual intervals for which a trial lasts; more is a pause


class Plan(NamedTuple):
    """The conditions: each kind of trial in each of the `windows`.

    The kinds are named `groups` of so many consecutive runs, or named `events`, or all as one.
    """

    groups: dict[str, int] | None
    events: dict[str, Any] | None
    windows: list[tuple[float, float]]

    @property
    def kinds(self) -> list[str]:
        return list(self.groups or self.events or [""])

    @property
    def names(self) -> list[str]:
        times = [f"{1e3 * start:g} to {1e3 * stop:g} ms" for start, stop in self.windows]
        pairs = itertools.product(self.kinds, times if len(times) > 1 else [""])
        return [", ".join(filter(None, pair)) for pair in pairs]

    @property
    def every_event(self) -> list[str]:
        return [str(x) for event in (self.events or {}).values() for x in np.ravel(event)]


class Design(NamedTuple):
    """The onsets of each of the `kinds`, each condition's trials, and each sample's condition."""

    kinds: list[np.ndarray]
    counts: list[int]
    numbers: np.ndarray


def check_plan(groups: dict[str, int] | None, events: Any, windows: Any) -> Plan:
    """Refuse conditions that no data could make sense of, before any are read."""
    if events is not None and groups is not None:
        raise InputError("both runs and events are given as the conditions; choose one")
    if events is not None and not isinstance(events, Mapping):
        listed = list(events) if np.iterable(events) and not isinstance(events, str) else [events]
        events = {"+".join(map(str, np.ravel(event))): event for event in listed}
        if len(events) < len(listed):
            raise InputError("an event is given twice; give each condition once")
    try:
        times = np.asarray([] if windows is None else windows, float).reshape(-1, 2)
    except (TypeError, ValueError):
        raise InputError(f"windows is {windows!r}; give pairs of a start and an end") from None
    ends = times[np.argsort(times[:, 0])].ravel()
    if not (np.all(np.diff(ends) >= 0) and np.all(np.diff(times) > 0) and np.isfinite(ends).all()):
        raise InputError("the windows overlap or end before they start; give separate ones")
    named = None if events is None else {str(name): event for name, event in events.items()}
    plan = Plan(groups, named, [*map(tuple, times.tolist())])
    if len(plan.names) < 2:
        raise InputError(
            "there is only one condition; give two or more with --event, --window-ms or --by-run "
            "(in Python events=, windows= or a dict of recordings)"
        )
    return plan


def lay_out(plan: Plan, prepared: Prepared) -> Design:
    """Return the conditions in the samples of the runs' joined series."""
    starts, block = run_starts(prepared), prepared.summary.plan.block
    recordings, resting = [x.stream.recording for x in prepared.runs], prepared.summary.plan.resting
    if resting and (plan.windows or plan.events):
        raise InputError("the recording has no stimuli to count windows from; compare runs instead")
    numbers = np.full(starts[-1] + block * -(-recordings[-1].n_times // block), -1)
    kinds: list[list[int]] = [[] for _ in plan.kinds]
    owners = np.repeat(np.arange(len(kinds)), list((plan.groups or {}).values()) or 0)
    n_windows = max(1, len(plan.windows))
    for run, (recording, start) in enumerate(zip(recordings, starts, strict=True)):
        own = numbers[start : start + recording.n_times]
        if plan.events is None:
            kind_of = np.full(len(recording.onsets), owners[run] if plan.groups else 0)
        else:
            kind_of = _kinds(recording, plan.events)
        for onset, kind in zip(recording.onsets, kind_of, strict=True):
            kinds[kind].append(start + onset)
        if resting:
            own[:] = owners[run]
        for window, ends in enumerate(() if resting else _extents(recording, plan.windows)):
            for first, last, kind in zip(*ends, kind_of, strict=True):
                own[max(first, 0) : max(last, 0)] = n_windows * kind + window
        own[~recording.good(0, recording.n_times)] = -1
    for name, onsets in zip(plan.kinds, kinds, strict=True):
        if not resting and len(onsets) < LEAST_TRIALS:
            raise InputError(
                f"the condition {name} has {len(onsets)} trials; give one with at least "
                f"{LEAST_TRIALS}, and preferably a hundred or more"
            )
    if empty := [name for number, name in enumerate(plan.names) if number not in numbers]:
        raise InputError(
            f"the condition {empty[0]} has no samples within the trials; give an earlier window, "
            "in seconds for windows= or milliseconds for --window-ms"
        )
    counts = [len(onsets) for onsets in kinds for _ in range(n_windows)]
    return Design([np.array(onsets, int) for onsets in kinds], counts, numbers)


def _kinds(recording: Recording, events: Mapping[str, Any]) -> np.ndarray:
    members = np.array([np.isin(recording.onsets, recording.onsets_of(x)) for x in events.values()])
    if (members.sum(axis=0) > 1).any():
        both = np.array(list(events))[members[:, members.sum(axis=0).argmax()]]
        raise InputError(f"the conditions {both[0]} and {both[1]} share trials; give separate ones")
    return members.argmax(axis=0)


def _extents(recording: Recording, windows: list[tuple[float, float]]) -> list[tuple[Any, Any]]:
    """Return the first sample and the end of each window in each trial."""
    onsets, samples = recording.onsets, np.round(np.multiply(windows, recording.sfreq)).astype(int)
    if recording.response is not None:
        low, high = onsets + recording.response[0], onsets + sum(recording.response)
    elif windows:
        low, high = onsets + samples.min(), np.append(onsets[1:] + min(0, samples.min()), NEVER)
    else:
        every = np.append(np.unique(recording.conditions[0]), NEVER)
        longest = int(_LONGEST * np.median(np.diff(onsets)))
        low, high = (
            onsets,
            np.minimum(every[np.searchsorted(every, onsets, "right")], onsets + longest),
        )
    ends = samples if windows else [(0, NEVER)]
    return [(np.maximum(onsets + a, low), np.minimum(onsets + b, high)) for a, b in ends]

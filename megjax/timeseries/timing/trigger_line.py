"""The pulses of one trigger line, whatever its resting level, polarity, bits and noise."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...numerics import InputError

_BUSY = 0.2  # share of the samples at which a line may change and still be digital
_CLEAR = 12  # times the noise: half of such a pulse is 6 SD, which noise does not reach in hours
_SMALLEST = 0.2  # of the highest analogue pulse; a filter's ringing stays below this
_BRIEF, _LONG = 0.2, 0.4  # shares of the time that pulses take nearly always, and mostly
_KIND = 8  # pulses that establish a habit of the line
_HELD = 3  # onsets that a bit must outlast to be a state and no pulse


class Pulses(NamedTuple):
    """One entry a pulse, and in `reading` how the line was understood, or why it has no pulses.

    `values` are what the line shows during a pulse, which ``mne.find_events`` takes for the code.
    `states` marks the start of a bit that is held through other pulses. Where `doubtful`, the
    onset may be the pulse's end.
    """

    onsets: np.ndarray
    codes: np.ndarray
    values: np.ndarray
    states: np.ndarray
    doubtful: np.ndarray
    reading: str


class _Pulse(NamedTuple):
    """The samples at which a digital pulse begins, ends, and first shows its whole code."""

    onset: int
    end: int
    whole: int
    code: int


def find_pulses(
    line: np.ndarray, name: str, mask: int | None = None, slope: str | None = None
) -> Pulses:
    """Return the pulses of a line. `mask` keeps some bits, and `slope` is that of the onsets."""
    line = _without_gaps(np.asarray(line, float))
    # A FIF file's calibration can leave a whole number off by a float32's rounding.
    rounded = np.round(line)
    if not (np.abs(line - rounded) <= 2e-7 * np.abs(rounded)).all():
        if mask is not None:
            raise InputError(
                f"channel {name} is analogue, so it has no bits to mask; leave out --stim-mask "
                "(stim_mask= in Python)"
            )
        return _analogue(line, slope)
    word = rounded.astype(np.int64)
    if word.min() < -(2**14):  # the top bit of a signed number is one more line
        word &= 2**16 - 1 if word.min() >= -(2**15) and word.max() < 2**15 else 2**32 - 1
    if mask is not None:
        word = np.abs(word) & mask
    if np.count_nonzero(np.diff(word)) > _BUSY * len(word):
        found = _analogue(line if mask is None else word.astype(float), slope)
        hint = ", or it has a bit that flickers, which --stim-mask leaves out"
        return found if len(found.onsets) else found._replace(reading=found.reading + hint)
    return _digital(word, slope)


def _without_gaps(line: np.ndarray) -> np.ndarray:
    """Let the line keep its level where it was not measured."""
    known = np.isfinite(line)
    if known.all() or not known.any():
        return np.nan_to_num(line, posinf=0, neginf=0)
    return line[np.maximum.accumulate(np.where(known, np.arange(len(line)), known.argmax()))]


def _none(reading: str) -> Pulses:
    numbers, flags = np.zeros(0, int), np.zeros(0, bool)
    return Pulses(numbers, numbers, numbers, flags, flags, reading)


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first sample, the length and the value of each stretch of one value."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    return starts, np.diff(starts, append=len(values)), values[starts]


def resting_level(high: np.ndarray, slope: str | None = None) -> tuple[bool, bool]:
    """Tell whether a line of two levels rests at the `high` one, and whether that is in doubt.

    A line rests where it spends most time, and where the recording begins and ends. If it waits
    at an end for longer than it ever does between two changes, that is no pulse cut short.
    Pulses keep their length better than the gaps do, so a rest that is the steadier is in doubt.
    """
    _, lengths, levels = _runs(high)
    share = high.mean()
    if len(lengths) < 4:
        return bool(share > 0.5 if slope is None else slope == "-"), False
    if slope is not None:
        return slope == "-", False
    if share <= _BRIEF:
        return False, False
    ends, usual = {bool(levels[0]), bool(levels[-1])}, bool(share > 0.5)
    waits = {
        bool(levels[end])
        for end in (0, -1)
        if lengths[end] > 1.1 * lengths[1:-1][levels[1:-1] == levels[end]].max() + 1
    }
    jittered = usual not in waits and _is_steadier(lengths[1:-1], levels[1:-1] == usual)
    if ends == {usual}:
        return usual, jittered
    if len(waits) == 1 and share < 1 - _BRIEF and waits in (ends, {usual}):
        return waits.pop(), False
    plain = share <= _LONG or share >= 1 - _BRIEF
    return usual, jittered or not plain or (not usual) in waits


def _is_steadier(lengths: np.ndarray, these: np.ndarray) -> bool:
    """Tell whether `these` stretches vary far less in length than the others."""
    if len(lengths) < 2 * _KIND:
        return False
    own, other = (np.ptp(np.percentile(lengths[x], [25, 75])) for x in (these, ~these))
    return bool(other > 2 * own + 2)


def _digital(shown: np.ndarray, slope: str | None) -> Pulses:
    starts, lengths, levels = _runs(shown)
    distinct = np.unique(levels)
    if len(distinct) == 1:
        return _none(f"constant at {distinct[0]}")
    if len(distinct) == 2:
        rests_high, in_doubt = resting_level(shown == distinct[1], slope)
        rest, doubt = int(distinct[int(rests_high)]), -1 if in_doubt else 0
        words = np.abs(levels - rest)
    else:
        rest, doubt, words = _departures(levels, lengths, slope)
    held = _held_bits(words)
    found = [
        pulse
        for source in _sources(words, starts, len(shown))
        for pulse in _steps(words & source, starts, len(shown))
    ]
    onsets, _, whole, codes = np.array(_joined(found), int).reshape(-1, 4).T
    reading = f"digital, resting at {rest}"
    if held:
        reading += f", with {held} held through other pulses"
    states, doubtful = codes & ~held == 0, codes & doubt != 0
    return Pulses(onsets, codes, np.abs(shown[whole]), states, doubtful, reading)


def _departures(
    levels: np.ndarray, lengths: np.ndarray, slope: str | None
) -> tuple[int, int, np.ndarray]:
    """Return the resting level, the bits whose rest is in doubt, and each level as a code."""
    if levels.max() <= 0:
        rest, doubt, words = _departures(-levels, lengths, slope and {"+": "-", "-": "+"}[slope])
        return -rest, doubt, words
    lowest = min(0, int(levels.min()))
    levels = levels - lowest
    rest, doubt = int(np.bitwise_and.reduce(levels)), 0
    for bit in _bits(int(np.bitwise_or.reduce(levels)) & ~rest):
        rests_high, in_doubt = resting_level(np.repeat(levels & bit > 0, lengths), slope)
        rest, doubt = rest | bit * rests_high, doubt | bit * in_doubt
    # Codes that are added to a level, not switched on bit by bit, set some bits and clear others.
    distinct, numbers = np.unique(levels, return_inverse=True)
    usual = int(distinct[np.bincount(numbers, lengths).argmax()])
    left = levels[1:][levels[:-1] == usual]
    if len(left) and np.mean((left & ~usual > 0) & (usual & ~left > 0)) > 0.1:
        rests, in_doubt = resting_level(np.repeat(levels != usual, lengths))
        if not rests and not in_doubt and slope in (None, "+" if left.mean() > usual else "-"):
            return usual + lowest, 0, np.abs(levels - usual)
    return rest + lowest, doubt, levels ^ rest


def _bits(word: int) -> list[int]:
    return [1 << place for place in range(word.bit_length()) if word >> place & 1]


def _held_bits(words: np.ndarray) -> int:
    """Return the bits that mostly stay on while others come and go."""
    rises = np.cumsum(np.r_[False, words[1:] & ~words[:-1] > 0])
    held = 0
    for bit in _bits(int(np.bitwise_or.reduce(words))):
        starts, lengths, on = _runs(words & bit > 0)
        if np.median((rises[starts + lengths - 1] - rises[starts])[on]) >= _HELD:
            held |= bit
    return held


def _sources(words: np.ndarray, starts: np.ndarray, n_times: int) -> list[int]:
    """Part the bits into those that switch together, as a computer's and a button's do not."""
    bits, changes = _bits(int(np.bitwise_or.reduce(words))), words[1:] ^ words[:-1]
    if np.count_nonzero(changes & words[1:]) < _KIND:  # too few pulses to tell
        return [sum(bits)]
    edges, sources = {bit: starts[1:][changes & bit > 0] for bit in bits}, set(bits)
    for pair in itertools.combinations(bits, 2):
        few, many = sorted((edges[bit] for bit in pair), key=len)
        together = np.count_nonzero(np.searchsorted(many, few + 2) > np.searchsorted(many, few - 1))
        by_chance = 3 * len(many) * len(few) / n_times
        if together >= max(_KIND, 0.1 * len(few), by_chance + 6 * np.sqrt(by_chance)):
            linked = {source for source in sources if source & sum(pair)}
            sources = sources - linked | {sum(linked)}
    return sorted(sources)


def _steps(words: np.ndarray, starts: np.ndarray, n_times: int) -> Iterator[_Pulse]:
    """Yield the pulses of one source. As in MNE, each is a step up, and its code the new value.

    A step down counts too if it switches a bit on, and leads to a code that is often seen alone.
    """
    runs, _, levels = _runs(words)
    values, times = levels.tolist(), [*starts[runs].tolist(), n_times]
    alone = Counter(levels[1:][levels[:-1] == 0].tolist())
    last = 0
    for first in range(1, len(values)):
        before = values[first - 1]
        if first > last and values[first] & ~before:
            last = first
            # The lines of one code may switch a sample apart.
            while last + 1 < len(values) and times[last + 1] - times[last] == 1:
                if values[last + 1] <= values[last]:
                    break
                last += 1
            lasting = times[last + 1] - times[last] > 1
            if values[last] > before or (lasting and alone[values[last]] >= _KIND):
                yield _Pulse(times[first], times[last + 1], times[last], values[last])


def _joined(pulses: list[_Pulse]) -> list[_Pulse]:
    """Sort the pulses of all sources, and make one code of those that begin and end together.

    Two kinds whose pulses usually differ in length coincide by chance, and stay apart.
    """
    lengths = defaultdict(list)
    for pulse in pulses:
        lengths[pulse.code].append(pulse.end - pulse.onset)
    usual = {code: np.median(some) for code, some in lengths.items() if len(some) > 2}

    def are_one(first: _Pulse, second: _Pulse) -> bool:
        unlike = abs(usual.get(first.code, np.nan) - usual.get(second.code, np.nan)) > 1
        return second.onset - first.onset <= 1 and abs(second.end - first.end) <= 1 and not unlike

    joined: list[_Pulse] = []
    for pulse in sorted(pulses):
        if joined and are_one(joined[-1], pulse):
            whole, code = max(pulse.whole, joined[-1].whole), pulse.code | joined[-1].code
            joined[-1] = joined[-1]._replace(whole=whole, code=code)
        else:
            joined.append(pulse)
    return joined


def _analogue(line: np.ndarray, slope: str | None) -> Pulses:
    """Time each pulse at half its height, and take the height for its code."""
    level = np.percentile(line, 50, method="nearest")
    steps = np.abs(np.diff(line))
    noise = 1.4826 * np.median(np.abs(line - level))
    if np.count_nonzero(steps) > _BUSY * len(steps):
        # Where the line is high half of the time, the median lies at the edge of one level.
        near = np.abs(line - level) < np.ptp(line) / 4
        level = np.median(line[near])
        noise = max(1.4826 * np.median(np.abs(line[near] - level)), np.median(steps[steps > 0]))
    down, up = level - line.min(), line.max() - level
    if max(up, down) <= _CLEAR * noise:
        return _none("analogue, with no pulse that stands clear of its noise")
    if slope is None and min(up, down) > max(0.6 * max(up, down), _CLEAR * noise):
        return _none("analogue, and swings both up and down, between which --stim-slope chooses")
    rising = up > down if min(up, down) <= _CLEAR * noise or slope is None else slope == "+"
    away = (line - level) * (1 if rising else -1)
    on = _switched(away, max(_SMALLEST * away.max(), _CLEAR * noise / 2))
    rests_high, doubt = resting_level(on == rising, slope if on.mean() > 0 else None)
    if rests_high == rising:  # the pulses take most of the time
        level, rising = np.median(line[on]), not rising
        away = (line - level) * (1 if rising else -1)
        on = _switched(away, max(away.max() / 2, _CLEAR * noise / 2))
    starts, lengths, flags = _runs(on)
    onsets, heights = [], []
    for start, length in zip(starts[1:][flags[1:]], lengths[1:][flags[1:]], strict=True):
        pulse = away[start : start + length]
        heights.append(np.median(pulse[pulse >= pulse.max() / 2]))
        while start > 0 and away[start - 1] >= heights[-1] / 2:
            start -= 1
        onsets.append(start + np.argmax(away[start:][: 2 * length + 8] >= heights[-1] / 2))
    if not onsets:
        return _none("analogue, with a single step")
    typical = _kinds_of_height(np.array(heights), noise)
    kinds, numbers = np.unique(typical, return_inverse=True)
    names = np.round(kinds).astype(int)
    if names[0] < 1 or len(set(names)) < len(names):
        names = np.arange(len(kinds)) + 1
    values = np.abs(level + (typical if rising else -typical)).astype(int)
    reading = (
        f"analogue, resting at {level:.2g}, with {'rising' if rising else 'falling'} pulses of "
        f"{', '.join(f'{kind:.2g}' for kind in kinds[:6])}"
    )
    flags = np.zeros(len(onsets), bool)
    return Pulses(np.array(onsets), names[numbers], values, flags, flags | doubt, reading)


def _switched(away: np.ndarray, threshold: float) -> np.ndarray:
    """Return where a pulse lasts: from above `threshold` until it is below half of that."""
    decided = (away > threshold) | (away < threshold / 2)
    latest = np.maximum.accumulate(np.where(decided, np.arange(len(away)), 0))
    return away[latest] > threshold


def _kinds_of_height(heights: np.ndarray, noise: float) -> np.ndarray:
    """Return for each pulse the median height of its kind. Kinds are parted by clear gaps."""
    ordered = np.sort(heights)
    gaps = np.diff(ordered) > np.maximum(4 * noise, 0.1 * ordered[1:])
    groups = np.split(ordered, np.flatnonzero(gaps) + 1)
    numbers = np.searchsorted([group[0] for group in groups], heights, "right") - 1
    return np.array([np.median(group) for group in groups])[numbers]

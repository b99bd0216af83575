"""Recognising a table's time or index column, and the sampling rate that it gives."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ...numerics import InputError

_SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milliseconds?": 1e-3,
    r"[uµμ]s|[uµμ]secs?|microseconds?": 1e-6,
    r"ns": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hours?": 3600.0,
}
_TIME = r"time(s|[ _]?stamps?)?|datetime|zeit|temps|tiempo|tijd"
_TIME_NAME = re.compile(rf"({_TIME})[ _/(\[]*(in )?({'|'.join(_SECONDS)}|samples?)?[)\]]?", re.I)
_INDEX_NAME = re.compile(r"(.*\W)?samples?\W?|index|idx|frame|row|[nik#]|n[or]\.?|unnamed: 0", re.I)
# With no unit, a longer step than this is as likely to be in milliseconds as in seconds.
_LONGEST_PLAIN_STEP = 0.1
_RATE_TOLERANCE = 1e-3


def is_time_name(name: str) -> bool:
    """Tell whether a heading can only mean time; ``T`` may be a temperature."""
    return _TIME_NAME.fullmatch(name) is not None


def clock_seconds(cells: Sequence[str]) -> np.ndarray | None:
    """Return seconds from ``12:00:01.25`` or ISO 8601 stamps, or None for other text."""
    if ":" not in cells[0]:
        return None
    stamps = pd.Series(cells).str.replace(",", ".")
    try:
        if re.match(r"\d{4}-", cells[0]):
            times = pd.to_datetime(stamps, format="ISO8601", utc=True)
        else:
            times = pd.to_timedelta(stamps)
    except ValueError:
        return None
    return (times - times[0]).dt.total_seconds().to_numpy()


def is_axis(name: str, values: np.ndarray, leading: bool) -> bool:
    """Tell a time or index column: by its name, or by steps too regular for a signal."""
    if is_time_name(name):
        return True
    named = name.lower() == "t" or _unit(name) or _INDEX_NAME.fullmatch(name)
    values = values[np.isfinite(values)]
    if len(values) < 3 or not (leading or named):
        return False
    steps = np.diff(values)
    usual = np.median(steps)
    regular = usual != 0 and np.mean(np.abs(steps - usual) <= 1e-6 * abs(usual)) >= 0.75
    return bool(regular or ((named or len(values) >= 16) and _is_even(values)))


def sampling_rate(
    name: str, values: np.ndarray, sfreq: float | None, place: Callable[[int], str]
) -> float | None:
    """Check a time or index column against `sfreq`, and return the rate if it is known.

    `place(row)` names a cell of the column for a message.
    """
    unit = _unit(name)
    units = [unit] if unit else [1.0, 1e-3, 1e-6]
    if len(values) < 2 or (sfreq and any(_is_rounded(values, 1 / (sfreq * x)) for x in units)):
        return sfreq
    if not _is_even(values):
        row = int(np.argmax(np.abs(np.diff(values) - np.nanmedian(np.diff(values))))) + 1
        raise InputError(
            f"{place(row)}: the time or index goes from {values[row - 1]:.10g} to "
            f"{values[row]:.10g}, so the samples are not evenly spaced in rising order; restore "
            "missing rows or resample, and give the sampling rate if the times are only rounded"
        )
    step, spread = _fit_line(values)
    if _INDEX_NAME.fullmatch(name) or (not unit and step == 1 and (sfreq or not name)):
        return sfreq
    doubt = spread / (step * (len(values) - 1)) + 1e-12
    if sfreq:
        if any(abs(step * each * sfreq - 1) <= _RATE_TOLERANCE + doubt for each in units):
            return sfreq
        raise InputError(
            f"{place(0)} begins a time column with steps of {step:.6g}, which is "
            f"{1 / (step * units[0]):.6g} Hz{'' if unit else ' if they are seconds'}, but the "
            f"sampling rate was given as {sfreq:g} Hz; correct --sfreq (sfreq= in Python) or the "
            "column"
        )
    if not unit and (step >= _LONGEST_PLAIN_STEP or not re.fullmatch(f"{_TIME}|t|", name, re.I)):
        warnings.warn(
            f"{place(0)} begins a time column whose steps of {step:.6g} may be seconds or "
            "milliseconds; head it 'time (s)' or 'time (ms)', or give the sampling rate",
            stacklevel=4,
        )
        return None
    rate = 1 / (step * units[0])
    roundings = (float(f"{rate:.{digits}g}") for digits in range(1, 18))
    return next(value for value in roundings if abs(value / rate - 1) <= doubt)


def _unit(name: str) -> float | None:
    """Return the seconds of the unit of time that is a word of a heading, as in ``latencyMs``."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))
    found = (s for x, s in _SECONDS.items() for word in words if re.fullmatch(x, word, re.I))
    return next(found, None)


def _fit_line(values: np.ndarray) -> tuple[float, float]:
    """Return the step of the best even spacing, and the range of the departures from it."""
    steps = np.diff(values)
    if np.ptp(steps) == 0:
        return float(steps[0]), 0.0
    count = np.arange(len(values)) - (len(values) - 1) / 2
    step = count @ (values - values[0]) / (count @ count)
    return float(step), float(np.ptp(values - values[0] - step * count))


def _is_even(values: np.ndarray) -> bool:
    step, spread = _fit_line(values)
    return bool(step > 0 and max(spread, np.abs(np.diff(values) - step).max()) < 0.7 * step)


def _is_rounded(values: np.ndarray, step: float) -> bool:
    """Tell whether times are multiples of `step` that were written with too few decimals."""
    steps = np.diff(values)
    if not (steps.min() >= 0 and steps.max() > 0):
        return False
    resolution = 10 ** np.floor(np.log10(steps[steps > 0].min()) + 1e-6)
    spread = np.ptp(values - values[0] - step * np.arange(len(values)))
    return bool(spread < resolution * (1 - 1e-6) and np.ptp(values) > 20 * resolution)

"""Series in trials of any length, and how they become MNE's Raw or Epochs."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from ..numerics import InputError
from ..numerics.errors import LIMITS, listed
from ..timeseries.evoked.conditions import LEAST_TRIALS
from .notes import Instance, note

_SHAPES = "pass (series, time) or (trial, series, time), or a list of (series, time) trials"
_MOST_PADDING = 8  # times the trials' own samples


class Trials(NamedTuple):
    """Trials of (series, time). `starts` are the times of their first samples, in seconds.

    `codes` are their conditions, and `triggers` name the series that are trigger lines.
    """

    data: Sequence[np.ndarray]
    names: tuple[str, ...]
    sfreq: float | None = None
    starts: np.ndarray | None = None
    codes: np.ndarray | None = None
    triggers: tuple[str, ...] = ()
    file: Path | None = None

    @property
    def kinds(self) -> list[str]:
        """MNE's channel types, as far as the names tell them."""
        return ["stim" if name in self.triggers else "misc" for name in self.names]


def is_trigger(name: str) -> bool:
    """Tell the names that vendors give their trigger lines."""
    return re.fullmatch(r"STI ?\d+|UPPT\d+", name) is not None


def find_names(names: Sequence[str], wanted: Any) -> list[int]:
    """Return the positions of the wanted names, matched exactly or else in any letter case."""
    picks = []
    for name in map(str, np.ravel(wanted)):
        matches = [k for k, have in enumerate(names) if have == name]
        matches = matches or [k for k, x in enumerate(names) if x.casefold() == name.casefold()]
        if len(matches) != 1:
            raise InputError(
                f"there is no single column or channel {name}; choose from {listed(names, 12)}"
            )
        picks += matches
    return picks


def agreed_rate(stated: float | None, own: float | None) -> float | None:
    """Return the data's own sampling rate, which a stated one must match, or else the stated."""
    if stated is not None and not 0 < stated < np.inf:
        raise InputError(f"the sampling rate is {stated}; give a positive rate in Hz")
    if stated and own and abs(stated / own - 1) > 1e-3:
        raise InputError(f"the data are sampled at {own:g} Hz, not {stated:g}; leave out --sfreq")
    return own or (stated and float(stated))


def as_instance(trials: Trials, info: mne.Info | None = None) -> Instance:
    """Return Epochs, in which NaN fills what a trial lacks; or Raw, with a break after each part.

    Few trials are parts of a recording, and so are those that have few times in common.
    """
    if trials.sfreq is None:
        raise InputError("the sampling rate is unknown; give it with --sfreq (sfreq= in Python)")
    info = info or mne.create_info(list(trials.names), trials.sfreq, trials.kinds, verbose="error")
    count, lengths = len(trials.data), np.array([trial.shape[1] for trial in trials.data])
    starts = np.zeros(count) if trials.starts is None else trials.starts
    firsts = np.round((starts - starts.min()) * trials.sfreq).astype(int)
    width, ends = int((firsts + lengths).max()), np.cumsum(lengths)
    locked = count >= LEAST_TRIALS and np.sort(firsts)[count // 2] < np.median(firsts + lengths) - 1
    codes = np.ones(count, int) if trials.codes is None else trials.codes
    if not locked or count * width > _MOST_PADDING * ends[-1]:
        raw = mne.io.RawArray(np.concatenate(trials.data, axis=1), info, verbose="error")
        raw.annotations.append(ends[:-1] / trials.sfreq, 0, "EDGE boundary")
        stimuli = (ends - lengths) / trials.sfreq - starts
        within = locked & (starts <= 0) & (stimuli < ends / trials.sfreq)
        raw.annotations.append(stimuli[within], 0, codes[within].astype(str))
        return raw
    data = np.full((count, len(trials.names), width), np.nan)
    for row, trial, first in zip(data, trials.data, firsts, strict=True):
        row[:, first : first + trial.shape[1]] = trial
    note(info, untimed=trials.starts is None)
    events = np.column_stack([width * np.arange(count), 0 * codes, codes])
    return mne.EpochsArray(data, info, events, starts.min(), proj=False, verbose="error")


def as_trials(data: Any) -> Trials:
    """Return an array, source estimates, or a list or generator of either, as trials."""
    if _is_estimate(data):
        data = [data]
    if isinstance(data, str | bytes | Mapping) or not isinstance(data, Iterable):
        raise InputError(f"data is a {type(data).__name__}; {_SHAPES}")
    is_cell = isinstance(data, np.ndarray) and data.ndim == 1 and data.dtype == object
    if hasattr(data, "__array__") and not is_cell:
        whole = real_array(data)
    else:
        items = [_checked(item) for item in data]
        if not items:
            raise InputError("data holds no trials; a generator can be read only once")
        if all(map(_is_estimate, items)):
            return _from_estimates(items)
        arrays = [real_array(item) for item in items]
        if all(array.ndim == 2 for array in arrays):
            return _numbered(arrays)
        shapes = sorted({array.shape for array in arrays})
        if len(shapes) > 1:
            raise InputError(f"data holds arrays of shapes {shapes[0]} and {shapes[-1]}; {_SHAPES}")
        whole = np.array(arrays)
    if whole.ndim not in (2, 3) or not whole.size:
        raise InputError(f"data has shape {whole.shape}; {_SHAPES}")
    return _numbered(list(whole) if whole.ndim == 3 else [whole])


def _numbered(trials: Sequence[np.ndarray]) -> Trials:
    """Check that all trials hold the same series, time last, and name those by number."""
    count = len(trials[0])
    for number, trial in enumerate(trials, 1):
        if len(trial) != count:
            raise InputError(
                f"trial {number} has shape {trial.shape} and trial 1 has {trials[0].shape}; give "
                "each as (series, time), with the same series"
            )
    looks_transposed = count > max(8, *(trial.shape[1] for trial in trials))
    if looks_transposed and (len(trials) <= 3 or count > LIMITS["series"]):
        shape = trials[0].shape if len(trials) == 1 else (len(trials), *trials[0].shape)
        raise InputError(f"data has shape {shape}; {_SHAPES}")
    return Trials(trials, tuple(str(number + 1) for number in range(count)))


def real_array(values: Any) -> np.ndarray:
    try:
        values = np.asarray(values)
        casting: Any = "unsafe" if values.dtype == object else "same_kind"
        return values.astype(float, casting=casting, copy=False)
    except (TypeError, ValueError) as error:
        if "inhomogeneous" in str(error):
            raise InputError("the series of one trial differ in length; cut them alike") from error
        raise InputError("data must hold real numbers only; leave out the other columns") from error


def check_signed(trials: Sequence[np.ndarray]) -> None:
    """Refuse the magnitudes of sources: a link between those is far weaker than that of sources."""
    if not any((trial < 0).any() for trial in trials):
        raise InputError(
            "no value is negative, so these are magnitudes, which distort every link; give signed "
            "estimates, as from pick_ori='normal', or subtract the mean if magnitudes are meant"
        )


def _is_estimate(item: Any) -> bool:
    return hasattr(item, "vertices") and hasattr(item, "tstep")


def _checked(item: Any) -> Any:
    """Refuse an item at once, before a generator of whole-brain estimates fills the memory."""
    if isinstance(item, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked | str):
        raise InputError(
            f"data is a list of {type(item).__name__}; pass one recording, or join several with "
            "mne.concatenate_raws or mne.concatenate_epochs"
        )
    if _is_estimate(item) and len(item.shape) == 3:
        raise InputError(
            "the source estimate has three directions at each point; choose one, as with "
            "stc.project('pca', src) or pick_ori='normal'"
        )
    if _is_estimate(item) and item.shape[0] > LIMITS["series"]:
        raise InputError(
            f"the source estimate has {item.shape[0]:,} points, over the limit of "
            f"{LIMITS['series']} series; reduce it to regions with mne.extract_label_time_course"
        )
    return item


def _from_estimates(estimates: Sequence[Any]) -> Trials:
    first = estimates[0]
    sides = ["lh ", "rh "] if isinstance(first, mne.SourceEstimate) else [""]
    if len(sides) != len(first.vertices):
        sides = [f"{number + 1}: " for number in range(len(first.vertices))]
    for number, other in enumerate(estimates, 1):
        alike = all(map(np.array_equal, other.vertices, first.vertices))
        if not alike or abs(other.tstep / first.tstep - 1) > 1e-6:
            raise InputError(
                f"source estimate {number} has other points or another rate than the first; make "
                "all with one inverse operator"
            )
    check_signed([estimate.data for estimate in estimates])
    return Trials(
        [real_array(estimate.data) for estimate in estimates],
        tuple(f"{side}{x}" for side, part in zip(sides, first.vertices, strict=True) for x in part),
        float(f"{1 / first.tstep:.9g}"),
        np.array([estimate.tmin for estimate in estimates]),
    )

"""Series in trials of any length, and the objects in which Python programs hold them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import mne
import numpy as np

from ..numerics import InputError
from ..numerics.limits import LIMITS

_SHAPES = "pass (series, time) or (trial, series, time), or a list of (series, time) trials"


class Trials(NamedTuple):
    """Trials of (series, time). `starts` are the times of their first samples, in seconds.

    `codes` are their conditions. `sfreq`, `starts` and `codes` are None where they are unknown.
    """

    data: Sequence[np.ndarray]
    names: tuple[str, ...]
    sfreq: float | None = None
    starts: np.ndarray | None = None
    codes: np.ndarray | None = None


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
            return numbered(arrays)
        if len(shapes := sorted({array.shape for array in arrays})) > 1:
            raise InputError(f"data holds arrays of shapes {shapes[0]} and {shapes[-1]}; {_SHAPES}")
        whole = np.array(arrays)
    if whole.ndim not in (2, 3) or not whole.size:
        raise InputError(f"data has shape {whole.shape}; {_SHAPES}")
    return numbered(list(whole) if whole.ndim == 3 else [whole])


def numbered(trials: Sequence[np.ndarray]) -> Trials:
    """Check that all trials hold the same series, time last, and name those by number."""
    count = len(trials[0])
    for number, trial in enumerate(trials, 1):
        if len(trial) != count:
            raise InputError(
                f"trial {number} has shape {trial.shape} and trial 1 has {trials[0].shape}; give "
                "each as (series, time), with the same series"
            )
    if count > max(8, *(trial.shape[1] for trial in trials)) and not (
        len(trials) > 3 and count <= LIMITS["series"]
    ):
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
    return Trials(
        [real_array(estimate.data) for estimate in estimates],
        tuple(f"{side}{x}" for side, part in zip(sides, first.vertices, strict=True) for x in part),
        float(f"{1 / first.tstep:.9g}"),
        np.array([estimate.tmin for estimate in estimates]),
    )

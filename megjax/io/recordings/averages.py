"""Averages and noise covariances, from MNE's objects or from their files."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne

from ...numerics import InputError
from ..files.failures import cause_of, reading
from ..files.text import existing_path
from ..vendors.fieldtrip import read_timelock
from ..vendors.fif import check_fif, contents, is_fif

_AVERAGE = "an average (-ave.fif), as saved by MNE from epochs.average()"


def read_with(reader: Callable[..., Any], source: Any, expected: str) -> Any:
    """Read a file with one of MNE's readers, turning whatever that raises into one sentence."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"got a {type(source).__name__}; pass {expected}")
    path, remedy = existing_path(source), f"give {expected}"
    try:
        with reading(path.name, remedy):
            if is_fif(path):
                check_fif(path)
            return reader(path)
    except InputError as error:
        held = contents(path)
        if error.__cause__ is None or "MaxShield" in str(error) or not held:
            raise
        raise InputError(
            f"{path.name} holds {held}, and not what is needed ({cause_of(error.__cause__)}); "
            f"{remedy}"
        ) from error.__cause__


def _read_averages(path: Path) -> list[mne.Evoked]:
    if path.suffix.lower() == ".mat":
        return read_timelock(path)
    if is_fif(path):
        if averages := mne.read_evokeds(path, proj=False):
            return averages
        raise InputError(f"{path.name} holds {contents(path) or 'no average'}; give {_AVERAGE}")
    raise InputError(f"{path.name} is neither a FIF nor a FieldTrip file; give {_AVERAGE}")


def open_average(source: Any, condition: str | int | None = None) -> mne.Evoked:
    """Return a copy of an average, given as an object, a list of them or a file.

    `condition` is a name, or a number counted from 1. It is needed if there are several. A
    file's projectors are left as they are stored, like those of an object.
    """
    if isinstance(source, mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(f"the recording has not been averaged; pass {_AVERAGE}")
    if isinstance(source, mne.Evoked):
        source = [source]
    elif not (isinstance(source, list) and all(isinstance(x, mne.Evoked) for x in source)):
        source = read_with(_read_averages, source, _AVERAGE)
    averages = [evoked for evoked in source if evoked.kind == "average"]
    if not averages:
        raise InputError(f"the recording holds no average; give {_AVERAGE}")
    wanted = str(condition).casefold()
    chosen = averages
    if condition is not None:
        chosen = [evoked for evoked in averages if str(evoked.comment).casefold() == wanted]
        chosen = chosen or [evoked for k, evoked in enumerate(averages, 1) if str(k) == wanted]
    if len(chosen) != 1:
        listed = ", ".join(f"{k}: {evoked.comment!r}" for k, evoked in enumerate(averages, 1))
        problem = "there are several" if condition is None else f"{condition!r} is not one of the"
        raise InputError(
            f"{problem} conditions ({listed}); choose one by name or number with --condition "
            "(condition= in Python)"
        )
    return chosen[0].copy()


def open_covariance(source: Any) -> mne.Covariance:
    """Return `source` if it is a covariance, else the one in the file that it names."""
    if isinstance(source, mne.Covariance):
        return source
    return read_with(mne.read_cov, source, "a noise covariance (mne.Covariance or -cov.fif)")

"""Averages and noise covariances, from MNE's objects or from their files."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne

from ..numerics import InputError


def read_with(reader: Callable[..., Any], source: Any, expected: str) -> Any:
    """Read a file with one of MNE's readers, turning whatever that raises into one sentence."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"got a {type(source).__name__}; pass {expected}")
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    try:
        with mne.use_log_level("error"):
            found = reader(path)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"{path.name} is another kind of file, or damaged; give {expected}"
        ) from error
    return found


def open_average(source: Any, condition: str | int | None = None) -> mne.Evoked:
    """Return a copy of an average, given as an object, a list of them or a file.

    `condition` is a name, or a number counted from 1. It is needed if there are several.
    """
    expected = "an average (-ave.fif), as saved by MNE from epochs.average()"
    if isinstance(source, mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(f"the recording has not been averaged; pass {expected}")
    if isinstance(source, mne.Evoked):
        source = [source]
    elif not (isinstance(source, list) and all(isinstance(x, mne.Evoked) for x in source)):
        source = read_with(mne.read_evokeds, source, expected)
    averages = [evoked for evoked in source if evoked.kind == "average"]
    if not averages:
        raise InputError(f"the recording holds no average; give {expected}")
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

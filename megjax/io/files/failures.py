"""What another library's reader raises, as one sentence that keeps its cause."""

import contextlib
from collections.abc import Iterator

import mne

from ...numerics import InputError

# These say where a parser tripped, which tells a user nothing about the file.
_INTERNAL = (AttributeError, AssertionError, IndexError, UnboundLocalError)
_LONGEST = 300


def cause_of(error: BaseException) -> str:
    """Return the first sentence of an exception."""
    return " ".join(str(error).split()).partition(". ")[0][:_LONGEST].rstrip(".:")


@contextlib.contextmanager
def reading(name: str, remedy: str, *, reader: str = "MNE") -> Iterator[None]:
    """Keep MNE quiet while `name` is read, and turn a failure into an `InputError`."""
    try:
        with mne.use_log_level("error"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = cause_of(error)
        if isinstance(error, ImportError):
            remedy = "install the package that it needs"
        elif isinstance(error, PermissionError):
            remedy = "ask for the right to read it"
        elif isinstance(error, FileNotFoundError):
            remedy = "put the missing file beside it"
        elif "Active Shielding" in str(error):
            cause = "it was recorded with MaxShield, the active shielding, and has had no SSS"
            remedy = "apply MaxFilter or mne.preprocessing.maxwell_filter to the raw data first"
        elif isinstance(error, KeyError):
            cause = f"it lacks {cause}"
        elif isinstance(error, _INTERNAL) or not cause or "' object " in cause:
            detail = f"{type(error).__name__}: {cause}".rstrip(": ")
            cause = f"it is cut short, damaged or of another format: {detail}"
        raise InputError(f"{reader} cannot read {name} ({cause}); {remedy}") from error

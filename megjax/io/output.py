"""Writing files so that nothing is lost and nothing half-written is left."""

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from ..numerics import InputError

PathLike = str | os.PathLike[str]
RESULT, REPORT = "result.nc", "report.html"


def check_output(
    folder: PathLike, overwrite: bool, names: Iterable[str] = (RESULT, REPORT)
) -> None:
    """Refuse, before any work is done, a folder that cannot take the named files."""
    folder = Path(folder)
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, not a folder; choose another output folder")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable; choose another output folder")
    for name in names:
        if (folder / name).exists() and not overwrite:
            raise InputError(
                f"{folder / name} exists; choose another output folder, or replace it with "
                "--overwrite (overwrite=True in Python)"
            )


def write_files(
    folder: PathLike, writers: Mapping[str, Callable[[Path], object]], *, overwrite: bool
) -> None:
    """Call each writer with a scratch path, and move the files into `folder` once all are whole."""
    folder = Path(folder)
    check_output(folder, overwrite, writers)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
        for name, write in writers.items():
            write(Path(scratch, name))
            with open(Path(scratch, name), "rb+") as file:
                os.fsync(file.fileno())
        for name in writers:
            os.replace(Path(scratch, name), folder / name)

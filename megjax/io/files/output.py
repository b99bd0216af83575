"""Writing files so that nothing is lost and nothing half-written is left."""

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from ...numerics import InputError
from .text import PathLike

RESULT, REPORT = "result.nc", "report.html"


def figure_name(title: str) -> str:
    return "-".join(re.findall(r"\w+", title.lower().replace("'", "")))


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


def remove_scratch(folder: Path) -> None:
    """Delete what `write_files` left in a folder when it was killed."""
    for scratch in folder.glob(".writing-*"):
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Have a folder to this run alone, until it ends or is killed. No empty new one is left."""
    check_output(folder, overwrite=True)
    made = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another run is writing into {folder}; wait for it, or give another folder"
        ) from None
    try:
        remove_scratch(folder)
        yield
    finally:
        with suppress(OSError):
            (folder / ".lock").unlink()
            for path in made:
                path.rmdir()
        lock.release()


def write_files(
    folder: PathLike,
    writers: Mapping[str, Callable[[Path], object]],
    *,
    overwrite: bool,
    old: Iterable[str] = (),
) -> None:
    """Call each writer with a scratch path; once all are whole, they replace the `old` files."""
    folder = Path(folder)
    check_output(folder, overwrite, writers)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
        for name, write in writers.items():
            write(Path(scratch, name))
            with open(Path(scratch, name), "rb+") as file:
                os.fsync(file.fileno())
        for name in set(old) - set(writers):
            (folder / name).unlink(missing_ok=True)
        for name in writers:
            os.replace(Path(scratch, name), folder / name)

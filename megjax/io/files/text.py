"""Paths, and the one place where the bytes of a text file become text."""

import os
from pathlib import Path

from bs4 import UnicodeDammit

from ...numerics import InputError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """Expand ``~``. Unlike ``Path.expanduser``, this leaves ``~data`` alone if that is no user."""
    return Path(os.path.expanduser(path))


def existing_path(path: PathLike) -> Path:
    path = as_path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    return path


def existing_file(path: PathLike) -> Path:
    """Return the path of a file, or say why there is none."""
    path = existing_path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file")
    return path


def read_lines(path: PathLike, encoding: str | None = None) -> list[str]:
    """Return the lines of a file in Unicode, in Windows-1252 or in the given `encoding`."""
    content, given = existing_file(path).read_bytes(), [encoding] if encoding else []
    text = UnicodeDammit(content, given, user_encodings=["utf-8", "windows-1252"]).unicode_markup
    if text is None or "\0" in text:
        raise InputError(f"{path} is not plain text; save a workbook as CSV, and text as UTF-8")
    return text.splitlines()

"""Text files of numbers, made plain for MNE's readers however they were saved."""

import math
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..numerics import InputError
from .failures import reading
from .text import read_text


def read_with(
    reader: Callable, path: Any, widths: Sequence[int], remedy: str, *, header: bool = False
) -> Any:
    """Check that each line has one of the `widths`, and give `reader` a plain copy.

    With `header`, the file may begin with lines of text, and the reader expects exactly one.
    Without, a line's first field is a name.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a {type(path).__name__} was given in place of a file; {remedy}")
    name = Path(path).name
    rows: list[list[str]] = []
    for number, line in enumerate(read_text(path).replace("\u2212", "-").split("\n"), 1):
        fields = re.sub(r"^MEG\s+", "MEG", line.partition("#")[0].strip()).split()
        if not fields or (header and not rows and not re.match(r"[-+]?[.,]?\d", fields[0])):
            continue
        if len(fields) not in widths:
            raise InputError(
                f"line {number} of {name} has {len(fields)} fields between spaces, not "
                f"{' or '.join(map(str, widths))}; {remedy}"
            )
        if odd := [field for field in fields[not header :] if not _is_number(field)]:
            raise InputError(
                f"line {number} of {name} holds {odd[0]!r}; write finite numbers, with a decimal "
                "point"
            )
        rows.append(fields)
    if not rows:
        raise InputError(f"{name} holds no numbers; {remedy}")
    with tempfile.TemporaryDirectory() as folder, reading(name, remedy):
        plain = Path(folder) / "plain.dat"
        plain.write_text("header\n" * header + "\n".join(map(" ".join, rows)), encoding="utf-8")
        return reader(plain)


def _is_number(field: str) -> bool:
    try:
        return math.isfinite(float(field))
    except ValueError:
        return False

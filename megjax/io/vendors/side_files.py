"""The files that hold a recording's head position and shape, and whose they are."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...numerics import InputError
from ..files.text import PathLike, existing_file

SideFiles = PathLike | Sequence[PathLike] | None
FLAG = "--side-file (side_files= in Python)"

# Words that say what a side file is, or when it was measured, and not whom it belongs to.
_ROLE = re.compile(
    r"(mrk|markers?|elp|points|hsp|(head)?shape|head|dig|pos|pre|post|ini|final|before|after)\d?|acq"
)


def given_files(side_files: SideFiles) -> list[Path]:
    """Return the side files that were named, which must exist."""
    names = [side_files] if isinstance(side_files, str | os.PathLike) else side_files or ()
    return [existing_file(name) for name in names]


def by_role(files: Sequence[Path], roles: Mapping[str, str], owner: Path) -> dict[str, list[Path]]:
    """Sort named files by the first of the patterns in `roles` that fits each."""
    found: dict[str, list[Path]] = {role: [] for role in roles}
    for file in files:
        if (role := _role(file, roles)) is None:
            raise InputError(
                f"{file.name} is no side file of {owner.name}; "
                + (f"give its {', '.join(roles)}" if roles else "leave it out, as there are none")
            )
        found[role].append(file)
    return found


def matching(path: Path, roles: Mapping[str, str]) -> tuple[dict[str, list[Path]], bool]:
    """Return the side files beside `path` that bear its name, and whether they bear all of it.

    ``s1_mrk.sqd`` goes with ``s1.sqd`` and ``s1_run2.sqd``, and not with ``s10.sqd``. Of each kind,
    the longest name wins.
    """
    own = _words(path.stem)
    found: dict[str, dict[int, list[Path]]] = {role: {} for role in roles}
    for file in sorted(path.parent.iterdir()):
        role = _role(file, roles)
        if role and file != path:
            words = _words(file.stem)
            while words and words != own[: len(words)] and _ROLE.fullmatch(words[-1]):
                words.pop()
            if words and words == own[: len(words)]:
                found[role].setdefault(len(words), []).append(file)
    longest = {role: files[max(files)] if files else [] for role, files in found.items()}
    return longest, all(len(own) in files for files in found.values())


def _role(file: Path, roles: Mapping[str, str]) -> str | None:
    return next((role for role in roles if re.search(roles[role], file.name, re.I)), None)


def _words(stem: str) -> list[str]:
    return re.findall(r"[^\W_]+", stem.lower())

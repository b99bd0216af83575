"""The TOML file that describes a sweep of ``analyze``, or a study of a BIDS data set."""

import difflib
import glob
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec

from ..io.files.text import PathLike, as_path, read_lines
from ..io.vendors.fif import without_later_parts
from ..numerics import InputError

_SECTIONS = ("sweep", "grid", "options", "settings")
_OTHER_NAMES = {
    "recording": "recordings",
    "route": "routes",
    "n_lags": "lag_counts",
    "n_blocks": "block_counts",
    "blocks": "block_counts",
    "order": "orders",
    "n_sources": "sources",
    "n_resamples": "resamples",
    "events": "event",
    "side_file": "side_files",
}


class Entry(NamedTuple):
    """One recording: its label, its file, and the keyword arguments with which it is prepared."""

    name: str
    path: Path
    options: dict[str, Any]


class SweepFile(NamedTuple):
    """The grid, and the `options` that all its cells share. An axis left to the data is None."""

    recordings: list[Entry]
    routes: Sequence[str]
    lag_counts: Sequence[int]
    block_counts: Sequence[int] | None
    orders: Sequence[int] | None
    options: dict[str, Any]


class StudyFile(NamedTuple):
    """A BIDS data set, and the keyword arguments of each person's `analyze` or `compare`."""

    root: Path
    analysis: dict[str, Any]
    task: str | None = None
    session: str | None = None
    group_by: str | None = None
    reach: float | None = None
    title: str | None = None


_Count = Annotated[int, msgspec.Meta(ge=1)]
_Whole = Annotated[int, msgspec.Meta(ge=0)]
_Pair = tuple[float, float]
_Point = tuple[float, float, float]
_Event = str | int


class _Range(msgspec.Struct, forbid_unknown_fields=True, rename={"first": "from"}):
    first: _Count
    to: _Count
    step: _Count = 1


def _several(kind: Any) -> Any:
    return Annotated[list[kind], msgspec.Meta(min_length=1)]


# Each setting's type and an example. One value may stand for a list. First, a recording's own.
_FILES: dict[str, Any] = dict.fromkeys(["surface", "trans", "stim_events"], (str, '"s01.fif"'))
_FILES["side_files"] = _several(str), '["a.mrk", "a.elp", "a.hsp"]'
_OWN = {
    **dict.fromkeys(["head", "stim_channel", "modality", "montage", "stim_slope"], (str, '"text"')),
    **dict.fromkeys(["rate", "mains", "stim_delay_ms"], (float, "12.5")),
    "origin_mm": (_Point, "[0, 0, 45.5]"),
    "time_ms": (_Pair, "[10, 150]"),
    "event": (_several(_Event), '1 or ["left", "right"]'),
    "stim_mask": (_Count, "255"),
    "head_frame": (bool, "true"),
}
_COMMON = {
    **dict.fromkeys(["method", "title"], (str, '"text"')),
    **dict.fromkeys(["resamples", "seed"], (_Whole, "1000")),
    "sources": (Annotated[int, msgspec.Meta(ge=2)], "3, with 2 the least"),
    "alpha": (float, "0.05"),
    "match_mm": (_Count, "30"),
}
_COUNTS = _several(_Count) | _Range, "[8, 12, 16] or {from = 8, to = 16, step = 4}"
_GRID = {
    **dict.fromkeys(["lag_counts", "block_counts", "orders"], _COUNTS),
    "routes": (_several(str), '["honest"]'),
    "lags": (str, '"fractional"; counts of lags go in lag_counts'),
}
_STUDY = {
    **dict.fromkeys(["bids", "task", "session", "group_by", "sss", "figures"], (str, '"text"')),
    "conditions": (_several(_Event | list[_Event]), '["left", "right"]'),
    "windows_ms": (_several(_Pair), "[[0, 100], [100, 200]]"),
    "source_mni": (_several(_Point), "[[-40, -25, 55], [40, -25, 55]]"),
}
_NAMED = dict.fromkeys(["path", "name"], (str, '"text"'))
_LISTS = ("side_files", "event", "conditions", "routes", "lag_counts", "block_counts", "orders")
_WORDS = ("head", "modality", "method", "lags", "routes", "sss", "figures")  # in any letter case
# The names that `analyze` has for the settings that are in thousandths, and for others.
_THOUSANDTHS = {
    "origin_mm": "origin",
    "time_ms": "window",
    "stim_delay_ms": "stim_delay",
    "windows_ms": "windows",
    "source_mni": "positions",
    "match_mm": "reach",
}
_ARGUMENTS = {"sources": "n_sources", "resamples": "n_resamples", "conditions": "events"}


def read_study(path: PathLike, defaults: Mapping[str, Any]) -> StudyFile | None:
    """Read a BIDS folder, or a file that names one as ``bids``; return None for any other file.

    `defaults` are as for `read_sweep_file`.
    """
    path = Path(path)
    given = {"bids": "."} if path.is_dir() else _parse(path)
    if "bids" not in dict(_flattened(given)):
        if flags := sorted(defaults.keys() - _OWN.keys() - _FILES.keys()):
            raise InputError(f"the {flags[0]} is a setting for a BIDS data set; give its folder")
        return None
    if files := [key for key in _FILES if key in defaults]:
        raise InputError(f"--{files[0]} is of one person, and a study has several; leave it out")
    analysis = _arguments(_settings(path, given, _OWN | _COMMON | _STUDY, defaults))
    written = analysis.pop("bids")
    study = {key: analysis.pop(key) for key in StudyFile._fields if key in analysis}
    if "positions" in analysis:
        analysis["frame"] = "mni"
    root = path if path.is_dir() else Path(_existing(path, "data set", written))
    return StudyFile(root, analysis, **study)


def read_sweep_file(path: PathLike, defaults: Mapping[str, str] | None = None) -> SweepFile:
    """Read and check a sweep file. Its paths are relative to its own folder.

    `defaults` are settings from the command line, which the file's top must not set too.
    """
    path = Path(path)
    kinds = {"recordings": (Any, "")} | _GRID | _COMMON | _OWN | _FILES
    table = _settings(path, _parse(path), kinds, defaults or {})
    if not (items := table.get("recordings")):
        raise InputError(f'{path} names no recordings; add recordings = ["subject1_raw.fif"]')
    items = items if isinstance(items, list) else [items]
    entries = [entry for item in items for entry in _entries(path, item, table)]
    shared = {key: value for key, value in table.items() if key in _GRID | _COMMON}
    return SweepFile(
        _distinct(path, entries),
        shared.pop("routes", ["beamformer"]),
        shared.pop("lag_counts", [7]),
        shared.pop("block_counts", None),
        shared.pop("orders", None),
        shared,
    )


def _parse(path: Path) -> dict[str, Any]:
    lines = read_lines(path)
    try:
        return tomllib.loads("\n".join([*lines, ""]))
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        shown = f", {lines[int(number[1]) - 1].strip()[:80]!r}" if number else ""
        raise InputError(
            f"{path} is not TOML: {error}{shown}; write each setting once as name = value, with "
            "decimal points, straight quotes and forward slashes, and start a title or a comment "
            "with #"
        ) from error


def _flattened(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for written, value in table.items():
        key = re.sub(r"[- ]", "_", written.strip().lower())
        if key in _SECTIONS and isinstance(value, dict):
            yield from _flattened(value)
        else:
            yield _OTHER_NAMES.get(key, key), value


def _settings(
    path: Path, table: Mapping[str, Any], kinds: Mapping[str, Any], flags: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a table and the `flags` in their types, with no key that would be ignored."""
    values = {}
    for key, value in [*_flattened(table), *flags.items()]:
        if key in values:
            twice = f", and so does --{key}" if key in flags else " twice"
            raise InputError(f"{path} sets {key}{twice}; keep one")
        if key not in kinds:
            close = difflib.get_close_matches(key, kinds, 1)
            remedy = f"did you mean {close[0]}" if close else f"choose from {', '.join(kinds)}"
            if key in _GRID | _COMMON and "path" in kinds:
                remedy = "it holds for all recordings, so put it above the first [[recordings]]"
            raise InputError(f"{path} has a setting {key!r} that is unknown there; {remedy}")
        kind, example = kinds[key]
        alone = key in _LISTS and not isinstance(value, list | dict)
        try:
            values[key] = _plain(key, msgspec.convert([value] if alone else value, kind))
        except msgspec.ValidationError:
            raise InputError(f"{path} has {key} = {value!r}; write it like {example}") from None
    return values


def _plain(key: str, value: Any) -> Any:
    if isinstance(value, _Range):
        if value.first > value.to:
            raise msgspec.ValidationError
        return range(value.first, value.to + 1, value.step)
    if key == "routes":
        return [*dict.fromkeys(_plain("method", route) for route in value)]
    if key in _WORDS:
        return value.strip().lower().replace("_", "-")
    return sorted(set(value)) if key in _GRID else value


def _arguments(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return settings by the names of `analyze`, and in its units."""

    def scaled(value: Any) -> Any:
        return type(value)(map(scaled, value)) if isinstance(value, list | tuple) else value / 1e3

    names = _THOUSANDTHS | _ARGUMENTS
    return {names.get(k, k): scaled(x) if k in _THOUSANDTHS else x for k, x in settings.items()}


def _entries(path: Path, item: Any, shared: Mapping[str, Any]) -> Iterator[Entry]:
    """Yield the recordings of one path or pattern, or of a table that holds one."""
    own = _settings(
        path, item if isinstance(item, dict) else {"path": item}, _NAMED | _OWN | _FILES, {}
    )
    if not (written := own.get("path")):
        raise InputError(f'{path} has a recording without a path; add path = "one_raw.fif"')
    options = _arguments({k: x for k, x in {**shared, **own}.items() if k in _OWN | _FILES})
    for key in _FILES.keys() & options.keys():
        if key == "side_files":
            options[key] = [_existing(path, "side file", file) for file in options[key]]
        elif options[key] != "fsaverage":
            options[key] = _existing(path, key, options[key])
    file = _as_path(path, written)
    matches = (
        [str(file)] if (path.parent / file).exists() else glob.glob(str(file), root_dir=path.parent)
    )
    if not matches:
        raise InputError(
            f"{path} names {written}, but there is no {path.parent / file}; correct it"
        )
    for found in without_later_parts([(path.parent / x).absolute() for x in sorted(matches)]):
        yield Entry(own.get("name", ""), found, options)


def _existing(path: Path, key: str, written: str) -> str:
    file = (path.parent / _as_path(path, written)).absolute()
    if not file.exists():
        raise InputError(f"the {key} {file} does not exist; correct its path")
    return str(file)


def _as_path(path: Path, written: str) -> Path:
    if re.search(r"[\x00-\x1f]", written):
        raise InputError(
            f"{path} has the path {written!r}, in which a backslash was read as an escape; write "
            "it with forward slashes or in single quotes"
        )
    return as_path(written.replace("\\", "/"))


def _distinct(path: Path, entries: list[Entry]) -> list[Entry]:
    """Label unnamed recordings by as few of their paths' last parts as tell them apart."""
    for depth in range(1, max(len(entry.path.parts) for entry in entries) + 1):
        names = [entry.name or "/".join(entry.path.parts[-depth:]) for entry in entries]
        if len(set(names)) == len(names):
            return [entry._replace(name=name) for entry, name in zip(entries, names, strict=True)]
    twice = next(name for name in names if names.count(name) > 1)
    raise InputError(f"{path} has the recording {twice} twice; drop one, or give each its own name")

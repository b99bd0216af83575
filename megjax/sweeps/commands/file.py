"""The TOML file that describes a sweep of ``analyze``, or a study of a BIDS data set."""

import difflib
import glob
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec

from ...io.files.text import PathLike, as_path, read_lines
from ...io.vendors.fif import without_later_parts
from ...numerics import InputError
from ...workflows.flags import MATCH, N_SOURCES, Bits, Flag, Point, Span, chosen, thousandths
from ...workflows.settings import Settings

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
    """The grid, and the settings that all its cells share. An axis left to the data is None."""

    recordings: list[Entry]
    routes: Sequence[str]
    lag_counts: Sequence[int]
    block_counts: Sequence[int] | None
    orders: Sequence[int] | None
    options: dict[str, Any]
    reach: float | None
    title: str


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
_Event = str | int


class _Range(msgspec.Struct, forbid_unknown_fields=True, rename={"first": "from"}):
    first: _Count
    to: _Count
    step: _Count = 1


def _several(kind: Any) -> Any:
    return Annotated[list[kind], msgspec.Meta(min_length=1)]


def _by_key(*flags: Flag) -> dict[str, Flag]:
    return {flag.key: flag for flag in flags}


def _counts(value: list[int] | _Range) -> Sequence[int]:
    if not isinstance(value, _Range):
        return sorted(set(value))
    if value.first > value.to:
        raise ValueError
    return range(value.first, value.to + 1, value.step)


def _word(text: str) -> str:
    return text.strip().lower().replace("_", "-")


_COUNTS = _several(_Count) | _Range
_EXAMPLES: dict[Any, str] = {
    **{str: '"text"', Path: '"s01.fif"', bool: "true", int: "3", float: "12.5", Bits: "255"},
    Point: "[0, 0, 45.5]",
    Span: "[10, 150]",
    _COUNTS: "[8, 12, 16] or {from = 8, to = 16, step = 4}",
}
# The settings that a recording may have for itself, and then those of the whole file. Most are
# flags of ``analyze``. The others give an example as their help.
_FILES = _by_key(
    *chosen(["surface", "trans", "stim_events"]),
    Flag("side_files", _several(str), '["a.mrk", "a.elp", "a.hsp"]'),
)
_OWN = _by_key(
    *chosen(["origin_mm", "head", "head_frame", "modality", "montage", "time_ms", "mains"]),
    *chosen(["stim_channel", "stim_mask", "stim_slope", "stim_delay_ms", "rate"]),
    Flag("event", _several(_Event), '1 or ["left", "right"]'),
)
_COMMON = _by_key(
    *chosen(["method", "resamples", "alpha", "seed"]),
    replace(N_SOURCES, least=2),
    replace(MATCH, least=1),
    Flag("title", str),
)
_GRID = _by_key(
    *(Flag(name, _COUNTS, convert=_counts) for name in ("lag_counts", "block_counts", "orders")),
    Flag("routes", _several(str), '["honest"]', convert=lambda x: [*dict.fromkeys(map(_word, x))]),
    Flag("lags", str),
)
_STUDY = _by_key(
    *chosen(["sss", "figures"]),
    *(Flag(name, str) for name in ("bids", "task", "session", "group_by")),
    Flag("conditions", _several(_Event | list[_Event]), '["left", "right"]', "events"),
    Flag("windows_ms", _several(Span), "[[0, 100], [100, 200]]", "windows", thousandths),
    Flag(
        "source_mni", _several(Point), "[[-40, -25, 55], [40, -25, 55]]", "positions", thousandths
    ),
)
_NAMED = _by_key(Flag("path", str), Flag("name", str))
# One value may stand for a list of these, and those words may have any letter case.
_LISTS = "side_files", "event", "conditions", "routes", "lag_counts", "block_counts", "orders"
_WORDS = "head", "modality", "method", "lags", "sss", "figures"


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
    analysis = _settings(path, given, _OWN | _COMMON | _STUDY, defaults)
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
    kinds = {"recordings": Flag("recordings", Any)} | _GRID | _COMMON | _OWN | _FILES
    table = _settings(path, _parse(path), kinds, defaults or {})
    if not (items := table.pop("recordings", None)):
        raise InputError(f'{path} names no recordings; add recordings = ["subject1_raw.fif"]')
    items = items if isinstance(items, list) else [items]
    own = {flag.target for flag in (_OWN | _FILES).values()}
    of_recordings = {name: table.pop(name) for name in [*table] if name in own}
    entries = [entry for item in items for entry in _entries(path, item, of_recordings)]
    return SweepFile(
        recordings=_distinct(path, entries),
        routes=table.pop("routes", ["beamformer"]),
        lag_counts=table.pop("lag_counts", [Settings.n_lags]),
        block_counts=table.pop("block_counts", None),
        orders=table.pop("orders", None),
        reach=table.pop("reach", None),
        title=table.pop("title", "megjax sweep"),
        options=table,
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
    path: Path, table: Mapping[str, Any], kinds: Mapping[str, Flag], flags: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a table and the `flags` in the names and units of `analyze`; ignore no key."""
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
        values[key] = _value(path, kinds[key], value)
    return {kinds[key].target: value for key, value in values.items()}


def _value(path: Path, flag: Flag, written: Any) -> Any:
    kind, example = str if flag.kind is Path else flag.kind, _EXAMPLES.get(flag.kind, flag.help)
    if flag.least is not None:
        kind = Annotated[kind, msgspec.Meta(ge=flag.least)]
        example += f", with {flag.least} the least"
    alone = flag.key in _LISTS and not isinstance(written, list | dict)
    try:
        value = msgspec.convert([written] if alone else written, kind)
        return flag.convert(_word(value) if flag.key in _WORDS else value)
    except (msgspec.ValidationError, ValueError):
        raise InputError(f"{path} has {flag.key} = {written!r}; write it like {example}") from None


def _entries(path: Path, item: Any, shared: Mapping[str, Any]) -> Iterator[Entry]:
    """Yield the recordings of one path or pattern, or of a table that holds one."""
    own = _settings(
        path, item if isinstance(item, dict) else {"path": item}, _NAMED | _OWN | _FILES, {}
    )
    if not (written := own.pop("path", None)):
        raise InputError(f'{path} has a recording without a path; add path = "one_raw.fif"')
    name = own.pop("name", "")
    options = {**shared, **own}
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
        yield Entry(name, found, options)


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

"""The TOML file that describes a sweep of ``analyze``, or a study of a BIDS data set."""

import difflib
import glob
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..numerics import InputError
from .fif import without_later_parts
from .output import PathLike
from .text import read_text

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


class _Kind(NamedTuple):
    """How a value is converted, raising ValueError if it cannot be, and a good example of one."""

    convert: Callable[[Any], Any]
    example: str


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e18:
        raise ValueError
    return float(value)


def _whole(value: Any, least: int = 0) -> int:
    if _number(value) % 1 or value < least:
        raise ValueError
    return int(value)


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError
    return value.strip()


def _word(value: Any) -> str:
    return _text(value).lower().replace("_", "-")


def _listed(value: Any) -> list[Any]:
    if value == []:
        raise ValueError
    return value if isinstance(value, list) else [value]


def _texts(value: Any) -> list[str]:
    return [_text(item) for item in _listed(value)]


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError
    return value


def _counts(value: Any) -> Sequence[int]:
    if not isinstance(value, dict):
        return sorted({_whole(item, 1) for item in _listed(value)})
    ends = {"step": 1} | {key.lower(): _whole(item, 1) for key, item in value.items()}
    if set(ends) != {"from", "to", "step"} or ends["from"] > ends["to"]:
        raise ValueError
    return range(ends["from"], ends["to"] + 1, ends["step"])


def _thousandths(value: Any, count: int) -> tuple[float, ...]:
    if len(_listed(value)) != count:
        raise ValueError
    return tuple(_number(item) / 1e3 for item in value)


def _events(value: Any) -> list[int | str]:
    return [_text(item) if isinstance(item, str) else _whole(item) for item in _listed(value)]


_COUNTS = _Kind(_counts, "[8, 12, 16] or {from = 8, to = 16, step = 4}")
# What each recording may set for itself, with the name that `analyze` has for it.
_PREPARATION = {
    "origin_mm": ("origin", _Kind(lambda value: _thousandths(value, 3), "[0, 0, 45.5]")),
    "time_ms": ("window", _Kind(lambda value: _thousandths(value, 2), "[10, 150]")),
    "head": ("head", _Kind(_word, '"sphere"')),
    "event": ("event", _Kind(_events, '1 or ["left", "right"]')),
    "stim_channel": ("stim_channel", _Kind(_text, '"STI101"')),
    "rate": ("rate", _Kind(_number, "5.0")),
    "mains": ("mains", _Kind(_number, "50")),
    "surface": ("surface", _Kind(_text, '"s01-bem.fif"')),
    "trans": ("trans", _Kind(_text, '"s01-trans.fif"')),
    "modality": ("modality", _Kind(_word, '"eeg"')),
    "montage": ("montage", _Kind(_text, '"biosemi64"')),
    "stim_mask": ("stim_mask", _Kind(lambda value: _whole(value, 1), "255")),
    "stim_slope": ("stim_slope", _Kind(_text, '"+"')),
    "stim_delay_ms": ("stim_delay", _Kind(lambda value: _number(value) / 1e3, "12.5")),
    "stim_events": ("stim_events", _Kind(_text, '"s01-eve.fif"')),
    "side_files": ("side_files", _Kind(_texts, '["a.mrk", "a.elp", "a.hsp"]')),
    "head_frame": ("head_frame", _Kind(_flag, "true")),
}
_SIDE_FILES = ("surface", "trans", "stim_events")
_SHARED = {
    "routes": _Kind(lambda value: [*dict.fromkeys(map(_word, _listed(value)))], '["honest"]'),
    "lag_counts": _COUNTS,
    "block_counts": _COUNTS,
    "orders": _COUNTS,
    "sources": _Kind(lambda value: _whole(value, 2), "3, with 2 the least"),
    "lags": _Kind(_word, '"fractional"; counts of lags go in lag_counts'),
    "method": _Kind(_word, '"canonical"'),
    "resamples": _Kind(_whole, "1000"),
    "alpha": _Kind(_number, "0.05"),
    "seed": _Kind(_whole, "0"),
    "match_mm": _Kind(lambda value: _whole(value, 1), "30"),
    "title": _Kind(_text, '"Median nerve"'),
}

_OF_ONE_PERSON = ("surface", "trans", "stim_events", "side_files")
# The settings of a study: first those of each person's analysis, by its names for them.
_ANALYSIS = {
    **{key: value for key, value in _PREPARATION.items() if key not in _OF_ONE_PERSON},
    **{key: (key, _SHARED[key]) for key in ("method", "alpha", "seed")},
    "sources": ("n_sources", _SHARED["sources"]),
    "resamples": ("n_resamples", _SHARED["resamples"]),
    "conditions": ("events", _Kind(lambda x: [*map(_events, _listed(x))], '["left", "right"]')),
    "windows_ms": (
        "windows",
        _Kind(lambda x: [_thousandths(y, 2) for y in _listed(x)], "[[0, 100], [100, 200]]"),
    ),
    "source_mni": (
        "positions",
        _Kind(
            lambda x: [_thousandths(y, 3) for y in _listed(x)], "[[-40, -25, 55], [40, -25, 55]]"
        ),
    ),
    "sss": ("sss", _Kind(_word, '"temporal"')),
    "figures": ("figures", _Kind(_word, '"svg"')),
}
_STUDY = {
    "task": ("task", _Kind(_text, '"somato"')),
    "session": ("session", _Kind(_text, '"01"')),
    "group_by": ("group_by", _Kind(_text, '"group"')),
    "match_mm": ("reach", _Kind(lambda value: _whole(value, 1) / 1e3, "30")),
    "title": ("title", _SHARED["title"]),
}


def read_study(path: PathLike, defaults: Mapping[str, Any]) -> StudyFile | None:
    """Read a BIDS folder, or a file that names one as ``bids``; return None for any other file.

    `defaults` are as for `read_sweep_file`.
    """
    path = Path(path)
    given = {"bids": "."} if path.is_dir() else _parse(path)
    if "bids" not in dict(_flattened(given)):
        if flags := sorted(defaults.keys() - _PREPARATION.keys()):
            raise InputError(f"the {flags[0]} is a setting for a BIDS data set; give its folder")
        return None
    if files := [key for key in _OF_ONE_PERSON if key in defaults]:
        raise InputError(f"--{files[0]} is of one person, and a study has several; leave it out")
    table = _with_flags(path, _keys(path, given, ["bids", *_ANALYSIS, *_STUDY]), defaults)
    written = _value(path, "bids", table["bids"], _Kind(_text, '"data/study"'))
    analysis, study = (
        {
            name: _value(path, key, table[key], kind)
            for key, (name, kind) in x.items()
            if key in table
        }
        for x in (_ANALYSIS, _STUDY)
    )
    if "positions" in analysis:
        analysis["frame"] = "mni"
    root = path if path.is_dir() else Path(_existing(path, "data set", written))
    return StudyFile(root, analysis, **study)


def _with_flags(path: Path, table: dict[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    if twice := sorted(table.keys() & defaults.keys()):
        raise InputError(f"{path} sets {twice[0]}, and so does --{twice[0]}; keep one")
    return table | dict(defaults)


def read_sweep_file(path: PathLike, defaults: Mapping[str, str] | None = None) -> SweepFile:
    """Read and check a sweep file. Its paths are relative to its own folder.

    `defaults` are settings from the command line, which the file's top must not set too.
    """
    path = Path(path)
    table = _keys(path, _parse(path), ["recordings", *_SHARED, *_PREPARATION])
    table = _with_flags(path, table, defaults or {})
    shared = {key: _value(path, key, table[key], _SHARED[key]) for key in table if key in _SHARED}
    if not table.get("recordings"):
        raise InputError(f'{path} names no recordings; add recordings = ["subject1_raw.fif"]')
    entries = [
        entry for item in _listed(table["recordings"]) for entry in _entries(path, item, table)
    ]
    return SweepFile(
        _distinct(path, entries),
        shared.pop("routes", ["beamformer"]),
        shared.pop("lag_counts", [7]),
        shared.pop("block_counts", None),
        shared.pop("orders", None),
        shared,
    )


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        remedies = {
            r'"[^"]*\\': "write a Windows path with forward slashes or in single quotes",
            "\u00a0": "replace the no-break space with a plain one",
            r"[“”‘’]": "use straight quotes",
            r"^;|^//|^%|^[^=\[\]\"',]+$": "start a title or a comment with #",
            r";|=\s*\d+,\d": "write decimal points, and commas between a list's items",
        }
        found = (remedy for pattern, remedy in remedies.items() if re.search(pattern, line))
        remedy = next(found, "write each setting once, as name = value, with text in quotes")
        shown = f", {line[:80]!r}" if line else ""
        raise InputError(f"{path} is not TOML: {error}{shown}; {remedy}") from error


def _flattened(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for written, value in table.items():
        key = re.sub(r"[- ]", "_", written.strip().lower())
        if key in _SECTIONS and isinstance(value, dict):
            yield from _flattened(value)
        else:
            yield _OTHER_NAMES.get(key, key), value


def _keys(path: Path, table: Mapping[str, Any], known: list[str]) -> dict[str, Any]:
    """Return a table with its keys spelled one way, and none that would be ignored."""
    values = {}
    for key, value in _flattened(table):
        if key in values:
            raise InputError(f"{path} sets {key} twice; keep one")
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            remedy = f"did you mean {close[0]}" if close else f"choose from {', '.join(known)}"
            if key in _SHARED and "path" in known:
                remedy = "it holds for all recordings, so put it above the first [[recordings]]"
            raise InputError(f"{path} has a setting {key!r} that is unknown there; {remedy}")
        values[key] = value
    return values


def _value(path: Path, key: str, value: Any, kind: _Kind) -> Any:
    try:
        return kind.convert(value)
    except ValueError:
        raise InputError(f"{path} has {key} = {value!r}; write it like {kind.example}") from None


def _entries(path: Path, item: Any, shared: Mapping[str, Any]) -> Iterator[Entry]:
    """Yield the recordings of one path or pattern, or of a table that holds one."""
    own = _keys(
        path, item if isinstance(item, dict) else {"path": item}, ["path", "name", *_PREPARATION]
    )
    settings = {**shared, **own}
    options = {
        argument: _value(path, key, settings[key], kind)
        for key, (argument, kind) in _PREPARATION.items()
        if key in settings
    }
    written = _value(path, "a recording's path", own.get("path"), _Kind(_text, '"one_raw.fif"'))
    for key in _SIDE_FILES:
        if options.get(key, "fsaverage") != "fsaverage":
            options[key] = _existing(path, key, options[key])
    if "side_files" in options:
        options["side_files"] = [_existing(path, "side file", x) for x in options["side_files"]]
    file = _as_path(path, written)
    matches = (
        [str(file)] if (path.parent / file).exists() else glob.glob(str(file), root_dir=path.parent)
    )
    if not matches:
        raise InputError(
            f"{path} names {written}, but there is no {path.parent / file}; correct it"
        )
    name = _value(path, "name", own["name"], _Kind(_text, '"s01"')) if "name" in own else ""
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
    return Path(written.replace("\\", "/")).expanduser()


def _distinct(path: Path, entries: list[Entry]) -> list[Entry]:
    """Label unnamed recordings by as few of their paths' last parts as tell them apart."""
    for depth in range(1, max(len(entry.path.parts) for entry in entries) + 1):
        names = [entry.name or "/".join(entry.path.parts[-depth:]) for entry in entries]
        if len(set(names)) == len(names):
            return [entry._replace(name=name) for entry, name in zip(entries, names, strict=True)]
    twice = next(name for name in names if names.count(name) > 1)
    raise InputError(f"{path} has the recording {twice} twice; drop one, or give each its own name")

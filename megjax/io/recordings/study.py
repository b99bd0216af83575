"""A BIDS data set as a study: its people, their runs and groups, and its derivatives."""

import json
import unicodedata
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from ...numerics import InputError
from ...numerics.errors import listed
from ..events.bids import entities as entities_of
from ..files.cells import read_headed

# The one file by which each format is opened; a 4D recording is a folder without an ending.
_MAIN = (".fif", ".ds", ".con", ".sqd", ".bin", ".vhdr", ".set", ".edf", ".bdf", "")
_OF_THE_SITE = ("calibration", "crosstalk")
DESCRIPTION = "dataset_description.json"


class _Run(NamedTuple):
    person: str
    entities: dict[str, str]
    path: Path


def find_runs(
    root: Path, task: str | None, session: str | None, modality: str | None
) -> dict[str, list[Path]]:
    """Return each person's runs of one task and one session. A person may have none."""
    people = sorted(x for x in root.glob("sub-*") if x.is_dir() and x.name != "sub-emptyroom")
    if not people:
        raise InputError(
            f"{root} has no folders sub-*; give a BIDS data set's root, or a TOML file"
        )
    meg, eeg = ([run for person in people for run in _runs(person, x)] for x in ("meg", "eeg"))
    found = eeg or meg if modality == "eeg" else meg or eeg
    if not found:
        raise InputError(f"{root} holds no MEG or EEG recording; check the data set")
    found = _only(found, "task", "task", task, [None])
    found = _only(found, "ses", "session", session, [x.name for x in people])
    return {x.name: _originals([run for run in found if run.person == x.name]) for x in people}


def _runs(person: Path, kind: str) -> Iterable[_Run]:
    for path in sorted([*person.glob(f"{kind}/sub-*"), *person.glob(f"ses-*/{kind}/sub-*")]):
        entities, last = entities_of(path), path.name.rpartition("_")[2]
        if (
            last in [kind + ending for ending in _MAIN]
            and entities.get("acq") not in _OF_THE_SITE
            and entities.get("task") != "noise"
            and entities.get("split", "1").lstrip("0") == "1"
        ):
            yield _Run(person.name, entities, path)


def _only(
    found: list[_Run], key: str, word: str, wanted: str | None, people: Sequence[str | None]
) -> list[_Run]:
    """Keep the runs of the `wanted` task or session, which each of the `people` needs one of."""
    every = sorted({run.entities.get(key, "") for run in found})
    if wanted is not None:
        wanted = wanted.removeprefix(f"{key}-")
        if wanted not in every:
            raise InputError(f"there is no {word} {wanted}; the data set has {listed(every)}")
        return [run for run in found if run.entities.get(key) == wanted]
    for person in people:
        if len({run.entities.get(key) for run in found if person in (None, run.person)}) > 1:
            raise InputError(
                f"the data set has the {word}s {listed(every)}; choose one with --{word}"
            )
    return found


def _originals(runs: list[_Run]) -> list[Path]:
    """Of a run that is also there in processed form, take it as it was recorded."""
    chosen: dict[tuple, Path] = {}
    for _, entities, path in sorted(runs, key=lambda run: "proc" in run.entities):
        name = tuple(pair for pair in entities.items() if pair[0] not in ("proc", "split"))
        chosen.setdefault(name, path.absolute())
    return sorted(chosen.values())


def read_groups(root: Path, column: str, people: Iterable[str]) -> dict[str, str]:
    """Return each person's entry in a column of ``participants.tsv``."""
    path = root / "participants.tsv"
    table = read_headed(path, "participant_id") if path.exists() else None
    if table is None:
        raise InputError(f"{path} is missing or has no column participant_id; add it")
    cells = table.named
    if column.lower() not in cells:
        raise InputError(f"{path.name} has no column {column}; choose from {listed(cells, 12)}")
    names = ["sub-" + name.strip().removeprefix("sub-") for name in cells["participant_id"]]
    groups: dict[str, str] = {}
    for name, label in zip(names, map(str.strip, cells[column.lower()]), strict=True):
        if name != "sub-" and groups.setdefault(name, label) != label:
            raise InputError(f"{path.name} puts {name} in two groups; keep one row")
    if missing := [name for name in people if groups.get(name, "").lower() in ("", "n/a")]:
        raise InputError(f"{path.name} has no {column} for {listed(missing)}; give everyone one")
    check_groups([groups[name] for name in people])
    return {name: groups[name] for name in people}


def check_groups(labels: list[str]) -> None:
    """Refuse a single group, and one that is spelled in two ways."""
    plain: dict[str, str] = {}
    for label in labels:
        other = plain.setdefault(unicodedata.normalize("NFKC", label).casefold().strip(". "), label)
        if other != label:
            raise InputError(f"the groups {other!r} and {label!r} look like one; spell them alike")
    if len(plain) < 2:
        raise InputError("everyone is in the same group; give two or more groups, or none")


def write_description(path: Path) -> None:
    """Write the file that makes a folder a BIDS derivative."""
    fields = {
        "Name": "Sources and links from megjax",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "megjax", "Version": version("megjax")}],
    }
    path.write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")

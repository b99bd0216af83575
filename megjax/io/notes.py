"""What a reader knows of a recording beyond MNE's fields. It travels in ``info["temp"]``."""

from typing import Any, NamedTuple

import mne


class Notes(NamedTuple):
    """`listed` names the file whose events are the annotations, and overrule the trigger.

    `codes` are the numbers of those events. `in_head_frame` says that the sensors are given in
    head coordinates, and `unplaced` why the head position is unknown, with the remedy.
    `side_files` are the names of the files that were given for it.
    """

    cautions: tuple[str, ...] = ()
    listed: str | None = None
    codes: tuple[tuple[str, str], ...] = ()
    in_head_frame: bool = False
    unplaced: str | None = None
    side_files: tuple[str, ...] = ()


def notes_of(info: mne.Info) -> Notes:
    found = info.get("temp")
    return found if isinstance(found, Notes) else Notes()


def note(info: mne.Info, *cautions: str, **facts: Any) -> None:
    """Add to the notes of an ``Info`` that is megjax's own, and not the caller's."""
    known = notes_of(info)
    info["temp"] = known._replace(cautions=(*known.cautions, *cautions), **facts)

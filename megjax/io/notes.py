"""What a reader knows of a recording beyond MNE's fields. It travels in ``info["temp"]``."""

from pathlib import Path
from typing import Any, NamedTuple

import mne

Instance = Any  # mne.io.BaseRaw or mne.BaseEpochs, which have no types


class Notes(NamedTuple):
    """`listed` is the file of a BIDS run's events, which overrule the trigger.

    `in_head_frame` says that the sensors are given in head coordinates. `unplaced` says why the
    head position is unknown, and `no_electrodes` why the electrodes' places are, with the remedy.
    `side_files` are the names of the files that were given for the head position, and `site_files`
    a data set's for SSS, by the names of their options. `untimed` trials do not say where in them
    the stimulus is.
    """

    cautions: tuple[str, ...] = ()
    listed: Path | None = None
    in_head_frame: bool = False
    unplaced: str | None = None
    no_electrodes: str | None = None
    side_files: tuple[str, ...] = ()
    site_files: tuple[tuple[str, Path], ...] = ()
    untimed: bool = False


def notes_of(info: mne.Info) -> Notes:
    found = info.get("temp")
    return found if isinstance(found, Notes) else Notes()


def note(info: mne.Info, *cautions: str, **facts: Any) -> None:
    """Add to the notes of an ``Info`` that is megjax's own, and not the caller's."""
    known = notes_of(info)
    info["temp"] = known._replace(cautions=(*known.cautions, *cautions), **facts)


def unplace(info: mne.Info, reason: str) -> None:
    """Remove what would pass for a measured head position, and say why there is none."""
    info["dev_head_t"] = None
    note(info, unplaced=reason)

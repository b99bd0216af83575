"""A run's bad channels as rows of zeros, so that one helmet's recordings share compiled code."""

from typing import NamedTuple

import numpy as np

from ...forward import Sensors, Sphere
from ...forward.dead_channels import with_dead_channels
from ..common.geometry import Geometry

_MOST_DEAD = 0.25  # of the channels; more are a choice of channels, and not worth their work


class Helmet(NamedTuple):
    """All channels, which of them are `live`, and the live one that each is `like`."""

    names: list[str]
    live: np.ndarray
    like: np.ndarray

    def sensors(self, good: Sensors) -> Sensors:
        return with_dead_channels(good, self.names, self.like)


def whole_helmet(placed: Geometry, wanted: bool) -> Helmet:
    """Put the bad channels back, if that is `wanted` and the head serves any sensors."""
    rows = {name: row for row, name in enumerate(placed.sensors.names)}
    types = {ch["ch_name"]: (int(ch["kind"]), int(ch["coil_type"])) for ch in placed.info["chs"]}
    twins = {types[name]: row for name, row in rows.items()}
    names = [name for name, kind in types.items() if kind in twins]
    foreign = placed.settings.get("head_model") == "given" and type(placed.head) is not Sphere
    if not wanted or foreign or len(rows) < (1 - _MOST_DEAD) * len(names):
        names = list(rows)
    like = [rows.get(name, twins[types[name]]) for name in names]
    return Helmet(names, np.isin(names, list(rows)), np.array(like))

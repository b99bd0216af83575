"""Channels that read zero, which keep the shapes of a whole array when some of it is bad."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .sensors import Sensors


def with_dead_channels(sensors: Sensors, names: Sequence[str], like: np.ndarray) -> Sensors:
    """Return the channels `names`, of which those that `sensors` lack read zero.

    Channel i has the coil and the place of ``like[i]``, so a dead one is no nearer to the head than
    a live one. There is always a `mixing` and a `projector`, since None would be another shape.
    """
    owners, count = np.array(sensors.tile_coils), len(sensors)
    coils = np.append(like, np.arange(count, owners[-1] + 1))
    renumbered, tiles = np.nonzero(coils[:, None] == owners)
    live = np.isin(names, sensors.names)
    used = np.append(live, np.ones(len(coils) - len(like), bool))

    def spread(matrix: Any, columns: np.ndarray, kept: np.ndarray) -> np.ndarray:
        matrix = np.eye(count) if matrix is None else np.asarray(matrix)
        return matrix[np.ix_(like, columns)] * np.outer(live, kept)

    return sensors.replace(
        names=tuple(names),
        kinds=tuple(sensors.kinds[row] for row in like),
        **{name: getattr(sensors, name)[like] for name in ("positions", "orientations")},
        **{name: getattr(sensors, name)[tiles] for name in ("points", "normals", "weights")},
        tile_coils=tuple(renumbered.tolist()),
        tile_channels=tuple(np.where(renumbered < len(like), renumbered, -1).tolist()),
        electrodes=tuple(np.flatnonzero(np.isin(coils, sensors.electrodes)).tolist()),
        mixing=spread(sensors.mixing, coils, used),
        projector=spread(sensors.projector, like, live),
    )

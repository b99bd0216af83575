"""The pairs of planar gradiometers that a user names."""

import itertools
from collections.abc import Sequence

import numpy as np

from ...forward import Sensors
from ...inverse.filters.sensor_pairs import planar_pairs
from ...numerics import InputError


def named_pairs(sensors: Sensors, names: Sequence[str | Sequence[str]]) -> np.ndarray:
    """Return the pairs that hold the named channels; either or both of a pair may be named."""
    pairs, found = planar_pairs(sensors), []
    labels = [{_key(sensors.names[row]) for row in pair} for pair in pairs]
    for name in names:
        wanted = {
            _key(one)
            for one in (name.replace("+", ",").split(",") if isinstance(name, str) else name)
        }
        matches = [pair for pair, held in zip(pairs, labels, strict=True) if wanted <= held]
        if not matches:
            raise InputError(
                f"{name} is not in a pair of good planar gradiometers; name one such as "
                f"{sensors.names[pairs[0, 0]]}"
            )
        found.append(matches[0])
    if any(a[0] == b[0] for a, b in itertools.combinations(found, 2)):
        raise InputError("a pair of gradiometers is named twice; name each once")
    return np.array(found)


def _key(name: str) -> str:
    return name.replace(" ", "").upper()

"""Pairs of planar gradiometers, each of which sees the cortex just below it (Kishida, 2004)."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..forward import Sensors
from ..numerics import InputError

_SAME_PLACE = 0.002  # metres


def planar_pairs(sensors: Sensors) -> np.ndarray:
    """Return the rows of every two planar gradiometers that share a place, as (pair, 2)."""
    rows = np.flatnonzero(np.array(sensors.kinds) == "planar")
    places = np.asarray(sensors.positions)[rows]
    close = np.linalg.norm(places[:, None] - places, axis=-1) < _SAME_PLACE
    pairs = rows[np.argwhere(np.triu(close, 1))]
    if len(pairs) < 2:
        raise InputError(
            "the sensor-pairs route needs pairs of planar gradiometers, which this recording "
            "lacks; use another route"
        )
    return pairs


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


def strongest_pairs(sensors: Sensors, response: np.ndarray, count: int) -> np.ndarray:
    """Choose each pair where most of the response is left that the earlier ones do not explain."""
    pairs = planar_pairs(sensors)
    left = response[pairs]
    chosen: list[int] = []
    for _ in range(min(count, len(pairs))):
        values = np.linalg.svd(left, compute_uv=False)[:, 0]
        values[chosen] = -1
        chosen.append(int(values.argmax()))
        course = np.linalg.svd(left[chosen[-1]], full_matrices=False)[2][0]
        left = left - (left @ course)[..., None] * course
    return pairs[chosen]


def pair_weights(pairs: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Return the (pair, channel) weights of each pair's first principal component, peak upward."""
    weights = np.zeros((len(pairs), len(response)))
    for row, pair in zip(weights, pairs, strict=True):
        row[pair] = np.linalg.svd(response[pair], full_matrices=False)[0][:, 0]
        waveform = row @ response
        row *= np.sign(waveform[np.abs(waveform).argmax()])
    return weights

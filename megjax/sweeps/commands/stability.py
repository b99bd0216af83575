"""Which sources are the same across a sweep's cells, and how far their delays agree."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...inverse.matching import match_places
from ..chunks import Chunk

_SENSOR_DEPTH = 0.05  # metres by which a pair of sensors may lie further from its source
LINK_OUTPUTS = "delay", "p_value", "significant", "coupled"


def match_sources(chunks: Sequence[Chunk], on_sensors: Sequence[bool], reach: float) -> list[Chunk]:
    """Renumber each chunk's sources so that one number means one place throughout.

    A source with no partner within `reach` metres gets a new number. Chunks `on_sensors` give the
    places of sensors.
    """
    placed = [index for index, chunk in enumerate(chunks) if "position" in chunk.outputs]
    places = [np.fmax.reduce(chunks[index].outputs["position"]) for index in placed]
    found = match_places(places, reach, [_SENSOR_DEPTH * on_sensors[index] for index in placed])
    numbers, count = dict(zip(placed, found, strict=True)), np.concatenate(found).max() + 1
    return [
        _renumbered(chunk, numbers[index], count) if index in numbers else chunk
        for index, chunk in enumerate(chunks)
    ]


def _renumbered(chunk: Chunk, numbers: np.ndarray, count: int) -> Chunk:
    outputs = dict(chunk.outputs)
    outputs["position"] = np.full((len(chunk.reasons), count, 3), np.nan)
    outputs["position"][:, numbers] = chunk.outputs["position"]
    for name in set(LINK_OUTPUTS) & set(outputs):
        missing = False if outputs[name].dtype == bool else np.nan
        outputs[name] = np.full((len(chunk.reasons), count, count), missing)
        outputs[name][:, numbers[:, None], numbers] = chunk.outputs[name]
    return chunk._replace(outputs=outputs)


def stability_variables(delay: np.ndarray, significant: np.ndarray | None) -> dict[str, Any]:
    """Summarise (recording, ..., target, source) over each recording's grid, then over recordings.

    Only significant delays count, or all if none were tested. A recording counts for a link if most
    of its cells that have both sources find it.
    """
    delay = delay.reshape(len(delay), -1, *delay.shape[-2:])
    present = np.isfinite(delay)
    real = present if significant is None else present & significant.reshape(delay.shape)
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.filterwarnings("ignore", "All-NaN slice")
        share = real.sum(axis=1) / present.sum(axis=1)
        low, median, high = np.nanquantile(np.where(real, delay, np.nan), [0.25, 0.5, 0.75], axis=1)
        found = share > 0.5
        group = np.nanquantile(np.where(found, median, np.nan), [0.25, 0.5, 0.75], axis=0)
    link, seconds = ("target", "source"), {"units": "s"}
    return {
        "share_significant": (("recording", *link), share),
        "delay_median": (("recording", *link), median, seconds),
        "delay_iqr": (("recording", *link), high - low, seconds),
        "group_count": (link, found.sum(axis=0)),
        "group_delay_median": (link, group[1], seconds),
        "group_delay_iqr": (link, group[2] - group[0], seconds),
    }

"""The search for narrow lines in the blocks that a stream has kept."""

from typing import Any

import numpy as np
from jaxtyping import Array

from ...inverse import InterferenceOptions
from ...timeseries.cleaning.lines import LEAST_BLOCKS, MOST_BLOCKS, block_power, find_lines
from ..common.stream import Stream


def further_lines(stream: Stream, average: Array, options: InterferenceOptions) -> list[float]:
    """Return the lines that the fluctuations still hold; a steady response is not among them."""
    recording, block = stream.recording, stream.timing.block
    room = options.most_lines - len(stream.lines)
    if "lines" in options.keep or not recording.continuous or room < 1:
        return []
    kept = [x for x in stream.kept if recording.good(x[0], x[0] + block).mean() > 0.5]
    if len(kept) < LEAST_BLOCKS:
        return []
    power: Any = sum(
        block_power(data, stream.timing, average, start)
        for start, data in kept[:: -(-len(kept) // MOST_BLOCKS)]
    )
    spared = np.zeros(0)
    if stream.stated_mains == 0:
        spared = np.concatenate([np.arange(x, recording.sfreq / 2, x) for x in (50.0, 60.0)])
    found = find_lines(
        power, recording.sfreq, recording.lowpass, spared, options.prominence, options.most_lines
    )
    return [line for line in np.asarray(found)[:room].tolist() if line]

"""Running a command's chunks, here or on a cluster, and keeping each as it finishes."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from tqdm import tqdm

from .checkpoint import Checkpoint
from .chunks import DIED, Chunk
from .cluster import run_tasks


def run_chunks(
    work: Callable[[int], Chunk],
    sizes: Sequence[int],
    *,
    checkpoint: Checkpoint | None,
    client: Any,
    progress: bool,
) -> list[Chunk]:
    """Return ``work(n)`` for each chunk ``n`` of ``sizes[n]`` cells, computing only new ones."""
    stored = {number: checkpoint.load(number) for number in range(len(sizes))} if checkpoint else {}
    chunks = {number: chunk for number, chunk in stored.items() if chunk and not chunk.passing}
    missing = [number for number in range(len(sizes)) if number not in chunks]
    finished = run_tasks(work, missing, client if missing else None)
    done = sum(sizes[number] for number in chunks)
    bar = tqdm(total=sum(sizes), initial=done, unit="cell", desc="Sweep", disable=not progress)
    with bar, closing(finished):
        for number, chunk in finished:
            if chunk is None:
                chunk = Chunk({}, np.full(sizes[number], DIED))
            # A second run, perhaps with more memory, tries such cells again.
            if checkpoint and not chunk.passing:
                checkpoint.save(number, chunk)
            chunks[number] = chunk
            bar.update(sizes[number])
    return [chunks[number] for number in range(len(sizes))]

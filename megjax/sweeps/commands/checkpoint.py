"""Running a command's chunks, and keeping each as it finishes, so that the sweep can resume.

`megjax.sweep` has a store of arrays over its grid. These chunks do not fit that: their sources are
numbered only once all are done, and those of a study are whole files.
"""

import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ...io.files.output import remove_scratch, write_files
from ...io.files.text import PathLike
from ...numerics import InputError
from ..chunks import DIED, MANIFEST, Chunk
from ..cluster import run_tasks

CHUNKS = "chunks"
_REMEDY = "undo the change, choose another output folder, or start again with --overwrite"
_CHUNKS = "chunk-*.npz"


class Checkpoint:
    """Chunks of one sweep. `identity` maps what defines the sweep, in words, to its digest."""

    def __init__(self, folder: PathLike, identity: Mapping[str, str]) -> None:
        self._folder = Path(folder)
        identity = {"the version of megjax": version("megjax"), **identity}
        manifest = self._folder / MANIFEST
        if not manifest.exists() and not any(self._folder.glob(_CHUNKS)):
            text = json.dumps(identity, indent=1)
            write_files(folder, {MANIFEST: lambda path: path.write_text(text)}, overwrite=False)
        try:
            stored = dict(json.loads(manifest.read_bytes()))
        except (FileNotFoundError, ValueError, TypeError) as error:
            raise InputError(
                f"{manifest} is missing or damaged, so the sweep cannot be resumed; {_REMEDY}"
            ) from error
        changed = [name for name in identity | stored if stored.get(name) != identity.get(name)]
        if changed:
            raise InputError(
                f"the sweep in {folder} cannot be resumed, because {' and '.join(changed[:3])} "
                f"changed since it began; {_REMEDY}"
            )

    def _path(self, number: int) -> Path:
        return self._folder / _CHUNKS.replace("*", f"{number:06}")

    def load(self, number: int) -> Chunk | None:
        """Return a finished chunk, or None if it is absent or damaged and must be computed."""
        try:
            with self._path(number).open("rb") as file:
                stored = np.load(file, allow_pickle=False)
                outputs = {str(name): stored[f"arr_{n}"] for n, name in enumerate(stored["names"])}
                return Chunk(outputs, stored["reasons"])
        except (FileNotFoundError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, number: int, chunk: Chunk) -> None:
        """Write a chunk, which is whole on disk or not there at all."""

        def write(path: Path) -> None:
            names = np.array(list(chunk.outputs), dtype=str)
            labels = {"names": names, "reasons": chunk.reasons}
            np.savez(path, *chunk.outputs.values(), **labels)  # type: ignore[arg-type]

        write_files(self._folder, {self._path(number).name: write}, overwrite=True)


def open_checkpoint(folder: Path, identity: Mapping[str, str], overwrite: bool) -> Checkpoint:
    try:
        return Checkpoint(folder, identity)
    except InputError:
        if not overwrite:
            raise
    discard_checkpoint(folder)
    return Checkpoint(folder, identity)


def discard_checkpoint(folder: Path) -> None:
    """Delete a checkpoint's own files, and its folder if that is all."""
    for path in [*folder.glob(_CHUNKS), folder / MANIFEST]:
        path.unlink(missing_ok=True)
    remove_scratch(folder)
    with suppress(OSError):
        folder.rmdir()


def run_chunks(
    work: Callable[[int], Chunk],
    sizes: Sequence[int],
    *,
    checkpoint: Checkpoint,
    client: Any,
    progress: bool,
) -> list[Chunk]:
    """Return ``work(n)`` for each chunk ``n`` of ``sizes[n]`` cells, computing only new ones."""
    stored = {number: checkpoint.load(number) for number in range(len(sizes))}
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
            if not chunk.passing:
                checkpoint.save(number, chunk)
            chunks[number] = chunk
            bar.update(sizes[number])
    return [chunks[number] for number in range(len(sizes))]

"""Chunks of cells, the unit in which a sweep is run and stored, and their assembly into a grid."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..numerics import InputError, check_limit

MANIFEST = "sweep.json"
DIED = "each worker that ran this cell's chunk died, perhaps for lack of memory"
_PASSING = ("MemoryError", "TimeoutError", "ConnectionError", DIED)


class Refusal(InputError):
    """An error that ends a sweep, where any other fails only its cell."""


class Chunk(NamedTuple):
    """Outputs with one row a cell, and why each cell failed: empty text if it did not.

    `note` is something to tell the user once, wherever the chunk was computed. `raised` marks
    the cells that ended in an exception.
    """

    outputs: dict[str, np.ndarray]
    reasons: np.ndarray
    note: str = ""
    raised: np.ndarray | None = None

    @property
    def done(self) -> np.ndarray:
        """Which cells need no other try."""
        return np.ones(len(self.reasons), bool) if self.raised is None else ~self.raised

    @property
    def passing(self) -> bool:
        """Whether a cell failed for the machine's state, so that another try may succeed."""
        return any(str(reason).startswith(_PASSING) for reason in set(self.reasons.tolist()))


def check_cells(shape: Sequence[int], bytes_per_cell: float) -> None:
    """Refuse a grid with too many cells."""
    n_cells = math.prod(shape)
    check_limit("sweep cells", n_cells, n_cells * bytes_per_cell, "split or coarsen the grid")


def describe(error: BaseException) -> str:
    """Return an exception as the reason for which a cell failed."""
    message = str(error).strip().partition("\n")[0]
    if isinstance(error, InputError):
        return message
    kinds = (MemoryError, TimeoutError, ConnectionError)
    kind = next((kind for kind in kinds if isinstance(error, kind)), type(error))
    if "RESOURCE_EXHAUSTED" in message or "out of memory" in message.lower():  # as XLA says it
        kind = MemoryError
    return f"{kind.__name__}: {message}"


def join_cells(cells: Sequence[Mapping[str, np.ndarray] | str]) -> Chunk:
    """Make a chunk from each cell's outputs, or the reason for which it has none."""
    rows = [
        Chunk({}, np.array([cell]))
        if isinstance(cell, str)
        else Chunk({name: np.asarray(value)[None] for name, value in cell.items()}, np.array([""]))
        for cell in cells
    ]
    outputs, reasons = assemble((len(rows),), np.arange(len(rows))[:, None], rows)
    return Chunk(outputs, reasons.astype(str))


def assemble(
    shape: tuple[int, ...], places: Sequence[np.ndarray] | np.ndarray, chunks: Sequence[Chunk]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Put each chunk at its flat `places` in the grid, and return the outputs and the reasons.

    What a cell did not give, by failing or by having a smaller shape, is NaN, False or empty text.
    """
    n_cells = math.prod(shape)
    reasons = np.full(n_cells, "", dtype=object)
    for place, chunk in zip(places, chunks, strict=True):
        failed = chunk.reasons != ""
        reasons[place[failed]] = chunk.reasons[failed]
    outputs = {}
    for name in dict.fromkeys(name for chunk in chunks for name in chunk.outputs):
        parts = [chunk.outputs.get(name) for chunk in chunks]
        whole = _blank(name, n_cells, parts)
        for place, part in zip(places, parts, strict=True):
            if part is not None:
                whole[(place, *map(slice, part.shape[1:]))] = part
        outputs[name] = whole.reshape(*shape, *whole.shape[1:])
    return outputs, reasons.reshape(shape)


def _blank(name: str, n_cells: int, parts: Sequence[np.ndarray | None]) -> np.ndarray:
    given = [part for part in parts if part is not None]
    shapes = {part.shape[1:] for part in given}
    if len(set(map(len, shapes))) > 1:
        raise different_axes(name, shapes)
    dtype = common_type({part.dtype for part in given}, len(given) < len(parts) or len(shapes) > 1)
    return blank((n_cells, *map(max, zip(*shapes, strict=True))), dtype)


def different_axes(name: str, shapes: Collection[tuple[int, ...]]) -> Refusal:
    return Refusal(
        f"the output {name!r} has shapes {sorted(shapes)}; give it the same number of axes in "
        "every cell"
    )


def common_type(dtypes: Collection[np.dtype], gaps: bool, text: Any = None) -> np.dtype:
    """Return the type that holds all of these, and NaN if there are `gaps`; or `text` for such."""
    if text is not None and any(dtype.kind in "OUT" for dtype in dtypes):
        return np.dtype(text)
    dtype = np.result_type(*dtypes)
    return np.dtype(float) if gaps and dtype.kind in "iu" else dtype


def blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array of what stands for nothing: NaN, empty text, or else zero."""
    nothing: dict[str, Any] = {"f": np.nan, "c": np.nan, "O": ""}
    return (
        np.full(shape, nothing[dtype.kind], dtype)
        if dtype.kind in nothing
        else np.zeros(shape, dtype)
    )


def warn_of_failures(failed: np.ndarray, reasons: Any) -> None:
    if failed.any():
        first = np.asarray(reasons[np.unravel_index(failed.argmax(), failed.shape)]).item()
        warnings.warn(
            f"{failed.sum():,} of {failed.size:,} cells failed, and the variable 'reason' says "
            f"why. The first: {first}",
            stacklevel=4,
        )

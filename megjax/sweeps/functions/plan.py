"""What a sweep settles before its chunks run: its programs, what it may resume, and its tasks."""

import math
import random
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from ..chunks import Chunk, Refusal, different_axes
from ..digests import digest, file_digests
from .columns import all_leaves
from .evaluation import Evaluation, Known, Task, kind_of_machine, unbatched
from .grid import Group, make_grid
from .outputs import Outcome
from .program import Program

if TYPE_CHECKING:
    from .store import Store

# A chunk is the work that an interruption can lose, and the share that one worker takes.
_CHUNKS_A_SWEEP, _FEWEST_CELLS, _MOST_CELLS, _MOST_BYTES = 32, 16, 2**14, 2**25
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


class Plan:
    """A function over a grid, traced for each group of cells that JAX can trace."""

    def __init__(
        self,
        function: Callable[..., Any],
        axes: Mapping[str, Mapping[str, Any]],
        inputs: dict[str, Any],
        static: Collection[str],
        memory: float,
        jit: bool,
    ) -> None:
        self.notes: set[str] = set()
        self.programs: dict[Group, Program] = {}
        self._cell_bytes: float | None = None
        jit = jit and not self._draws_from(inputs)
        self.work = Evaluation(function, make_grid(axes, static, jit), inputs, memory, jit)
        if not jit:
            return
        if self.work.grid.has_objects and not _traces(self.work):
            # Perhaps the numbers inside them decide shapes.
            other = replace(self.work, grid=make_grid(axes, static, objects=False))
            self.work = other if _traces(other) else self.work
        found = {group: self.work.program(group) for group in self.work.grid.groups}
        self.programs = {group: x for group, x in found.items() if isinstance(x, Program)}
        self._check_axes()

    def tell(self, note: str) -> None:
        """Warn of something once."""
        if note and note not in self.notes:
            self.notes.add(note)
            warnings.warn(note, stacklevel=6)

    def _draws_from(self, inputs: Mapping[str, Any]) -> bool:
        """Say whether the inputs hold a generator, which any extra call would move on."""
        if found := any(isinstance(leaf, _GENERATORS) for leaf in all_leaves(inputs)):
            self.tell(
                "inputs holds a random generator, so the function ran cell by cell; to batch it, "
                "draw with jax.random from a seed in the grid"
            )
        return found

    def _check_axes(self) -> None:
        shapes: dict[str, tuple[int, ...]] = {}
        for program in self.programs.values():
            for name, output in program.outputs.items():
                if len(shapes.setdefault(name, output.shape)) != output.ndim:
                    raise different_axes(name, {shapes[name], output.shape})

    def defining(self) -> dict[str, str]:
        """Return the digest of all data that every cell shares, by its description."""
        inputs, grid = self.work.inputs, self.work.grid
        return {
            "the version of megjax": version("megjax"),
            "the names of the grid": digest(sorted(grid.axes)),
            **{f"the input {name!r}": digest(value) for name, value in inputs.items()},
            **{f"the file {name}": x for name, x in file_digests(all_leaves(inputs)).items()},
        }

    @cached_property
    def digests(self) -> dict[str, str]:
        """Return the digest of each group's program, by that of what its cells share."""
        grid, found = self.work.grid, dict[str, dict[str, None]]()
        for group in grid.groups if self.work.jit else ():
            kinds = grid.kinds(grid.probes(group)[0])
            shared = digest(sorted((name, kind.label) for name, kind in kinds.items()))
            own = self.programs[group].digest if group in self.programs else "untraced"
            found.setdefault(shared, {})[own] = None
        return {shared: " ".join(digests) for shared, digests in found.items()}

    def check_resuming(self, store: "Store") -> None:
        """Refuse unless the stored programs are today's, and some stored cells come out again."""
        shared = {x: own for x, own in self.digests.items() if x in store.programs}
        if any(store.programs[x] != own for x, own in shared.items()):
            raise store.cannot_resume(
                "the function, or a value that it uses, changed since it began"
            )
        done = np.flatnonzero(store.done)
        if not len(done) and set(shared.values()) <= {"untraced"}:
            raise store.cannot_resume("it has no cell of this grid, by which to know the function")
        for number, cell in enumerate(self.work.grid.witnesses(done) if len(done) else ()):
            outcome = self.work.plainly(cell) if number else self._repeatable(cell, "resumed")
            if what := self.work.departure(cell, outcome, store.outcome(cell)):
                raise store.cannot_resume(f"the function changed: a stored cell differs in {what}")

    def for_workers(self) -> Evaluation:
        """Return the work, with the first and the middle cell for each worker to check."""
        shape = self.work.grid.shape
        middle = int(np.ravel_multi_index([size // 2 for size in shape], shape))
        outcomes = {middle: self._repeatable(middle, "shared among workers")}
        outcomes |= {0: self.work.plainly(0)} if middle else {}
        digests = {group: program.digest for group, program in self.programs.items()}
        return replace(self.work, known=Known(outcomes, digests, kind_of_machine()))

    def _repeatable(self, cell: int, purpose: str) -> Outcome:
        outcome = self.work.plainly(cell)
        if what := self.work.unrepeatable(cell, outcome):
            raise Refusal(
                f"{what} changes from call to call, so the sweep cannot be {purpose}; draw random "
                "numbers from a seed in the grid, and return no times"
            )
        return outcome

    def tasks(self, done: np.ndarray, chunk_size: int | None) -> Iterator[Task]:
        """Yield the cells that are not done: the batched ones, then the rest in a loop's order."""
        grid, plain = self.work.grid, ~done
        share = chunk_size or min(math.ceil(grid.size / _CHUNKS_A_SWEEP), _MOST_CELLS)
        room = min(_MOST_BYTES, self.work.memory / 4)
        for group, program in self.programs.items():
            if len(cells := grid.cells(group)) == 1:
                continue
            most = min(chunk_size or max(share, _FEWEST_CELLS), len(cells))
            most = min(most, 2 ** int(math.log2(max(1, room / max(1, program.cell_bytes)))))
            cells, plain[cells] = cells[~done[cells]], False
            for start in range(0, len(cells), most):
                yield Task(cells[start : start + most], group, most)
        cells = np.flatnonzero(plain)
        while len(cells):
            # Until a cell has shown the size of its outputs, they go one by one.
            count = 1 if self._cell_bytes is None else min(share, room / max(1, self._cell_bytes))
            some, cells = np.split(cells, [max(1, int(count))])
            yield Task(some)

    def learn(self, task: Task, chunk: Chunk) -> None:
        """Take note of a finished chunk, and say if it ran plainly though a batch was asked for."""
        self.tell(chunk.note)
        if task.group is not None or not chunk.outputs:
            return
        n_bytes = sum(values.nbytes for values in chunk.outputs.values()) / len(task.cells)
        self._cell_bytes = max(n_bytes, self._cell_bytes or 0)
        if self.work.jit and chunk.raised is not None:
            program = self.work.program(self.work.grid.group_of(task.cells[chunk.raised.argmin()]))
            self.tell(unbatched(program) if isinstance(program, str) else "")


def _traces(work: Evaluation) -> bool:
    return all(isinstance(work.program(group), Program) for group in work.grid.groups)

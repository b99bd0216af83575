"""Evaluating a function on a chunk: in a batch only where that gives what plain calls do."""

import copy
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..chunks import Chunk, Refusal, describe, join_cells
from ..cluster import own_devices
from .columns import Absent, all_leaves, flattened, is_array
from .grid import Grid, Group
from .outputs import Outcome, as_arrays, difference, failure, failures, named
from .program import Program, on_devices

_SAME, _REPEATED = 1e-7, 1e-12  # shares by which a batch, and a second plain call, may differ
# An output that is mostly rounding shows it when the floats that go in change by this share.
_NUDGE, _NUDGES_ALLOWED = 1e-14, 30


class Task(NamedTuple):
    """Cells of one `group`, which come `most` at a time. Those of no group are called plainly."""

    cells: np.ndarray
    group: Group | None = None
    most: int = 1


class Known(NamedTuple):
    """What the calling process got: some cells, and the programs that its machine traced."""

    outcomes: dict[int, Outcome]
    digests: dict[Group, str]
    machine: Any


def kind_of_machine() -> Any:
    """Return what can change a traced program, or the last digits of its constants."""
    vectors = (np.show_config(mode="dicts") or {}).get("SIMD Extensions")
    return jax.devices()[0].device_kind, platform.machine(), vectors, version("jax"), np.__version__


@dataclass
class Evaluation:
    """The work of one call of `sweep`. A worker's copy first checks what is `known`."""

    function: Callable[..., Any]
    grid: Grid
    inputs: dict[str, Any]
    memory: float
    jit: bool
    known: Known | None = None
    _programs: dict[Group, Program | str] = field(default_factory=dict, init=False)
    _doubts: dict[Group, str] = field(default_factory=dict, init=False)
    _trusted: bool = field(default=False, init=False)

    def __call__(self, task: Task) -> Chunk:
        self._check_worker(task.group)
        note = ""
        if task.group is not None:
            try:
                if not (note := self._doubt(task.group, task.most)):
                    outputs = self._batched(task.group, task.cells, task.most)
                    return Chunk(outputs, failures(outputs, len(task.cells)))
            except Refusal:
                raise
            except Exception as error:  # Whatever stopped the batch, each cell gets its own chance.
                note = self._doubts[task.group] = unbatched(describe(error))
        outcomes = [self.plainly(cell) for cell in task.cells]
        raised = np.array([isinstance(outcome, str) for outcome in outcomes])
        reasons = np.array([failure(outcome) for outcome in outcomes])
        return Chunk(join_cells(outcomes).outputs, reasons, note, raised)

    def plainly(self, cell: int) -> Outcome:
        """Call the function as a loop would. If it needs JAX's arrays, pass those."""
        try:
            return as_arrays(named(self.function(**self.inputs, **self.grid.arguments(cell))))
        except Refusal:
            raise
        except Exception as error:
            reason = describe(error)
            if not self.jit or not isinstance(error, AttributeError | TypeError | OverflowError):
                return reason
        try:
            given = jax.tree.map(jnp.asarray, (self._numbers(cell), self._arrays))
            return as_arrays(named(self._of_numbers(cell)(*given)))
        except Exception:
            return reason

    def program(self, group: Group) -> Program | str:
        """Return a group's traced program, or the reason for which it has none."""
        if group not in self._programs:
            cell = self.grid.probes(group)[0]
            try:
                found = Program(self._of_numbers(cell), self._numbers(cell), self._arrays)
                self._programs[group] = found
            except Refusal:
                raise
            except Exception as error:
                self._programs[group] = describe(error)
        return self._programs[group]

    def unrepeatable(self, cell: int, outcome: Outcome) -> str:
        """Name what a second plain call changes in a cell's `outcome`."""
        return difference(self.plainly(cell), outcome, _REPEATED)

    def departure(self, cell: int, outcome: Outcome, known: Outcome) -> str:
        """Name what differs between two outcomes of a cell, by more than rounding explains."""
        if not (found := difference(outcome, known, _SAME)) or not self.jit:
            return found
        group = self.grid.group_of(cell)
        if isinstance(self.program(group), str) or not jax.tree.leaves(self._numbers(cell)):
            return found
        cells = np.array([cell])
        exact, *moved = (self._batched(group, cells, 1, nudge) for nudge in (0, _NUDGE, -_NUDGE))
        margins = {
            name: _NUDGES_ALLOWED * np.nanmax([abs(x[name] - values) for x in moved], initial=0)
            for name, values in exact.items()
            if values.dtype.kind in "fc"
        }
        return difference(outcome, known, _SAME, margins)

    def _doubt(self, group: Group, most: int) -> str:
        """Say why a group's batch cannot stand for plain calls, if some cells show that."""
        if group not in self._doubts:
            self._doubts[group] = self._first_doubt(group, most)
        return self._doubts[group]

    def _first_doubt(self, group: Group, most: int) -> str:
        if isinstance(program := self.program(group), str):
            return unbatched(program)
        # The trials get their own arrays, since the function may change them in place.
        trial = replace(self, inputs={name: _copied(x) for name, x in self.inputs.items()})
        for cell in self.grid.probes(group):
            plain = trial.plainly(cell)
            if what := trial.unrepeatable(cell, plain):
                return (
                    f"{what} changes from call to call, so the function ran cell by cell; to batch "
                    "it, draw with jax.random from a seed in the grid"
                )
            batch = {name: x[0] for name, x in self._batched(group, np.array([cell]), most).items()}
            if what := self.departure(cell, batch, plain):
                return (
                    f"a batch and a plain call differ in {what}, so the function ran cell by cell; "
                    "name the parameters that need Python's own numbers in static="
                )
        return ""

    def _check_worker(self, group: Group | None) -> None:
        """Refuse to work if this process has other code or files than the calling one."""
        if self.known is None:
            return
        found = []
        if not self._trusted:
            for cell, outcome in self.known.outcomes.items():
                found.append(self.departure(cell, self.plainly(cell), outcome))
        if group is not None and self._like_the_caller:
            same = getattr(self.program(group), "digest", None) == self.known.digests[group]
            found.append("" if same else "the traced program")
        if what := next(filter(None, found), ""):
            raise Refusal(
                f"a Dask worker and this process differ in {what}; if you changed a module or a "
                "setting, restart the workers with client.restart()"
            )
        self._trusted = True

    @cached_property
    def _like_the_caller(self) -> bool:
        return self.known is not None and self.known.machine == kind_of_machine()

    @cached_property
    def _arrays(self) -> list[Any]:
        return [leaf for leaf in all_leaves(self.inputs) if is_array(leaf)]

    @cached_property
    def _shared(self) -> tuple[list[jax.Array], Sequence[Any]]:
        devices = own_devices()
        return on_devices(self._arrays, devices), devices

    def _numbers(self, cell: int) -> dict[str, list[Any]]:
        return jax.tree.map(lambda rows: rows[0], self.grid.numbers(np.array([cell])))

    def _of_numbers(self, cell: int) -> Callable[[Any, Sequence[Any]], Any]:
        """Return the function of the batched numbers and the shared arrays, for a cell's group."""
        kinds = self.grid.kinds(cell)

        def call(numbers: Mapping[str, Any], arrays: Sequence[Any]) -> Any:
            given, arguments = iter(arrays), dict(self.inputs)
            for name, value in self.inputs.items():
                leaves, structure = flattened(value)
                if any(map(is_array, leaves)):
                    leaves = [next(given) if is_array(leaf) else leaf for leaf in leaves]
                    arguments[name] = structure.unflatten(leaves)
            arguments |= {name: kind.build(numbers[name]) for name, kind in kinds.items()}
            return self.function(**{name: x for name, x in arguments.items() if x is not Absent})

        return call

    def _batched(
        self, group: Group, cells: np.ndarray, most: int, nudge: float = 0
    ) -> dict[str, np.ndarray]:
        program, (arrays, devices) = self.program(group), self._shared
        assert isinstance(program, Program)
        given = self.grid.numbers(cells), arrays
        if nudge:
            given = jax.tree.map(lambda x: x * (1 + nudge) if x.dtype == float else x, given)
        return program.run(*given, most, self.memory, devices)


def _copied(value: Any) -> Any:
    leaves = flattened(value)[0]
    others = {id(leaf): leaf for leaf in leaves if not isinstance(leaf, np.ndarray)}
    return copy.deepcopy(value, others) if any(map(is_array, leaves)) else value


def unbatched(reason: str) -> str:
    remedy = "name the parameters that decide shapes or branches in static=, or pass jit=False"
    if reason.startswith("MemoryError"):
        remedy = "pass a lower memory="
    return f"the function could not be batched ({reason[:80]}) and ran cell by cell; {remedy}"

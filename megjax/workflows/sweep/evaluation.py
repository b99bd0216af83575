"""Evaluating a function on one chunk: compiled, batched and sharded, or else cell by cell."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...numerics import InputError, Status, highest_precision
from .chunks import Chunk, describe, join_cells
from .fingerprint import fingerprint
from .grid import Grid


class Program(NamedTuple):
    """Compiled code for `batch` cells at once, and the memory that it needs on each device."""

    run: Callable[..., Any]
    batch: int
    n_bytes: int


# Keyed by a token, not by the function, of which a Dask worker gets a new copy with each sweep.
_programs: dict[str, Program] = {}
_MOST_PROGRAMS = 256
_compiling = threading.Lock()


@dataclass(frozen=True)
class Evaluation:
    """The work of a sweep: called with a chunk's number, it returns that chunk."""

    function: Callable[..., Any]
    token: str
    grid: Grid
    inputs: dict[str, Any]
    memory: float
    jit: bool

    def __call__(self, number: int) -> Chunk:
        n_cells, static, batched = self.grid.chunk(number)
        if not self.jit:
            return self._cell_by_cell(n_cells, static, batched)
        try:
            return self._batched(n_cells, static, batched)
        except Exception as error:  # Whatever stopped the batch, each cell gets its own chance.
            chunk = self._cell_by_cell(n_cells, static, batched)
            remedy = (
                "name the parameters that decide shapes or branches in static=, or pass jit=False"
            )
            if (reason := describe(error)).startswith("MemoryError"):
                remedy = "pass a lower memory="
            note = (
                f"the function could not be batched ({reason[:80]}) and ran cell by cell; {remedy}"
            )
            return chunk._replace(note=note if chunk.outputs else "")

    def _cell_by_cell(
        self, n_cells: int, static: dict[str, Any], batched: dict[str, np.ndarray]
    ) -> Chunk:
        cells: list[Any] = []
        for cell in range(n_cells):
            values = {n: v[cell] if v.ndim > 1 else v[cell].item() for n, v in batched.items()}
            try:
                cells.append(_arrays(_named(self.function(**self.inputs, **static, **values))))
            except Exception as error:
                cells.append(describe(error))
        return _judged(join_cells(cells))

    def _batched(
        self, n_cells: int, static: dict[str, Any], batched: dict[str, np.ndarray]
    ) -> Chunk:
        arrays = [leaf for leaf in jax.tree.leaves(self.inputs) if _is_array(leaf)]
        program = self.program(static, batched, arrays)
        parts = []
        for start in range(0, n_cells, program.batch):
            # The last batch repeats its last cell, so that every batch has one shape.
            rows = np.minimum(np.arange(start, start + program.batch), n_cells - 1)
            outputs = program.run(rows, {name: v[rows] for name, v in batched.items()}, arrays)
            parts.append(_arrays(outputs))
        whole = {name: np.concatenate([p[name] for p in parts])[:n_cells] for name in parts[0]}
        return _judged(Chunk(whole, np.full(n_cells, "")))

    def program(
        self, static: dict[str, Any], batched: dict[str, np.ndarray], arrays: list[Any]
    ) -> Program:
        """Return the code for one group of cells, compiled on first use."""
        leaves, structure = jax.tree.flatten(self.inputs)
        shapes = [(str(v.dtype), v.shape) if _is_array(v) else v for v in leaves]
        cell = {name: (str(values.dtype), values.shape[1:]) for name, values in batched.items()}
        key = fingerprint(
            [self.token, static, cell, shapes, str(structure), self.grid.chunk_size, self.memory]
        )
        with _compiling:
            if key not in _programs:
                if len(_programs) >= _MOST_PROGRAMS:
                    del _programs[next(iter(_programs))]
                _programs[key] = self._compile(static, batched, arrays)
            return _programs[key]

    def _compile(
        self, static: dict[str, Any], batched: dict[str, np.ndarray], arrays: list[Any]
    ) -> Program:
        """Compile for a whole chunk, and again for fewer cells only if that is over the budget."""
        leaves, structure = jax.tree.flatten(self.inputs)

        @jax.jit  # So that a smaller batch does not trace the user's function again.
        @highest_precision
        def cell(_: jax.Array, values: dict[str, jax.Array], traced: list[jax.Array]) -> Any:
            given = iter(traced)
            inputs = jax.tree.unflatten(
                structure, [next(given) if _is_array(v) else v for v in leaves]
            )
            return OrderedDict(_named(self.function(**inputs, **static, **values)))

        devices = jax.local_devices()[: self.grid.chunk_size]
        mesh = Mesh(np.array(devices), ("cell",))
        specs = (PartitionSpec("cell"), PartitionSpec("cell"), PartitionSpec())
        shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
        sharded = jax.shard_map(
            jax.vmap(cell, (0, 0, None)),
            mesh=mesh,
            in_specs=specs,
            out_specs=PartitionSpec("cell"),
            check_vma=False,
        )
        each = math.ceil(self.grid.chunk_size / len(devices))
        while True:
            rows = np.zeros(each * len(devices), dtype=int)
            values = {name: v[rows] for name, v in batched.items()}
            run = jax.jit(sharded, in_shardings=shardings).lower(rows, values, arrays).compile()
            n_bytes = _working_memory(run)
            if n_bytes <= self.memory or each == 1:
                break
            each = max(1, int(0.9 * each * self.memory / n_bytes))
        return Program(lambda *args: run(*jax.device_put(args, shardings)), len(rows), n_bytes)


def _working_memory(compiled: Any) -> int:
    use = compiled.memory_analysis()
    return 0 if use is None else use.temp_size_in_bytes + use.output_size_in_bytes


def _is_array(leaf: Any) -> bool:
    return (
        isinstance(leaf, jax.Array) or isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    )


def _named(value: Any, name: str = "") -> dict[str, Any]:
    """Flatten what a function returned into named arrays; nested names are joined by ``_``."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif isinstance(value, tuple):
        value = {f"{'' if name else 'value_'}{n}": item for n, item in enumerate(value)}
    if not isinstance(value, Mapping):
        listed = isinstance(value, list) and any(isinstance(item, jax.Array) for item in value)
        return {} if value is None else {name or "value": jnp.asarray(value) if listed else value}
    named: dict[str, Any] = {}
    for key, item in value.items():
        named |= _named(item, f"{name}_{key}" if name else str(key))
    return named


def _arrays(outputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(value) for name, value in outputs.items()}
    for name, array in arrays.items():
        if array.dtype == object:
            if not all(isinstance(item, str) for item in array.flat):
                raise InputError(f"the output {name!r} is no array; return numbers or text")
            arrays[name] = array.astype(str)
    return arrays


def _judged(chunk: Chunk) -> Chunk:
    """Fail the cells whose ``status`` is not OK, or in which an output has no finite value."""
    reasons = chunk.reasons.astype(object)

    def fail(wrong: np.ndarray, reason: str) -> None:
        reasons[wrong & (reasons == "")] = reason

    rows = {name: v.reshape(len(reasons), -1) for name, v in chunk.outputs.items() if v.size}
    for name, values in rows.items():
        if name.rpartition("_")[2] == "status" and values.dtype.kind in "iuf":
            for status in set(Status) - {Status.OK}:
                fail((values == status).all(1), f"{name} is {status.name}")
    for name, values in rows.items():
        if values.dtype.kind in "fc":
            fail(~np.isfinite(values).any(1), f"{name} is not finite")
    return chunk._replace(reasons=reasons.astype(str))

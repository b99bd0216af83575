"""One group's function, traced: its identity, and its compiled code for many cells at once."""

import functools
import hashlib
import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...numerics import highest_precision, on_cpu
from .outputs import named

_FIRST_BATCH = 256  # on a CPU; an accelerator starts with all that fits
_TRIALS = 4, 1 / 4, 2, 1 / 2  # times the fastest batch so far
_PATIENCE = 4  # Another batch is tried once the cells have taken so many times all compiling.
_TIMINGS = 3  # of each batch, since one can be slow by chance
_compiling = threading.Lock()


@dataclass
class _Compiled:
    """A program's code for each size of batch, and the fewest seconds that a cell took with it."""

    largest: int
    code: dict[int, Any] = field(default_factory=dict)
    pace: dict[int, list[float]] = field(default_factory=dict)
    compiling: float = 0.0
    running: float = 0.0

    def next_batch(self) -> int:
        if not self.pace:
            first = min(_FIRST_BATCH, self.largest) if on_cpu() else self.largest
            return next(iter(self.code), first)
        if doubtful := [size for size, times in self.pace.items() if len(times) < _TIMINGS]:
            return doubtful[0]
        best = min(self.pace, key=lambda size: self.pace[size][0])
        trials = (int(best * factor) for factor in _TRIALS)
        untried = [size for size in trials if 1 <= size <= self.largest and size not in self.pace]
        return untried[0] if untried and self.running > _PATIENCE * self.compiling else best


@functools.lru_cache(maxsize=256)
def _compiled(identity: Any, length: int, memory: float, devices: tuple) -> _Compiled:
    return _Compiled(length)


class Program:
    """``function(numbers, arrays)`` for one cell's `numbers` and the shared `arrays`, traced anew.

    Attributes
    ----------
    digest : str
        Of the traced program with its constants. Equal digests compute the same.
    outputs : dict
        Each output's shape and type for one cell.
    """

    def __init__(self, function: Callable, numbers: Any, arrays: Sequence[Any]) -> None:
        @functools.partial(jax.jit, keep_unused=True)  # Or the text would not say which it uses.
        @highest_precision
        def cell(numbers: Any, arrays: Sequence[Any]) -> Any:
            return OrderedDict(named(function(numbers, arrays)))

        lowered = cell.lower(numbers, arrays)
        text, self._cell = lowered.as_text(), cell
        self.outputs = dict(lowered.out_info)
        names = repr([str(lowered.in_tree), *self.outputs])
        self.digest = hashlib.sha256((text + names).encode()).hexdigest()
        # A callback's Python is not in the text, so its code serves no later sweep.
        self._identity = object() if "callback" in text else self.digest

    @property
    def cell_bytes(self) -> int:
        return sum(x.size * x.dtype.itemsize for x in self.outputs.values())

    def run(
        self, numbers: Any, arrays: Sequence[Any], most: int, memory: float, devices: Sequence[Any]
    ) -> dict[str, np.ndarray]:
        """Compute up to `most` cells, whose `numbers` have a row each, on the `devices`."""
        count, width = len(jax.tree.leaves(numbers)[0]), len(devices)
        length, each = 2 ** math.ceil(math.log2(max(most / width, 1))), math.ceil(count / width)
        rows = each * np.arange(width)[:, None] + np.minimum(np.arange(length), each - 1)
        rows = np.minimum(rows.ravel(), count - 1)
        given = np.int32(each), jax.tree.map(lambda x: x[rows], numbers), arrays
        state = _compiled(self._identity, length, memory, tuple(devices))
        with _compiling:
            batch = self._fitting(state, given, memory, devices)
        start = time.perf_counter()
        outputs = jax.block_until_ready(state.code[batch](*given))
        state.running += (seconds := time.perf_counter() - start)
        if 2 * each > length:
            state.pace[batch] = sorted([*state.pace.get(batch, []), seconds / each])[:_TIMINGS]
        place = np.arange(count)
        kept = slice(count) if width == 1 else place // each * length + place % each
        return {name: np.asarray(values)[kept] for name, values in outputs.items()}

    def _fitting(self, state: _Compiled, given: tuple, memory: float, devices: Sequence) -> int:
        """Return the batch to use, compiled; and again for fewer cells if it is over the budget."""
        batch = state.next_batch()
        while batch not in state.code:
            start = time.perf_counter()
            code = self._sharded(batch, devices).lower(*given).compile()
            state.compiling += time.perf_counter() - start
            if (n_bytes := working_memory(code)) <= memory or batch == 1:
                state.code[batch] = code
            else:
                batch = state.largest = 2 ** int(math.log2(max(1, batch * memory / n_bytes)))
        return batch

    def _sharded(self, batch: int, devices: Sequence[Any]) -> Any:
        """Each device walks its first `count` cells in batches, which keeps a CPU in its cache."""

        def walk(count: jax.Array, numbers: Any, arrays: Sequence[Any]) -> Any:
            def step(number: jax.Array, whole: Any) -> Any:
                start = number * batch
                some = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, batch), numbers)
                part = jax.vmap(self._cell, (0, None))(some, arrays)
                put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
                return jax.tree.map(put, whole, part)

            length = len(jax.tree.leaves(numbers)[0])
            empty = {
                name: jnp.zeros((length, *x.shape), x.dtype) for name, x in self.outputs.items()
            }
            return lax.fori_loop(0, -(-count // batch), step, OrderedDict(empty))

        mesh, cells, all_ = _mesh(devices), PartitionSpec("cell"), PartitionSpec()
        specs = all_, cells, all_
        sharded = jax.shard_map(walk, mesh=mesh, in_specs=specs, out_specs=cells, check_vma=False)
        return jax.jit(sharded, in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs))


def on_devices(arrays: Sequence[Any], devices: Sequence[Any]) -> list[jax.Array]:
    """Put a copy of each shared array on each device, for `Program.run`."""
    return jax.device_put(list(arrays), NamedSharding(_mesh(devices), PartitionSpec()))


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("cell",))


def working_memory(code: Any) -> int:
    use = code.memory_analysis()
    return 0 if use is None else use.temp_size_in_bytes + use.output_size_in_bytes

"""Mapping a function over a batch: in turn on a CPU, and at once on an accelerator."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax


def on_cpu() -> bool:
    """Say whether to take the code that suits a CPU, or else that for an accelerator.

    Both give the same numbers, up to rounding. They differ in how they walk a batch.
    """
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu"


def device_memory() -> float:
    """Return the bytes that an accelerator lets this process use, and 0 for a CPU."""
    return 0 if on_cpu() else (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)


_BUDGET = 2**28  # bytes of a chunk's largest array; a few such live at a time


def each(function: Callable[[Any], Any], members: Any, cpu_size: int = 1) -> Any:
    """Do as ``lax.map``. An accelerator takes as many members at once as its memory allows.

    A CPU takes `cpu_size`. With one, it keeps to its cache and skips the branches it does not need.
    """
    if on_cpu() and cpu_size == 1:
        return lax.map(function, members)
    batched, count = jax.vmap(jax.jit(function)), len(jax.tree.leaves(members)[0])
    size = min(count, cpu_size) if on_cpu() else chunk_length(batched, members)
    if size == count:
        return batched(members)
    # The last chunk repeats a member, so that one shape is compiled.
    rows = np.minimum(np.arange(0, count, size)[:, None] + np.arange(size), count - 1)
    chunks = lax.map(batched, jax.tree.map(lambda x: x[rows], members))
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:count], chunks)


def chunk_length(batched: Callable[[Any], Any], members: Any) -> int:
    """Return how many of the `members` a function of a whole batch may take at once."""
    count = len(jax.tree.leaves(members)[0])
    largest = max(_array_bytes(jax.make_jaxpr(batched)(members).jaxpr), default=0)
    n_chunks = max(1, -(-largest // _BUDGET))
    return -(-count // n_chunks)


def _array_bytes(program: Any) -> Iterator[int]:
    for equation in program.eqns:
        for value in equation.outvars:
            if isinstance(value.aval, jax.core.ShapedArray):
                yield value.aval.size * value.aval.dtype.itemsize
        for inner in inner_programs(equation):
            yield from _array_bytes(inner)


def inner_programs(equation: Any) -> list[Any]:
    """Return the bodies of a traced call, loop or branch."""
    values = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
    return [value for value in values if hasattr(value, "eqns")]

"""Walking a recording in blocks of one size, with what the timing says of each sample."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...numerics import InputError
from ...numerics.tracing import AnyArray, is_concrete
from .spans import NEVER
from .stimuli import Timing

Sums = TypeVar("Sums")


class Marks(NamedTuple):
    """For each sample of a block: is it good, and does it continue the one before?

    `span` counts the spans that have begun in the block, and `since` the samples since the last
    did, or since the block's start. `lags` is the sample's place in each response that covers it,
    or the response's length. `places` is the same among the responses of all groups, end to end.
    `start` is the block's.
    """

    good: Bool[Array, " time"]
    follows: Bool[Array, " time"]
    span: Int[Array, " time"]
    since: Int[Array, " time"]
    lags: Int[Array, "depth time"]
    places: Int[Array, "depth time"]
    start: Int[Array, ""]


def _marks(timing: Timing, start: Array) -> Marks:
    """Return the marks of the block that begins at the sample `start`."""
    starts, bounds, plan = jnp.asarray(timing.starts), jnp.asarray(timing.bounds), timing.plan
    samples = start + jnp.arange(timing.block, dtype=start.dtype)
    place = jnp.searchsorted(bounds, samples, side="right")
    good, begun = place % 2 == 1, (place + 1) // 2
    opening = bounds[2 * jnp.maximum(begun - 1, 0)]
    numbers = jnp.searchsorted(starts, samples, side="right") - 1 - np.arange(timing.depth)[:, None]
    lags = jnp.where(good & (numbers >= 0), samples - starts[numbers], NEVER)
    groups = jnp.asarray(timing.groups)[numbers] % max(plan.n_groups, 1)
    return Marks(
        good=good,
        follows=good & (samples != opening),
        span=begun - jnp.sum(bounds[::2] < start),
        since=samples - jnp.where(begun > 0, jnp.maximum(opening, start), start),
        lags=jnp.minimum(lags, plan.length),
        places=jnp.where(
            lags < plan.length, groups * plan.length + lags, plan.n_groups * plan.length
        ),
        start=start,
    )


def check_piece(data: ArrayLike, timing: Timing, start: int) -> None:
    """Refuse data that are not whole blocks of the recording, or its end."""
    if not isinstance(timing, Timing):
        raise InputError(f"timing is a {type(timing).__name__}; make it with stimulus_timing")
    if hasattr(data, "ch_names") or np.ndim(data) != 2 or not np.size(data):
        raise InputError("data is not an array shaped (channel, time); pass one, from get_data")
    if isinstance(timing.bounds, np.ndarray) and is_concrete(start):
        stop = start + np.shape(data)[1]
        if start % timing.block or (stop % timing.block and stop < timing.spans[-1, 1]):
            raise InputError(
                f"data runs from sample {start} to {stop}; pass (channel, time) for the whole "
                f"recording, or cut it at multiples of timing.block, {timing.block}"
            )


def over_blocks(
    step: Callable[[Any, Array, Marks], tuple[Any, Array | None]],
    carry: Any,
    data: AnyArray,
    timing: Timing,
    start: ArrayLike,
) -> tuple[Any, Any]:
    """Scan a piece of a recording block by block, and join what the steps return along time."""
    n_times, block = data.shape[1], timing.block
    padded, first = jnp.pad(data, ((0, 0), (0, -n_times % block))), jnp.asarray(start, jnp.int32)

    def advance(carry: Any, offset: ArrayLike) -> tuple[Any, Array | None]:
        marks = _marks(timing, first + offset)
        piece = lax.dynamic_slice_in_dim(padded, offset, block, axis=1)
        return step(carry, jnp.where(marks.good, piece, 0), marks)

    if n_times <= block:
        carry, rows = advance(carry, 0)
    else:
        carry, rows = lax.scan(advance, carry, jnp.arange(0, n_times, block, dtype=jnp.int32))
        rows = None if rows is None else rows.swapaxes(0, 1).reshape(rows.shape[1], -1)
    return carry, None if rows is None else rows[:, :n_times]


def summed_blocks(
    sums: Callable[[Array, Marks], Sums],
    data: Float[AnyArray, "row time"],
    timing: Timing,
    start: ArrayLike,
) -> Sums:
    """Add up what `sums` returns for each block of a piece."""

    def first(_: None, block: Array, marks: Marks) -> tuple[Sums, None]:
        return sums(block, marks), None

    def add(total: Sums, block: Array, marks: Marks) -> tuple[Sums, None]:
        return jax.tree.map(jnp.add, total, sums(block, marks)), None

    total = over_blocks(first, None, data[:, : timing.block], timing, start)[0]
    if data.shape[1] <= timing.block:
        return total
    return over_blocks(add, jax.tree.map(jnp.zeros_like, total), data, timing, start)[0]

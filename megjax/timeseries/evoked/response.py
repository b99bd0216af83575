"""The least-squares response to the stimuli, and the fluctuations around it."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...numerics import InputError, as_float, kernel, lapack
from ...numerics.tracing import AnyArray
from ..timing.blocks import Marks, Sums, check_piece, over_blocks, summed_blocks
from ..timing.stimuli import Plan, Timing, static


class Addable:
    """A pytree of sums over samples, so that those of two pieces add up to those of both."""

    def __add__(self, other: Self) -> Self:
        if len({jax.tree.structure(self), jax.tree.structure(other)}) > 1:
            raise InputError("these sums differ in their layout; make both with the same timing")
        return _add(self, other)

    def __radd__(self, other: int) -> Self:
        """Let `sum` start from zero."""
        return self if isinstance(other, int) and not other else NotImplemented


@kernel()
def _add(first: Sums, second: Sums) -> Sums:
    return jax.tree.map(jnp.add, first, second)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EvokedSums(Addable):
    """The sums from which the response follows. Those of pieces of a recording add up with ``+``.

    Attributes
    ----------
    average : (channel, time)
        The least-squares response. It is zero at times that no good trial covers.
    times : (time,)
        Seconds from the stimulus.
    counts : (time,)
        The good trials at each time.
    """

    responses: Float[Array, "channel time"]
    counts: Float[Array, " time"]
    overlaps: Float[Array, "time time"] | None  # how often two times of a response coincide
    total: Float[Array, " channel"]
    n_samples: Float[Array, ""]
    plan: Plan = static()

    @property
    def average(self) -> Float[Array, "channel time"]:
        return _average(self)

    @property
    def times(self) -> np.ndarray:
        return self.plan.times

    def solve(self, sums: Float[Array, "... time"]) -> Float[Array, "... time"]:
        """Return the responses that have these sums over the stimuli."""
        if self.overlaps is None:
            return sums / jnp.maximum(self.counts, 1)
        ridge = jnp.maximum(1e-6, 8 * jnp.finfo(sums.dtype).eps * self.counts.max())
        gram = self.overlaps + ridge * jnp.eye(self.plan.length)
        return lapack.solve_positive(gram, sums.reshape(-1, len(gram)).T).T.reshape(sums.shape)


@kernel()
def _average(sums: EvokedSums) -> Array:
    if sums.responses.ndim != 2:
        raise InputError("these are the sums of several recordings; map over them with jax.vmap")
    if sums.overlaps is None:
        return sums.solve(sums.responses)
    # An offset would be counted once for each of the responses that overlap.
    return sums.solve(sums.responses - jnp.outer(sums.total / sums.n_samples, sums.counts))


def evoked_sums(
    data: Float[ArrayLike, "channel time"], timing: Timing, *, start: int = 0
) -> EvokedSums:
    """Sum a recording over its stimuli, for an average in which responses may overlap.

    Parameters
    ----------
    data : (channel, time)
        What `clean` returns for the recording, or for whole blocks of it. In any unit.
    timing : Timing
        From `stimulus_timing`.
    start : int
        The first sample of `data` in the recording.

    Returns
    -------
    EvokedSums
        Sums that add up over pieces with ``+``. Their `average` is in the data's unit.
    """
    check_piece(data, timing, start)
    if timing.plan.resting or timing.plan.n_groups < 2:
        raise InputError("the timing has fewer than two stimuli; pass all their onsets")
    return summed_responses(data, timing, start)


@kernel()
def summed_responses(data: ArrayLike, timing: Timing, start: int) -> EvokedSums:
    return summed_blocks(
        lambda block, marks: block_evoked(block, marks, timing.plan), as_float(data), timing, start
    )


def sums_at(block: Array, places: Array, count: int) -> Float[Array, "count channel"]:
    """Add each sample to its `places` (depth, time). One of `count` or more is none."""
    total = jnp.zeros((count, len(block)), block.dtype)
    return jax.lax.scan(lambda x, at: (x.at[at].add(block.T, mode="drop"), None), total, places)[0]


def block_evoked(block: Array, marks: Marks, plan: Plan) -> EvokedSums:
    zeros, overlaps = jnp.zeros(plan.length, block.dtype), None
    if plan.overlapping:
        pairs = jnp.outer(zeros, zeros).at[marks.lags[:, None], marks.lags]
        overlaps = pairs.add(1, mode="drop")
    return EvokedSums(
        sums_at(block, marks.lags, plan.length).T,
        zeros.at[marks.lags].add(1, mode="drop"),
        overlaps,
        block.sum(axis=1),
        marks.good.sum().astype(block.dtype),
        plan,
    )


def without_response(block: Array, marks: Marks, average: AnyArray) -> Array:
    """Subtract the `average` at every stimulus. All passes over a recording do that here."""
    padded = jnp.pad(average, ((0, 0), (0, 1)))
    return block - sum(padded[:, lags] for lags in marks.lags)


def check_average(average: ArrayLike, data: ArrayLike, timing: Timing) -> None:
    shape = np.shape(data)[0], timing.plan.length
    if np.shape(average) != shape:
        raise InputError(
            f"average has shape {np.shape(average)}, not {shape}; pass that of the same channels "
            "and the same timing"
        )


def fluctuations(
    data: Float[ArrayLike, "channel time"],
    timing: Timing,
    average: Float[ArrayLike, "channel lag"],
    *,
    start: int = 0,
) -> Float[Array, "channel time"]:
    """Subtract the `average` at every stimulus. Samples outside the spans become zero.

    Parameters
    ----------
    data, timing, start
        As for `evoked_sums`.
    average : (channel, time)
        The whole recording's response, in the data's unit.

    Returns
    -------
    (channel, time)
        In the data's unit.
    """
    check_piece(data, timing, start)
    check_average(average, data, timing)
    return filtered_fluctuations(None, data, timing, average, start)


@kernel()
def filtered_fluctuations(
    filters: AnyArray | None, data: ArrayLike, timing: Timing, average: ArrayLike, start: int
) -> Float[Array, "... time"]:
    """Return the fluctuations as any spatial `filters` (..., channel) see them."""
    data, average = as_float(data), jnp.asarray(average)
    shape = data.shape[:1]
    if filters is not None:
        shape, rows = filters.shape[:-1], filters.reshape(-1, len(data))
        data, average = rows @ data, rows @ average

    def step(_: None, block: Array, marks: Marks) -> tuple[None, Array]:
        return None, without_response(block, marks, average)

    return over_blocks(step, None, data, timing, start)[1].reshape(*shape, -1)

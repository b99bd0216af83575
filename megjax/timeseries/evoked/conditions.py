"""Fluctuations without the response to each kind of event.

A response that is left in, because its condition was pooled or was not chosen, reaches several
sources with different latencies, and passes for a link between them.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...numerics import InputError, as_float, kernel, magnitude, safe_divide
from ...numerics.batching import each
from ...numerics.tracing import AnyArray, whole_numbers
from ..timing.blocks import Marks, summed_blocks
from ..timing.spans import NEVER
from ..timing.stimuli import Timing, padded_trials
from .covariances import band_sums
from .response import Addable, without_response

LEAST_TRIALS = 8  # whose mean holds less than an eighth of their fluctuations
_STEPS = 30  # of conjugate gradients; one is exact where no responses overlap


def remove_conditions(
    series: Float[ArrayLike, "source time"],
    timing: Timing,
    onsets: Int[ArrayLike, " event"],
    kinds: ArrayLike,
) -> Float[Array, "source time"]:
    """Subtract each kind of event's own least-squares response, also where they overlap.

    Parameters
    ----------
    series : (source, time)
        Of a whole recording, with or without the pooled response.
    timing : Timing
        Of that recording. It gives the good spans, and the times that a response covers.
    onsets, kinds : (event,)
        The sample and the label of every event, as NumPy arrays. Kinds with fewer than eight events
        count as one, which is left in if it still has so few.

    Returns
    -------
    (source, time)
        The series without the responses, in their own units.
    """
    if not isinstance(timing, Timing) or np.ndim(series) != 2:
        raise InputError("pass series as (source, time), and the result of stimulus_timing")
    if np.ndim(onsets) != 1 or np.shape(kinds) != np.shape(onsets):
        raise InputError(
            f"onsets has shape {np.shape(onsets)} and kinds {np.shape(kinds)}; pass a sample and "
            "a label for each event"
        )
    starts = np.asarray(whole_numbers("onsets", onsets, "samples")) + timing.plan.first
    numbers = condition_numbers(kinds)
    starts, numbers, plan = starts[numbers >= 0], numbers[numbers >= 0], timing.plan
    steps = _STEPS if (np.diff(np.sort(starts)) < plan.length).any() else 1
    n_times, n_kinds = np.shape(series)[1], int(numbers.max(initial=0)) + 1
    starts, numbers = padded_trials(starts, n_times, plan), padded_trials(numbers, n_times, plan, 0)
    return _remove(series, starts, numbers, timing.bounds, n_kinds, plan.length, steps)


def condition_numbers(kinds: ArrayLike) -> Int[np.ndarray, " event"]:
    """Number the kinds from 0, with the rare ones as one, or as -1 if together they are rare."""
    _, numbers, counts = np.unique(np.asarray(kinds), return_inverse=True, return_counts=True)
    common = counts >= LEAST_TRIALS
    rare = common.sum() if counts[~common].sum() >= LEAST_TRIALS else -1
    return np.where(common, np.cumsum(common) - 1, rare)[numbers]


@kernel("n_kinds", "length", "steps")
def _remove(
    series: ArrayLike,
    starts: AnyArray,
    kinds: AnyArray,
    bounds: AnyArray,
    n_kinds: int,
    length: int,
    steps: int,
) -> Array:
    """Fit and subtract by conjugate gradients, event by event.

    `without_response` goes sample by sample, which is ten times slower if some events crowd.
    """
    rows = as_float(series).T
    unit, samples = magnitude(rows, axis=0), starts[:, None] + jnp.arange(length)
    samples = jnp.where(jnp.searchsorted(bounds, samples, "right") % 2 == 1, samples, NEVER)

    def summed(rows: Array) -> Float[Array, "kind lag source"]:
        trials = jnp.take(rows, samples, axis=0, fill_value=0)
        return jnp.zeros((n_kinds, *trials.shape[1:]), rows.dtype).at[kinds].add(trials)

    counts = summed(jnp.ones_like(rows[:, :1]))

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        rest, direction, before = state
        sums = summed(rest)
        means = safe_divide(sums, counts)
        size = jnp.sum(sums * means, axis=(0, 1))
        # Beyond rounding, the steps would only amplify it.
        size *= size > len(rest) * (100 * jnp.finfo(size.dtype).eps) ** 2
        direction = means + safe_divide(size, before) * direction
        train = jnp.zeros_like(rest).at[samples].add(direction[kinds], mode="drop")
        rest -= safe_divide(size, jnp.sum(train**2, axis=0)) * train
        return (rest, direction, size), None

    state = rows / unit, 0 * summed(rows), jnp.zeros_like(unit)
    return (lax.scan(step, state, length=steps)[0][0] * unit).T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ConditionBands(Addable):
    """The sums of `EvokedStatistics.bands` in each condition, and the samples in them."""

    sums: Float[Array, "condition band channel channel"]
    counts: Float[Array, " condition"]


@kernel("count")
def condition_bands(
    data: ArrayLike, timing: Timing, average: AnyArray, numbers: AnyArray, start: int, count: int
) -> ConditionBands:
    """Sum whole blocks from sample `start`; `numbers` are the conditions of their samples."""
    plan = timing.plan

    def sums(block: Array, marks: Marks) -> ConditionBands:
        own = lax.dynamic_slice_in_dim(numbers, marks.start - start, plan.block)
        kept = marks.follows.at[0].set(False) & (own == np.arange(count)[:, None])
        rest = without_response(block, marks, average)
        bands = each(lambda follows: band_sums(rest, follows, plan.pole, plan.edges), kept)
        return ConditionBands(bands, kept.sum(axis=1).astype(block.dtype))

    return summed_blocks(sums, as_float(data), timing, start)

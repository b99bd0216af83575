"""Correlations at a few long lags, summed block by block and never across a break."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...numerics import kernel
from ...numerics.batching import each
from ...numerics.tracing import AnyArray
from ..timing.blocks import Marks, over_blocks
from ..timing.stimuli import Timing
from .response import without_response


class LaggedSums(NamedTuple):
    """The sums of ``y(n) y(n - lag)^T`` so far, and the last samples, which the next block needs.

    `spans` number the unbroken stretch of each of those samples, from 1; bad ones have 0.
    """

    products: Float[AnyArray, "lag channel channel"]
    pairs: Float[AnyArray, " lag"]
    total: Float[AnyArray, " channel"]
    before: Float[AnyArray, "channel reach"]
    spans: Int[AnyArray, " reach"]
    n_spans: Int[AnyArray, ""]


def no_sums(lags: np.ndarray, n_channels: int) -> LaggedSums:
    reach = int(lags.max())
    shapes = (len(lags), n_channels, n_channels), (len(lags),), (n_channels,), (n_channels, reach)
    products, pairs, total, before = (np.zeros(shape) for shape in shapes)
    return LaggedSums(products, pairs, total, before, np.zeros(reach, int), np.zeros((), int))


@kernel()
def add_lagged(
    sums: LaggedSums,
    data: AnyArray,
    timing: Timing,
    average: AnyArray | None,
    start: int,
    lags: AnyArray,
) -> LaggedSums:
    """Add the next piece of a recording, or of its fluctuations about an `average`."""

    def step(old: LaggedSums, block: Array, marks: Marks) -> tuple[LaggedSums, None]:
        block = block if average is None else without_response(block, marks, average)
        spans, reach = (old.n_spans + marks.span) * marks.good, len(old.spans)
        joined, labels = jnp.hstack([old.before, block]), jnp.append(old.spans, spans)

        def product(lag: Array) -> tuple[Array, Array]:
            then = lax.dynamic_slice_in_dim(labels, reach - lag, len(spans))
            paired = marks.good & (spans == then)
            earlier = lax.dynamic_slice_in_dim(joined, reach - lag, len(spans), axis=1)
            return jnp.inner(block, jnp.where(paired, earlier, 0)), paired.sum()

        products, pairs = each(product, lags)
        added = LaggedSums(
            products=old.products + products,
            pairs=old.pairs + pairs,
            total=old.total + block.sum(axis=1),
            before=joined[:, -reach:],
            spans=labels[-reach:],
            n_spans=old.n_spans + marks.span[-1],
        )
        return added, None

    return over_blocks(step, sums, data, timing, start)[0]


@kernel()
def lagged_correlations(sums: LaggedSums) -> Float[Array, "lag channel channel"]:
    """Return the correlations about the mean. The first lag must be 0."""
    mean = jnp.divide(sums.total, sums.pairs[0])
    pairs = jnp.maximum(sums.pairs, 1)[:, None, None]
    return jnp.divide(sums.products, pairs) - jnp.outer(mean, mean)

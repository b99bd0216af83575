"""Taking offsets, drift and the mains out of a recording, block by block."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...numerics import InputError, as_float, kernel, safe_divide
from ...numerics.tracing import AnyArray
from ..timing.blocks import Marks, check_piece, over_blocks
from ..timing.stimuli import Timing
from .lines import remove_mains

_CHUNK = 32  # samples of a recursion that one matrix product takes


class Cleaned(NamedTuple):
    """The data, zero where they are not good, and the `level` with which the next piece starts."""

    data: Float[Array, "channel time"]
    level: Float[Array, " channel"]


def clean(
    data: Float[ArrayLike, "channel time"],
    timing: Timing,
    *,
    mains: ArrayLike | None = None,
    projector: Float[ArrayLike, "channel channel"] | None = None,
    start: int = 0,
    level: Float[ArrayLike, " channel"] | None = None,
) -> Cleaned:
    """Remove each span's offset and drift, then the mains, and apply a projector.

    Every channel gets the same filters, which therefore cancel in every link. Epochs are too short
    to lose their drift or mains without harm, so they keep both and lose one common offset.

    Parameters
    ----------
    data : (channel, time)
        The recording, or whole blocks of it. Samples outside the spans may hold NaN.
    timing : Timing
        From `stimulus_timing`.
    mains : float, optional
        The line's exact frequency in Hz, as from `find_mains`. Zero leaves it in.
    projector : (channel, channel), optional
        Such as ``sensors.projector``.
    start, level : optional
        For a piece: its first sample, and the `level` that the piece before it returned.

    Returns
    -------
    Cleaned
        The data in their own unit, and the level for the next piece.
    """
    check_piece(data, timing, start)
    n_channels = np.shape(data)[0]
    if projector is not None and np.shape(projector) != (n_channels, n_channels):
        raise InputError(
            f"projector has shape {np.shape(projector)} but data has {n_channels} rows; pass the "
            "data in the order of the sensors' names"
        )
    if level is None and start != 0:
        raise InputError("a later piece needs the level of the one before it; pass level=")
    absent = not timing.plan.continuous or (isinstance(mains, int | float) and not mains)
    return _clean(data, timing, None if absent else mains, projector, start, level)


@kernel()
def _clean(
    data: ArrayLike,
    timing: Timing,
    mains: ArrayLike | None,
    projector: ArrayLike | None,
    start: int,
    level: ArrayLike | None,
) -> Cleaned:
    data, plan = as_float(data), timing.plan

    def offset(_: None, block: Array, marks: Marks) -> tuple[Array, None]:
        return safe_divide(block.sum(axis=1), marks.good.sum()), None

    def step(level: Array, block: Array, marks: Marks) -> tuple[Array, Array]:
        if plan.continuous:
            block, level = _high_pass(block, level, marks, timing)
        else:
            block -= level[:, None] * marks.good
        if mains is not None:
            block = remove_mains(block, mains, sfreq=plan.sfreq, good=marks.good)
        return level, block if projector is None else jnp.matmul(projector, block)

    if level is None:
        level = over_blocks(offset, None, data[:, : plan.block], timing, start)[0]
    level, data = over_blocks(step, jnp.asarray(level, data.dtype), data, timing, start)
    return Cleaned(data, level)


def _high_pass(block: Array, level: Array, marks: Marks, timing: Timing) -> tuple[Array, Array]:
    """Subtract a moving level, which each span starts at the mean of its first samples."""
    pole = float(np.exp(-2 * np.pi * min(timing.plan.options.drift / timing.plan.sfreq, 1e-3)))
    early = marks.good & (marks.since < round(min(1 / max(1 - pole, 1e-9), timing.block)))
    members = (marks.span == jnp.arange(1, timing.most_spans + 1)[:, None]) & early
    means = safe_divide(jnp.inner(block, members.astype(block.dtype)), members.sum(axis=1))
    offsets = jnp.concatenate([level[:, None], means], axis=1)
    # Products with these rows pick each sample's span, far faster than an index along time does.
    spans = (marks.span == jnp.arange(timing.most_spans + 1)[:, None]).astype(block.dtype)
    centred = jnp.where(marks.good, block - offsets @ spans, 0)
    moving = (1 - pole) * _decaying_sums(centred, pole)
    # What the level held as a span began decays freely, and belongs to the spans before.
    held = moving[:, spans.argmax(axis=1)] @ (spans * pole ** marks.since.astype(block.dtype))
    passed = centred - moving + held
    last = centred[:, -1] - pole * passed[:, -1] + offsets[:, marks.span[-1]]
    return jnp.where(marks.good, passed, 0), last


def _decaying_sums(rows: AnyArray, pole: float) -> Array:
    """Return the sums of ``pole**(t - 1 - s) x(s)`` over s < t, for a power of two of samples.

    The recursion is done by matrix products: within chunks, and then from chunk to chunk.
    """
    size = min(_CHUNK, rows.shape[1])
    steps = np.arange(size + 1) - 1 - np.arange(size)[:, None]
    weights = jnp.asarray(np.where(steps >= 0, pole ** np.maximum(steps, 0), 0), rows.dtype)
    chunks = jnp.reshape(rows, (-1, size))
    sums = chunks @ weights[:, :size]
    if size < rows.shape[1]:
        carried = _decaying_sums((chunks @ weights[:, size]).reshape(len(rows), -1), pole**size)
        sums += carried.reshape(-1, 1) * weights[0, 1:]
    return sums.reshape(rows.shape)

"""The corrections of a recording that is cleaned a block at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...forward import Sensors
from ...numerics import kernel, lapack, safe_divide
from ..inputs import checked_origin
from ..tracking.movement import mean_pose, placed
from ..tracking.pose import Pose
from .decomposition import Decomposition, check_solved, check_terms, decompose, term_fields
from .expansion import channel_weights, check_degrees
from .options import CorrectionOptions
from .temporal import check_correlation, shared_waveforms

_NEIGHBOURS = 10.0  # Hz either side of a coil's frequency


class Maxwell(NamedTuple):
    """SSS of the good MEG channels, which are the `rows` of the data, in the head's mean pose.

    `sensors` are in the device frame. `others` is what happens to the electrodes.
    """

    sensors: Sensors
    origin: Array
    rows: Array
    found: Decomposition
    fields: Float[Array, "good term"]
    cross_talk: Float[Array, "good good"] | None
    others: Float[Array, "channel channel"] | None


class TemporalFilters(NamedTuple):
    """The matrix that temporal SSS last used, and the sum of them all over so many samples."""

    last: Float[Array, "good good"]
    total: Float[Array, "good good"]
    n_samples: Float[Array, ""]


def set_up_maxwell(
    sensors: Sensors,
    pose: Pose,
    origin: Any,
    rows: Any,
    cross_talk: Any,
    others: Any,
    options: CorrectionOptions,
) -> Maxwell:
    """Choose the terms once: one that only some poses kept would be taken for very quiet."""
    check_degrees(options.inner, options.outer)
    check_terms(len(sensors), options.inner, options.outer)
    check_correlation(options.correlation)
    still = placed(sensors, pose)
    origin = checked_origin(still, origin)
    found = decompose(still, origin, options.inner, options.outer, None)
    check_solved(found)
    fields = term_fields(still, origin, options.inner)
    return Maxwell(sensors, origin, rows, found, fields, cross_talk, others)


@kernel("options")
def correct_block(
    data: Float[Array, "channel time"],
    maxwell: Maxwell,
    poses: Pose | None,
    filters: TemporalFilters | None,
    least: float,
    projector: Any,
    options: CorrectionOptions,
) -> tuple[Array, TemporalFilters | None]:
    """Apply SSS, then `projector`, to a block without offsets whose bad samples are zero.

    `poses` divide the block evenly. With `filters` the block is a window of temporal SSS, but one
    with fewer good samples than `least` gets the matrix of the block before.
    """

    def at(pose: Pose) -> Decomposition:
        sensors = placed(maxwell.sensors, pose)
        return decompose(sensors, maxwell.origin, options.inner, options.outer, maxwell.found.kept)

    field = data[maxwell.rows]
    if maxwell.cross_talk is not None:
        field = maxwell.cross_talk @ field
    if filters is not None:
        found = maxwell.found
        if poses is not None:
            found = at(mean_pose(poses, jnp.ones(len(poses.rotation))))
        own = shared_waveforms(field, found, channel_weights(maxwell.sensors), options.correlation)
        count = field.any(axis=0).sum()
        matrix = jnp.where(count >= least, own, filters.last)
        filters = TemporalFilters(matrix, filters.total + count * matrix, filters.n_samples + count)
        field = matrix @ field
    if poses is None:
        terms = maxwell.found.reader @ field
    else:

        def read(reader: Array, part: tuple) -> tuple[Array, Array]:
            pose, is_new, piece = part
            reader = lax.cond(is_new, lambda: at(pose).reader, lambda: reader)
            return reader, reader @ piece

        flat = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in poses])
        is_new = jnp.append(True, jnp.diff(flat, axis=0).any(axis=1))
        pieces = field.reshape(len(field), len(flat), -1).swapaxes(0, 1)
        terms = lax.scan(read, maxwell.found.reader, (poses, is_new, pieces))[1]
        terms = terms.swapaxes(0, 1).reshape(-1, data.shape[1])
    whole = jnp.zeros_like(data) if maxwell.others is None else maxwell.others @ data
    whole = whole.at[maxwell.rows].set(maxwell.fields @ terms)
    return whole if projector is None else projector @ whole, filters


@kernel("n_channels")
def mean_filter(maxwell: Maxwell, filters: TemporalFilters | None, n_channels: int) -> Array:
    """Return what `correct_block` has done, on average, to a field that has no cross-talk."""
    matrix = maxwell.fields @ maxwell.found.reader
    if filters is not None:
        matrix @= filters.total / filters.n_samples
    whole = jnp.zeros((n_channels,) * 2) if maxwell.others is None else maxwell.others
    return whole.at[jnp.ix_(maxwell.rows, maxwell.rows)].set(matrix)


@kernel()
def driven_coils(
    data: Any, typical: Any, frequencies: Any, sfreq: float, ratio: float
) -> Bool[Array, " coil"]:
    """Say at which frequencies the power is `ratio` times the median of their neighbourhood."""
    steps = jnp.diff(data / typical[:, None], axis=1)
    power = jnp.sum(jnp.abs(jnp.fft.rfft(steps * jnp.hanning(steps.shape[1]))) ** 2, axis=0)
    gaps = jnp.abs(jnp.fft.rfftfreq(steps.shape[1], 1 / sfreq) - frequencies[:, None])
    around = jnp.nanmedian(jnp.where(gaps < _NEIGHBOURS, power, jnp.nan), axis=1)
    return power[gaps.argmin(axis=1)] > ratio * around


@kernel("n_channels")
def reference_products(data: Float[Array, "row time"], n_channels: int) -> Array:
    """Return the sums of products of every row with the references, which follow the channels."""
    return data @ data[n_channels:].T


@kernel()
def reference_weights(
    products: Float[Array, "row reference"], n_samples: Any, loud: float
) -> tuple[Float[Array, "channel reference"], Array]:
    """Regress the channels on the references' combinations that exceed `loud`, and count those."""
    cross, own = jnp.split(products / n_samples / loud**2, [len(products) - products.shape[1]])
    powers, axes = lapack.eigh(own)
    used = powers > jnp.maximum(1, len(own) * jnp.finfo(powers.dtype).eps * powers[-1])
    return cross @ (axes * safe_divide(used, powers)) @ axes.T, used.sum()

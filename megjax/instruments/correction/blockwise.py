"""The corrections of a recording that `analyze` cleans a block at a time.

Each block is one window of temporal SSS: those of `maxwell_filter` overlap, and need all data.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...forward import Sensors
from ...numerics import kernel, lapack
from ..tracking.coils import window_starts
from ..tracking.pose import Pose, mean_pose
from .motion import by_pose, cut_pieces
from .references import regression
from .signal_space import (
    Decomposition,
    Expansion,
    as_expansion,
    check_correlation,
    checked_decomposition,
    decompose,
    shared_waveforms,
)


class CorrectionOptions(NamedTuple):
    """The constants of SSS, of the correction of head movement, and of the reference channels.

    Attributes
    ----------
    inner, outer, correlation
        As in `maxwell_filter`. They are MaxFilter's and MNE's defaults.
    interval : float
        Seconds for which a pose is taken as constant, and in which the head's coils are fitted. It
        is rounded to a power of two of samples. Coils 4 Hz apart can still be told apart in it.
    step : float
        Metres that the cortex must move before the correction is worked out anew. That is about
        the error of a fitted pose, and changes the field of a source by some 2%.
    still : float
        Metres. If the coils show that cortex lies further from its mean place, as a root mean
        square, SSS corrects the movement unasked. Less is below the error of a coregistration.
    spare : float
        SSS is used unasked only with so many times more channels than harmonics, which leaves room
        for a quarter of them to be bad.
    driven : float
        A coil is on if the power at its frequency is so many times the median within 10 Hz. Noise
        alone, summed over the channels, stays under 3.
    lost : float
        The share of the time for which the head may be lost without a caution.
    loud : float
        Tesla. Only combinations of reference channels that vary by more are regressed. A source of
        20 nAm gives about 20 fT at 15 cm, which is 1% of the power of such a combination.
    """

    inner: int = 8
    outer: int = 3
    correlation: float = 0.98
    interval: float = 0.25
    step: float = 5e-4
    still: float = 2e-3
    spare: float = 4 / 3
    driven: float = 10.0
    lost: float = 0.1
    loud: float = 2e-13


class Maxwell(NamedTuple):
    """SSS of the good MEG channels, which are the `rows` of the data, in the head's mean pose.

    The `expansion` has them in the device frame. `others` is what happens to the electrodes.
    """

    expansion: Expansion
    rows: Array
    found: Decomposition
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
    check_correlation(options.correlation)
    expansion = as_expansion(sensors, origin, options.inner, options.outer, pose)
    return Maxwell(
        expansion, rows, checked_decomposition(expansion.at(pose), None), cross_talk, others
    )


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
        return decompose(maxwell.expansion.at(pose), maxwell.found.kept)

    field = data[maxwell.rows]
    if maxwell.cross_talk is not None:
        field = maxwell.cross_talk @ field
    if filters is not None:
        found = maxwell.found
        if poses is not None:
            found = at(mean_pose(poses, jnp.ones(len(poses.rotation))))
        own = shared_waveforms(field, found, maxwell.expansion.weights, options.correlation)
        count = field.any(axis=0).sum()
        matrix = jnp.where(count >= least, own, filters.last)
        filters = TemporalFilters(matrix, filters.total + count * matrix, filters.n_samples + count)
        field = matrix @ field
    if poses is None:
        terms = maxwell.found.reader @ field
    else:
        # A pose that is held for several intervals is worked out once.
        flat = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in poses])
        is_new = jnp.append(True, jnp.diff(flat, axis=0).any(axis=1))
        held = lax.cummax(is_new * jnp.arange(len(flat)))
        pieces = cut_pieces(window_starts(data.shape[1], len(flat))[:-1], data.shape[1], fade=False)
        pieces = replace(
            pieces, rows=jnp.asarray(pieces.rows).at[:, 0].set(held[pieces.rows[:, 0]])
        )
        terms = by_pose(lambda pose: at(pose).reader, len(maxwell.found.kept), field, poses, pieces)
    whole = jnp.zeros_like(data) if maxwell.others is None else maxwell.others @ data
    whole = whole.at[maxwell.rows].set(maxwell.found.fields @ terms)
    return whole if projector is None else projector @ whole, filters


@kernel("n_channels")
def mean_filter(maxwell: Maxwell, filters: TemporalFilters | None, n_channels: int) -> Array:
    """Return what `correct_block` has done, on average, to a field that has no cross-talk."""
    matrix = maxwell.found.fields @ maxwell.found.reader
    if filters is not None:
        matrix @= filters.total / filters.n_samples
    whole = jnp.zeros((n_channels,) * 2) if maxwell.others is None else maxwell.others
    return whole.at[jnp.ix_(maxwell.rows, maxwell.rows)].set(matrix)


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
    return regression(cross @ axes, jnp.diag(used * powers)) @ axes.T, used.sum()

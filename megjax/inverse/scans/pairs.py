"""The exhaustive search over all pairs of grid points."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...forward import Sensors
from ...numerics import InputError, kernel, magnitude, on_cpu
from ...numerics.gradients import no_gradient
from ..inputs import Weighting
from ..problem import compress, whiten
from .pair_costs import Criterion, Points, check_criterion, load_points, pair_costs
from .scan import Scan, scan_inputs, scan_result, seen_axes, signal_subspace, strongest_bases


@no_gradient("cost")
def scan_pairs(
    field: Float[ArrayLike, "channel time"],
    gain: Float[ArrayLike, "channel point 3"],
    positions: Float[ArrayLike, "point 3"],
    *,
    sensors: Sensors | None = None,
    noise_cov: Any = None,
    criterion: Criterion = "least-squares",
    rank: int = 2,
    n_axes: int | None = None,
    block_size: int | None = None,
) -> Scan:
    """Return the best of all pairs of grid points, however correlated the two sources are.

    Parameters
    ----------
    field : (channel, time) or (channel,)
    gain : (channel, point, 3), (channel, 3 * point) or (channel, point)
        From `lead_field` or made elsewhere, with rows in the order of `field`.
    positions : (point, 3)
    sensors : Sensors, optional
        They supply the projector, the names for an ``mne.Covariance`` and, without `noise_cov`, the
        weights of the kinds of channel. With neither, all rows weigh alike. Without them, the
        channels of an ``mne.Covariance`` must be the gain's rows, in that order.
    noise_cov : (channel, channel), (channel,) or mne.Covariance, optional
        Of the noise, in the square of the data's unit.
    criterion : "least-squares" or "determinant"
        The share of the field left unexplained; or Kishida's (2012) determinant divided by that of
        the lead fields, which is the product of the squared sines of the angles between the pair's
        fields and the signal subspace. One right dipole is enough to make that small.
    rank : int
        The dimension of the signal subspace, for the determinant: 1 for synchronous sources.
    n_axes : int, optional
        How many of each point's strongest moment directions are fitted: by default two, or three
        if `sensors` has electrodes.
    block_size : int, optional
        Points on each side of the blocks of pairs. Memory beyond the gain grows with its square.
        By default it is 256 on a CPU, whose cache holds that, and 2048 on other devices.

    Returns
    -------
    Scan
        Its `cost` is the criterion of each point with its best partner.

    Notes
    -----
    The determinant is eq. 8 of Kishida (2009).
    """
    n_axes = seen_axes(sensors) if n_axes is None else n_axes
    field, gain, positions, weights = scan_inputs(
        field, gain, positions, sensors, noise_cov, n_axes
    )
    check_criterion(criterion)
    if block_size is None:
        block_size = 256 if on_cpu() else 2048
    if len(positions) < 2 or min(rank, block_size) < 1:
        raise InputError("a pair search needs two grid points, and a positive rank and block_size")
    size = min(block_size, len(positions))
    return _scan_pairs(field, gain, positions, weights, criterion, rank, n_axes, size)


@kernel("criterion", "rank", "n_axes", "size")
def _scan_pairs(
    field: Array,
    gain: Array,
    positions: Array,
    weights: Weighting,
    criterion: Criterion,
    rank: int,
    n_axes: int,
    size: int,
) -> Scan:
    count = len(positions)
    bases = strongest_bases(*lax.stop_gradient((gain, weights)), n_axes)[0]
    data = lax.stop_gradient(compress(whiten(field, weights)[0]))
    if criterion == "determinant":
        points = load_points(bases, signal_subspace(data, rank))
    else:
        points = load_points(bases, data / magnitude(jnp.linalg.norm(data)))

    def costs(first: Array, n_first: int, second: Array, n_second: int) -> Array:
        """Return the criterion of each pair from two runs of points."""
        one, other = (
            Points(*(lax.dynamic_slice_in_dim(part, start, length, 1) for part in points))
            for start, length in ((first, n_first), (second, n_second))
        )
        same = (first + jnp.arange(n_first))[:, None] == second + jnp.arange(n_second)
        return jnp.where(same, jnp.inf, pair_costs(one, other, criterion))

    def lower(best: Array, start: Array, values: Array) -> Array:
        least = jnp.minimum(lax.dynamic_slice_in_dim(best, start, size), values)
        return lax.dynamic_update_slice_in_dim(best, least, start, 0)

    def visit_row(row: Array, best: Array) -> Array:
        def visit(column: Array, best: Array) -> Array:
            first, second = (jnp.minimum(block * size, count - size) for block in (row, column))
            values = costs(first, size, second, size)
            return lower(lower(best, first, values.min(axis=1)), second, values.min(axis=0))

        return lax.fori_loop(row, n_blocks, visit, best)

    n_blocks = -(-count // size)
    best = lax.fori_loop(0, n_blocks, visit_row, jnp.full(count, jnp.inf, data.dtype))
    one = jnp.argmin(best)
    indices = jnp.sort(jnp.stack([one, jnp.argmin(costs(one, 1, jnp.zeros_like(one), count))]))
    axes = strongest_bases(gain[:, indices], weights, n_axes)[1]
    return scan_result(field, gain, positions, weights, indices, axes, jnp.clip(best, 0, 1))

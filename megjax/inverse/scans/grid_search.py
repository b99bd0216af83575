"""The search of a grid for any number of dipoles, on a field or a covariance's signal space."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Sensors
from ...forward.tree import as_points
from ...numerics import InputError, Status, as_float, kernel, lapack, magnitude, safe_sqrt
from ...numerics.batching import each
from ...numerics.gradients import no_gradient
from ...numerics.linalg import descending_eigh
from ...numerics.status import first_failure, precision_status, reports_status
from ..inputs import Weighting, check_count
from ..problem import compress, whiten
from ..projection import conditional_loadings, orthonormalize, unexplained
from .music import music_indices
from .pair_costs import Criterion, check_criterion
from .scan import Scan, scan_inputs, scan_result, seen_axes, signal_subspace, strongest_bases

_MOST_ROUNDS = 100  # in each of which every dipole is tried everywhere

Bases = Float[Array, "axis point channel"]
Indices = Int[Array, " source"]


def _with_its_precision(status: Array, given: dict[str, Any]) -> Array:
    covariance = as_float(given["covariance"])
    values = descending_eigh(covariance / magnitude(covariance))[0]
    return first_failure(status, precision_status(values[given["rank"] - 1] / values[0]))


@kernel("rank", "return_status")
@functools.partial(reports_status, judge=_with_its_precision)
def signal_space(
    covariance: Float[ArrayLike, "channel channel"], *, rank: int
) -> Float[Array, "channel rank"]:
    """Return a covariance's leading eigenvectors, each times the root of its eigenvalue.

    They serve as the field of any fit or scan, whose `gof` is then the share of that part of the
    covariance which the dipoles explain.

    Parameters
    ----------
    covariance : (channel, channel)
        In the square of the data's unit. Channels of several kinds need a common unit first.
    rank : int
        How many to keep.
    return_status : bool
        Also return a `Status`: ``IMPRECISE`` if the last of them is lost in rounding.

    Returns
    -------
    (channel, rank)
        In the data's unit, each with its largest entry positive.

    Notes
    -----
    They span the signal subspace of Kishida (2009, eq. 7; 2012, eq. 14).
    """
    covariance = as_float(covariance)
    if covariance.shape != covariance.shape[:1] * 2 or not 1 <= rank <= len(covariance):
        raise InputError(
            f"covariance has shape {covariance.shape} and rank is {rank}; pass (channel, channel), "
            "and a rank from 1 to the channels"
        )
    scale = magnitude(covariance)
    values, vectors = (x[..., :rank] for x in descending_eigh(covariance / scale))
    values = jnp.where(values > len(covariance) * jnp.finfo(scale.dtype).eps * values[0], values, 0)
    signs = jnp.sign(vectors[jnp.abs(vectors).argmax(axis=0), np.arange(rank)])
    return vectors * signs * safe_sqrt(values) * jnp.sqrt(scale)


@no_gradient("cost")
def scan_dipoles(
    field: Float[ArrayLike, "channel time"],
    gain: Float[ArrayLike, "channel point 3"],
    positions: Float[ArrayLike, "point 3"],
    *,
    n_sources: int,
    sensors: Sensors | None = None,
    noise_cov: Any = None,
    criterion: Criterion = "least-squares",
    n_axes: int | None = None,
    start: Float[ArrayLike, "source 3"] | None = None,
) -> Scan:
    """Search a grid for any number of dipoles, whose time courses may be correlated.

    Each dipole in turn moves to its best point, given the others, until none moves. That begins
    from dipoles that are added one by one, and from those of `rap_music`. It is not exhaustive:
    for sources that are fully synchronous, give the positions of `fit_dipoles` as `start`.

    Parameters
    ----------
    field : (channel, time) or (channel,)
        A field, or the `signal_space` of a covariance.
    gain, positions, sensors, noise_cov, n_axes
        As for `scan_pairs`.
    n_sources : int
        How many dipoles to place.
    criterion : "least-squares" or "determinant"
        As for `scan_pairs`, on a signal subspace of up to `n_sources` dimensions. One right dipole
        makes the determinant vanish, so least squares leads the search and it only ends it.
    start : (source, 3), optional
        Metres. The search also begins from the grid points nearest to these.

    Returns
    -------
    Scan
        Its `cost` is the criterion of each dipole at each point, with the others in place. Of the
        determinant, it is that dipole's own factor.

    Notes
    -----
    This is the estimation of Kishida (2009, eq. 8; 2012, eq. 15).
    """
    n_axes = seen_axes(sensors) if n_axes is None else n_axes
    scene = scan_inputs(field, gain, positions, sensors, noise_cov, n_axes)
    check_count(n_sources, "n_sources", n_axes, len(scene[0]))
    check_criterion(criterion)
    if n_sources > len(scene[2]):
        raise InputError(f"{len(scene[2])} points cannot hold {n_sources} dipoles; pass more")
    first = None if start is None else as_points(start, "start")
    if first is not None and len(first) != n_sources:
        raise InputError(f"start has {len(first)} rows; pass one for each of {n_sources} dipoles")
    return _scan_dipoles(*scene, first, n_sources, criterion, n_axes)


@kernel("count", "criterion", "n_axes")
def _scan_dipoles(
    field: Array,
    gain: Array,
    positions: Array,
    weights: Weighting,
    start: Array | None,
    count: int,
    criterion: Criterion,
    n_axes: int,
) -> Scan:
    fixed = lax.stop_gradient((field, gain, weights))
    bases = strongest_bases(*fixed[1:], n_axes)[0]
    data = compress(whiten(fixed[0], fixed[2])[0])
    data /= magnitude(jnp.linalg.norm(data))

    starts = [jnp.full(count, -1)]
    if count <= min(field.shape):
        starts.append(music_indices(*fixed, count, count, n_axes)[0])
    if start is not None:
        starts.append(jnp.sum((start[:, None] - positions) ** 2, axis=-1).argmin(axis=1))
    found = each(lambda x: _settle(bases, data, x, "least-squares"), jnp.stack(starts))
    left = each(lambda x: jnp.sum(unexplained(_fields(bases, x), data) ** 2), found[0])
    indices, cost, settled = (x[left.argmin()] for x in found)
    if criterion == "determinant":
        indices, cost, settled = _settle(bases, signal_subspace(data, count), indices, criterion)

    axes = strongest_bases(gain[:, indices], weights, n_axes)[1]
    scan = scan_result(field, gain, positions, weights, indices, axes, jnp.clip(cost, 0, 1))
    unsettled = ~settled & (scan.status == Status.OK)
    return scan._replace(status=jnp.where(unsettled, Status.NOT_CONVERGED, scan.status))


def _fields(bases: Bases, indices: Indices) -> Float[Array, "pattern channel"]:
    """An index of -1 is a dipole that is not placed, and has no field."""
    return (bases[:, indices] * (indices >= 0)[:, None]).reshape(-1, bases.shape[-1])


def _costs(bases: Bases, data: Array, others: Indices, criterion: Criterion) -> Array:
    """Return the criterion of one more dipole at each point."""
    known = orthonormalize(_fields(bases, others))[0]
    left = data - (data @ known.T) @ known
    if criterion == "determinant":
        # A direction of the subspace that the others hold whole has no angle left to measure.
        _, sines, directions = lapack.svd(left, full_matrices=False)
        left = directions * (sines > jnp.finfo(sines.dtype).eps ** 0.4)[:, None]
    loadings = conditional_loadings(bases @ known.T, bases @ left.T)
    if criterion == "least-squares":
        return jnp.sum(left**2) - jnp.sum(loadings**2, axis=(0, 2))
    cosines = lapack.eigvalsh(jnp.einsum("apr,bpr->pab", loadings, loadings))
    return jnp.prod(jnp.maximum(0, 1 - cosines), axis=1)


def _settle(
    bases: Bases, data: Array, start: Indices, criterion: Criterion
) -> tuple[Indices, Float[Array, "source point"], Array]:
    """Return where the dipoles end, each one's costs, and whether they have stopped moving."""
    rounding = 16 * jnp.finfo(data.dtype).eps

    def move(indices: Array, source: Array) -> tuple[Array, Array]:
        others, old = indices.at[source].set(-1), indices[source]
        costs = _costs(bases, data, others, criterion)
        free = jnp.where(jnp.isin(jnp.arange(len(costs)), others), jnp.inf, costs)
        stays = (old >= 0) & (free[old] <= free.min() + rounding)
        return indices.at[source].set(jnp.where(stays, old, free.argmin())), costs

    def one_round(state: tuple) -> tuple:
        indices, _, _, number = state
        moved, costs = lax.scan(move, indices, jnp.arange(len(indices)))
        return moved, costs, (moved == indices).all(), number + 1

    state = start, jnp.zeros((len(start), bases.shape[1]), data.dtype), jnp.asarray(False), 0
    return lax.while_loop(lambda x: ~x[2] & (x[3] < _MOST_ROUNDS), one_round, state)[:3]

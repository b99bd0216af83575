"""Searches of a given gain matrix: all pairs of its points, RAP-MUSIC, and any number in turn."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..forward import Sensors
from ..forward.fields import as_field, noise_values
from ..forward.gain import check_grid
from ..forward.tree import as_points, fresh
from ..numerics import InputError, Status, as_float, check_limit, kernel, lapack, on_cpu
from ..numerics.batching import each
from ..numerics.display import dipoles_html
from ..numerics.gradients import no_gradient
from ..numerics.linalg import descending_eigh
from ..numerics.scaling import greatest, magnitude, safe_divide
from .grids import (
    Bases,
    Criterion,
    Points,
    conditional_loadings,
    grid_bases,
    load_points,
    pair_costs,
)
from .inputs import (
    Weighting,
    as_covariance,
    check_count,
    compress,
    sensor_weights,
    weighting,
    whiten,
)
from .projection import amplitudes, orthonormalize, signal_subspace, unexplained

_MOST_ROUNDS = 100  # in each of which every dipole is tried everywhere

Indices = Int[Array, " source"]


class Scan(NamedTuple):
    """Sources chosen from a grid. Pass `positions` as ``start`` to `fit_dipoles` to refine them.

    Attributes
    ----------
    positions : (source, 3)
        Metres.
    moments : (source, axis, time)
        A m, along the axes of the gain.
    gof, status
        As in `DipoleFit`.
    indices : (source,)
        The grid points.
    cost : (point,) or (source, point)
        The criterion over the grid, from 0 at best to 1.
    """

    positions: Float[Array, "source 3"]
    moments: Float[Array, "source axis time"]
    gof: Float[Array, ""]
    status: Int[Array, ""]
    indices: Int[Array, " source"]
    cost: Float[Array, "... point"]

    def _repr_html_(self) -> str:
        return dipoles_html(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Problem:
    """A field, and a grid at each of whose points the `n_axes` strongest moments are fitted."""

    field: Float[Array, "channel time"]
    gain: Float[Array, "channel point axis"]
    positions: Float[Array, "point 3"]
    weights: Weighting
    n_axes: int = dataclasses.field(metadata={"static": True})

    def data(self) -> Float[Array, "row channel"]:
        """Return the whitened field, with a norm of one."""
        data = compress(whiten(self.field, self.weights)[0])
        return data / magnitude(jnp.linalg.norm(data))

    def bases(self, points: Indices | slice = slice(None)) -> tuple[Bases, Array]:
        """Return orthonormal whitened fields of the strongest moments, and those moments' axes."""
        gain = self.gain[:, points]
        patterns = jnp.einsum("dc,cpa->apd", self.weights.matrix, gain / magnitude(gain))
        patterns /= magnitude(patterns, axis=(0, 2), keepdims=True)
        gram = jnp.sum(patterns[:, None] * patterns, axis=-1).transpose(2, 0, 1)
        axes = jax.vmap(descending_eigh)(gram)[1][..., : self.n_axes]
        return grid_bases(jnp.einsum("apd,pak->kpd", patterns, axes)), axes

    def result(self, indices: Indices, cost: Array, axes: Array | None = None) -> Scan:
        """Fit the moments of the chosen points, along given `axes` (source, axis, kept) or all."""
        axes = self.bases(indices)[1] if axes is None else axes
        data, unit = whiten(self.field, self.weights)
        patterns = jnp.einsum("dc,csa,sak->skd", self.weights.matrix, self.gain[:, indices], axes)
        rows = patterns.reshape(-1, len(self.field))
        series = amplitudes(rows, data)
        total = jnp.sum(data**2)
        gof = safe_divide(total - jnp.sum((data - series @ rows) ** 2), total)
        moments = jnp.einsum("sak,tsk->sat", axes, series.reshape(-1, *patterns.shape[:2])) * unit
        status = jnp.where(gof > 0, Status.OK, Status.DEGENERATE)
        finite = jnp.isfinite(gof) & jnp.isfinite(self.gain).all()
        status = jnp.where(finite, status, Status.NOT_FINITE).astype(int)
        gof, cost = jnp.clip(gof, 0, 1), jnp.clip(cost, 0, 1)
        return Scan(self.positions[indices], moments, gof, status, indices, cost)


def _as_problem(
    field: Any, gain: Any, positions: Any, sensors: Sensors | None, noise: Any, n_axes: int | None
) -> _Problem:
    positions = as_points(positions, "positions", "point")
    shape, count = np.shape(gain), len(positions)
    if shape[1:] not in [(count,), (3 * count,), (count, 1), (count, 2), (count, 3)]:
        raise InputError(
            f"gain has shape {shape} but there are {count} positions; pass (channel, point, 3), or "
            "(channel, point) for fixed directions"
        )
    check_limit("channels", shape[0], 24.0 * count * shape[0], "pick fewer channels")
    check_grid(count, shape[0])
    if n_axes is None:  # Coils hardly see the radial moment.
        n_axes = 3 if getattr(sensors, "electrodes", ()) else 2
    if n_axes not in (1, 2, 3):
        raise InputError(f"n_axes is {n_axes!r}; pass 1, 2 or 3")
    field = as_field(field, sensors, gain=gain)
    if sensors is not None:
        weights = sensor_weights(noise, sensors)
    else:
        variances = noise_values(np.ones(shape[0]) if noise is None else noise, None, shape[0])
        weights = weighting(as_covariance(variances, shape[0]), None)
    gain = as_float(fresh(gain)).reshape(shape[0], count, -1)
    return _Problem(field, gain, positions, weights, n_axes)


def check_criterion(criterion: str) -> None:
    if criterion not in get_args(Criterion):
        raise InputError(f"criterion is {criterion!r}; pass 'least-squares' or 'determinant'")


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
    problem = _as_problem(field, gain, positions, sensors, noise_cov, n_axes)
    check_criterion(criterion)
    if block_size is None:
        block_size = 256 if on_cpu() else 2048
    if len(problem.positions) < 2 or min(rank, block_size) < 1:
        raise InputError("a pair search needs two grid points, and a positive rank and block_size")
    return _scan_pairs(problem, criterion, rank, min(block_size, len(problem.positions)))


@kernel("criterion", "rank", "size")
def _scan_pairs(problem: _Problem, criterion: Criterion, rank: int, size: int) -> Scan:
    fixed, count = lax.stop_gradient(problem), len(problem.positions)
    data = fixed.data()
    if criterion == "determinant":
        data = signal_subspace(data, rank)
    points = load_points(fixed.bases()[0], data)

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
    return problem.result(indices, best)


@no_gradient("moments", "gof", "cost")
def rap_music(
    field: Float[ArrayLike, "channel time"],
    gain: Float[ArrayLike, "channel point 3"],
    positions: Float[ArrayLike, "point 3"],
    *,
    n_sources: int,
    sensors: Sensors | None = None,
    noise_cov: Any = None,
    rank: int | None = None,
    n_axes: int | None = None,
) -> Scan:
    """Find dipoles of fixed direction one by one, by their correlation with the signal subspace.

    This is recursively applied and projected MUSIC (Mosher and Leahy, 1999).
    The sources' time courses must be linearly independent. For synchronous sources use
    `scan_pairs` or `fit_dipoles`.

    Parameters
    ----------
    field, gain, positions, sensors, noise_cov, n_axes
        As for `scan_pairs`.
    n_sources : int
    rank : int, optional
        The dimension of the signal subspace; `n_sources` by default. It drops by one with each
        source found, so that what is left of a strong source is not found again.

    Returns
    -------
    Scan
        Its `cost` is one less the squared subspace correlation of each point, at each step.
    """
    problem = _as_problem(field, gain, positions, sensors, noise_cov, n_axes)
    shape = problem.field.shape
    check_count(n_sources, "n_sources", 1, shape[0])
    rank = n_sources if rank is None else rank
    if not n_sources <= rank <= min(shape):
        raise InputError(
            f"{n_sources} sources in a subspace of rank {rank} cannot be found in a field shaped "
            f"{shape}; pass more samples, or use scan_pairs or fit_dipoles"
        )
    return _rap_music(problem, n_sources, rank)


@kernel("n_sources", "rank")
def _rap_music(problem: _Problem, n_sources: int, rank: int) -> Scan:
    fixed = lax.stop_gradient(problem)
    bases, axes = fixed.bases()
    signal = signal_subspace(fixed.data(), rank)

    def find(found: Array, number: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        others = orthonormalize(found)[0]
        subspace = signal_subspace(signal - (signal @ others.T) @ others, rank)
        subspace *= (jnp.arange(rank) < rank - number)[:, None]
        loadings = conditional_loadings(bases, others, subspace)
        squared = lapack.eigvalsh(jnp.einsum("apr,bpr->pab", loadings, loadings))[:, -1]
        index = jnp.argmax(squared)
        # The direction whose field, with the others projected out, lies nearest the subspace.
        patterns = (fixed.weights.matrix @ fixed.gain[:, index] @ axes[index]).T
        nearest = lapack.svd(loadings[:, index])[2][:1] @ subspace
        direction = amplitudes(patterns - (patterns @ others.T) @ others, nearest)[0]
        direction /= greatest(jnp.abs(direction)) + jnp.finfo(direction.dtype).tiny
        step = index, 1 - squared, axes[index] @ direction[:, None]
        return found.at[number].set(direction @ patterns), step

    empty = jnp.zeros((n_sources, signal.shape[1]), signal.dtype)
    indices, costs, directions = lax.scan(find, empty, jnp.arange(n_sources))[1]
    return problem.result(indices, costs, directions)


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
    problem = _as_problem(field, gain, positions, sensors, noise_cov, n_axes)
    check_count(n_sources, "n_sources", problem.n_axes, len(problem.field))
    check_criterion(criterion)
    if n_sources > len(problem.positions):
        raise InputError(
            f"{len(problem.positions)} points cannot hold {n_sources} dipoles; pass more"
        )
    first = None if start is None else as_points(start, "start")
    if first is not None and len(first) != n_sources:
        raise InputError(f"start has {len(first)} rows; pass one for each of {n_sources} dipoles")
    return _scan_dipoles(problem, first, n_sources, criterion)


@kernel("count", "criterion")
def _scan_dipoles(problem: _Problem, start: Array | None, count: int, criterion: Criterion) -> Scan:
    """Unlike the search of `fit_dipoles`, this has no head, and so keeps to the grid's points."""
    fixed = lax.stop_gradient(problem)
    bases, data = fixed.bases()[0], fixed.data()
    starts = [jnp.full(count, -1)]
    if count <= min(fixed.field.shape):
        starts.append(_rap_music(fixed, count, count).indices)
    if start is not None:
        starts.append(jnp.sum((start[:, None] - fixed.positions) ** 2, axis=-1).argmin(axis=1))
    found = each(lambda x: _settle(bases, data, x, "least-squares"), jnp.stack(starts))
    left = each(lambda x: jnp.sum(unexplained(_fields(bases, x), data) ** 2), found[0])
    indices, cost, settled = (x[left.argmin()] for x in found)
    if criterion == "determinant":
        indices, cost, settled = _settle(bases, signal_subspace(data, count), indices, criterion)
    scan = problem.result(indices, cost)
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
    loadings = conditional_loadings(bases, known, left)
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

    def unfinished(state: tuple) -> Array:
        _, _, settled, number = state
        return ~settled & (number < _MOST_ROUNDS)

    state = start, jnp.zeros((len(start), bases.shape[1]), data.dtype), jnp.asarray(False), 0
    return lax.while_loop(unfinished, one_round, state)[:3]

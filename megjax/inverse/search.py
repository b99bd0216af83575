"""The search for several dipoles: seat by seat on a grid, refining all of them after each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..forward import Head, Sensors
from ..numerics import kernel
from ..numerics.least_squares import LeastSquares, in_turn, minimize
from .inputs import Weighting
from .problem import DipoleModel, Ties, compress, whiten
from .projection import conditional_loadings, grid_bases, orthonormalize, unexplained_near

_AWAY = 0.3  # how far from its old seat a dipole is put down, in units of the region's size
_MOST_ROUNDS = 8


class Grid(NamedTuple):
    """Seats that fill the region, and an orthonormal basis of the fields of each."""

    seats: Float[Array, "point 3"]
    bases: Float[Array, "axis point channel"]


@kernel("count", "mirror")
def make_grid(sensors: Sensors, head: Head, weights: Weighting, count: int, mirror: bool) -> Grid:
    model = DipoleModel(sensors, head, weights, mirror)
    seats = model.seats(model.region.spread(count))
    patterns = model.patterns(seats).reshape(count, -1, len(sensors))
    return Grid(seats, grid_bases(patterns.swapaxes(0, 1)))


@kernel("n_seats", "mirror")
def search(
    field: Array,
    sensors: Sensors,
    head: Head,
    weights: Weighting,
    grid: Grid,
    start: Float[Array, "given 3"] | None,
    ties: Ties | None,
    n_seats: int,
    mirror: bool,
) -> LeastSquares:
    """Return the best seats found, starting from the positions given for the first few.

    Once all are seated, each in turn is lifted and put down at the best grid point away from where
    it was, and if that round gains nothing, away from them all. That frees dipoles that settled
    between correlated sources. Empty seats are masked, so one loop of one shape does every step.
    """
    model = DipoleModel(sensors, head, weights, mirror, ties)
    data = compress(whiten(field, weights)[0])
    n_given = 0 if start is None else len(start)
    seats = jnp.full((n_seats, 3), 0.1, data.dtype)
    if start is not None:
        seats = seats.at[:n_given].set(model.seats(start))

    def patterns(seats: Array, taken: Array) -> Array:
        return model.patterns(seats).reshape(n_seats, -1, len(sensors)) * taken[:, None, None]

    def refine(seats: Array, taken: Array) -> LeastSquares:
        def residual(seats: Array) -> Array:
            return unexplained_near(lambda x: patterns(x, taken), seats, data)

        return minimize(residual, seats, clip=model.clip)

    def best_point(loadings: Array, seat: Array | int, allowed: Array | bool = True) -> Array:
        scores = jnp.sum(loadings**2, axis=(0, 2)) * allowed
        if ties is not None:
            gaps = jnp.linalg.norm(model.places(grid.seats) - ties.centres[seat], axis=1)
            scores = jnp.where(gaps <= gaps.min() + ties.radii[seat], scores, -1)
        return grid.seats[jnp.argmax(scores)]

    if n_seats == 1:
        first = seats if n_given else best_point(grid.bases @ data.T, 0)[None]
        return in_turn(lambda x: refine(x, jnp.ones(1, bool)), first)

    numbers = jnp.arange(n_seats)
    floor = 100 * jnp.finfo(data.dtype).eps * jnp.sum(data**2)

    def reseat(state: tuple) -> tuple:
        best, turn, idle = state
        seat, taken, filling = turn % n_seats, numbers <= turn, turn < n_seats
        staying = patterns(best.x, taken & (numbers != seat))
        others = orthonormalize(staying.reshape(-1, len(sensors)))[0]
        left = data - (data @ others.T) @ others
        loadings = conditional_loadings(grid.bases @ others.T, grid.bases @ left.T)
        gaps = jnp.linalg.norm(grid.seats[:, None] - best.x, axis=2)
        away = jnp.where(idle < n_seats, gaps[:, seat] > _AWAY, gaps.min(axis=1) > 1.5 * _AWAY)
        point = jnp.where(turn < n_given, best.x[seat], best_point(loadings, seat, away | filling))
        found = refine(best.x.at[seat].set(point), taken)
        gained = filling | (found.cost < best.cost * (1 - 1e-5) - floor)
        best = LeastSquares(*(jnp.where(gained, *pair) for pair in zip(found, best, strict=True)))
        return best, turn + 1, jnp.where(gained, 0, idle + 1)

    def unfinished(state: tuple) -> Array:
        best, turn, idle = state
        promising = (idle < 2 * n_seats) & (best.cost > floor) & (turn < _MOST_ROUNDS * n_seats)
        return (turn < n_seats) | promising

    def run(seats: Array) -> LeastSquares:
        zero = jnp.zeros((), int)
        blank = LeastSquares(seats, jnp.asarray(jnp.inf, data.dtype), zero, zero)
        return lax.while_loop(unfinished, reseat, (blank, zero + min(n_given, n_seats - 1), zero))[
            0
        ]

    return in_turn(run, seats)

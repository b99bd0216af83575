"""The search for several dipoles: seat by seat on a grid, refining all of them after each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..forward import Head, Sensors
from ..numerics import kernel, magnitude
from ..numerics.least_squares import LeastSquares, in_turn, minimize
from .inputs import Weighting
from .pair_costs import load_points, pair_costs
from .problem import DipoleModel, Ties, compress, whiten
from .projection import conditional_loadings, grid_bases, orthonormalize, unexplained_near

_AWAY = 0.3  # how far from its old seat a dipole is put down, in units of the region's size
_THINNING = 3  # pairs are tried on every third point of the grid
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
    it was. If that round gains nothing, each is lifted with its nearest neighbour, and the two are
    put down at the best pair of points. That frees dipoles that settled between correlated sources.
    Empty seats are masked, so that one loop of one shape does every step.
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

    def reachable(points: Array, seat: Array | int) -> Array:
        if ties is None:
            return jnp.ones(len(points), bool)
        gaps = jnp.linalg.norm(model.places(points) - ties.centres[seat], axis=1)
        return gaps <= gaps.min() + ties.radii[seat]

    def best_point(loadings: Array, seat: Array | int, allowed: Array | bool = True) -> Array:
        scores = jnp.sum(loadings**2, axis=(0, 2)) * allowed
        return grid.seats[jnp.argmax(jnp.where(reachable(grid.seats, seat), scores, -1))]

    if n_seats == 1:
        first = seats if n_given else best_point(grid.bases @ data.T, 0)[None]
        return in_turn(lambda x: refine(x, jnp.ones(1, bool)), first)

    numbers = jnp.arange(n_seats)
    n_moves = n_seats + (0 if mirror else 1 if n_seats == 2 else n_seats)
    floor = 100 * jnp.finfo(data.dtype).eps * jnp.sum(data**2)

    def move_one(seats: Array, turn: Array, _: Array, others: Array, left: Array) -> Array:
        seat = turn % n_seats
        loadings = conditional_loadings(grid.bases @ others.T, grid.bases @ left.T)
        away = jnp.sum((grid.seats - seats[seat]) ** 2, axis=1) > _AWAY**2
        point = best_point(loadings, seat, away | (turn < n_seats))
        return seats.at[seat].set(jnp.where(turn < n_given, seats[seat], point))

    def move_two(seats: Array, turn: Array, partner: Array, others: Array, left: Array) -> Array:
        seat, places, bases = turn % n_seats, grid.seats[::_THINNING], grid.bases[:, ::_THINNING]
        if n_seats > 2:
            bases = grid_bases(bases - (bases @ others.T) @ others)
        points = load_points(bases, left / magnitude(jnp.linalg.norm(left)))
        allowed = jnp.sum((places[:, None] - places) ** 2, axis=2) > _AWAY**2
        allowed &= reachable(places, seat)[:, None] & reachable(places, partner)
        costs = jnp.where(allowed, pair_costs(points, points, "least-squares"), jnp.inf)
        pair = jnp.stack(jnp.divmod(jnp.argmin(costs), len(places)))
        return seats.at[jnp.stack([seat, partner])].set(places[pair])

    def reseat(state: tuple) -> tuple:
        best, turn, idle = state
        seat, taken, filling = turn % n_seats, numbers <= turn, turn < n_seats
        gaps = jnp.where(numbers == seat, jnp.inf, jnp.sum((best.x - best.x[seat]) ** 2, axis=1))
        partner = jnp.where(idle < n_seats, seat, jnp.argmin(gaps))
        staying = patterns(best.x, taken & (numbers != seat) & (numbers != partner))
        others = orthonormalize(staying.reshape(-1, len(sensors)))[0]
        scene = best.x, turn, partner, others, data - (data @ others.T) @ others
        moved = move_one(*scene) if mirror else lax.cond(idle < n_seats, move_one, move_two, *scene)
        found = refine(moved, taken)
        gained = filling | (found.cost < best.cost * (1 - 1e-5) - floor)
        best = LeastSquares(*(jnp.where(gained, *pair) for pair in zip(found, best, strict=True)))
        return best, turn + 1, jnp.where(gained, 0, idle + 1)

    def unfinished(state: tuple) -> Array:
        best, turn, idle = state
        promising = (idle < n_moves) & (best.cost > floor) & (turn < _MOST_ROUNDS * n_seats)
        return (turn < n_seats) | promising

    def run(seats: Array) -> LeastSquares:
        zero = jnp.zeros((), int)
        blank = LeastSquares(seats, jnp.asarray(jnp.inf, data.dtype), zero, zero)
        return lax.while_loop(unfinished, reseat, (blank, zero + min(n_given, n_seats - 1), zero))[
            0
        ]

    return in_turn(run, seats)

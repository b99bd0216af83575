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
_CLOSE = 1.5 * _AWAY
_MOST_PAIRED = 1500  # grid points among which pairs are tried
_MOST_ROUNDS = 12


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
    it was, and if that round gains nothing, away from them all. If two then remain close together,
    they are pulled apart along each axis, and at last put down at the best pair of points. That
    frees dipoles that settled between correlated sources. Empty seats are masked, so that one loop
    of one shape does every step.
    """
    model = DipoleModel(sensors, head, weights, mirror, ties)
    data = compress(whiten(field, weights)[0])
    n_given = 0 if start is None else len(start)
    seats = jnp.full((n_seats, 3), 0.1, data.dtype)
    if start is not None:
        seats = seats.at[:n_given].set(model.seats(start))

    def patterns(seats: Array, taken: Array) -> Array:
        fields = model.coil_patterns(seats)
        return fields.reshape(n_seats, -1, fields.shape[-1]) * taken[:, None, None]

    def refine(seats: Array, taken: Array) -> LeastSquares:
        def residual(seats: Array) -> Array:
            return unexplained_near(lambda x: patterns(x, taken), model.weigh, seats, data)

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
    floor = 100 * jnp.finfo(data.dtype).eps * jnp.sum(data**2)

    def closest(seats: Array) -> tuple[Array, Array]:
        """Return the two seats that are nearest each other, and their distance."""
        gaps = jnp.linalg.norm(seats[:, None] - seats, axis=2) + 9 * jnp.eye(n_seats)
        return jnp.stack(jnp.divmod(jnp.argmin(gaps), n_seats)), gaps.min()

    def move_one(state: tuple, lifted: Array, others: Array, left: Array) -> Array:
        seats, turn, idle, seat = state[0].x, state[1], state[2], lifted[0]
        loadings = conditional_loadings(grid.bases @ others.T, grid.bases @ left.T)
        gaps = jnp.linalg.norm(grid.seats[:, None] - seats, axis=2)
        away = jnp.where(idle < n_seats, gaps[:, seat] > _AWAY, gaps.min(axis=1) > _CLOSE)
        point = best_point(loadings, seat, away | (turn < n_seats))
        return seats.at[seat].set(jnp.where(turn < n_given, seats[seat], point))

    def move_two(state: tuple, lifted: Array, others: Array, left: Array) -> Array:
        step = -(-len(grid.seats) // _MOST_PAIRED)
        places, bases = grid.seats[::step], grid.bases[:, ::step]
        if n_seats > 2:
            bases = grid_bases(bases - (bases @ others.T) @ others)
        points = load_points(bases, left / magnitude(jnp.linalg.norm(left)))
        allowed = jnp.sum((places[:, None] - places) ** 2, axis=2) > _CLOSE**2
        allowed &= reachable(places, lifted[0])[:, None] & reachable(places, lifted[1])
        costs = jnp.where(allowed, pair_costs(points, points, "least-squares"), jnp.inf)
        pair = jnp.stack(jnp.divmod(jnp.argmin(costs), len(places)))
        return state[0].x.at[lifted].set(places[pair])

    def pull_apart(state: tuple, lifted: Array, *_: Array) -> Array:
        seats, step = state[0].x, _AWAY / 2 * (jnp.arange(3) == state[2] - 2 * n_seats)
        return seats.at[lifted].set(seats[lifted].mean(axis=0) + jnp.stack([step, -step]))

    def reseat(state: tuple) -> tuple:
        best, turn, idle = state
        taken, filling, alone = numbers <= turn, turn < n_seats, idle < 2 * n_seats
        lifted = jnp.where(alone, turn % n_seats, closest(best.x)[0])
        staying = patterns(best.x, taken & (numbers != lifted[0]) & (numbers != lifted[1]))
        others = orthonormalize(model.weigh(staying).reshape(-1, len(sensors)))[0]
        scene = state, lifted, others, data - (data @ others.T) @ others
        move = jnp.where(alone, 0, jnp.where(idle < 2 * n_seats + 3, 1, 2))
        moved = lax.switch(move, [move_one] if mirror else [move_one, pull_apart, move_two], *scene)
        found = refine(moved, taken)
        gained = filling | (found.cost < best.cost * (1 - 1e-5) - floor)
        # Dipoles that have collapsed onto each other gain a little at every try, without moving.
        shifts = jnp.linalg.norm(found.x[:, None] - best.x, axis=2).min(axis=1)
        is_new = filling | (gained & (shifts.max() > _AWAY / 3))
        best = LeastSquares(*(jnp.where(gained, *pair) for pair in zip(found, best, strict=True)))
        return best, turn + 1, jnp.where(is_new, 0, idle + 1)

    def unfinished(state: tuple) -> Array:
        best, turn, idle = state
        n_moves = 2 * n_seats + 4 * ((closest(best.x)[1] < _CLOSE) & (not mirror))
        promising = (idle < n_moves) & (best.cost > floor) & (turn < _MOST_ROUNDS * n_seats)
        return (turn < n_seats) | promising

    def run(seats: Array) -> LeastSquares:
        zero = jnp.zeros((), int)
        blank = LeastSquares(seats, jnp.asarray(jnp.inf, data.dtype), zero, zero)
        return lax.while_loop(unfinished, reseat, (blank, zero + min(n_given, n_seats - 1), zero))[
            0
        ]

    return in_turn(run, seats)

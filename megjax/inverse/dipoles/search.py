"""The search for several dipoles: one by one on a grid, refining all of them after each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...forward import Head, Sensors
from ...numerics import kernel, magnitude
from ...numerics.least_squares import LeastSquares, in_turn, minimize
from ..inputs import Weighting
from ..problem import DipoleModel, Ties, compress, whiten
from ..projection import conditional_loadings, grid_bases, orthonormalize, unexplained_near
from ..scans.pair_costs import load_points, pair_costs

_AWAY = 0.3  # how far from its old position a dipole is put down, in region sizes
_CLOSE = 1.5 * _AWAY
_MOST_PAIRED = 1500  # grid points among which pairs are tried
_MOST_ROUNDS = 12


class Grid(NamedTuple):
    """Scaled positions that fill the region, and an orthonormal basis of the fields of each."""

    scaled: Float[Array, "point 3"]
    bases: Float[Array, "axis point channel"]


@kernel("count", "mirror")
def make_grid(sensors: Sensors, head: Head, weights: Weighting, count: int, mirror: bool) -> Grid:
    model = DipoleModel(sensors, head, weights, mirror)
    scaled = model.scale(model.region.spread(count))
    patterns = model.patterns(scaled).reshape(count, -1, len(sensors))
    return Grid(scaled, grid_bases(patterns.swapaxes(0, 1)))


@kernel("n_free", "mirror")
def search(
    field: Array,
    sensors: Sensors,
    head: Head,
    weights: Weighting,
    grid: Grid,
    start: Float[Array, "given 3"] | None,
    ties: Ties | None,
    n_free: int,
    mirror: bool,
) -> LeastSquares:
    """Return the best scaled positions found, starting from those given for the first few.

    Once all are placed, each in turn is lifted and put down at the best grid point away from where
    it was, and if that round gains nothing, away from them all. If two then remain close together,
    they are pulled apart along each axis, and at last put down at the best pair of points. That
    frees dipoles that settled between correlated sources. Those not yet placed are masked, so that
    one loop of one shape does every step.
    """
    model = DipoleModel(sensors, head, weights, mirror, ties)
    data = compress(whiten(field, weights)[0])
    n_given = 0 if start is None else len(start)
    scaled = jnp.full((n_free, 3), 0.1, data.dtype)
    if start is not None:
        scaled = scaled.at[:n_given].set(model.scale(start))

    def patterns(scaled: Array, taken: Array) -> Array:
        fields = model.coil_patterns(scaled)
        return fields.reshape(n_free, -1, fields.shape[-1]) * taken[:, None, None]

    def refine(scaled: Array, taken: Array) -> LeastSquares:
        def residual(scaled: Array) -> Array:
            return unexplained_near(lambda x: patterns(x, taken), model.weigh, scaled, data)

        return minimize(residual, scaled, clip=model.clip)

    def reachable(points: Array, source: Array | int) -> Array:
        if ties is None:
            return jnp.ones(len(points), bool)
        gaps = jnp.linalg.norm(model.unscale(points) - ties.centres[source], axis=1)
        return gaps <= gaps.min() + ties.radii[source]

    def best_point(loadings: Array, source: Array | int, allowed: Array | bool = True) -> Array:
        scores = jnp.sum(loadings**2, axis=(0, 2)) * allowed
        return grid.scaled[jnp.argmax(jnp.where(reachable(grid.scaled, source), scores, -1))]

    if n_free == 1:
        first = scaled if n_given else best_point(grid.bases @ data.T, 0)[None]
        return in_turn(lambda x: refine(x, jnp.ones(1, bool)), first)

    numbers = jnp.arange(n_free)
    floor = 100 * jnp.finfo(data.dtype).eps * jnp.sum(data**2)

    def closest(scaled: Array) -> tuple[Array, Array]:
        """Return the two sources that are nearest each other, and their distance."""
        gaps = jnp.linalg.norm(scaled[:, None] - scaled, axis=2) + 9 * jnp.eye(n_free)
        return jnp.stack(jnp.divmod(jnp.argmin(gaps), n_free)), gaps.min()

    def move_one(state: tuple, lifted: Array, others: Array, left: Array) -> Array:
        scaled, turn, idle, source = state[0].x, state[1], state[2], lifted[0]
        loadings = conditional_loadings(grid.bases @ others.T, grid.bases @ left.T)
        gaps = jnp.linalg.norm(grid.scaled[:, None] - scaled, axis=2)
        away = jnp.where(idle < n_free, gaps[:, source] > _AWAY, gaps.min(axis=1) > _CLOSE)
        point = best_point(loadings, source, away | (turn < n_free))
        return scaled.at[source].set(jnp.where(turn < n_given, scaled[source], point))

    def move_two(state: tuple, lifted: Array, others: Array, left: Array) -> Array:
        step = -(-len(grid.scaled) // _MOST_PAIRED)
        places, bases = grid.scaled[::step], grid.bases[:, ::step]
        if n_free > 2:
            bases = grid_bases(bases - (bases @ others.T) @ others)
        points = load_points(bases, left / magnitude(jnp.linalg.norm(left)))
        allowed = jnp.sum((places[:, None] - places) ** 2, axis=2) > _CLOSE**2
        allowed &= reachable(places, lifted[0])[:, None] & reachable(places, lifted[1])
        costs = jnp.where(allowed, pair_costs(points, points, "least-squares"), jnp.inf)
        pair = jnp.stack(jnp.divmod(jnp.argmin(costs), len(places)))
        return state[0].x.at[lifted].set(places[pair])

    def pull_apart(state: tuple, lifted: Array, *_: Array) -> Array:
        scaled, step = state[0].x, _AWAY / 2 * (jnp.arange(3) == state[2] - 2 * n_free)
        return scaled.at[lifted].set(scaled[lifted].mean(axis=0) + jnp.stack([step, -step]))

    def relocate(state: tuple) -> tuple:
        best, turn, idle = state
        taken, filling, alone = numbers <= turn, turn < n_free, idle < 2 * n_free
        lifted = jnp.where(alone, turn % n_free, closest(best.x)[0])
        staying = patterns(best.x, taken & (numbers != lifted[0]) & (numbers != lifted[1]))
        others = orthonormalize(model.weigh(staying).reshape(-1, len(sensors)))[0]
        scene = state, lifted, others, data - (data @ others.T) @ others
        move = jnp.where(alone, 0, jnp.where(idle < 2 * n_free + 3, 1, 2))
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
        n_moves = 2 * n_free + 4 * ((closest(best.x)[1] < _CLOSE) & (not mirror))
        promising = (idle < n_moves) & (best.cost > floor) & (turn < _MOST_ROUNDS * n_free)
        return (turn < n_free) | promising

    def run(scaled: Array) -> LeastSquares:
        zero = jnp.zeros((), int)
        blank = LeastSquares(scaled, jnp.asarray(jnp.inf, data.dtype), zero, zero)
        return lax.while_loop(unfinished, relocate, (blank, zero + min(n_given, n_free - 1), zero))[
            0
        ]

    return in_turn(run, scaled)

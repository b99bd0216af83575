"""The search for several dipoles: one by one on a grid, refining all of them after each."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...forward.regions import Ball
from ...numerics import kernel, magnitude
from ...numerics.least_squares import LeastSquares, in_turn
from ..grids import conditional_loadings, grid_bases, load_points, pair_costs
from ..inputs import compress, whiten
from ..projection import orthonormalize
from .model import DipoleModel, FitSetup

_AWAY = 0.3  # how far from its old position a dipole is put down, in region sizes
_CLOSE = 1.5 * _AWAY
_MOST_PAIRED = 1500  # grid points among which pairs are tried
_MOST_ROUNDS = 12


class Grid(NamedTuple):
    """Scaled positions that fill the region, and an orthonormal basis of the fields of each."""

    scaled: Float[Array, "point 3"]
    bases: Float[Array, "axis point channel"]


class _State(NamedTuple):
    """The best fit so far, the moves that were made, and how many of the last brought nothing."""

    best: LeastSquares
    turn: Array
    idle: Array


@kernel("count")
def make_grid(setup: FitSetup, count: int) -> Grid:
    model = DipoleModel(setup)
    scaled = model.scale(model.region.spread(count))
    patterns = model.patterns(scaled).reshape(count, -1, len(setup.sensors))
    return Grid(scaled, grid_bases(patterns.swapaxes(0, 1)))


@kernel("n_free")
def search(
    field: Array, setup: FitSetup, grid: Grid, start: Array | None, ties: Ball | None, n_free: int
) -> LeastSquares:
    """Return the best scaled positions found, starting from those given for the first few.

    Once all are placed, each in turn is lifted and put down at the best grid point away from where
    it was, and if that round gains nothing, away from them all. If two then remain close together,
    they are pulled apart along each axis, and at last put down at the best pair of points. That
    frees dipoles that settled between correlated sources. Those not yet placed are masked, so that
    one loop of one shape does every step.
    """
    model, data = DipoleModel(setup, ties), compress(whiten(field, setup.weights)[0])
    n_given = 0 if start is None else len(start)
    scaled = jnp.full((n_free, 3), 0.1, data.dtype)
    if start is not None:
        scaled = scaled.at[:n_given].set(model.scale(start))

    def patterns(scaled: Array, taken: Array) -> Array:
        fields = model.coil_patterns(scaled)
        return fields.reshape(n_free, -1, fields.shape[-1]) * taken[:, None, None]

    def refine(scaled: Array, taken: Array) -> LeastSquares:
        return model.descend(lambda x: patterns(x, taken), scaled, data)

    def reachable(points: Array, source: Array | int) -> Array:
        if ties is None:
            return jnp.ones(len(points), bool)
        gaps = jnp.linalg.norm(model.unscale(points) - ties.centre[source], axis=1)
        return gaps <= gaps.min() + ties.radius[source]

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

    def move_one(state: _State, lifted: Array, others: Array, left: Array) -> Array:
        scaled, source = state.best.x, lifted[0]
        gaps = jnp.linalg.norm(grid.scaled[:, None] - scaled, axis=2)
        away = jnp.where(state.idle < n_free, gaps[:, source] > _AWAY, gaps.min(axis=1) > _CLOSE)
        loadings = conditional_loadings(grid.bases, others, left)
        point = best_point(loadings, source, away | (state.turn < n_free))
        return scaled.at[source].set(jnp.where(state.turn < n_given, scaled[source], point))

    def pull_apart(state: _State, lifted: Array, *_: Array) -> Array:
        scaled, step = state.best.x, _AWAY / 2 * (jnp.arange(3) == state.idle - 2 * n_free)
        return scaled.at[lifted].set(scaled[lifted].mean(axis=0) + jnp.stack([step, -step]))

    def move_two(state: _State, lifted: Array, others: Array, left: Array) -> Array:
        step = -(-len(grid.scaled) // _MOST_PAIRED)
        places, bases = grid.scaled[::step], grid.bases[:, ::step]
        if n_free > 2:
            bases = grid_bases(bases - (bases @ others.T) @ others)
        points = load_points(bases, left / magnitude(jnp.linalg.norm(left)))
        allowed = jnp.sum((places[:, None] - places) ** 2, axis=2) > _CLOSE**2
        allowed &= reachable(places, lifted[0])[:, None] & reachable(places, lifted[1])
        costs = jnp.where(allowed, pair_costs(points, points, "least-squares"), jnp.inf)
        pair = jnp.stack(jnp.divmod(jnp.argmin(costs), len(places)))
        return state.best.x.at[lifted].set(places[pair])

    def relocate(state: _State) -> _State:
        best, turn, idle = state
        taken, filling, alone = numbers <= turn, turn < n_free, idle < 2 * n_free
        lifted = jnp.where(alone, turn % n_free, closest(best.x)[0])
        staying = patterns(best.x, taken & (numbers != lifted[0]) & (numbers != lifted[1]))
        others = orthonormalize(model.weigh(staying).reshape(-1, data.shape[1]))[0]
        left = data - (data @ others.T) @ others
        moves: list[Any] = [move_one] if setup.mirror else [move_one, pull_apart, move_two]
        move = jnp.where(alone, 0, jnp.where(idle < 2 * n_free + 3, 1, 2))
        found = refine(lax.switch(move, moves, state, lifted, others, left), taken)
        gained = filling | (found.cost < best.cost * (1 - 1e-5) - floor)
        # Dipoles that have collapsed onto each other gain a little at every try, without moving.
        shifts = jnp.linalg.norm(found.x[:, None] - best.x, axis=2).min(axis=1)
        is_new = filling | (gained & (shifts.max() > _AWAY / 3))
        best = jax.tree.map(functools.partial(jnp.where, gained), found, best)
        return _State(best, turn + 1, jnp.where(is_new, 0, idle + 1))

    def unfinished(state: _State) -> Array:
        best, turn, idle = state
        n_moves = 2 * n_free + 4 * ((closest(best.x)[1] < _CLOSE) & (not setup.mirror))
        promising = (idle < n_moves) & (best.cost > floor) & (turn < _MOST_ROUNDS * n_free)
        return (turn < n_free) | promising

    def run(scaled: Array) -> LeastSquares:
        zero = jnp.zeros((), int)
        blank = LeastSquares(scaled, jnp.asarray(jnp.inf, data.dtype), zero, zero)
        first = _State(blank, turn=zero + min(n_given, n_free - 1), idle=zero)
        return lax.while_loop(unfinished, relocate, first).best

    return in_turn(run, scaled)

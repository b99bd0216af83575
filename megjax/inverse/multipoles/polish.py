"""Refining explicit solutions on the sensor data, and choosing each source's type."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...forward import quadrupole_axes
from ...forward.quadrupoles import gain_and_slopes
from ...numerics.batching import each
from ..dipoles.model import DipoleModel
from ..projection import unexplained
from .nara import Moments, icosahedral_frames, weighted_positions

_N_POLISHED = 3
_N_ROUNDS = 2


class Candidate(NamedTuple):
    """Scaled positions, which of them carry a quadrupole, and the fit's information criterion."""

    scaled: Float[Array, "source 3"]
    quadrupolar: Bool[Array, " source"]
    criterion: Float[Array, ""]
    status: Int[Array, ""]


class Multipoles:
    """One whitened field, and the sources that may explain it. It lives within one trace."""

    def __init__(self, model: DipoleModel, data: Array, quadrupoles: bool) -> None:
        self.model, self.data, self.quadrupoles = model, data, quadrupoles
        self.coil_patterns = jax.jit(self._coil_patterns)

    def patterns(self, scaled: Array, quadrupolar: Array) -> Float[Array, "source term channel"]:
        return self.model.weigh(self.coil_patterns(scaled, quadrupolar))

    def _coil_patterns(self, scaled: Array, quadrupolar: Array) -> Float[Array, "source term coil"]:
        """Return the fields of each source's dipoles, then of its quadrupoles per region's size."""
        if not self.quadrupoles:
            return self.model.coil_patterns(scaled)
        head, positions = self.model.head, self.model.positions(scaled)
        gain, slopes = gain_and_slopes(self.model.coil_gain, positions)
        dipoles = jnp.einsum("csk,ska->sac", gain, head.moment_axes(positions))
        extents = jnp.einsum("csij,sqij->sqc", slopes, quadrupole_axes(head, positions))
        return jnp.concatenate([dipoles, extents * quadrupolar[:, None, None] * self.model.size], 1)

    def residual(self, scaled: Array, quadrupolar: Array) -> Array:
        patterns = self.patterns(scaled, quadrupolar)
        return unexplained(patterns.reshape(-1, self.data.size), self.data)

    def parts(
        self, scaled: Array, quadrupolar: Array
    ) -> tuple[Array, Float[Array, "source channel"]]:
        """Return the amplitude of every term, and each source's field."""
        patterns = self.patterns(scaled, quadrupolar)
        series = self.model.series(patterns, self.data[None])[0]
        return series, jnp.einsum("st,stc->sc", series, patterns)

    def criterion(self, cost: Array, quadrupolar: Array) -> Array:
        """Return n ln(RSS / n) + k ln n, with the data's power as the unit. Exact fits all tie."""
        floor = 10 * jnp.finfo(cost.dtype).eps
        left = jnp.maximum(cost / jnp.sum(self.data**2), floor)
        n_unknowns, rank = 5 * jnp.sum(1 + quadrupolar), self.model.weights.rank
        return rank * jnp.log(left / rank) + n_unknowns * jnp.log(rank)

    def refine(self, scaled: Array, quadrupolar: Array, final: Array | bool = True) -> Candidate:
        """Fit the sensor data: fully if `final`, else only as far as a comparison needs."""
        eps = float(jnp.finfo(scaled.dtype).eps)
        found = self.model.descend(
            lambda x: self.coil_patterns(x, quadrupolar),
            scaled,
            self.data[None],
            tolerance=eps**0.55,
            max_steps=jnp.where(final, 200, 30),
            least_gain=jnp.where(final, 10 * eps, 1e-5),
        )
        criterion = self.criterion(found.cost, quadrupolar)
        return Candidate(found.x, quadrupolar, criterion, found.status)

    def solve(self, moments: Moments, n: int, quadrupoles: bool) -> Float[Array, "frame source 3"]:
        """Return every frame's explicit solution."""
        scaled = each(lambda frame: weighted_positions(frame[0], frame[1], n, quadrupoles), moments)
        return self.model.clip(jnp.nan_to_num(scaled @ icosahedral_frames(), nan=0.1))

    def ranked(self, options: Float[Array, "option source 3"], quadrupolar: Array) -> Array:
        """Return the options in order of how well they explain the sensor data."""
        costs = each(lambda scaled: jnp.sum(self.residual(scaled, quadrupolar) ** 2), options)
        return options[jnp.argsort(costs)]


class _Step(NamedTuple):
    """One attempt to improve a track: the fit by dipoles alone (0), or with quadrupoles (1)."""

    action: int
    track: int
    source: int = 0
    choice: int = 0  # which of the action's ranked options is refined


_FRAME, _ALONE, _SWITCH, _ADOPT, _FINISH = range(5)


def _plan(n: int, quadrupoles: bool, choose_types: bool) -> Array:
    steps = []
    for track in range(1 + quadrupoles):
        steps += [_Step(_FRAME, track, choice=choice) for choice in range(_N_POLISHED)]
        steps += [_Step(_ADOPT, track)] * track
        for choice in range(_N_ROUNDS if n > 1 else 0):
            steps += [_Step(_ALONE, track, source, choice) for source in range(n)]
    if quadrupoles and choose_types:
        steps += [_Step(_SWITCH, track, source) for track in (1, 0) for source in range(n)]
    return jnp.array([*steps, _Step(_FINISH, int(quadrupoles))])


def polished(
    problem: Multipoles, moments_of: Callable[[Array], Moments], n: int, choose_types: bool
) -> Candidate:
    """Refine the best frames, solve each source again without the others, and choose the types.

    Every step proposes positions and types, refines them, and keeps them if the criterion falls.
    The steps are rows of a table, so that the refinement is compiled once. The fit with quadrupoles
    has a track of its own: while it is still poor, it would otherwise lose to plain dipoles.
    """
    moments = moments_of(problem.data)
    tracks = range(1 + problem.quadrupoles)
    starts = jnp.stack([problem.solve(moments, n, bool(track)) for track in tracks])

    def solve_alone(own: Candidate, source: Array) -> Array:
        parts = problem.parts(own.scaled, own.quadrupolar)[1]
        alone = moments_of(problem.data - parts.sum(axis=0) + parts[source])
        scaled = problem.solve(alone, 1, problem.quadrupoles)
        return jnp.where((jnp.arange(n) == source)[:, None], scaled, own.scaled)

    def attempt(kept: Candidate, row: Array) -> Candidate:
        action, track, source, choice = row
        final = action == _FINISH
        track = jnp.where(final & choose_types, jnp.argmin(kept.criterion), track)
        own = jax.tree.map(lambda leaf: leaf[track], kept)
        types = own.quadrupolar ^ ((action == _SWITCH) & (jnp.arange(n) == source))
        options = jnp.where(action == _ADOPT, kept.scaled[0], own.scaled)
        options = jnp.where(action == _FRAME, starts[track], options)
        if n > 1:
            options = lax.cond(action == _ALONE, solve_alone, lambda *_: options, own, source)
        found = problem.refine(problem.ranked(options, types)[choice], types, final)
        better = final | (found.criterion < own.criterion - 1e-2)

        def updated(old: Array, new: Array) -> Array:
            """The last fit is the answer, on all tracks."""
            return jnp.where(final, new, old.at[track].set(jnp.where(better, new, old[track])))

        return jax.tree.map(updated, kept, found)

    def step(kept: Candidate, row: Array) -> tuple[Candidate, None]:
        # An exact fit is improved only by dropping a quadrupole.
        exact = jax.vmap(problem.criterion, (None, 0))(jnp.zeros(()), kept.quadrupolar)
        settled = kept.criterion <= exact + 1e-2
        action, track = row[:2]
        needless = (settled[0] & choose_types) | (settled[track] & (action != _SWITCH))
        wanted = ~needless | (action == _FINISH)
        return lax.cond(wanted, attempt, lambda kept, _: kept, kept, row), None

    blank = Candidate(
        starts[:, 0],
        jnp.array([[bool(track)] * n for track in tracks]),
        jnp.full(len(tracks), jnp.inf, starts.dtype),
        jnp.zeros(len(tracks), int),
    )
    kept = lax.scan(step, blank, _plan(n, problem.quadrupoles, choose_types))[0]
    return jax.tree.map(lambda leaf: leaf[0], kept)

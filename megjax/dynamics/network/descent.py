"""The best parameters of one network, by Levenberg and Marquardt's method.

The package's shared solver differentiates a residual itself, which here takes ten times as long.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...numerics import lapack
from .model import Data, Parameters, Slots, peak_values
from .options import NetworkOptions
from .slopes import Linearised, linearise

SETTLED = 0.1  # the fall of the chi-squared below which a fit ends
_MOST_STEPS = 40
_HOPELESS = 0.05  # of its distance from the cost that it must beat, below which a fit ends too


class Fit(NamedTuple):
    """A network, and the model about its parameters."""

    slots: Slots
    parameters: Parameters
    local: Linearised


class _State(NamedTuple):
    best: Array
    local: Linearised
    trial: Array
    damping: Array
    n_steps: Array
    smooth: Array
    unfinished: Array


def either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), first, second)


def unfitted(slots: Slots, parameters: Parameters, data: Data, options: NetworkOptions) -> Fit:
    """Return a fit of infinite cost, with which a loop can begin."""
    local = jax.eval_shape(lambda: linearise(slots, parameters, data, options))
    local = jax.tree.map(jnp.zeros_like, local)
    return Fit(slots, parameters, local._replace(cost=local.cost + jnp.inf))


def refit(
    slots: Slots,
    start: Parameters,
    data: Data,
    options: NetworkOptions,
    *,
    smooth: Any = False,
    to_beat: Any = jnp.inf,
    settled: Any = SETTLED,
) -> Fit:
    """Descend from `start`. In some pairs other tissue may be held `smooth` until that settles."""
    flat, unravel = ravel_pytree(start)

    def step(state: _State) -> _State:
        found = linearise(slots, unravel(state.trial), data, options, state.smooth)
        better = found.cost < state.local.cost
        best, local = either(better, (state.trial, found), (state.best, state.local))
        damping = jnp.where(better, state.damping / 3, 5 * state.damping + 1e-3)
        damped = local.gram + damping * jnp.diag(jnp.diag(local.gram))
        move = lapack.solve_positive(damped, local.downhill[:, None])[:, 0]
        enough = settled + _HOPELESS * jnp.maximum(0, local.cost - to_beat)
        moving = (move @ local.downhill > enough) & (state.n_steps < _MOST_STEPS)
        trial = best + move / _overreach(slots, unravel(best), unravel(move), data)
        unfinished = moving | state.smooth.any()
        return _State(
            best, local, trial, damping, state.n_steps + 1, state.smooth & moving, unfinished
        )

    first = _State(
        best=flat,
        local=unfitted(slots, start, data, options).local,
        trial=flat,
        damping=jnp.asarray(1e-3, flat.dtype),
        n_steps=jnp.asarray(0),
        smooth=jnp.broadcast_to(smooth, len(data.root)),
        unfinished=jnp.asarray(True),
    )
    last = lax.while_loop(lambda state: state.unfinished, step, first)
    return Fit(slots, unravel(last.best), last.local)


def _overreach(slots: Slots, parameters: Parameters, move: Parameters, data: Data) -> Array:
    """Return the factor by which a move is too long. A peak that leaps becomes another peak."""
    values, change = jax.jvp(lambda at: peak_values(slots, at, data), (parameters,), (move,))
    leaps = slots.used * change[1] / (values[2] + 0.5)
    lengths = [leaps, move.peaks[2] / 2, move.tails.ravel() * 2, move.shares[:, 0] / 2]
    return jnp.max(jnp.abs(jnp.concatenate(lengths)), initial=1)


def covariance(fit: Fit) -> Float[Array, "parameter parameter"]:
    gram = fit.local.gram
    return lapack.solve_positive(gram, jnp.eye(len(gram), dtype=gram.dtype))

"""The package's one least-squares fitter: Levenberg-Marquardt with implicit gradients.

It exists beside Optimistix because sources must stay inside a region, for which the steps and the
gradients here follow the region's edge, and because a command pays for tracing on every run: this
loop traces the residual and its Jacobian once, and derivative rules only when they are used.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Float, Int

from . import lapack
from .batching import on_cpu
from .precision import as_float, highest_precision
from .scaling import magnitude, safe_divide
from .status import Status

Map = Callable[[Array], Array]
T = TypeVar("T")


class LeastSquares(NamedTuple):
    """The minimiser, its sum of squares, the evaluations taken and a `Status`."""

    x: Float[Array, "..."]
    cost: Float[Array, ""]
    n_steps: Int[Array, ""]
    status: Int[Array, ""]


@highest_precision
def least_squares(
    residual: Map,
    start: ArrayLike,
    *,
    clip: Map | None = None,
    tolerance: float | None = None,
    max_steps: int = 100,
) -> LeastSquares:
    """Minimise ``sum(residual(x)**2)`` over a few parameters.

    Parameters
    ----------
    residual : callable
        From a real array shaped like `start` to a real array. It may close over traced values, and
        the solution is differentiable in them. Scale both sides to about order one.
    start : array
    clip : callable, optional
        Returns the nearest allowed x, and an allowed one unchanged.
    tolerance : float, optional
        Stop when a step changes no parameter by more: 1e-6 in float64, 1e-4 in float32.
    max_steps : int
    """
    start = as_float(start)
    problem, constants = _hoist(residual, clip, start)
    frozen = functools.partial(problem, lax.stop_gradient(constants))
    found = minimize(
        lambda x: frozen(x)[0],
        lax.stop_gradient(start),
        clip=None if clip is None else lambda x: frozen(x)[1],
        tolerance=tolerance,
        max_steps=max_steps,
    )
    x = _implicit(problem, constants, found.x)
    return found._replace(x=x, cost=jnp.sum(residual(x) ** 2))


def at_minimum(residual: Map, x: Array, *, clip: Map | None = None) -> Array:
    """Return `x`, a minimiser found by any means, with the gradients that a minimiser has."""
    return _implicit(*_hoist(residual, clip, x), lax.stop_gradient(x))


class _State(NamedTuple):
    x: Array
    cost: Array
    gradient: Array
    gram: Array
    curvature: Array  # a secant estimate of what Gauss-Newton leaves out of the Hessian
    free: Array  # projects onto the directions that the edge of the region does not block
    damping: Array
    trial: Array
    n_steps: Array
    done: Array


@highest_precision
def minimize(
    residual: Map,
    start: Array,
    *,
    clip: Map | None = None,
    tolerance: float | None = None,
    max_steps: ArrayLike = 100,
    least_gain: ArrayLike = 0.0,
) -> LeastSquares:
    """Run the iteration of `least_squares` alone, for searches that are not differentiated.

    Gauss-Newton crawls where the residual stays large, as it does in noisy data. So, as in NL2SOL,
    a secant term joins the Hessian whenever it predicted the last step's gain better. The
    iteration also stops when a step promises less than the share `least_gain` of the cost.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    small = tolerance or (1e-6 if eps < 1e-10 else 1e-4)
    identity = jnp.eye(start.size, dtype=start.dtype)

    def evaluate(x: Array, direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: residual(x.reshape(start.shape)).ravel(), (x,), (direction,))

    def confine(x: Array) -> Array:
        return x if clip is None else clip(x.reshape(start.shape)).ravel()

    def advance(old: _State) -> _State:
        value, jacobian = jax.vmap(evaluate, (None, 0), (None, 0))(old.trial, identity)
        cost, gradient, gram = value @ value, jacobian @ value, jacobian @ jacobian.T
        free = identity
        if clip is not None:
            # Just downhill, the derivative of the clip keeps the directions that are free. With
            # the gradient held to them, the secant term learns the curvature of the edge too.
            free = jax.jacfwd(confine)(old.trial - 30 * eps * gradient / magnitude(gradient))
            gradient = gradient @ free
        step = old.trial - old.x
        first, better = old.n_steps == 0, cost <= old.cost

        gain = old.cost - cost
        plain = -step @ (2 * old.gradient + old.gram @ step)
        secant = plain - step @ old.curvature @ step
        use_secant = better & (jnp.abs(secant - gain) < jnp.abs(plain - gain))
        quality = gain / jnp.where(use_secant, secant, plain)
        factor = jnp.where(quality > 0.5, 0.1, jnp.where(quality > 0.1, 1, 3))
        damping = jnp.where(better, factor * old.damping, jnp.maximum(10 * old.damping, 1e-4))
        damping = jnp.maximum(jnp.where(first, old.damping, damping), 10 * eps)

        miss = gradient - old.gradient - ((gram + old.gram) / 2 + old.curvature) @ step
        dual = safe_divide(step, step @ step)
        change = jnp.outer(miss - (miss @ step) * dual / 2, dual)
        curvature = old.curvature + change + change.T

        new = old.trial, cost, gradient, gram, curvature, free
        x, cost, gradient, gram, curvature, free = (
            jnp.where(better, *pair) for pair in zip(new, old, strict=False)
        )
        scale = magnitude(gram)
        hessians = jnp.stack([gram, gram + curvature]) / scale
        if clip is not None:
            hessians = free.T @ hessians @ free + (identity - free).T @ (identity - free)
        # JAX's own routines are safe here: they run one after the other, on tiny matrices.
        factors = jnp.linalg.cholesky(hessians + damping * identity, symmetrize_input=False)
        lower = jnp.where(use_secant & jnp.isfinite(factors[1]).all(), factors[1], factors[0])
        trial = confine(x - cho_solve((lower, True), gradient / scale))
        done = (jnp.abs(trial - x).max() <= small) | ~jnp.isfinite(cost)
        done |= jnp.abs(gradient @ (trial - x)) < least_gain * cost
        return _State(
            x, cost, gradient, gram, curvature, free, damping, trial, old.n_steps + 1, done
        )

    x, zero = confine(start.ravel()), jnp.zeros_like(identity)
    cost, damping = jnp.asarray(jnp.inf, x.dtype), jnp.asarray(1e-4, x.dtype)
    state = _State(
        x, cost, zero[0], zero, zero, identity, damping, x, jnp.asarray(0), jnp.asarray(False)
    )
    state = lax.while_loop(lambda state: ~state.done & (state.n_steps < max_steps), advance, state)
    finite = jnp.isfinite(state.cost)
    status = jnp.where(state.done, Status.OK, Status.NOT_CONVERGED)
    return LeastSquares(
        jnp.where(state.done & finite, state.trial, state.x).reshape(start.shape),
        state.cost,
        state.n_steps,
        jnp.where(finite, status, Status.NOT_FINITE).astype(int),
    )


def in_turn(iteration: Callable[[Array], T], start: Array) -> T:
    """Call an iteration that is not differentiated; under ``vmap``, a CPU takes members in turn.

    A batched loop runs every member for as long as the slowest, and falls out of the cache. Other
    devices have the width to gain from a batch all the same.
    """
    if not on_cpu():
        return iteration(start)
    closed, result = jax.make_jaxpr(iteration, return_shape=True)(start)
    run = sequential_vmap(lambda *inputs: jax.core.eval_jaxpr(closed.jaxpr, *inputs))
    return jax.tree.unflatten(jax.tree.structure(result), run(list(closed.consts), start))


def _hoist(residual: Map, clip: Map | None, x: Array) -> tuple[Callable, list]:
    """Return both functions as one of (constants, x), and the values that they closed over."""
    closed = jax.make_jaxpr(lambda x: (residual(x), x if clip is None else clip(x)))(x)
    return functools.partial(jax.core.eval_jaxpr, closed.jaxpr), list(closed.consts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(problem: Callable, constants: list, x: Array) -> Array:
    return x


@_implicit.defjvp
@highest_precision
def _implicit_jvp(problem: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate x = clip(x - rate * gradient), which holds inside and on the edge."""
    constants, x = primals[0], _implicit(problem, *primals)

    def slope(constants: list, x: Array) -> Array:
        return jax.grad(lambda x: jnp.sum(problem(constants, x)[0] ** 2))(x)

    hessian = jax.jacfwd(slope, 1)(constants, x).reshape(x.size, x.size)
    gradient, push = jax.jvp(lambda constants: slope(constants, x), (constants,), tangents[:1])
    rate = 1 / magnitude(hessian)
    downhill = x - rate * gradient
    free = jax.jacfwd(lambda x: problem(constants, x)[1])(downhill).reshape(hessian.shape)
    shift = jax.jvp(lambda *at: problem(*at)[1], (constants, downhill), (tangents[0], -rate * push))
    system = jnp.eye(x.size, dtype=x.dtype) - free + rate * free @ hessian
    inverse = lapack.pinv(system, rtol=float(jnp.finfo(x.dtype).eps))
    return x, (inverse @ shift[1].ravel()).reshape(x.shape)

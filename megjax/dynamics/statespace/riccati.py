"""The Riccati iteration: the steady-state Kalman predictor, as the limit of `recursion`.

Series y follow ``x(t + 1) = A x + w`` and ``y = C x + v``, where the noises w and v have the
covariances Q and R, and S between them. The error of the best prediction of x has the covariance P
of `solve_riccati`, and the predictor has the gain ``K = (A P C' + S) inv(C P C' + R)``.

Correlations give A and C but not K, from which the links between the series follow.
`realisation.py` sets the equation up from them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...numerics import (
    InputError,
    Status,
    as_float,
    highest_precision,
    kernel,
    lapack,
    magnitude,
    symmetrize,
)
from ...numerics.gradients import no_gradient
from ...numerics.linalg import solve_lyapunov, spectral_radius

_MOST_DOUBLINGS = 30


class Equation(NamedTuple):
    """The matrices of the equation, by their letters in `solve_riccati`."""

    a: Array
    c: Array
    q: Array
    r: Array
    s: Array


class RiccatiSolution(NamedTuple):
    """The stabilising solution P, the predictor that it gives, and how far it can be trusted."""

    covariance: Float[Array, "state state"]
    gain: Float[Array, "state output"]
    innovation_cov: Float[Array, "output output"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


@no_gradient("residual")
@kernel()
def solve_riccati(
    transition: Float[ArrayLike, "state state"],
    output: Float[ArrayLike, "output state"],
    state_cov: Float[ArrayLike, "state state"],
    output_cov: Float[ArrayLike, "output output"],
    cross_cov: Float[ArrayLike, "state output"],
) -> RiccatiSolution:
    """Solve ``P = A P A' + Q - (A P C' + S) inv(C P C' + R) (A P C' + S)'`` by doubling.

    P equals SciPy's ``solve_discrete_are(A.T, C.T, Q, R, s=S)``, and has the gradients of the
    solution. Eq. A2 of Kishida (2009) is the case Q = 0, with R the series' covariance. Its
    unknown E, the covariance of the predicted state, is then -P.

    Parameters
    ----------
    transition, output : (state, state), (output, state)
        A and C.
    state_cov, output_cov, cross_cov : (state, state), (output, output), (state, output)
        Q, R and S: the covariances of the state's noise, of the output's, and of the two.

    Returns
    -------
    RiccatiSolution
        P, the Kalman gain, the innovations' covariance and the equation's relative error. The
        status is ``NO_VALID_MODEL`` unless ``A - K C`` is stable and that covariance is positive.
    """
    a, c, q, r, s = map(as_float, (transition, output, state_cov, output_cov, cross_cov))
    n, d = (c.shape + (0, 0))[:2]
    if [x.shape for x in (a, c, q, r, s)] != [(d, d), (n, d), (d, d), (n, n), (d, n)]:
        raise InputError(
            f"the matrices have shapes {[x.shape for x in (a, c, q, r, s)]}; pass A (state, "
            "state), C (output, state), Q (state, state), R (output, output) and "
            "S (state, output)"
        )
    return checked_solution(Equation(a, c, q, r, s), retry=True)


def checked_solution(given: Equation, retry: bool = False) -> RiccatiSolution:
    """Do as `solve_riccati`. A realisation needs no `retry`, since its A must be stable."""
    a, c, q, r, s = given
    scale = magnitude(r)
    system = Equation(a, c, q / scale, r / scale, s / scale)
    solution = stabilising_solution(system, retry)
    gain, innovation_cov, updated = recursion(system, solution)
    error = jnp.abs(updated - solution).max()
    residual = error / magnitude(a @ solution @ a.T + system.q)
    stable = spectral_radius(a - gain @ c) < 1
    positive = jnp.isfinite(lapack.cholesky(lax.stop_gradient(innovation_cov))).all()
    size = jnp.abs(solution).max() + jnp.abs(system.q).max() + jnp.finfo(a.dtype).tiny
    # Half of the digits are safe from rounding; a few more go where a pole is near the circle.
    settled = error < jnp.finfo(a.dtype).eps ** 0.4 * size
    status = jnp.where(stable & positive & settled, Status.OK, Status.NO_VALID_MODEL)
    return RiccatiSolution(solution * scale, gain, innovation_cov * scale, residual, status)


def recursion(system: Equation, covariance: Array) -> tuple[Array, Array, Array]:
    """Take one Riccati step; return the gain, the innovation covariance and the next P."""
    a, c, q, r, s = system
    innovation_cov = symmetrize(c @ covariance @ c.T + r)
    cross = a @ covariance @ c.T + s
    gain = lapack.solve(innovation_cov, cross.T).T
    return gain, innovation_cov, symmetrize(a @ covariance @ a.T + q - gain @ cross.T)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def stabilising_solution(system: Equation, retry: bool = False) -> Array:
    """Return P for (A, C, Q, R, S) of order one, unchecked.

    The recursion from zero never finds an unstable state that no noise drives. So with `retry`, an
    unstable predictor starts it again from a positive P, in the equation for the difference.
    """
    solution = _limit_from_zero(system)
    if not retry:
        return solution
    a, c, q, r, s = system

    def from_above() -> Array:
        start = jnp.eye(len(a), dtype=a.dtype) / magnitude(c) ** 2
        shifted = Equation(
            a, c, q + a @ start @ a.T - start, r + c @ start @ c.T, s + a @ start @ c.T
        )
        return start + _limit_from_zero(shifted)

    stable = spectral_radius(a - recursion(system, solution)[0] @ c) < 1
    return lax.cond(stable, lambda: solution, from_above)


def _limit_from_zero(system: Equation) -> Array:
    """Each step doubles the number of `recursion`s that the solution stands for.

    This is the structure-preserving doubling of Chu, Fan, Lin and Wang (2004). With F, G and H for
    `power`, `dual` and `solution`, and ``W = inv(I + G H)``, a step is

        F <- F W F,    G <- G + F W G F',    H <- H + F' H W F.

    They start as ``F = (A - S inv(R) C)'``, ``G = C' inv(R) C`` and ``H = Q - S inv(R) S'``.
    F falls to zero, and H tends to P.
    """
    a, c, q, r, s = system
    weighted = lapack.solve(r, c)
    eye, eps = jnp.eye(len(a), dtype=a.dtype), jnp.finfo(a.dtype).eps

    def double(carry: tuple) -> tuple:
        power, dual, solution, count = carry
        solved = lapack.solve(eye + dual @ solution, jnp.concatenate([power, dual], axis=1))
        advanced, spread = jnp.split(power @ solved, 2, axis=1)
        # Rounding that is not symmetric grows at every step, so it is removed at every step.
        return (
            advanced,
            symmetrize(dual + spread @ power.T),
            symmetrize(solution + power.T @ solution @ solved[:, : len(a)]),
            count + 1,
        )

    def unsettled(carry: tuple) -> Array:
        power, _, _, count = carry
        return (jnp.sum(power**2) > eps) & (count < _MOST_DOUBLINGS)

    start = ((a - s @ weighted).T, c.T @ weighted, symmetrize(q - s @ lapack.solve(r, s.T)), 0)
    return lax.while_loop(unsettled, double, start)[2]


@stabilising_solution.defjvp
@highest_precision
def _stabilising_solution_jvp(retry: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The change X of P solves ``X = L X L' + E``, with the predictor's ``L = A - K C``.

    E is the change of one step of `recursion`, with P held still.
    """
    (system,) = primals
    solution = stabilising_solution(system, retry)
    (gain, _, _), (_, _, change) = jax.jvp(lambda x: recursion(x, solution), primals, tangents)
    return solution, solve_lyapunov(system.a - gain @ system.c, change)

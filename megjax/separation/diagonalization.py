"""Orthogonal joint diagonalisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..numerics import InputError, Status, as_float, highest_precision, kernel, lapack
from ..numerics.scaling import magnitude, safe_divide, safe_sqrt, symmetrize

_MEMORY = 8  # curvature pairs that the quasi-Newton step remembers
_WINDOW = 10  # steps over which the fall of the cost is judged
# Times what a pair has left off the diagonals, added to its curvature. Undamped, pairs of noise
# leap, and rounding errors grow tenfold a step and decide which minimum is reached.
_DAMPING = 8


class Diagonalization(NamedTuple):
    """A rotation U with ``U @ C @ U.T`` nearly diagonal for every matrix C.

    Rows are ordered by falling diagonal power, each with its largest entry positive. `cost` is
    the share of the matrices' sum of squares that is left off the diagonals.
    """

    rotation: Float[Array, "n n"]
    cost: Float[Array, ""]
    n_steps: Int[Array, ""]
    status: Int[Array, ""]


@kernel()
def joint_diagonalize(
    matrices: Float[ArrayLike, "matrix n n"],
    *,
    tolerance: float = 1e-8,
    max_steps: int = 2000,
    weights: Float[ArrayLike, " matrix"] | None = None,
    start: Float[ArrayLike, "n n"] | None = None,
) -> Diagonalization:
    """Minimise the off-diagonal sum of squares of several matrices over rotations.

    Every pair's damped Newton angle is computed at once, corrected by L-BFGS for the pairs' effect
    on each other, and applied as one Cayley rotation, so a step is all matrix products. The cost is
    eq. 6 of Kishida (2012). Gradients are those of the optimum, not of the iteration.

    Parameters
    ----------
    matrices : (matrix, n, n)
        Real. Their symmetric parts are used.
    tolerance : float
        Stop when ten steps lower the cost by less than this share of it. The angles are no guide:
        components of like spectra go on turning without changing the cost.
    max_steps : int
        The status is ``NOT_CONVERGED`` if this many steps did not suffice.
    weights : (matrix,), optional
        Of each matrix's sum of squares in the cost. None may be negative.
    start : (n, n), optional
        A rotation to begin with, such as that of the window before. Its rows are made orthonormal.

    Returns
    -------
    Diagonalization
        The rotation U, the cost that is left, the steps and a `Status`.

    Examples
    --------
    >>> turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    >>> matrices = np.stack([turn.T @ np.diag(x) @ turn for x in ([3.0, 1.0], [1.0, 2.0])])
    >>> np.abs(mj.joint_diagonalize(matrices).rotation).round(2).tolist()
    [[0.6, 0.8], [0.8, 0.6]]
    """
    matrices = as_float(matrices)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2]:
        raise InputError(f"matrices has shape {matrices.shape}; pass (matrix, n, n)")
    if weights is not None:
        weights = _shaped(weights, "weights", matrices.shape[:1])
        roots = jnp.where(weights < 0, jnp.nan, safe_sqrt(weights / magnitude(weights)))
        matrices *= roots[:, None, None]
    if start is not None:
        start = _shaped(start, "start", matrices.shape[1:])
    # Laid out as (n, matrix, n), both sides of every rotation are single matrix products.
    stack = symmetrize(matrices / magnitude(matrices)).transpose(1, 0, 2)
    still, start = lax.stop_gradient((stack, start))
    first = _first_rotation(still) if start is None else lapack.qr(start.T)[0].T
    rotation, n_steps, converged = _minimize(still, first, tolerance, max_steps)
    rotation = _at_optimum(stack, rotation)
    rotated = _rotate(rotation, stack)
    power = jnp.sum(_diagonals(rotated) ** 2, axis=1)
    rotation = rotation[jnp.argsort(-power)]
    largest = jnp.take_along_axis(rotation, jnp.abs(rotation).argmax(1, keepdims=True), axis=1)
    status = jnp.where(converged, Status.OK, Status.NOT_CONVERGED)
    return Diagonalization(
        rotation * jnp.sign(largest),
        safe_divide(_pair_terms(rotated)[0], jnp.sum(stack**2)),
        n_steps,
        jnp.where(jnp.isfinite(stack).all() & jnp.isfinite(first).all(), status, Status.NOT_FINITE),
    )


def _shaped(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    array = as_float(value)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}; pass {shape}")
    return array


def _rotate(rotation: Array, stack: Array) -> Array:
    n = len(rotation)
    left = rotation @ stack.reshape(n, -1)
    return (left.reshape(-1, n) @ rotation.T).reshape(stack.shape)


def _diagonals(stack: Array) -> Array:
    index = jnp.arange(len(stack))
    return stack[index, :, index]


def _pair_terms(stack: Array) -> tuple[Array, Array, Array]:
    """Return the cost, each pair's slope, and the factor that turns a slope into an angle."""
    diagonals = _diagonals(stack)
    squares = jnp.sum(stack * stack, axis=1) * (1 - jnp.eye(len(stack), dtype=stack.dtype))
    weighted = jnp.sum(stack * diagonals[:, :, None], axis=1)
    gram = diagonals @ diagonals.T
    slope = 4 * (weighted - weighted.T)
    curvature = jnp.diag(gram) + jnp.diag(gram)[:, None] - 2 * gram - 2 * (squares + squares.T)
    # Below this floor a pair's terms are rounding errors, as between two null directions.
    floor = 4 * jnp.finfo(stack.dtype).eps * magnitude(gram)
    # All pairs turn at once, so the angles are capped to keep their joint turn near a radian.
    capped = slope * len(stack) ** 0.5 / 2
    damped = jnp.hypot(jnp.hypot(curvature, capped), _DAMPING * (squares + squares.T))
    return squares.sum(), slope, 1 / (4 * damped + floor)


class _Search(NamedTuple):
    rotation: Array
    cost: Array
    slope: Array
    factor: Array
    steps: Array
    changes: Array
    length: Array
    history: Array
    n_steps: Array


def _direction(search: _Search) -> Array:
    """Return the L-BFGS step, with the pairs' factors as the first guess of the inverse Hessian.

    This is the compact form of Byrd, Nocedal and Schnabel (1994). Empty slots drop out.
    """
    steps, changes = search.steps, search.changes
    slope, factor = search.slope.ravel(), search.factor.ravel()
    products = steps @ changes.T
    diagonal = jnp.diag(products)
    upper = jnp.triu(products) + jnp.diag(diagonal == 0)
    first = lapack.solve_triangular(upper, steps @ slope)
    guess = factor * (slope - first @ changes)
    second = lapack.solve_triangular(upper, diagonal * first - changes @ guess, trans=1)
    return (guess + second @ steps).reshape(search.slope.shape)


def _first_rotation(stack: Array) -> Array:
    # Unequal weights part components whose mean over the matrices is the same.
    weights = 1 / jnp.sqrt(jnp.arange(1, stack.shape[1] + 1, dtype=stack.dtype))
    return lapack.eigh(jnp.einsum("ikj,k->ij", stack, weights))[1].T


def _minimize(
    stack: Array, start: Array, tolerance: float, max_steps: int
) -> tuple[Array, Array, Array]:
    n = len(stack)
    eye, eps = jnp.eye(n, dtype=stack.dtype), jnp.finfo(stack.dtype).eps
    rounding = n * eps**2 * jnp.sum(stack**2)

    def advance(search: _Search) -> _Search:
        step = _direction(search)
        step = (step - step.T) * search.length / (2 * jnp.maximum(1, jnp.abs(step).max()))
        rotation = 2 * lapack.solve(eye - step / 2, search.rotation) - search.rotation
        cost, slope, factor = _pair_terms(_rotate(rotation, stack))
        change = search.slope - slope
        better = cost <= search.cost * (1 + 4 * eps)
        informative = jnp.vdot(step, change) > 0

        def remember(memory: Array, newest: Array) -> Array:
            pushed = jnp.concatenate([memory[1:], newest.reshape(1, -1)])
            return jnp.where(informative, pushed, memory)

        moved = search._replace(
            rotation=rotation,
            cost=cost,
            slope=slope,
            factor=factor,
            length=jnp.minimum(1, 2 * search.length),
            history=jnp.append(search.history[1:], cost),
        )
        stayed = search._replace(length=search.length / 3)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, stayed)._replace(
            steps=remember(search.steps, step),
            changes=remember(search.changes, change),
            n_steps=search.n_steps + 1,
        )

    def done(search: _Search) -> Array:
        gaining = search.history[0] - search.cost > tolerance * search.cost
        return ~(gaining & (search.cost > rounding) & (search.length > 1e-6))

    memory = jnp.zeros((_MEMORY, n * n), stack.dtype)
    search = lax.while_loop(
        lambda search: ~done(search) & (search.n_steps < max_steps),
        advance,
        _Search(
            start,
            *_pair_terms(_rotate(start, stack)),
            steps=memory,
            changes=memory,
            length=jnp.asarray(0.5, stack.dtype),
            history=jnp.full(_WINDOW, jnp.inf, stack.dtype),
            n_steps=jnp.asarray(0),
        ),
    )
    # One Newton-Schulz step removes the rounding that the many rotations have gathered.
    rotation = (1.5 * eye - 0.5 * search.rotation @ search.rotation.T) @ search.rotation
    return rotation, search.n_steps, done(search)


@jax.custom_jvp
def _at_optimum(stack: Array, rotation: Array) -> Array:
    """Return `rotation`, with the derivative that keeps every pair's slope at zero."""
    return rotation


@_at_optimum.defjvp
@highest_precision
def _at_optimum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    stack, rotation = primals[0], _at_optimum(*primals)
    rotated = _rotate(rotation, stack)
    factor = _pair_terms(rotated)[2]
    _, slope_change = jax.linearize(lambda matrices: _pair_terms(matrices)[1], rotated)

    def hessian(turn: Array) -> Array:
        half = jnp.einsum("ia,akj->ikj", (turn - turn.T) / 2, rotated)
        return -slope_change(half + half.transpose(2, 1, 0))

    def solve(_: object, right: Array) -> Array:
        right = (right - right.T) / 2
        tolerance = float(jnp.finfo(right.dtype).eps) ** 0.6
        return jax.scipy.sparse.linalg.cg(
            hessian, right, tol=tolerance, maxiter=500, M=lambda slope: factor * slope
        )[0]

    right = slope_change(_rotate(rotation, tangents[0]))
    return rotation, lax.custom_linear_solve(hessian, right, solve, symmetric=True) @ rotation

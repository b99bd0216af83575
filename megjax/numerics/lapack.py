"""JAX's factorisations and solvers, made safe to batch on the CPU.

jaxlib 0.10 splits a batched LAPACK call over its thread pool and then blocks a thread of that pool
until the parts are done. As many such calls at once as there are threads never return, and on two
cores two independent factorisations under ``vmap`` are enough. With that version on a CPU, these
functions therefore walk a batch in a loop. Everywhere else they are JAX's own.
"""

import functools
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array

from .batching import on_cpu
from .precision import highest_precision


@functools.cache
def _jaxlib_release() -> tuple[int, ...]:
    return tuple(int(part) for part in version("jaxlib").split(".")[:2])


def _can_deadlock() -> bool:
    return _jaxlib_release() == (0, 10) and on_cpu()


def _over_batch(function: Callable, *matrices: Array) -> Any:
    """Apply a function of single matrices to stacks of them that broadcast."""
    batch = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    for _ in batch:
        function = jax.vmap(function)
    return function(*(jnp.broadcast_to(x, batch + x.shape[-2:]) for x in matrices))


def _factorisation(stock: Callable, derivative: Callable | None = None) -> Callable:
    """Return `stock`, a function of one matrix, with a loop as its batching rule.

    JAX's own derivative factorises and solves anew, which ``vmap`` of ``grad`` would batch. One
    that is given takes the matrix and its tangent, and returns the result and its tangent.
    """

    @functools.cache
    def looped(**options: Any) -> Callable:
        plain = functools.partial(stock, **options)
        safe = jax.custom_jvp(sequential_vmap(lambda matrix: plain(matrix)).__call__)

        def rule(primals: tuple, tangents: tuple) -> Any:
            if derivative is None:
                return jax.jvp(plain, primals, tangents)
            return derivative(*primals, *tangents, **options)

        safe.defjvp(highest_precision(rule))
        return jax.jit(safe)

    @functools.wraps(stock)
    def factorise(matrix: Array, **options: Any) -> Any:
        if not _can_deadlock():
            return stock(matrix, **options)
        return _over_batch(looped(**options), jnp.asarray(matrix))

    return factorise


def _cholesky_jvp(matrix: Array, change: Array, **options: Any) -> tuple[Array, Array]:
    factor = cholesky(matrix, **options)
    inverse = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    inner = inverse @ (change + change.conj().T) @ inverse.conj().T / 2
    return factor, factor @ (jnp.tril(inner) - jnp.diag(jnp.diag(inner)) / 2)


def _eigh_jvp(matrix: Array, change: Array) -> tuple[Any, Any]:
    found = values, vectors = eigh(matrix)
    inner, eye = vectors.conj().T @ (change + change.conj().T) @ vectors / 2, jnp.eye(len(values))
    turn = inner * (1 / (values - values[:, None] + eye) - eye).astype(values.dtype)
    return found, type(found)(jnp.diag(inner).real, vectors @ turn)


def _eigvalsh_jvp(matrix: Array, change: Array) -> tuple[Array, Array]:
    values, vectors = eigh(matrix)
    return values, jnp.sum(vectors.conj() * (change @ vectors), axis=0).real


cholesky = _factorisation(jnp.linalg.cholesky, _cholesky_jvp)
eig = _factorisation(jnp.linalg.eig)
eigh = _factorisation(jnp.linalg.eigh, _eigh_jvp)
eigvals = _factorisation(jnp.linalg.eigvals)
eigvalsh = _factorisation(jnp.linalg.eigvalsh, _eigvalsh_jvp)
pinv = _factorisation(jnp.linalg.pinv)
_qr = _factorisation(jnp.linalg.qr)
svd = _factorisation(jnp.linalg.svd)


def qr(matrix: Array, mode: str = "reduced") -> Any:
    """Do as ``jnp.linalg.qr`` for real matrices, with Q from products on an accelerator.

    JAX's CUDA library forms a batch's Q one matrix after another.
    """
    return _qr(matrix, mode=mode) if on_cpu() or mode != "reduced" else _qr_by_products(matrix)


@jax.custom_jvp
def _qr_by_products(matrix: Array) -> tuple[Array, Array]:
    """Householder's reflections V, of strengths D, multiply to ``I - V (I + D U)^-1 D V'``.

    U is the part of ``V' V`` above its diagonal.
    """
    packed, strengths = _qr(matrix, mode="raw")
    count = strengths.shape[-1]
    first = jnp.eye(matrix.shape[-2], count, dtype=packed.dtype)
    vectors, strengths = jnp.tril(packed.mT[..., :count], -1) + first, strengths[..., None]
    coupling = first[:count] + strengths * jnp.triu(vectors.mT @ vectors, 1)
    weights = solve_triangular(coupling, strengths * vectors[..., :count, :].mT)
    return first - vectors @ weights, jnp.triu(packed.mT[..., :count, :])


@_qr_by_products.defjvp
@highest_precision
def _qr_by_products_jvp(primals: tuple, tangents: tuple) -> Any:
    return jax.jvp(lambda matrix: tuple(_qr(matrix)), primals, tangents)


def _looped_solver(stock: Callable) -> Callable:
    solver = custom_vmap(lambda matrix, right: stock(matrix, right))

    @solver.def_vmap
    def batched(size: int, mapped: list[bool], matrix: Array, right: Array) -> tuple[Array, bool]:
        if mapped[0]:
            rights = right if mapped[1] else jnp.broadcast_to(right, (size, *right.shape))
            return lax.map(lambda pair: solver(*pair), (matrix, rights)), True
        columns = solver(matrix, right.transpose(1, 0, 2).reshape(len(matrix), -1))
        return columns.reshape(len(matrix), size, -1).transpose(1, 0, 2), True

    return solver


_GENERAL = _looped_solver(jnp.linalg.solve)
_LOWER = _looped_solver(functools.partial(jax.scipy.linalg.solve_triangular, lower=True))
_UPPER = _looped_solver(jax.scipy.linalg.solve_triangular)


@functools.partial(jax.jit, static_argnums=(0, 1))
@highest_precision
def _solve(solver: Callable, transposed: Callable, matrix: Array, right: Array) -> Array:
    def single(matrix: Array, right: Array) -> Array:
        constant = lax.stop_gradient(matrix)
        return lax.custom_linear_solve(
            lambda x: matrix @ x,
            right,
            lambda _, b: solver(constant, b),
            lambda _, b: transposed(constant.T, b),
        )

    columns = right[:, None] if right.ndim == 1 else right
    dtype = jnp.result_type(matrix, right, float)
    solved = _over_batch(single, matrix.astype(dtype), columns.astype(dtype))
    return solved[..., 0] if right.ndim == 1 else solved


def solve(matrix: Array, right: Array) -> Array:
    """Do as ``jnp.linalg.solve``."""
    if not _can_deadlock():
        return jnp.linalg.solve(matrix, right)
    return _solve(_GENERAL, _GENERAL, matrix, right)


def inv(matrix: Array) -> Array:
    """Do as ``jnp.linalg.inv``."""
    return solve(matrix, jnp.eye(matrix.shape[-1], dtype=matrix.dtype))


def solve_triangular(matrix: Array, right: Array, *, lower: bool = False, trans: int = 0) -> Array:
    """Do as ``jax.scipy.linalg.solve_triangular``; ``trans=1`` solves with the transpose."""
    if not _can_deadlock():
        return jax.scipy.linalg.solve_triangular(matrix, right, lower=lower, trans=trans)
    matrix = jnp.tril(matrix) if lower else jnp.triu(matrix)
    solvers = (_LOWER, _UPPER) if lower != bool(trans) else (_UPPER, _LOWER)
    return _solve(*solvers, matrix.mT if trans else matrix, right)


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve with a positive definite matrix, by its Cholesky factor."""
    factor = cholesky(matrix)
    return solve_triangular(
        factor, solve_triangular(factor, right, lower=True), lower=True, trans=1
    )

"""Matrix routines that lower for CUDA and have finite gradients, where JAX's own do not."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from . import lapack
from .precision import highest_precision
from .scaling import magnitude, safe_divide, symmetrize

Square = Float[Array, "n n"]


@jax.custom_jvp
def descending_eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Return eigenvalues and vectors, largest first. Equal ones do not rotate in the gradient."""
    values, vectors = lapack.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


@descending_eigh.defjvp
@highest_precision
def _descending_eigh_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    values, vectors = descending_eigh(*primals)
    change = vectors.T @ symmetrize(tangents[0]) @ vectors
    gaps = values - values[:, None]
    gaps = jnp.where(jnp.abs(gaps) > 8 * jnp.finfo(gaps.dtype).eps * magnitude(values), gaps, 0)
    return (values, vectors), (jnp.diag(change), vectors @ (change * safe_divide(1, gaps)))


def leading_direction(matrix: Square) -> Float[Array, " n"]:
    """Return the eigenvector of the largest eigenvalue, with its largest entry positive."""
    vector = descending_eigh(matrix / magnitude(matrix))[1][:, 0]
    return vector * jnp.sign(vector[jnp.abs(vector).argmax()])


def spectral_radius(matrix: Square) -> Float[Array, ""]:
    """Return the largest eigenvalue's modulus, to about 1e-5, as the 2**20-th root of a power."""

    def square(step: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, logarithm = carry
        size = jnp.abs(power).max()
        power = safe_divide(power, size)
        return power @ power, logarithm + jnp.log(size) * jnp.exp2(-jnp.asarray(step, size.dtype))

    matrix = lax.stop_gradient(matrix)
    return jnp.exp(lax.fori_loop(0, 21, square, (matrix, jnp.zeros((), matrix.dtype)))[1])


def solve_lyapunov(transition: Square, source: Square) -> Square:
    """Solve ``X = A X A' + Q`` for a stable A, by summing 2**22 terms in doubling steps."""

    def double(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = carry
        return power @ power, total + power @ total @ power.T

    return symmetrize(lax.fori_loop(0, 22, double, (transition, source))[1])


def observability(output: Array, transition: Square, count: int) -> tuple[Array, Square]:
    """Return ``C A**m`` for m below `count`, shaped (m, row, state), sixteen lags to a product.

    The second result is A to the power of `count`, rounded up to a multiple of 16.
    """

    def walk(start: Array, step: Array, length: int) -> tuple[Array, Array]:
        """Return the stacked power that follows the last, and the rows at every step before."""
        return lax.scan(lambda both, _: (both @ step, both[size:]), start, length=length)

    size = len(transition)
    eye = jnp.eye(size, dtype=transition.dtype)
    last, rows = walk(jnp.concatenate([eye, output]), transition, 16)
    last, rows = walk(jnp.concatenate([eye, rows.reshape(-1, size)]), last[:size], -(-count // 16))
    return rows.reshape(-1, *output.shape)[:count], last[:size]

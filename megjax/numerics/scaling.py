"""Scaling to order one, and singular operations whose gradients stay finite."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike


def magnitude(x: Array, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> Array:
    """Return the largest absolute value, or 1 where all are zero, as a constant to divide by.

    Nothing is squared, so tesla-scale covariances do not underflow in float32.
    """
    largest = jnp.max(jnp.abs(lax.stop_gradient(x)), axis=axis, keepdims=keepdims)
    return jnp.where(largest > 0, largest, 1)


def greatest(x: Array) -> Array:
    """Do as ``x.max()``, whose gradient is NaN where the compiler rounds `x` in two ways."""
    return x.ravel()[x.argmax()]


def largest(x: Array) -> Array:
    """Do as `magnitude`, with a gradient: for a scale that stays in a result."""
    size = greatest(jnp.abs(x))
    return jnp.where(size > 0, size, 1)


def least(x: Array) -> Array:
    """Do as ``x.min()``, with the gradient of `greatest`."""
    return x.ravel()[x.argmin()]


def safe_sqrt(x: Array) -> Array:
    """Return the square root, with value and gradient zero where `x` is not positive."""
    empty = x <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, x)))


def safe_norm(x: Array, axis: int = -1, keepdims: bool = False) -> Array:
    """Return the Euclidean norm of an order-one array, with gradient zero at zero."""
    return safe_sqrt(jnp.sum(x * x, axis=axis, keepdims=keepdims))


def safe_divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """Divide, giving zero where the denominator is zero."""
    empty = jnp.asarray(denominator) == 0
    return jnp.where(empty, 0, numerator / jnp.where(empty, 1, denominator))


def safe_unit(vectors: Array) -> Array:
    """Return order-one vectors with length one along the last axis, and zeros as they are."""
    return safe_divide(vectors, safe_norm(vectors, keepdims=True))


def symmetrize(x: Array) -> Array:
    """Return the symmetric part of the last two axes."""
    return (x + jnp.swapaxes(x, -1, -2)) / 2

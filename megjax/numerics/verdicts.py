"""Checking values where they are: a device array stays there, and only the verdict comes back."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import InputError
from .precision import highest_precision
from .tracing import is_concrete, to_host

FEW = 24
"""So many numbers, such as an origin or a fit's positions, cost no more to read than a verdict."""


def on_device(*trees: Any) -> bool:
    """Say whether the values are traced, or hold more than a `FEW` numbers in JAX arrays."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
    return traced or sum(array.size for array in arrays) > FEW


def device_verdict(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function from known arrays to a few numbers, and return those on the host.

    It runs at once even under ``jit``, where arrays that are closed over are known too. Traced
    arrays give a traced verdict.
    """
    compiled = jax.jit(highest_precision(function))

    @functools.wraps(function)
    def run(*arrays: Any) -> Any:
        if not is_concrete(arrays):
            return compiled(*jax.lax.stop_gradient(arrays))
        with jax.core.eval_context():
            return jax.tree.map(lambda value: np.asarray(value)[()], compiled(*arrays))

    return run


def verdict(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do as `device_verdict`, but leave arrays of the host to NumPy, which compiles nothing.

    `function` takes the module of the arrays first, NumPy or its JAX twin. Callers leave that out.
    """
    on_the_device = device_verdict(lambda *arrays: function(jnp, *arrays))

    @functools.wraps(function)
    def run(*arrays: Any) -> Any:
        return on_the_device(*arrays) if on_device(arrays) else function(np, *to_host(arrays))

    return run


def require(sound: Any, value: Any, message: str) -> Any:
    """Return `value` if it is `sound`. Otherwise raise; or under a transform, make it NaN.

    A kernel then reports ``NOT_FINITE`` for what a plain call refuses.
    """
    if not is_concrete(sound):
        return jnp.where(sound, value, jnp.nan)
    if not sound:
        raise InputError(message)
    return value


@verdict
def all_finite(xp: Any, values: Any) -> Any:
    return xp.isfinite(values).all()


@verdict
def extremes(xp: Any, values: Any) -> tuple[Any, Any]:
    """Return the least and the greatest value; both are NaN if any is."""
    return values.min(), values.max()


@verdict
def width(xp: Any, points: Any) -> Any:
    """Return the longest side of the box around (point, 3) coordinates."""
    return xp.ptp(points, axis=0).max()


@verdict
def distance_range(xp: Any, points: Any, origin: Any) -> tuple[Any, Any, Any]:
    """Return the least and the greatest distance of points from an origin, and the farthest one."""
    distances = xp.linalg.norm(points - origin, axis=1)
    return distances.min(), distances.max(), distances.argmax()

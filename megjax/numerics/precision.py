"""Decorators that fix how a function is compiled and in what precision it runs."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .compiler import hurried, optimisation_level, quick_options
from .errors import InputError

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])


def highest_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Make every matrix product in `function` exact to its dtype; GPUs default to 10 bits.

    Custom derivative rules are traced apart from their function, so they need this too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def kernel(*static: str, brief: bool = False) -> Callable[[F], F]:
    """Compile a function with full-precision products; `static` names its static arguments.

    A workflow does not optimise the loops of a `brief` kernel. That suits one whose arrays are
    small, or whose work is in LAPACK and matrix products.
    """

    def decorate(function: F) -> F:
        jit = functools.partial(jax.jit, highest_precision(function), static_argnames=static)
        usual = jit()
        quick = {level: jit(compiler_options=quick_options(level)) for level in (0, 1)}

        @functools.wraps(usual)
        def run(*args: Any, **kwargs: Any) -> Any:
            level = optimisation_level(brief)
            return (usual if level is None else quick[level])(*args, **kwargs)

        for method in "trace", "lower", "eval_shape", "clear_cache":
            setattr(run, method, getattr(usual, method))
        return cast(F, run)

    return decorate


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a workflow in float64, and leave the caller's settings as they were.

    BLAS keeps to one thread meanwhile. JAX does the large products; BLAS sees only small matrices,
    on which its spinning threads fight JAX's and cost up to ten times the work. Kernels are
    compiled in a hurry, since a workflow calls most of them only a few times.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        # Not at the top: threadpoolctl sets an environment variable as it loads, and it can limit
        # SciPy's BLAS only once that has loaded.
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_limits

        with jax.enable_x64(True), threadpool_limits(1, "blas"), hurried():
            return function(*args, **kwargs)

    return wrapped


def as_float(value: ArrayLike | Any) -> Array:
    """Return a real JAX array, with integers turned into JAX's default floating type."""
    check_real(array := jnp.asarray(value))
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def check_real(array: Any) -> None:
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise InputError("an array is complex, and this takes real numbers; pass the real data")

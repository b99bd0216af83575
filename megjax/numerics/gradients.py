"""Results whose gradients are true, or refused. None is silently zero."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .errors import InputError
from .precision import highest_precision
from .tracing import frozen, is_concrete

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def no_gradient(*fields: str) -> Callable[[F], F]:
    """Say that these fields of a function's result have no gradient; with none, that all have none.

    ``jax.grad`` raises if it reaches one, and serves the other fields. Forward mode cannot know
    which are used, so it gives NaN for these.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def wrapped(*args: Any, **kwargs: Any) -> Any:
            inputs = args, kwargs
            if not fields and not is_concrete(inputs):
                args, kwargs = jax.tree.map(frozen, inputs)
            return refuse_gradient(function(*args, **kwargs), inputs, function.__name__, *fields)

        return cast(F, wrapped)

    return decorate


def refuse_gradient(result: Any, inputs: Any, name: str, *fields: str) -> Any:
    """Do as `no_gradient`, for a `result` that the function `name` made of its `inputs`."""
    traced = [x for x in jax.tree.leaves(inputs) if not is_concrete(x) and _is_inexact(x)]
    if not traced:
        return result
    if fields:
        parts = {x: refuse_gradient(getattr(result, x), traced, f"{name}: {x}") for x in fields}
        return result._replace(**parts)
    return jax.tree.map(lambda x: _tied(name, x, traced) if _is_inexact(x) else x, result)


def _is_inexact(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.inexact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tied(name: str, value: Any, inputs: list) -> Any:
    return value


@_tied.defjvp
def _tied_jvp(name: str, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    value = _tied(name, *primals)
    change = _unknown.bind(sum(jnp.sum(x).real for x in tangents[1]), name=name)
    return value, jnp.broadcast_to(change.astype(value.dtype), value.shape)


def _not_a_number(change: Any, *, name: str) -> Any:
    return jnp.full_like(change, jnp.nan)


def _refuse(cotangent: Any, change: Any, *, name: str) -> Any:
    raise InputError(
        f"there is no gradient for {name}; differentiate something else, or pass this through "
        "jax.lax.stop_gradient to hold it fixed"
    )


# A custom_vjp would forbid forward mode for the whole result. JAX transposes a linear primitive
# only where a gradient reaches it.
_unknown = Primitive("unknown_derivative")
_unknown.def_impl(_not_a_number)
_unknown.def_abstract_eval(lambda change, *, name: change)
mlir.register_lowering(_unknown, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_unknown)
ad.deflinear2(_unknown, _refuse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_gradient_of(function: Callable[[Any], T], inputs: Any, known: T) -> T:
    """Return what is `known` to be ``function(inputs)``; only a derivative calls the function."""
    return known


@with_gradient_of.defjvp
@highest_precision
def _with_gradient_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    return with_gradient_of(function, *primals), jax.jvp(function, primals[:1], tangents[:1])[1]

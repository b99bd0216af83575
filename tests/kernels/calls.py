"""The calls of public kernels that a row makes, with the values that went in."""

import contextlib
import functools
import importlib
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import megjax as mj
from tests.kernels.sides import replaced

KERNEL_MODULES = [
    *("dynamics", "forward", "instruments", "inverse", "inverse.images"),
    *("separation", "timeseries", "timeseries.rhythms"),
]


class Call(NamedTuple):
    """A kernel and its arguments by name."""

    kernel: Any
    arguments: dict

    def __call__(self, **changes):
        """Return the result, and the status that it has or that comes beside it."""
        signature = inspect.signature(self.kernel)
        given = inspect.BoundArguments(signature, self.arguments | changes)
        if "return_status" in signature.parameters:
            return self.kernel(*given.args, **given.kwargs | {"return_status": True})
        result = self.kernel(*given.args, **given.kwargs)
        return result, getattr(result, "status", mj.Status.OK)


@functools.cache
def public_kernels():
    found = {}
    for name in *KERNEL_MODULES, "forward.arrays":
        module = importlib.import_module(f"megjax.{name}")
        found |= {x: getattr(module, x) for x in module.__all__}
    found |= {name: getattr(mj, name) for name in mj.__all__ if name in found}  # They load lazily.
    return {name: x for name, x in found.items() if callable(x) and not inspect.isclass(x)}


@contextlib.contextmanager
def outermost_calls(names):
    """Yield a dictionary that gains the first call of each named kernel that no other one makes."""
    calls, running = {}, []

    def recorder(name, kernel):
        @functools.wraps(kernel)
        def record(*args, **kwargs):
            running.append(name)
            result = kernel(*args, **kwargs)
            running.pop()
            if not running and name in names:
                given = inspect.signature(kernel).bind(*args, **kwargs).arguments
                calls.setdefault(name, Call(kernel, given))
            return result

        return record

    recorders = {id(kernel): recorder(name, kernel) for name, kernel in public_kernels().items()}
    with replaced(recorders):
        yield calls


def mapped_with_calls(case, f, batch):
    """Return ``f`` of a batch under jit and vmap, and the calls that its last member made."""

    def run(x):
        with outermost_calls(case.covers) as made:
            value = f(x)
        calls.update(made)
        leaves = jax.tree.leaves([call.arguments for call in made.values()])
        return value, [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]

    def last(values):
        return np.asarray(values)[-1] if is_float(values) else values[-1]

    def known(leaf):
        return last(next(values)) if isinstance(leaf, jax.core.Tracer) else leaf

    calls = {}
    value, traced = jax.jit(jax.vmap(run))(batch)
    values = iter(traced)
    filled = {x: Call(kernel, jax.tree.map(known, given)) for x, (kernel, given) in calls.items()}
    return np.asarray(value), filled


def with_verdict(case, f):
    """Return a compiled `f` that also says whether each of its kernels' statuses is OK."""

    def run(x):
        with outermost_calls(case.covers) as made:
            value = f(x)
        return value, ~jnp.array([jnp.any(call()[1]) for call in made.values()]).any()

    return jax.jit(run)


def is_float(leaf):
    inexact = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float) or (inexact and leaf.size > 0)

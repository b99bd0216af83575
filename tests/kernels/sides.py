"""Tracing the code that an accelerator gets, lowering it for CUDA, and noting which kernels ran."""

import ast
import contextlib
import functools
import importlib
import pkgutil
import re
import sys
from pathlib import Path
from unittest import mock

import jax
import pytest

import megjax
from megjax.numerics import lapack

# JAX keys its caches by this value, so one side never gets a trace of the other.
_SIDE = jax.make_user_context("cpu")
LOWERED = set()
"""The kernels whose accelerator side this process has lowered for CUDA."""


@contextlib.contextmanager
def accelerator_side(*, run=False, purpose="tracing"):
    """Make `on_cpu` say no. To `run` the code on this CPU, keep the guard against its deadlock.

    Each `purpose` has its own traces, since one that is reused calls no inner kernel.
    """
    guard = lapack._can_deadlock()
    with (
        _SIDE(("accelerator", run, purpose)),
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch.object(lapack, "_can_deadlock", lambda: guard)
        if run
        else contextlib.nullcontext(),
    ):
        yield


@functools.cache
def all_kernels():
    """Return every function of the package that is decorated with `kernel`, by its full name."""
    found = {}
    for info in pkgutil.walk_packages(megjax.__path__, "megjax."):
        if info.name.endswith("__main__"):
            continue
        module = importlib.import_module(info.name)
        for node in ast.walk(ast.parse(Path(module.__file__).read_text(encoding="utf-8"))):
            decorators = map(ast.unparse, getattr(node, "decorator_list", ()))
            if any(re.match(r"(\w+\.)*kernel\(", text) for text in decorators):
                assert hasattr(module, node.name), f"move the kernel {node.name} to module level"
                found[f"{info.name}.{node.name}"] = getattr(module, node.name)
    return found


@contextlib.contextmanager
def replaced(substitutes):
    """Replace functions, given by their ids, wherever the package or a row has imported them."""
    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            if name.startswith(("megjax", "tests.kernels")):
                for key, value in list(vars(module).items()):
                    if id(value) in substitutes:
                        patch.setattr(module, key, substitutes[id(value)])
        yield


@contextlib.contextmanager
def recorded_calls():
    """Yield a dictionary that gains each kernel's first call, with JAX arrays as their shapes."""
    calls = {}

    def outline(leaf):
        if not isinstance(leaf, jax.Array):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=jax.typeof(leaf).weak_type)

    def recorder(name, kernel):
        @functools.wraps(kernel)
        def record(*args, **kwargs):
            if name not in calls:
                calls[name] = jax.tree.map(outline, (args, kwargs))
            return kernel(*args, **kwargs)

        return record

    recorders = {id(kernel): recorder(name, kernel) for name, kernel in all_kernels().items()}
    with replaced(recorders):
        yield calls


def lower_for_cuda(function, *args, **kwargs):
    """Trace a jitted function's accelerator side, lower it, and check what a GPU would be given."""
    with accelerator_side(purpose="lowering"), recorded_calls() as calls:
        cuda = function.trace(*args, **kwargs).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in cuda
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", cuda))
    LOWERED.update(calls)
    return cuda


def lower_calls(run):
    """Call `run` on the CPU, lower the kernels that it calls for CUDA, and return its result."""
    with recorded_calls() as calls:
        result = run()
    for name, (args, kwargs) in calls.items():
        if name not in LOWERED:
            lower_for_cuda(all_kernels()[name], *args, **kwargs)
            LOWERED.add(name)
    return result

"""Digests that are equal from one process to the next unless a function or its inputs change."""

import dis
import functools
import hashlib
import os
import re
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
# Attributes of attributes soon lead out of the user's objects and into a library's caches.
_DEEPEST_OBJECT = 4


def fingerprint(value: Any) -> str:
    """Digest data, or a function with its code and the values and functions that it refers to.

    What an installed library's functions refer to is not followed.
    """
    digest = hashlib.sha256()
    for piece in _pieces(value, (), 0):
        digest.update(piece.encode(errors="replace") if isinstance(piece, str) else piece)
        digest.update(b"\0")
    return digest.hexdigest()


def file_fingerprints(values: Iterable[Any]) -> dict[str, str]:
    """Digest the content of each of the `values` that is the path of a file."""
    digests = {}
    for value in values:
        if isinstance(value, str | Path) and os.path.isfile(value):
            with open(value, "rb") as file:
                digests[str(value)] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def _pieces(value: Any, parents: tuple[int, ...], depth: int) -> Iterator[Any]:
    if id(value) in parents:
        return
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        yield f"{value.dtype}{value.shape}"
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    elif value is None or isinstance(value, str | bytes | complex | float | int | np.generic):
        yield repr(value)
    elif isinstance(value, Path | range | slice | np.dtype):
        yield str(value)
    elif isinstance(value, types.BuiltinFunctionType | np.ufunc):
        yield value.__name__
    elif isinstance(value, types.ModuleType):
        yield value.__name__
        file = vars(value).get("__file__")
        if not _is_library(value.__name__, file):
            yield from file_fingerprints([file]).values()
    elif isinstance(value, set | frozenset):
        yield from sorted(map(fingerprint, value))
    else:
        yield type(value).__name__
        parts = _parts(value)
        if parts is None:
            depth += 1
            parts = _attributes(value) if depth <= _DEEPEST_OBJECT else []
        for part in parts:
            yield from _pieces(part, (*parents, id(value)), depth)
        yield "end"


def _parts(value: Any) -> list[Any] | None:
    """Return what a container or a function is made of, or None for any other object."""
    if isinstance(value, type):
        file = getattr(sys.modules.get(value.__module__), "__file__", None)
        own = {} if _is_library(value.__module__, file) else vars(value)
        return [value.__name__, [v for v in own.values() if isinstance(v, types.FunctionType)]]
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, np.ndarray):
        return list(value.flat)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if type(value).__module__.startswith(("pandas", "xarray")) and hasattr(value, "to_numpy"):
        return [value.to_numpy()]
    return None


def _function_parts(function: types.FunctionType) -> list[Any]:
    code, module = function.__code__, function.__globals__.get("__name__", "")
    enclosed = []
    for cell in function.__closure__ or ():
        try:
            enclosed.append(cell.cell_contents)
        except ValueError:  # The variable has not been assigned yet.
            enclosed.append(None)
    names = () if _is_library(module, code.co_filename) else sorted(_global_names(code))
    used = {name: function.__globals__.get(name) for name in names}
    return [code, function.__defaults__, function.__kwdefaults__, enclosed, used]


def _is_library(module: str, file: str | None) -> bool:
    standard = module.partition(".")[0] in {"megjax", *sys.stdlib_module_names}
    return standard or (file or "").startswith(_INSTALLED)


def _global_names(code: types.CodeType) -> set[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    inner = (_global_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return names.union(*inner)


def _attributes(value: Any) -> list[Any]:
    leaves = jax.tree.leaves(value)
    if len(leaves) != 1 or leaves[0] is not value:
        return [leaves, getattr(value, "__dict__", None)]
    if hasattr(value, "__dict__"):
        return [type(value), vars(value)]
    return [type(value), re.sub(r" at 0x\w+", "", repr(value))]

"""Compiled kernels kept on disk, under a key that is known without tracing them.

JAX's own cache is keyed by the lowered program, so a new process still traces and lowers every
kernel. That is a third of a command's time. The key here is the kernel's name, its static arguments
and its arrays' shapes, within a folder for this exact source, these libraries and this processor.
Code from outside megjax is not in the key, so only commands that run none use the store.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
import os
import pickle
import platform
import tempfile
import threading
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .backend import on_cpu
from .tracing import is_concrete


class _State(threading.local):
    tracing = False


class Store:
    """The programs in a folder. Several processes may share it, and it may be deleted at will."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / _digest(_setting())
        self._loaded: dict[str, Callable] = {}
        # JAX finds LAPACK's routines when it first lowers one, and a stored program needs them.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))

    def program(self, key: str, build: Callable[[], Any]) -> Callable:
        if key not in self._loaded:
            path = self.folder / _digest(key)
            self._loaded[key] = _read(path) or _written(build(), path)
        return self._loaded[key]


_state = _State()
_stores: list[Store] = []


def keep_programs(folder: Path | None) -> None:
    """From now on keep the kernels that run on a CPU in `folder`; with None, stop."""
    _stores[:] = [Store(folder)] if folder is not None and on_cpu() else []


def storable(compiled: Any, static: tuple[str, ...]) -> Callable:
    """Return a jitted function that takes its programs from the store, while there is one."""
    name = f"{compiled.__module__}.{compiled.__qualname__}"
    places = [k for k, name in enumerate(inspect.signature(compiled).parameters) if name in static]

    @functools.wraps(compiled)
    def run(*args: Any, **kwargs: Any) -> Any:
        if not _stores or _state.tracing or not is_concrete(args, kwargs):
            return compiled(*args, **kwargs)
        fixed = [(k, value) for k, value in enumerate(args) if k in places]
        named = [(key, kwargs[key]) for key in static if key in kwargs]
        arrays = [value for k, value in enumerate(args) if k not in places]
        options = {key: value for key, value in kwargs.items() if key not in static}
        leaves, tree = jax.tree.flatten((arrays, options))
        types = [(x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves)]
        key = repr((name, fixed, named, tree, types, jax.config.values["jax_enable_x64"]))
        if "<locals>" in key or "<lambda>" in key or " at 0x" in key:  # These name no one thing.
            return compiled(*args, **kwargs)
        return _stores[0].program(key, lambda: _built(compiled, args, kwargs))(*arrays, **options)

    for method in "trace", "lower", "eval_shape", "clear_cache":
        setattr(run, method, getattr(compiled, method))
    return run


def _built(compiled: Any, args: tuple, kwargs: dict) -> Any:
    """Compile past JAX's cache: a program that it has loaded is written without its code."""
    _state.tracing, enabled = True, jax.config.values["jax_enable_compilation_cache"]
    try:
        lowered = compiled.lower(*args, **kwargs)
        _use_cache(False)
        return lowered.compile()
    finally:
        _state.tracing = False
        _use_cache(enabled)


def _use_cache(enabled: bool) -> None:
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    jax.config.update("jax_enable_compilation_cache", enabled)
    reset_cache()


def _read(path: Path) -> Callable | None:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            return None
        program, takes, returns = pickle.loads(stored[32:])
        return deserialize_and_load(program, takes, returns, execution_devices=jax.devices()[:1])
    except Exception:  # Whatever is wrong with the file, compiling again mends it.
        return None


def _written(program: Any, path: Path) -> Callable:
    from jax.experimental.serialize_executable import serialize

    # XLA cannot store a sort that this process has already run, and raises a RuntimeError.
    with contextlib.suppress(OSError, ValueError, RuntimeError, pickle.PicklingError):
        stored = pickle.dumps(serialize(program))
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, "new").write_bytes(hashlib.sha256(stored).digest() + stored)
            Path(scratch, "new").replace(path)
    return program


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _setting() -> str:
    """Return all that a program depends on beside its key."""
    sources = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    libraries = [version(name) for name in ("jax", "jaxlib", "numpy", "scipy")]
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    processor = [platform.machine(), str(np.show_config(mode="dicts")["SIMD Extensions"])]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += [next((x for x in lines if x.startswith(("flags", "Features"))), "")]
    source = hashlib.sha256(b"".join(sources)).hexdigest()
    return repr((source, libraries, platform.python_version(), flags, processor, os.cpu_count()))


def make_room() -> None:
    """Forget compiled code once there is much: it holds memory maps, and Linux allows 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()

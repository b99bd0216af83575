"""Compiled kernels, kept under a key that is known without tracing them.

JAX's own cache is keyed by the lowered program, so a new process still traces and lowers every
kernel. That is a third of a command's time. The key here is the kernel's name, its static arguments
and its arrays' shapes, within a folder for this exact source, these libraries and this processor.
Code from outside megjax is not in the key, so a call with a foreign class goes past the store.
Without a folder, the programs that a workflow compiles in a hurry are kept in memory.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
import os
import pickle
import platform
import re
import shutil
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .compiler import current_options
from .tracing import is_concrete

_MODES = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_UNUSED = 30 * 86400  # seconds after which the programs of another version are deleted


class _State(threading.local):
    tracing = False


class Store:
    """The programs in a folder. Several processes may share it, and it may be deleted at will."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / _digest(_setting())
        self._loaded: dict[str, Callable] = {}
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.folder.touch()
            for other in folder.iterdir():
                old = other.stat().st_mtime < time.time() - _UNUSED
                if old and re.fullmatch("[0-9a-f]{32}", other.name):
                    shutil.rmtree(other, ignore_errors=True)
        # JAX finds LAPACK's routines when it first lowers one, and a stored program needs them.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))

    def program(self, key: str, lower: Callable[[], Any], options: dict) -> Callable:
        if (found := self._loaded.get(key)) is None:
            path = self.folder / _digest(key)
            found = self._loaded[key] = _read(path) or _written(_writable(lower(), options), path)
        return found


class Memory:
    """The programs of a process without a folder.

    A jitted function with compiler options cannot be called inside another, so they are kept here.
    """

    def __init__(self) -> None:
        self._loaded: dict[str, Callable] = {}

    def program(self, key: str, lower: Callable[[], Any], options: dict) -> Callable:
        if key not in self._loaded:
            self._loaded[key] = lower().compile(options)
        return self._loaded[key]


_state = _State()
_folder: list[Path] = []  # of the programs, once `use_cache` has been called
_compiling = threading.Lock()


def use_cache(folder: str | os.PathLike | None = None) -> None:
    """Keep compiled code on disk from now on, as the commands do, for this process and later ones.

    It turns on JAX's persistent cache. On a CPU it also keeps whole programs, traced.

    Parameters
    ----------
    folder : path, optional
        By default JAX's own setting, or else ``~/.cache/megjax``. It holds code that is run, so let
        nobody else write to it.

    Returns
    -------
    None
        The setting holds until the process ends.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "megjax" / "jax"
    chosen = os.path.expanduser(folder or jax.config.values["jax_compilation_cache_dir"] or home)
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")
    _switch_cache(enabled := jax.config.values["jax_enable_compilation_cache"])
    wanted = enabled and os.environ.get("MEGJAX_KEEP_PROGRAMS") != "0" and "://" not in chosen
    _folder[:] = [Path(chosen, "programs")] * wanted


@functools.cache
def _store(folder: Path | None = None) -> Store | Memory | None:
    """Open the store at its first use, since that starts JAX's backend."""
    if [device.platform for device in jax.devices()] != ["cpu"]:
        return None
    return Store(folder) if folder else Memory()


def storable(compiled: Any, static: tuple[str, ...], brief: bool) -> Callable:
    """Return a jitted function that takes its programs from the store, while there is one."""
    name = f"{compiled.__module__}.{compiled.__qualname__}"
    places = [k for k, name in enumerate(inspect.signature(compiled).parameters) if name in static]

    @functools.wraps(compiled)
    def run(*args: Any, **kwargs: Any) -> Any:
        hurry = current_options(brief)
        wanted = (_folder or hurry) and not _state.tracing and is_concrete(args, kwargs)
        if not wanted or (store := _store(*_folder)) is None:
            return compiled(*args, **kwargs)
        fixed = [(k, value) for k, value in enumerate(args) if k in places]
        named = [(key, kwargs[key]) for key in static if key in kwargs]
        arrays = [value for k, value in enumerate(args) if k not in places]
        options = {key: value for key, value in kwargs.items() if key not in static}
        leaves, tree = jax.tree.flatten((arrays, options))
        types = [(x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves)]
        modes = [jax.config.values[mode] for mode in _MODES]
        key = repr((name, fixed, named, tree, types, modes, hurry))
        nameless = "<locals>" in key or "<lambda>" in key or " at 0x" in key
        nameless |= any(callable(value) for _, value in fixed + named)
        if nameless or _foreign(tree) or any(jax.config.values[mode] for mode in _DEBUGGING):
            return compiled(*args, **kwargs)
        return store.program(key, lambda: _lowered(compiled, args, kwargs), hurry)(
            *arrays, **options
        )

    for method in "trace", "lower", "eval_shape", "clear_cache":
        setattr(run, method, getattr(compiled, method))
    return run


@functools.lru_cache(4096)
def _foreign(tree: Any) -> bool:
    """Say whether a pytree holds a class whose code may change unseen, such as a user's head."""
    kind = (tree.node_data() or [tuple])[0]
    own = kind.__module__.split(".")[0] in ("megjax", "builtins")
    return not own or any(map(_foreign, tree.children()))


def _lowered(compiled: Any, args: tuple, kwargs: dict) -> Any:
    _state.tracing = True
    try:
        return compiled.lower(*args, **kwargs)
    finally:
        _state.tracing = False


def _writable(lowered: Any, options: dict) -> Any:
    """Compile past JAX's own cache, whose programs would be written without their code."""
    with _compiling:
        enabled = jax.config.values["jax_enable_compilation_cache"]
        _switch_cache(False)
        try:
            return lowered.compile(options)
        finally:
            _switch_cache(enabled)


def _switch_cache(enabled: bool) -> None:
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
        _store.cache_clear()
        jax.clear_caches()
        gc.collect()

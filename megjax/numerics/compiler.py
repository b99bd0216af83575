"""Waiting less for XLA: options that halve a compilation on a CPU, and JAX's cache on disk."""

import contextlib
import functools
import gc
import os
import threading
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from .batching import on_cpu


class _State(threading.local):
    workflow: Any = None  # JAX's state of tracing, where a workflow began
    much_work = False


_state = _State()


def use_cache(folder: str | os.PathLike | None = None) -> None:
    """Turn on JAX's cache of compiled code, as the commands do, for this process and later ones.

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
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    chosen = folder or jax.config.values["jax_compilation_cache_dir"]
    if not chosen:
        chosen = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "megjax", "jax")
        with contextlib.suppress(OSError):  # Without a folder, a run is only slower.
            chosen.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", os.path.expanduser(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")
    reset_cache()


def make_room() -> None:
    """Forget compiled code once there is much: it holds memory maps, and Linux allows 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@functools.cache
def quick_options(level: int = 1) -> dict[str, Any]:
    """Return none for a release of XLA that was not tried, since an unknown one is fatal.

    The older code generator compiles in half the time. Fewer passes of LLVM save another quarter,
    and none, at `level` 0, save half again. More parts than cores only repeat its work.
    """
    if not version("jaxlib").startswith("0.10."):
        return {}
    return {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": level,
        "xla_cpu_parallel_codegen_split_count": min(32, 2 * (os.cpu_count() or 1)),
    }


def quick_flags() -> str:
    """Return the `quick_options` as ``XLA_FLAGS`` takes them, less one that a GPU would obey."""
    own = {name: value for name, value in quick_options().items() if name.startswith("xla_cpu_")}
    return " ".join(f"--{name}={str(value).lower()}" for name, value in own.items())


@contextlib.contextmanager
def hurried() -> Iterator[None]:
    """Have this thread's kernels use the `quick_options`, unless a user's flags set any of them."""
    flags, before = os.environ.get("XLA_FLAGS", ""), _state.workflow
    if flags == quick_flags() or not any(name in flags for name in quick_options()):
        _state.workflow = get_opaque_trace_state()
    try:
        yield
    finally:
        _state.workflow = before


@contextlib.contextmanager
def much_work(is_much: bool) -> Iterator[None]:
    """Optimise even the kernels that are usually brief, if their arrays are large this time."""
    before, _state.much_work = _state.much_work, is_much
    try:
        yield
    finally:
        _state.much_work = before


def optimisation_level(brief: bool) -> int | None:
    """Return LLVM's level for a kernel that a workflow itself calls on a CPU, and else None.

    Only the outermost ``jit`` can take options.
    """
    if _state.workflow is None or _state.workflow != get_opaque_trace_state() or not on_cpu():
        return None
    return 0 if brief and not _state.much_work else 1

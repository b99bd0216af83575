"""The options under which XLA compiles for a CPU in less than half the time."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any


class _State(threading.local):
    hurried = False


_state = _State()


@functools.cache
def quick_options() -> dict[str, Any]:
    """Return none for a release of XLA that was not tried, since an unknown one is fatal.

    The older code generator compiles in half the time. Fewer passes of LLVM save another quarter,
    and more parts than cores only repeat its work.
    """
    if not version("jaxlib").startswith("0.10."):
        return {}
    return {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_cpu_parallel_codegen_split_count": min(32, 2 * (os.cpu_count() or 1)),
    }


def quick_flags() -> str:
    """Return the `quick_options` as ``XLA_FLAGS`` takes them, less one that a GPU would obey."""
    own = {name: value for name, value in quick_options().items() if name.startswith("xla_cpu_")}
    return " ".join(f"--{name}={str(value).lower()}" for name, value in own.items())


@contextlib.contextmanager
def hurried() -> Iterator[None]:
    """Have this thread's kernels use the `quick_options`, unless a user's flags set any of them."""
    flags, before = os.environ.get("XLA_FLAGS", ""), _state.hurried
    _state.hurried = flags == quick_flags() or not any(name in flags for name in quick_options())
    try:
        yield
    finally:
        _state.hurried = before


def current_options(brief: bool = False) -> dict[str, Any]:
    """In a hurry, a `brief` kernel gets no pass of LLVM, which halves its compilation again."""
    options = quick_options() if _state.hurried else {}
    return options | {"xla_backend_optimization_level": 0} if options and brief else options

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


@contextlib.contextmanager
def hurried() -> Iterator[None]:
    """Have this thread's kernels use the `quick_options`, unless ``XLA_FLAGS`` sets any of them."""
    flags, before = os.environ.get("XLA_FLAGS", ""), _state.hurried
    _state.hurried = not any(name in flags for name in quick_options())
    try:
        yield
    finally:
        _state.hurried = before


def current_options() -> dict[str, Any]:
    return quick_options() if _state.hurried else {}

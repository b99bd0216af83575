"""Settings of the whole process that make a command quick. A library call makes none of them."""

import atexit
import ctypes
import gc
import os
import platform
from collections.abc import Callable

import jax
import numpy as np

from ..numerics.compiler import quick_flags

_MALLOC = {"M_ARENA_MAX": (-8, 1), "M_MMAP_MAX": (-4, 0), "M_TRIM_THRESHOLD": (-1, 2**31 - 1)}


def start_quickly() -> None:
    """Cut the time that goes into tracing and compiling, which is most of a command's."""
    gc.set_threshold(100_000, 50, 100)
    atexit.register(gc.freeze)  # Or the exit would spend a second on collecting JAX's traces.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    os.environ.setdefault("XLA_FLAGS", quick_flags())


def keep_memory() -> None:
    """Collect no cycles, and have glibc reuse what is freed; this suits a process that ends soon.

    It would otherwise map and clear XLA's buffers anew for each block of a recording. Only its main
    arena can hold them, so all threads share that one.
    """
    gc.set_threshold(0)
    if platform.libc_ver()[0] == "glibc":
        for setting, value in _MALLOC.values():
            ctypes.CDLL(None).mallopt(setting, value)
        np.empty(2**30, np.uint8)  # NumPy asks for huge pages, and the heap inherits them.


def run_on_one_stack(command: Callable[[], object]) -> None:
    """Call `command` from a frame so large that its callees fit the rest of that frame's chunk.

    CPython keeps frames in chunks of 16 kB, and maps and unmaps one whenever a call crosses an end.
    Tracing does that some 50,000 times.
    """

    def call() -> None:
        command()

    call.__code__ = call.__code__.replace(co_stacksize=2**16)
    call()

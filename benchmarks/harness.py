"""How a job is timed beside its peer."""

import threading
import time
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import psutil


@dataclass(frozen=True)
class Job:
    """One speed comparison.

    `ours(dtype)` moves the inputs to the device and returns the call to time; `peer()` is the
    peer's call. `check(ours, theirs)` takes both answers and returns ``(passed, description)``.
    `reach` is the speed ratio aimed for. `flops` is given where matrix products are the limit.
    `usual()` is the peer with its default settings, where those differ from the matched ones, and
    `note` says where it solves another problem.
    """

    name: str
    peer_name: str
    reach: float | None
    ours: Callable
    peer: Callable
    check: Callable
    flops: float | None = None
    usual: Callable | None = None
    note: str = ""


@contextmanager
def peak_memory():
    """Yield a list that ends up holding the block's peak memory over its start, in bytes."""
    process, stop, peak = psutil.Process(), threading.Event(), [0]

    def used():
        statistics = jax.local_devices()[0].memory_stats()
        return statistics["bytes_in_use"] if statistics else process.memory_info().rss

    def watch(start):
        while not stop.wait(0.002):
            peak[0] = max(peak[0], used() - start)

    thread = threading.Thread(target=watch, args=(used(),))
    thread.start()
    try:
        yield peak
    finally:
        stop.set()
        thread.join()


def timed(call):
    """Return one call's seconds and its answer."""
    start = time.perf_counter()
    answer = jax.block_until_ready(call())
    return time.perf_counter() - start, answer


def best_time(call, budget=3.0, most=20):
    """Return the best seconds of as many calls as fit the budget, and the answer."""
    times = []
    while len(times) < most and sum(times) < budget:
        seconds, answer = timed(call)
        times.append(seconds)
    return min(times), answer


@contextmanager
def compilations():
    """Yield a list that gains the name of each function that JAX lowers anew."""
    names = []

    def listen(event, duration, **more):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(more.get("fun_name", ""))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)

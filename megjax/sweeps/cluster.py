"""Running a sweep's tasks, here or on dask.distributed."""

import os
import socket
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

import jax

from ..numerics import InputError, in_float64
from ..numerics.compiler import use_cache
from .chunks import Chunk, describe

T = TypeVar("T")
_worker = threading.local()
_unpacked: dict[str, Any] = {}  # the latest sweep's work, by its token
_unpacking = threading.Lock()


class _Setup(NamedTuple):
    """What a worker needs beside the work: the caller's cache, and each host's workers."""

    token: str
    caller: tuple[str, int]
    cache: str | None
    hosts: list[list[str]]


def run_tasks(
    work: Callable[[T], Chunk], tasks: Iterable[T], client: Any
) -> Generator[tuple[T, Chunk | None], None, None]:
    """Yield each task's chunk as it finishes, or None if it killed every worker that took it.

    `client` is None, a ``distributed.Client`` or a scheduler's address.
    """
    if client is None:
        yield from ((task, work(task)) for task in tasks)
        return
    try:
        import cloudpickle
        import distributed
    except ImportError as error:
        raise InputError("a cluster needs Dask; install megjax[cluster]") from error
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(_connect(distributed, client))
        # Sent as a task, not scattered, so that the scheduler can replace it if a worker dies;
        # and as bytes, so that JAX arrays in it are unpacked in float64.
        package, setup = client.submit(bytes, cloudpickle.dumps(work), pure=False), _setup(client)
        futures: dict[Any, T] = {}
        stack.callback(lambda: client.cancel([*futures, package]))

        def run(some: Iterator[T]) -> Iterator[tuple[T, Chunk | None]]:
            """Only a few tasks wait, so that finished chunks do not pile up on the workers."""
            finished = distributed.as_completed(loop=client.loop)
            while True:
                room = 2 + 2 * sum(client.nthreads().values()) - len(futures)
                for _, task in zip(range(room), some, strict=False):
                    future = client.submit(_run, package, setup, task, pure=False)
                    futures[future] = task
                    finished.add(future)
                if not futures:
                    return
                try:
                    chunk = (future := next(finished)).result()
                except distributed.KilledWorker:
                    chunk = None
                yield futures.pop(future), chunk
                future.release()

        suspects = []
        for task, chunk in run(iter(tasks)):
            if chunk is None:
                suspects.append(task)
            else:
                yield task, chunk
        # Dask blames every task that a dead worker held, so each suspect is tried alone.
        for task in suspects:
            yield from run(iter([task]))


def own_devices() -> Sequence[Any]:
    """Return the local devices, less those of the other workers on this host."""
    return getattr(_worker, "devices", None) or jax.local_devices()


def _setup(client: Any) -> _Setup:
    hosts: dict[str, list[str]] = {}
    for worker in client.scheduler_info(n_workers=-1)["workers"].values():
        hosts.setdefault(worker["host"], []).append(str(worker["name"]))
    cache = jax.config.values["jax_compilation_cache_dir"]
    return _Setup(uuid4().hex, _process(), cache, [sorted(names) for names in hosts.values()])


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _connect(distributed: Any, address: str) -> Any:
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address!r} ({describe(error)}); start one with "
            "'dask scheduler' and give the address that it prints"
        ) from error


@in_float64
def _run(package: bytes, setup: _Setup, task: Any) -> Chunk:
    import cloudpickle
    import distributed

    # JAX would take three quarters of a GPU as it starts, and leave none for the next worker.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    name, devices = str(distributed.get_worker().name), jax.local_devices()
    names = next((names for names in setup.hosts if name in names), [name])
    _worker.devices = devices[names.index(name) % len(devices) :: len(names)]
    with jax.default_device(_worker.devices[0]):
        with _unpacking:
            if setup.token not in _unpacked:
                if setup.caller != _process():
                    use_cache(setup.cache)
                _unpacked.clear()
                _unpacked[setup.token] = cloudpickle.loads(package)
            work = _unpacked[setup.token]
        return work(task)

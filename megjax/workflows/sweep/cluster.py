"""Running chunks on dask.distributed."""

import functools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from ...numerics import InputError, in_float64
from .chunks import Chunk, describe


def run_on_cluster(
    work: Callable[[int], Chunk], numbers: Sequence[int], client: Any
) -> Generator[tuple[int, Chunk | None], None, None]:
    """Yield each chunk as it finishes, or None for one that killed every worker that took it.

    `client` is a ``distributed.Client`` or a scheduler's address.
    """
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
        package = client.submit(bytes, cloudpickle.dumps(work), pure=False)
        futures: dict[Any, int] = {}
        stack.callback(lambda: client.cancel([*futures, package]))

        def run(some: Sequence[int]) -> Iterator[tuple[int, Chunk | None]]:
            futures.update({client.submit(_run, package, n, pure=False): n for n in some})
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    chunk = future.result()
                except distributed.KilledWorker:
                    chunk = None
                yield futures.pop(future), chunk
                future.release()

        suspects = []
        for number, chunk in run(numbers):
            if chunk is None:
                suspects.append(number)
            else:
                yield number, chunk
        # Dask blames every task that a dead worker held, so each suspect is tried alone.
        for number in suspects:
            yield from run([number])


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


@functools.lru_cache(maxsize=1)
def _unpack(package: bytes) -> Callable[[int], Chunk]:
    import cloudpickle

    return cloudpickle.loads(package)


def _run(package: bytes, number: int) -> Chunk:
    # JAX would take three quarters of a GPU as it starts, and leave none for the next worker.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return in_float64(lambda: _unpack(package)(number))()

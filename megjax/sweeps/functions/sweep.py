"""A sweep of any function."""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ...io.files.output import claimed
from ...io.files.text import PathLike
from ...io.results.result import Result, make_result
from ...numerics import InputError, in_float64
from ..chunks import DIED, Chunk, warn_of_failures
from ..cluster import run_tasks
from .columns import in_double
from .grid import named_axes
from .plan import Plan
from .table import OWN, Table


@in_float64
def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Any] | Sequence[Any] | pd.DataFrame,
    *,
    inputs: Mapping[str, Any] | None = None,
    static: Collection[str] = (),
    dims: Mapping[str, Sequence[str]] | None = None,
    jit: bool = True,
    memory: float = 1e9,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    out: PathLike | None = None,
    client: Any = None,
    progress: bool = True,
) -> Result:
    """Evaluate a function at every cell of a named grid, as a plain loop in float64 would.

    Parameters
    ----------
    function : callable
        Called as ``function(**inputs, **cell)``. It returns an array, or a dict, named tuple or
        dataclass of arrays.
    grid : dict, list of dicts or DataFrame
        Each parameter's values, of which every combination is a cell; or one setting a cell.
        Numbers, arrays and random keys, also inside dicts and other pytrees, are batched and
        sharded over the local devices. Any other values are static.
    inputs : dict, optional
        Arguments that all cells share. Arrays among them can change without a new compilation.
    static : collection of str
        Parameters that decide a shape or a branch. Each combination of them compiles once.
    dims : dict, optional
        Names for the axes of an output, such as ``{"position": ["xyz"]}``.
    jit : bool
        False calls the function cell by cell, so that it can use NumPy, MNE or files.
    memory : float
        Bytes that a batch may use on each device, beside the inputs. A batch has at least one cell.
    chunk_size : int, optional
        Cells that are stored, or sent to a worker, together. By default about 1/32 of the grid.
        Cells with large outputs go in smaller chunks.
    checkpoint : path, optional
        A folder that keeps the finished cells. A later call computes only those of its grid that
        are missing there. It is refused if the function, the inputs or a file of theirs changed.
    out : path, optional
        The same, and the result stays on disk, so it may be larger than memory.
    client : distributed.Client or str, optional
        A Dask client, or a scheduler's address, on whose workers the chunks run.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Result
        An ``xarray.Dataset`` with each output over the grid's axes, padded with NaN to its largest
        shape, and with ``failed`` and ``reason``. A cell fails if it raises an exception, returns
        a ``status`` other than ``Status.OK``, or has an output with no finite value.

    Examples
    --------
    >>> def area(width, height):
    ...     return {"area": width * height}
    >>> result = mj.sweep(area, {"width": [1.0, 2.0], "height": [3.0, 4.0]}, progress=False)
    >>> float(result["area"].sel(width=2.0, height=4.0))
    8.0
    """
    static = [static] if isinstance(static, str) else list(static)
    axes, inputs = named_axes(grid), {name: in_double(x) for name, x in (inputs or {}).items()}
    _check_names(function, axes, inputs, static)
    if not memory > 0:
        raise InputError(f"memory is {memory}; pass the bytes that a batch may use, such as 4e9")
    if chunk_size is not None and chunk_size < 1:
        raise InputError(f"chunk_size is {chunk_size}; pass at least 1")
    if out is not None and checkpoint is not None:
        raise InputError("out= resumes as a checkpoint does; pass only one of the two")
    settings = {
        "function": getattr(function, "__name__", type(function).__name__),
        "static": static,
        "inputs": {name: _setting(value) for name, value in inputs.items()},
        "jit": jit,
        "memory": memory,
        "chunk_size": chunk_size,
    }
    with ExitStack() as stack:
        plan = Plan(function, axes, inputs, static, memory, jit)
        if (folder := checkpoint if out is None else out) is None:
            table = Table(plan.work.grid, dims or {})
        else:
            stack.enter_context(claimed(Path(folder)))
            table = _open_store(plan, dims or {}, Path(folder), out is not None, settings)
        _fill(table, plan, chunk_size, client, progress)
        result = make_result("sweep", table.variables(), table.coordinates, settings)
    warn_of_failures(result["failed"].values, result["reason"])
    return result


def _open_store(
    plan: Plan, dims: Mapping[str, Sequence[str]], folder: Path, lazy: bool, settings: dict
) -> Table:
    from .store import Store  # Zarr loads only for a sweep on disk.

    store = Store(plan.work.grid, dims, folder, plan.defining(), lazy)
    if store.resumed:
        plan.check_resuming(store)
    store.begin(plan.digests, make_result("sweep", {}, {}, settings).attrs)
    return store


def _fill(table: Table, plan: Plan, chunk_size: int | None, client: Any, progress: bool) -> None:
    if table.done.all():
        return
    work = plan.work if client is None else plan.for_workers()
    finished = run_tasks(work, plan.tasks(table.done.copy(), chunk_size), client)
    count = first = int(table.done.sum())
    total = len(table.done)
    bar = tqdm(total=total, initial=count, unit="cell", desc="Sweep", disable=not progress)
    with bar, closing(finished):
        for task, chunk in finished:
            if chunk is None:
                chunk = Chunk(
                    {}, np.full(len(task.cells), DIED), "", np.ones(len(task.cells), bool)
                )
            plan.learn(task, chunk)
            table.put(task.cells, chunk)
            if count == first and count + len(task.cells) < total and not chunk.outputs:
                warnings.warn(f"the sweep's first cell failed: {chunk.reasons[0]}", stacklevel=4)
            count += len(task.cells)
            bar.update(len(task.cells))


def _check_names(
    function: Callable[..., Any],
    axes: Mapping[str, Mapping[str, Any]],
    inputs: Mapping[str, Any],
    static: Collection[str],
) -> None:
    names = [name for axis in axes.values() for name in axis]
    if taken := set(OWN) & set(names):
        raise InputError(f"the result has a variable {taken.pop()!r}; rename that parameter")
    if twice := set(names) & set(inputs):
        raise InputError(f"{sorted(twice)} are in both the grid and inputs; keep one of each")
    if unknown := set(static) - set(names):
        raise InputError(f"static names {sorted(unknown)}; choose from {names}")
    try:
        inspect.signature(function).bind(**dict.fromkeys([*names, *inputs]))
    except TypeError as error:
        raise InputError(
            f"the function cannot be called with {[*names, *inputs]} ({error}); name its arguments "
            "in the grid or in inputs"
        ) from error
    except ValueError:
        pass  # A built-in function has no signature to check.


def _setting(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    return f"{type(value).__name__}{getattr(value, 'shape', '')}"

"""A sweep of any function."""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from uuid import uuid4
from weakref import WeakKeyDictionary

import jax
import numpy as np

from ...io.output import PathLike
from ...io.result import Result, make_result
from ...numerics import InputError, in_float64
from .checkpoint import Checkpoint
from .chunks import assemble, outcome_variables
from .engine import run_chunks
from .evaluation import Evaluation
from .fingerprint import file_fingerprints, fingerprint
from .grid import Grid, make_grid


class _Swept(NamedTuple):
    """A function's digest, and the `token` under which its compiled code is kept.

    `latest` is its digest after its last sweep: a function that changes a value of its own, such
    as a count of its calls, is still the function that was compiled.
    """

    digest: str
    token: str
    latest: str


_swept: WeakKeyDictionary[Callable[..., Any], _Swept] = WeakKeyDictionary()


@in_float64
def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Any],
    *,
    inputs: Mapping[str, Any] | None = None,
    static: Collection[str] = (),
    dims: Mapping[str, Sequence[str]] | None = None,
    jit: bool = True,
    memory: float = 1e9,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    progress: bool = True,
) -> Result:
    """Evaluate a function in float64 at every cell of a named grid.

    Parameters
    ----------
    function : callable
        Called as ``function(**inputs, **cell)``. It returns an array, or a dict or named tuple of
        arrays.
    grid : dict
        Each parameter's values. Numbers, and arrays stacked on their first axis, are batched and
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
    checkpoint : path, optional
        A folder for finished chunks. The same call resumes from it; a call with another function,
        grid or inputs, or after a change to a file that those two name, is refused.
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
    cells, inputs = make_grid(grid, static, chunk_size, jit), dict(inputs or {})
    _check_arguments(function, cells.axes, inputs)
    if not memory > 0:
        raise InputError(f"memory is {memory}; pass the bytes that a batch may use, such as 4e9")
    known = _recognise(function)
    store = None
    if checkpoint is not None:
        remedy = "undo the change, or give another checkpoint folder"
        store = Checkpoint(checkpoint, _identity(known.digest, cells, inputs), remedy)
    places = [cells.places(number) for number in range(cells.n_chunks)]
    try:
        chunks = run_chunks(
            Evaluation(function, known.token, cells, inputs, memory, jit),
            [len(place) for place in places],
            checkpoint=store,
            client=client,
            progress=progress,
        )
    finally:
        with suppress(TypeError):
            _swept[function] = known._replace(latest=fingerprint(function))
    outputs, reasons = assemble(cells.shape, places, chunks)
    variables = _labelled(outputs, cells, dims or {}) | outcome_variables(cells.axes, reasons)
    settings = {
        "function": getattr(function, "__name__", type(function).__name__),
        "static": list(cells.static),
        "inputs": {name: _setting(value) for name, value in inputs.items()},
        "jit": jit,
        "memory": memory,
        "chunk_size": cells.chunk_size,
    }
    return make_result("sweep", variables, cells.coordinates(), settings)


def _recognise(function: Callable[..., Any]) -> _Swept:
    digest = fingerprint(function)
    with suppress(KeyError, TypeError):  # Not every callable can be a key.
        if _swept[function].latest == digest:
            return _swept[function]
    return _Swept(digest, uuid4().hex, digest)


def _check_arguments(
    function: Callable[..., Any], axes: tuple[str, ...], inputs: Mapping[str, Any]
) -> None:
    if taken := {"failed", "reason"} & set(axes):
        raise InputError(f"the result has a variable {taken.pop()!r}; rename that parameter")
    if twice := set(axes) & set(inputs):
        raise InputError(f"{sorted(twice)} are in both the grid and inputs; keep one of each")
    try:
        inspect.signature(function).bind(**dict.fromkeys([*axes, *inputs]))
    except TypeError as error:
        raise InputError(
            f"the function cannot be called with {[*axes, *inputs]} ({error}); name its arguments "
            "in the grid or in inputs"
        ) from error
    except ValueError:
        pass  # A built-in function has no signature to check.


def _identity(digest: str, grid: Grid, inputs: Mapping[str, Any]) -> dict[str, str]:
    """Return all that decides the chunks' contents. Devices and memory do not."""
    files = file_fingerprints(jax.tree.leaves([grid.static, inputs]))
    return {
        "the function or a value that it uses": digest,
        "the division into chunks": fingerprint([grid.axes, list(grid.static), grid.chunk_size]),
        **{f"the values of {name!r}": fingerprint(v) for name, v in grid.values.items()},
        **{f"the input {name!r}": fingerprint(value) for name, value in inputs.items()},
        **{f"the file {name}": content for name, content in files.items()},
    }


def _labelled(
    outputs: Mapping[str, np.ndarray], grid: Grid, dims: Mapping[str, Sequence[str]]
) -> dict[str, tuple]:
    """Name each output and its axes. The work is done, so a clash is renamed and not refused."""
    variables = {}
    taken = {"failed", "reason", *grid.coordinates()}
    for name, values in outputs.items():
        inner = [f"{name}_dim{axis}" for axis in range(values.ndim - len(grid.axes))]
        given = dims.get(name, inner)
        given = [given] if isinstance(given, str) else given
        if len(given) == len(inner) and not taken & set(given):
            inner = list(given)
        else:
            warnings.warn(f"dims {given} do not fit {name!r}, whose axes are {inner}", stacklevel=4)
        variables[f"{name}_output" if name in taken else name] = ((*grid.axes, *inner), values)
    return variables


def _setting(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    return f"{type(value).__name__}{getattr(value, 'shape', '')}"

"""How a kernel reports failure under ``jit``, where it cannot raise.

A named result has ``.status``. A kernel that returns one bare array has no room for that, so it
takes ``return_status=True``.
"""

import functools
import inspect
from collections.abc import Callable
from enum import IntEnum
from typing import Any, ParamSpec, Protocol, TypeVar, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike


class Status(IntEnum):
    """The outcome of a kernel. Results hold it as an integer array: ``fit.status == Status.OK``."""

    OK = 0
    NOT_CONVERGED = 1
    """The iteration stopped at its step limit, or never moved."""
    NOT_FINITE = 2
    """The input, or the answer, holds NaN or infinity; or a plain call would refuse a value."""
    DEGENERATE = 3
    """The data do not determine the answer: no signal, or sources that coincide."""
    OUT_OF_BOUNDS = 4
    """A source ended on the edge of the searched region; or a plain call would refuse a place."""
    NO_VALID_MODEL = 5
    """No stable, minimum-phase model was found."""
    NO_RESPONSE = 6
    """The average shows no evoked response above its noise."""
    IMPRECISE = 7
    """Rounding decides the answer. Use float64: ``jax.config.update("jax_enable_x64", True)``."""


P = ParamSpec("P")
R = TypeVar("R", covariant=True)
_NUMBERS = jax.Array, np.ndarray, np.floating, float


def finite_status(*parts: tuple[ArrayLike, int], failure: Status = Status.NOT_FINITE) -> Array:
    """Return ``OK`` where all parts are finite, and else `failure`.

    Each part is an array and the number of its own axes. Axes before those, as ``vmap`` adds them,
    are the axes of the status.
    """
    finite = [jnp.isfinite(array).all(axis=tuple(range(-n, 0))) for array, n in parts]
    return jnp.where(functools.reduce(jnp.logical_and, finite), Status.OK, failure).astype(int)


def precision_status(weakest: Array) -> Array:
    """Judge a covariance by the share that the `weakest` power in use has of the strongest.

    Rounding errs by a fixed share of the strongest, so with OK the weakest keeps two digits.
    """
    status = jnp.where(weakest < 100 * jnp.finfo(weakest.dtype).eps, Status.IMPRECISE, Status.OK)
    return jnp.where(jnp.isfinite(weakest), status, Status.NOT_FINITE).astype(int)


def first_failure(*statuses: Any) -> Array:
    """Return the first status that is not ``OK``, if there is one."""
    return functools.reduce(lambda a, b: jnp.where(a == Status.OK, b, a), statuses).astype(int)


class Reporting(Protocol[P, R]):
    """A function that takes ``return_status`` besides its own arguments."""

    @overload
    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R: ...
    @overload
    def __call__(self, *args: Any, return_status: bool, **kwargs: Any) -> Any: ...


def reports_status(
    function: Callable[P, R], judge: Callable[[Array, dict[str, Any]], Array] | None = None
) -> Reporting[P, R]:
    """Give a function that returns one array, and fails with NaN, the option ``return_status``.

    Under `kernel`, name that option as static. A `judge` takes the status and the arguments by
    their names, and returns a better one.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, return_status: bool = False, **kwargs: Any) -> Any:
        result: Any = function(*args, **kwargs)
        if not return_status:
            return result
        given = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, _NUMBERS)]
        sound = jnp.array([jnp.isfinite(x).all() for x in given]).all()
        failure = jnp.where(sound, Status.DEGENERATE, Status.NOT_FINITE)
        status = jnp.where(jnp.isfinite(result).all(), Status.OK, failure).astype(int)
        return result, judge(status, own.bind(*args, **kwargs).arguments) if judge else status

    own = inspect.signature(function)
    option = inspect.Parameter(
        "return_status", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=bool
    )
    vars(wrapped)["__signature__"] = own.replace(parameters=[*own.parameters.values(), option])
    return cast(Reporting[P, R], wrapped)

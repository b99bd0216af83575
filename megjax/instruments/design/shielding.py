"""Active shielding: coil currents that null the field at several sensors."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...numerics import InputError, Status, as_float, kernel, lapack, magnitude, safe_divide
from ...numerics.linalg import spectral_radius

Method = Literal["inverse", "sequential", "independent"]
_NEUTRAL = 1 + 1e-4  # Currents that no sensor sees neither grow nor decay.


class Shielding(NamedTuple):
    """What a feedback loop does to a field.

    Attributes
    ----------
    currents : (coil, time)
        Amperes, as they flow while each sample is read.
    residual : (channel, time)
        What the sensors then read, in the field's unit.
    growth : ()
        The factor by which the slowest error of the currents changes in a sample. The loop settles
        below 1, and runs away above it.
    status : ()
        ``NOT_CONVERGED`` if the loop runs away, and ``NOT_FINITE`` for input that is not finite.
    """

    currents: Float[Array, "coil time"]
    residual: Float[Array, "channel time"]
    growth: Float[Array, ""]
    status: Int[Array, ""]


def null_field(
    field: Float[ArrayLike, "channel time"],
    sensitivity: Float[ArrayLike, "channel coil"],
    *,
    method: Method = "inverse",
    gain: float = 1.0,
    measured: Float[ArrayLike, "channel coil"] | None = None,
) -> Shielding:
    """Run a loop that drives coils to cancel the field at the sensors, starting from no current.

    The sensors read ``b = field + A u``, with A the sensitivity and u the currents. After each
    sample the loop changes u by ``-gain K b``. The first two methods are those of the Biomag 2004
    poster on the base transition method, and lower the sum of the squares of b.

    Parameters
    ----------
    field : (channel, time)
        What the sensors would read without any current, in T. They count alike, so give them one
        unit.
    sensitivity : (channel, coil)
        Each sensor's reading of one ampere in each coil, in T/A.
    method : {"inverse", "sequential", "independent"}
        K is the generalised inverse of A; or one coil at a time takes the current that is best
        given the others, which inverts nothing and is slower; or coil i follows sensor i alone, as
        in conventional loops, which run away where the coils are strongly coupled.
    gain : float
        The share of each correction that is made. Less passes less of the sensors' noise.
    measured : (channel, coil), optional
        The sensitivity as the loop knows it, if that differs from the true one.

    Returns
    -------
    Shielding
        Differentiable in the field and in both sensitivities.

    Examples
    --------
    >>> sensitivity = 1e-6 * np.array([[1.0, 0.9], [0.9, 1.0]])  # T/A
    >>> found = mj.instruments.null_field(np.full((2, 3), 1.9e-9), sensitivity)
    >>> np.round(1e3 * np.asarray(found.currents[:, -1]), 3).tolist()  # milliamperes
    [-1.0, -1.0]
    """
    shape, known = np.shape(sensitivity), sensitivity if measured is None else measured
    if len(shape) != 2 or 0 in shape or np.shape(known) != shape:
        raise InputError(
            f"sensitivity has shape {shape} and measured {np.shape(known)}; pass (channel, coil)"
        )
    if np.ndim(field) != 2 or np.shape(field)[0] != shape[0]:
        raise InputError(
            f"field has shape {np.shape(field)} but sensitivity has {shape[0]} channels; pass "
            "(channel, time), and repeat a steady field along time"
        )
    if method not in ("inverse", "sequential", "independent"):
        raise InputError(f"method is {method!r}; choose inverse, sequential or independent")
    if method == "independent" and shape[0] != shape[1]:
        raise InputError(
            f"independent loops pair each coil with a sensor, and there are {shape[1]} and "
            f"{shape[0]}; pass as many of each, or choose another method"
        )
    return _null_field(field, sensitivity, known, gain, method)


def _corrections(known: Array, method: Method) -> Float[Array, "turn coil channel"]:
    """Return the matrices K, which take turns."""
    if method == "inverse":
        return lapack.pinv(known)[None]
    if method == "independent":
        return jnp.diag(safe_divide(1, jnp.diag(known)))[None]
    best = safe_divide(known, jnp.sum(known**2, axis=0)).T
    return jnp.eye(len(best), dtype=best.dtype)[..., None] * best


@kernel("method")
def _null_field(field: Any, sensitivity: Any, known: Any, gain: Any, method: Method) -> Shielding:
    field, sensitivity, known = map(as_float, (field, sensitivity, known))
    unit = magnitude(sensitivity)
    turns = gain * _corrections(known / unit, method) / unit

    def sample(currents: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        reading = now[0] + sensitivity @ currents
        return currents - turns[now[1]] @ reading, (currents, reading)

    def one_turn(errors: Array, correction: Array) -> tuple[Array, None]:
        return errors - correction @ sensitivity @ errors, None

    eye = jnp.eye(sensitivity.shape[1], dtype=turns.dtype)
    order = jnp.arange(field.shape[1]) % len(turns)
    currents, residual = lax.scan(sample, 0 * eye[0], (field.T, order))[1]
    growth = spectral_radius(lax.scan(one_turn, eye, turns)[0]) ** (1 / len(turns))
    finite = jnp.isfinite(field).all() & jnp.isfinite(turns @ sensitivity).all()
    status = jnp.where(growth < _NEUTRAL, Status.OK, Status.NOT_CONVERGED)
    return Shielding(currents.T, residual.T, growth, jnp.where(finite, status, Status.NOT_FINITE))

"""Signal space separation (Taulu, Kajola and Simola, 2004)."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...forward import Sensors, Sphere, lead_field
from ...forward.fields import as_field
from ...forward.tree import as_point
from ...numerics import InputError, kernel, magnitude
from ...numerics.scaling import least
from ...numerics.status import reports_status
from ...numerics.tracing import is_concrete
from ..inputs import checked_origin
from .expansion import (
    channel_weights,
    check_degrees,
    check_ridge,
    external_basis,
    internal_basis,
    least_energy,
    pseudo_inverse,
)

_RIDGE = 1e-4
_SOURCE_REACH = 0.8
_LOUD = 10.0
_DISTORTED = 0.25  # relative change of a clean field


class _Filter(NamedTuple):
    """``basis @ reader`` is the filter. It multiplies white noise by `noise_gain` on average."""

    basis: Float[Array, "channel term"]
    reader: Float[Array, "term channel"]
    noise_gain: Float[Array, ""]
    solvable: Array


@reports_status
def sss(
    data: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    origin: Any,
    inner: int = 8,
    outer: int = 3,
    regularize: bool | float = False,
    *,
    gain: Float[ArrayLike, "channel source ..."] | None = None,
) -> Float[Array, "channel time"]:
    """Return the part of a field whose sources are inside the sensors.

    Parameters
    ----------
    data : (channel, time) or (channel,)
        T, or T/m for planar gradiometers, in the order of ``sensors.names``.
    sensors : Sensors
        Their projector, if they have one, is applied.
    origin : (3,)
        The centre of the expansion, in metres in the sensors' frame.
    inner, outer : int
        The highest degrees of the internal and the external harmonics.
    regularize : bool or float
        False fits all terms by least squares, as MNE's ``maxwell_filter(regularize=None)`` does.
        True suits small arrays: of the internal fields that fit, it takes the one of least energy
        beyond 80% of the distance to the nearest sensor, with a relative ridge of 1e-4. A number
        sets that ridge. `inner` may then be as high as shallow sources need, such as 16.
    gain : (channel, source, 3), optional
        With `regularize`, the lead field of the places where sources may be. It stands in for the
        internal harmonics, so that a small array distorts the brain's field less.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, and ``DEGENERATE`` if only the result
        is not finite.

    Returns
    -------
    (channel, time)
        An array that cannot tell the terms apart is refused, or under ``jit`` gives NaN. With
        `regularize`, a warning says so if clean fields change by over a quarter: those of `gain`,
        or else of dipoles at 70% of the distance to the nearest sensor.
    """
    data, origin = as_field(data, sensors, "data", keep_shape=True), as_point(origin, "origin")
    origin = checked_origin(sensors, origin)
    check_degrees(inner, outer)
    ridge = _RIDGE if regularize is True else float(regularize or 0)
    n_terms = outer * (outer + 2) + (1 if ridge else inner * (inner + 2))
    remedy = "lower outer" if ridge else "pass regularize=True, or lower inner and outer"
    if ridge:
        check_ridge(ridge)
    if n_terms > len(sensors):
        raise InputError(f"{len(sensors)} channels cannot determine {n_terms} harmonics; {remedy}")
    if gain is not None and not (ridge and np.ndim(gain) > 1 and np.shape(gain)[0] == len(sensors)):
        raise InputError(f"pass gain shaped ({len(sensors)}, source, 3), with regularize=True")
    found = _filter(sensors, origin, inner, outer, ridge or None, gain)
    if is_concrete(found):
        if not found.solvable:
            single = found.basis.dtype == jnp.float32
            raise InputError(
                f"this array cannot tell the harmonics apart; {remedy}"
                + single * ", or turn on float64 with jax.config.update('jax_enable_x64', True)"
            )
        if found.noise_gain > _LOUD:
            warnings.warn(
                f"SSS multiplies this array's sensor noise by {found.noise_gain:.0f}; {remedy}",
                stacklevel=3,
            )
        if ridge and (change := float(_distortion(found, sensors, origin, gain))) > _DISTORTED:
            warnings.warn(
                f"SSS on this array changes a clean field from the head by about {change:.0%}, as "
                "it takes much of it for interference; give the lead field the same change, by "
                "fitting the result with sensors.mapped(matrix), where matrix is this call's "
                "result for data=np.eye(len(sensors))",
                stacklevel=3,
            )
    return _apply(found, data)


@kernel()
def _distortion(found: _Filter, sensors: Sensors, origin: Array, gain: Any) -> Array:
    """Return the median relative change of the fields of single sources."""
    if gain is None:
        offsets = sensors.positions - origin
        distances = jnp.linalg.norm(offsets, axis=1, keepdims=True)
        under = (offsets / distances)[:: max(1, len(sensors) // 32)]
        gain = lead_field(sensors, Sphere(origin), origin + 0.7 * least(distances) * under)
    fields = gain.reshape(len(sensors), gain.shape[1], -1) / magnitude(gain)
    weights = channel_weights(sensors)[..., None]
    kept = jnp.tensordot(found.basis @ found.reader, fields, 1)
    change, size = (jnp.sum((weights * x) ** 2, axis=(0, 2)) for x in (kept - fields, fields))
    return lax.stop_gradient(jnp.nanmedian(jnp.sqrt(change / size)))


@kernel()
def _apply(found: _Filter, data: Array) -> Array:
    return jnp.where(found.solvable, found.basis, jnp.nan) @ (found.reader @ data)


@kernel("inner", "outer")
def _filter(
    sensors: Sensors, origin: Array, inner: int, outer: int, ridge: float | None, gain: Any
) -> _Filter:
    radius = _SOURCE_REACH * least(jnp.linalg.norm(sensors.positions - origin, axis=1))
    weights = channel_weights(sensors)
    if gain is None:
        inside = internal_basis(sensors, origin, radius, inner)
    else:
        inside = weights * gain.reshape(len(sensors), -1) / magnitude(gain)
    outside = external_basis(sensors, origin, radius, outer)
    if ridge is None:
        reader, condition = pseudo_inverse(jnp.hstack([inside, outside]))
        reader = reader[: inside.shape[1]]
    else:
        # External terms are free of the penalty, so that interference of any size is removed.
        fit, condition = pseudo_inverse(outside)
        reader = least_energy(inside - outside @ (fit @ inside), ridge)
        reader -= (reader @ outside) @ fit
    noise_gain = jnp.linalg.norm(inside @ reader) / len(sensors) ** 0.5
    reader = reader * weights.T
    if sensors.projector is not None:
        reader = reader @ sensors.projector
    solvable = (condition < jnp.finfo(reader.dtype).eps ** -0.6) & jnp.isfinite(noise_gain)
    return _Filter(inside / weights, reader, lax.stop_gradient(noise_gain), solvable)

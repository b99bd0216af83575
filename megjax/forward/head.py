"""What a head model is: subclass `Head`, and lead fields, scans and fits accept it."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics import InputError, Status
from ..numerics.batching import each
from ..numerics.scaling import least
from ..numerics.status import Reporting, reports_status
from ..numerics.tracing import AnyArray, is_concrete
from ..numerics.verdicts import distance_range, on_device, require, verdict, width
from .fields import check_sensors
from .regions import Ball, Region
from .sensors import LARGEST_ARRAY, Sensors
from .tree import Tree, as_points

_AT_ONCE = 4096  # sources checked
MU0_OVER_4PI = 1e-7
CLEARANCE = 0.95
"""Sources are sought within this share of the distance from the origin to the nearest sensor."""

Gain = Callable[[Float[Array, "source 3"]], Float[Array, "channel source 3"]]
P = ParamSpec("P")
R = TypeVar("R")


class Fault(NamedTuple):
    """A way in which a head, its sensors and its sources may not fit. `found` may be traced."""

    found: Any
    message: Callable[[], str]


class Head(Tree):
    """A volume conductor. A subclass lists its arrays in `_leaves` and defines `gain`.

    Attributes
    ----------
    origin : (3,)
        Its centre, in metres in the head frame.
    has_scalp : bool
        Whether `gain` gives the potentials at electrodes too.
    chunk_size : int
        Sources that a CPU computes at once.
    """

    origin: Any
    has_scalp = False
    chunk_size = 16

    def gain(self, sensors: Sensors) -> Gain:
        """Return the function from positions (source, 3) to fields (channel, source, 3) per A m.

        It is called under ``jit``. Work that depends on the sensors alone is done here, once.
        """
        raise NotImplementedError

    def for_sensors(self, sensors: Sensors) -> "Head":
        """Return a head that serves these sensors alone, with the work that they need done once.

        It saves time in repeated calls with a large `BoundaryElements`. Their projector may change.
        """
        return self

    def region(self, sensors: Sensors) -> Region:
        """Return the volume that fits search: the ball about `origin` that clears the sensors."""
        distances = jnp.linalg.norm(sensors.positions - self.origin, axis=1)
        return Ball(jnp.asarray(self.origin), CLEARANCE * least(distances))

    def moment_axes(self, positions: Float[Array, "source 3"]) -> Float[Array, "source 3 axis"]:
        """Return orthonormal directions of the moments that fits estimate at each position.

        By default they are the two tangential ones: in a head, a radial dipole is nearly silent.
        """
        return tangential_axes(positions - self.origin)

    def check_units(self, sensors: Sensors) -> None:
        """Refuse an origin that is not in metres."""
        _raise_first(self.unit_faults(sensors))

    def check(self, sensors: Sensors, positions: AnyArray | None = None) -> None:
        """Refuse the first of the `faults`. No value is traced."""
        _raise_first(self.faults(sensors, positions))

    def unit_faults(self, sensors: Sensors) -> Iterator[Fault]:
        nearest, size = distance_range(sensors.positions, self.origin)[0], width(sensors.positions)
        yield Fault(size > LARGEST_ARRAY, lambda: f"the sensors span {size:.0f} m; pass metres")
        yield Fault(
            (nearest > 0.5) & (nearest > size),
            lambda: (
                f"the head's origin is {nearest:.3g} m from the nearest sensor, which looks "
                "like millimetres; pass it in metres, in the sensors' frame"
            ),
        )

    def faults(self, sensors: Sensors, positions: AnyArray | None = None) -> Iterator[Fault]:
        """Yield what a plain call refuses, and a traced one reports as ``OUT_OF_BOUNDS``."""
        yield from self.unit_faults(sensors)
        if positions is None:
            return
        outside, index, reach, nearest = _first_outside(sensors.positions, self.origin, positions)

        def message() -> str:
            remedy = (
                "this looks like millimetres, so pass positions in metres"
                if reach > 10 * nearest
                else "keep sources inside the head, in the sensors' frame"
            )
            return (
                f"source {index} is {reach:.3g} m from the head's origin, outside the "
                f"sensors; {remedy}"
            )

        yield Fault(outside, message)


def _raise_first(faults: Iterable[Fault]) -> None:
    for fault in faults:
        if fault.found:
            raise InputError(fault.message())


@verdict
def _first_outside(xp: Any, places: Any, origin: Any, positions: Any) -> tuple:
    """Find a source beyond the sensor that faces it: whether, which, how far, and the nearest."""
    places, offsets = places - origin, positions - origin
    radii = xp.linalg.norm(places, axis=1)
    bearings = places.T / xp.maximum(radii, xp.finfo(radii.dtype).tiny)
    reach = xp.sqrt(xp.einsum("sk,sk->s", offsets, offsets))

    def facing(offsets: Any) -> Any:
        return radii[xp.argmax(offsets @ bearings, axis=-1)]

    if xp is np:
        outside = reach >= radii.min()
        far = np.flatnonzero(outside)
        for part in np.array_split(far, len(far) // _AT_ONCE + 1):
            outside[part] = reach[part] >= facing(offsets[part])
    else:
        outside = reach >= each(facing, offsets, _AT_ONCE)
    return outside.any(), outside.argmax(), reach[outside.argmax()], radii.min()


def check_geometry(sensors: Sensors, head: Head, positions: Any = None) -> None:
    """Check the arguments' types, and their values too unless they are traced."""
    check_sensors(sensors)
    if not isinstance(head, Head):
        raise InputError(f"head is a {type(head).__name__}; pass a model such as mj.Sphere(origin)")
    if sensors.electrodes and not head.has_scalp:
        raise InputError(
            f"EEG needs a head with a skull and a scalp, which this {type(head).__name__} lacks; "
            "use the layered sphere, the template, or boundary elements of three layers"
        )
    if is_concrete(sensors, head):
        known = positions is not None and is_concrete(positions)
        if known and not on_device(positions):
            positions = np.asarray(positions)
        with jax.core.eval_context():
            head.check(sensors, positions if known else None)


def within_bounds(status: Any, sensors: Sensors, head: Head, positions: Any = None) -> Any:
    """Return `status`, or ``OUT_OF_BOUNDS`` for traced values that a plain call refuses."""
    if is_concrete(sensors, head, positions):
        return status
    found = jnp.array([fault.found for fault in head.faults(sensors, positions)]).any()
    return jnp.where(found, Status.OUT_OF_BOUNDS, status).astype(int)


def nan_out_of_bounds(value: Any, sensors: Sensors, head: Head, positions: Any = None) -> Any:
    """Return `value`, or NaN where `within_bounds` objects: for a result that holds no status."""
    return require(within_bounds(Status.OK, sensors, head, positions) == Status.OK, value, "")


def reports_bounds(function: Callable[P, R], sources: str | None = "positions") -> Reporting[P, R]:
    """Do as `reports_status`, for a function of `sensors`, a `head` and perhaps `sources`."""

    def judge(status: Array, given: dict[str, Any]) -> Array:
        positions = as_points(given[sources], sources) if sources and sources in given else None
        return within_bounds(status, given["sensors"], given["head"], positions)

    return reports_status(function, judge)


def tangential_axes(offsets: Float[Array, "... 3"]) -> Float[Array, "... 3 2"]:
    """Return two unit vectors that make a right-handed frame with each offset, even a zero one."""
    squared = jnp.sum(offsets**2, axis=-1, keepdims=True)
    unit = offsets / jnp.sqrt(jnp.where(squared > 0, squared, 1))
    x, y, z = jnp.unstack(unit, axis=-1)
    sign = jnp.where(z < 0, -1.0, 1.0)
    factor = -1 / (sign + z)
    mixed = x * y * factor
    first = jnp.stack([1 + sign * x * x * factor, sign * mixed, -sign * x], axis=-1)
    second = jnp.stack([mixed, sign + y * y * factor, -y], axis=-1)
    return jnp.stack([first, second], axis=-1)


def all_axes(offsets: Float[Array, "... 3"]) -> Float[Array, "... 3 3"]:
    """Return the two `tangential_axes` and then the radial one."""
    tangential = tangential_axes(offsets)
    radial = jnp.cross(tangential[..., 0], tangential[..., 1])
    return jnp.concatenate([tangential, radial[..., None]], axis=-1)

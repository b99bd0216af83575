"""The check of the origin that instruments' functions are given."""

from typing import Any

from ..forward import Sensors
from ..forward.tree import as_point
from ..numerics.tracing import is_concrete
from ..numerics.verdicts import distance_range, require


def checked_origin(sensors: Sensors, origin: Any) -> Any:
    """Return the origin, unless it cannot be inside the sensors."""
    origin = as_point(origin, "origin")
    nearest = distance_range(sensors.positions, origin)[0]
    distance = f"{nearest:.3g}" if is_concrete(nearest) else "some"
    return require(
        (nearest > 0.005) & (nearest < 0.5),
        origin,
        f"origin is {distance} m from the nearest sensor; pass the centre of the head, in metres "
        "and in the sensors' frame",
    )

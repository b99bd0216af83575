"""The check of the origin that instruments' functions are given."""

from typing import Any

from ..forward import Sensors
from ..numerics import InputError
from ..numerics.tracing import is_concrete
from ..numerics.verdicts import distance_range


def check_origin(sensors: Sensors, origin: Any) -> None:
    """Refuse an origin that cannot be inside the sensors."""
    if is_concrete(sensors.positions, origin):
        nearest = distance_range(sensors.positions, origin)[0]
        if not 0.005 < nearest < 0.5:
            raise InputError(
                f"origin is {nearest:.3g} m from the nearest sensor; pass the centre of the head, "
                "in metres and in the sensors' frame"
            )

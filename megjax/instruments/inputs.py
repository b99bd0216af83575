"""Checks of the data that instruments' functions are given."""

from typing import Any

import jax
import numpy as np

from ..forward import Sensors
from ..forward.tree import is_concrete
from ..numerics import InputError


def check_sensors(sensors: Any) -> None:
    if not isinstance(sensors, Sensors):
        raise InputError(
            f"sensors is a {type(sensors).__name__}; make it with mj.io.sensors_from_info(info) "
            "or a builder in mj.forward.arrays"
        )


def as_data(data: Any, sensors: Sensors, name: str = "data") -> Any:
    """Return an array whose first axis is the sensors' channels, without copying a long one."""
    check_sensors(sensors)
    if hasattr(data, "ch_names"):
        raise InputError(
            f"{name} is a {type(data).__name__}; pass get_data(picks=list(sensors.names))"
        )
    data = data if isinstance(data, jax.Array) else np.asarray(data, float)
    if data.ndim not in (1, 2) or len(data) != len(sensors):
        raise InputError(
            f"{name} has shape {data.shape} but sensors has {len(sensors)} channels; pass "
            "(channel, time), with the rows in the order of the sensors' names"
        )
    return data


def check_origin(sensors: Sensors, origin: Any) -> None:
    """Refuse an origin that cannot be inside the sensors."""
    if is_concrete(sensors.positions, origin):
        nearest = np.linalg.norm(np.asarray(sensors.positions) - origin, axis=1).min()
        if not 0.005 < nearest < 0.5:
            raise InputError(
                f"origin is {nearest:.3g} m from the nearest sensor; pass the centre of the head, "
                "in metres and in the sensors' frame"
            )

"""Checking that a measured field, or its noise, belongs to the sensors that it comes with."""

from typing import Any

import numpy as np

from ..numerics import InputError
from .sensors import Sensors
from .tree import as_array


def check_sensors(sensors: Any) -> None:
    if not isinstance(sensors, Sensors):
        raise InputError(
            f"sensors is a {type(sensors).__name__}; make it with mj.io.sensors_from_info(info), "
            "mj.point_sensors(positions, normals) or a builder in mj.forward.arrays"
        )


def as_field(
    field: Any, sensors: Any, name: str = "field", *, keep_shape: bool = False, gain: Any = None
) -> Any:
    """Return a field shaped (channel, time), without copying a long one.

    A single pattern becomes one column, unless `keep_shape`. With a `gain`, the field must have
    its rows too, and `sensors` may be None.
    """
    counts = {} if gain is None else {"gain": np.shape(gain)[0]}
    if gain is None or sensors is not None:
        check_sensors(sensors)
        counts["sensors"] = len(sensors)
    if hasattr(field, "ch_names"):
        raise InputError(
            f"{name} is a {type(field).__name__}; pass get_data(picks=list(sensors.names))"
            + ("" if keep_shape else ", or give the object to mj.localize")
        )
    field = as_array(field)
    if field.ndim not in (1, 2) or not (keep_shape or field.shape[-1]):
        raise InputError(f"{name} has shape {field.shape}; pass (channel, time)")
    for owner, count in counts.items():
        if len(field) != count:
            raise InputError(
                f"{name} has {len(field)} rows but {owner} has {count} channels; pass "
                "(channel, time), with the rows in the order of the sensors' names"
            )
    return field if keep_shape or field.ndim == 2 else field[:, None]


def noise_values(noise_cov: Any, sensors: Sensors | None, n_channels: int) -> Any:
    """Return a covariance or variances as an array, with an ``mne.Covariance`` put in order.

    `sensors` match its channels by name. Without them, it must have `n_channels`, in that order.
    """
    if not hasattr(noise_cov, "ch_names"):
        return as_array(noise_cov)
    values = as_array(noise_cov.data)
    if sensors is None:
        if len(values) != n_channels:
            raise InputError(
                f"noise_cov has {len(values)} channels but the gain has {n_channels} rows; pass "
                "sensors too, so that the channels are matched by name"
            )
        return values
    rows = {name: row for row, name in enumerate(noise_cov.ch_names)}
    if missing := [name for name in sensors.names if name not in rows]:
        raise InputError(
            f"noise_cov lacks {len(missing)} of the sensors' channels, such as {missing[0]}; "
            "pass the covariance of this recording, or mark those channels bad"
        )
    order = [rows[name] for name in sensors.names]
    return values[order] if values.ndim == 1 else values[np.ix_(order, order)]

"""Cancelling interference with reference channels, as one linear map of data and sensors alike."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...forward import Sensors
from ...forward.fields import as_field, check_sensors
from ...forward.harmonics import regular_gradients
from ...numerics import InputError, Status, kernel, magnitude
from ...numerics.status import finite_status
from ...numerics.tracing import is_concrete
from ...timeseries.whitening import whiten_data, whitener


class Cancellation(NamedTuple):
    """``matrix @ data`` is the cleaned data of `sensors`: every channel but the references.

    Their lead fields include what the references pick up from the brain.
    """

    matrix: Float[Array, "kept channel"]
    sensors: Sensors

    @property
    def status(self) -> Array:
        """A `Status`: ``DEGENERATE`` if the references or the data determine no weights."""
        return finite_status((self.matrix, 2), failure=Status.DEGENERATE)


def regress_references(
    data: Float[ArrayLike, "channel time"], sensors: Sensors, references: Sequence[str]
) -> Cancellation:
    """Subtract from each channel the combination of references that predicts it best.

    Parameters
    ----------
    data : (channel, time)
        Best from an empty room, so that no brain signal is learnt. Offsets are ignored.
    sensors : Sensors
        With the references among their channels.
    references : sequence of str
        The references' names.

    Returns
    -------
    Cancellation
        The matrix for the data, and the sensors that go with it.
    """
    data = as_field(data, sensors, "data", keep_shape=True)
    kept, used = _rows(sensors, references)
    if data.ndim != 2 or data.shape[1] <= 2 * len(used):
        raise InputError(f"data of shape {data.shape} is too short; pass many samples a reference")
    return _cancellation(sensors, _regress(data, kept, used), kept, used)


def synthetic_gradiometers(
    sensors: Sensors, references: Sequence[str], *, order: int = 1
) -> Cancellation:
    """Combine each channel with references so that it is blind to distant sources.

    Parameters
    ----------
    sensors : Sensors
        The channels. Their `names` order the rows.
    references : sequence of str
        The references' names: at least 3, 8 or 15 for the three orders.
    order : int
        1 cancels uniform fields, 2 their gradients too, and 3 their second derivatives as well.

    Returns
    -------
    Cancellation
        The matrix for the data, and the sensors that go with it.
    """
    check_sensors(sensors)
    kept, used = _rows(sensors, references)
    if order not in (1, 2, 3):
        raise InputError(f"order is {order}; pass 1, 2 or 3")
    weights, left = _balance(sensors, kept, used, order)
    if len(used) < order * (order + 2) or (is_concrete(left) and left > 1e-2):
        raise InputError(
            f"these {len(used)} references do not measure all {order * (order + 2)} components of "
            f"the field up to order {order}; lower the order, or add references along other axes "
            "and at other places"
        )
    return _cancellation(sensors, jnp.where(left > 1e-2, jnp.nan, weights), kept, used)


def _rows(sensors: Sensors, references: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    names = {references} if isinstance(references, str) else set(references)
    if unknown := names - set(sensors.names):
        raise InputError(
            f"the sensors have no channel {unknown.pop()!r}; pass the references' names"
        )
    if not 0 < len(names) < len(sensors):
        raise InputError("references must name some of the channels, and not all of them")
    chosen = np.isin(sensors.names, list(names))
    return np.flatnonzero(~chosen), np.flatnonzero(chosen)


@kernel("order")
def _balance(
    sensors: Sensors, kept: np.ndarray, used: np.ndarray, order: int
) -> tuple[Array, Array]:
    """Return the least weights that cancel distant fields, and the largest share left over."""
    centre = sensors.positions.mean(axis=0)
    size = magnitude(sensors.positions - centre)
    fields = sensors.measure(lambda at: regular_gradients((at - centre) / size, order))
    fields /= magnitude(fields)
    weights = regression(fields[kept], fields[used].T @ fields[used]) @ fields[used].T
    return weights, jnp.abs(fields[kept] - weights @ fields[used]).max()


@kernel()
def _regress(data: Array, kept: np.ndarray, used: np.ndarray) -> Array:
    data -= data.mean(axis=1, keepdims=True)
    data /= magnitude(data)
    levelled, white = whiten_data(data[used], None, len(used))
    return regression(data[kept] @ levelled.T, levelled @ levelled.T) @ white.matrix


def regression(
    cross: Float[Array, "channel reference"], own: Float[Array, "reference reference"]
) -> Float[Array, "channel reference"]:
    """Return the references' weights, from their products with the channels and with themselves."""
    # The rank is given, so that weak but real directions are kept.
    white = whitener(own, rank=len(own)).matrix
    return cross @ white.T @ white


def _cancellation(
    sensors: Sensors, weights: Array, kept: np.ndarray, used: np.ndarray
) -> Cancellation:
    matrix = jnp.eye(len(sensors), dtype=weights.dtype)[kept].at[:, used].set(-weights)
    return Cancellation(matrix, sensors.mapped(matrix, like=kept.tolist()))

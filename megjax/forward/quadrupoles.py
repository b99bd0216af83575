"""Current quadrupoles: the first moments of a source about its centre (Nara, 2011).

A current J about s has the dipole p = integral of J and the quadrupole Q_ij = integral of
J_i (x - s)_j, so the field of Q_ij is the derivative along j of the field of a dipole along i.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics import kernel
from .gain import check_grid, in_chunks
from .head import Gain, Head, all_axes, check_geometry, reports_bounds
from .sensors import Sensors
from .tree import as_points, fresh

_HALF = np.sqrt(0.5)
_OBSERVABLE = np.array(
    [
        [[0, 0, 1], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 1]],
        [[0, _HALF, 0], [_HALF, 0, 0]],
        [[_HALF, 0, 0], [0, -_HALF, 0]],
        [[0, -_HALF, 0], [_HALF, 0, 0]],
    ]
)


def quadrupole_axes(
    head: Head, positions: Float[ArrayLike, "source 3"]
) -> Float[Array, "source 5 3 3"]:
    """Return the five orthonormal quadrupoles that a sphere lets MEG tell from a dipole.

    With tangential directions 1 and 2 and the radial n, they are Q_1n, Q_2n, Q_12 + Q_21,
    Q_11 - Q_22 and Q_21 - Q_12, as tensors in the head frame. Of the other four, Q_nn and
    Q_11 + Q_22 are silent, and Q_n1 and Q_n2 have the fields of tangential dipoles.

    Parameters
    ----------
    head, positions
        As for `lead_field`.

    Returns
    -------
    (source, 5, 3, 3)
        Tensors of norm one.
    """
    return _axes(as_points(positions, "positions") - head.origin)


@kernel()
def _axes(offsets: Array) -> Array:
    frame = all_axes(offsets)
    return jnp.einsum("sia,qab,sjb->sqij", frame[..., :2], fresh(_OBSERVABLE), frame)


@reports_bounds
def quadrupole_lead_field(
    sensors: Sensors,
    head: Head,
    positions: Float[ArrayLike, "source 3"],
    *,
    observable: bool = True,
) -> Float[Array, "channel source ..."]:
    """Return the fields of unit current quadrupoles, for any sensors and head.

    Parameters
    ----------
    sensors, head, positions, return_status
        As for `lead_field`.
    observable : bool
        Whether to use the five tensors of `quadrupole_axes` or all nine components Q_ij.

    Returns
    -------
    (channel, source, 5) or (channel, source, 3, 3)
        T, or T/m for planar gradiometers, per A m**2.

    Notes
    -----
    The radial field is that of Nara (2011), eq. 3.
    """
    positions = as_points(positions, "positions")
    check_geometry(sensors, head, positions)
    check_grid(len(positions), 3 * len(sensors))
    return _quadrupole_lead_field(sensors, head, positions, observable)


@kernel("observable")
def _quadrupole_lead_field(
    sensors: Sensors, head: Head, positions: Array, observable: bool
) -> Array:
    gain = head.gain(sensors)

    def fields(part: Array) -> Array:
        slopes = gain_and_slopes(gain, part)[1]
        if not observable:
            return slopes
        return jnp.einsum("csij,sqij->csq", slopes, quadrupole_axes(head, part))

    return in_chunks(fields, positions)


def gain_and_slopes(
    gain: Gain, positions: Float[Array, "source 3"]
) -> tuple[Float[Array, "channel source 3"], Float[Array, "channel source 3 3"]]:
    """Return the gain, and its derivative in each source's own position."""

    def along(axis: Array) -> tuple[Array, Array]:
        return jax.jvp(gain, (positions,), (jnp.broadcast_to(axis, positions.shape),))

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(3, dtype=positions.dtype))

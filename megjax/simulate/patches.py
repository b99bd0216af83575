"""Extended sources: the half-cylinder folds of Nara (2011)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..forward import Head, Sensors, lead_field
from ..forward.tree import as_point
from ..numerics import InputError


class Patch(NamedTuple):
    """Synchronous dipoles: positions in metres and moments in A m, both shaped (dipole, 3)."""

    positions: Float[np.ndarray, "dipole 3"]
    moments: Float[np.ndarray, "dipole 3"]

    @property
    def centroid(self) -> Float[np.ndarray, "3"]:
        return self.positions.mean(axis=0)

    def field(self, sensors: Sensors, head: Head) -> Float[Array, " channel"]:
        """Return what the channels read."""
        return (lead_field(sensors, head, self.positions) * self.moments).sum(axis=(1, 2))


def half_cylinder(
    centre: Any,
    *,
    crest: Any = (0, 0, 1),
    axis: Any = (0, 1, 0),
    radius: float = 0.005,
    length: float = 0.005,
    moment: float = 1e-9,
    shape: tuple[int, int] = (6, 5),
) -> Patch:
    """Return a fold of cortex: equal dipoles that point outwards from half a cylinder.

    Parameters
    ----------
    centre : (3,)
        The middle of the cylinder's axis, in metres.
    crest : (3,)
        The direction from the axis to the top of the fold, which is that of the total moment. Where
        it is radial the dipole is silent, and the field is that of a quadrupole.
    axis : (3,)
        The direction of the cylinder's axis. Only its part across `crest` counts.
    radius, length : float
        Metres.
    moment : float
        Of each dipole, in A m.
    shape : (int, int)
        The number of dipoles around the fold and along it.

    Returns
    -------
    Patch
        The dipoles' positions in metres and their moments.
    """
    up = as_point(crest, "crest")
    across = np.cross(as_point(axis, "axis"), up)
    if not across.any():
        raise InputError("crest and axis are parallel or zero; pass two different directions")
    if min(shape) < 2 or not (0 < radius < 1 and 0 <= length < 1):
        raise InputError("pass radius and length in metres, and at least two dipoles each way")
    up, across = up / np.linalg.norm(up), across / np.linalg.norm(across)
    angles = np.linspace(0, np.pi, shape[0])[:, None]
    normals = np.repeat(np.cos(angles) * across + np.sin(angles) * up, shape[1], axis=0)
    steps = np.tile(np.linspace(-length / 2, length / 2, shape[1]), shape[0])[:, None]
    positions = as_point(centre, "centre") + radius * normals + steps * np.cross(up, across)
    return Patch(positions, moment * normals)

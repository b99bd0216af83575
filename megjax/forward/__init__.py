"""Sensors, head models and the fields of sources."""

from . import arrays
from .gain import lead_field, signed_distance, source_grid
from .head import Head
from .heads.boundary import BoundaryElements
from .heads.layered import LayeredSphere
from .heads.sphere import Sphere
from .heads.surface import OverlappingSpheres, SingleShell
from .heads.torso import FreeSpace, HalfSpace
from .quadrupoles import quadrupole_axes, quadrupole_lead_field
from .sensors import Coil, Sensors, point_sensors

__all__ = [
    "BoundaryElements",
    "Coil",
    "FreeSpace",
    "HalfSpace",
    "Head",
    "LayeredSphere",
    "OverlappingSpheres",
    "Sensors",
    "SingleShell",
    "Sphere",
    "arrays",
    "lead_field",
    "point_sensors",
    "quadrupole_axes",
    "quadrupole_lead_field",
    "signed_distance",
    "source_grid",
]

"""Sensors, head models and the fields of sources."""

from . import arrays
from .boundary import BoundaryElements
from .gain import lead_field, signed_distance, source_grid
from .head import Head
from .layered import LayeredSphere
from .overlapping import OverlappingSpheres
from .quadrupoles import quadrupole_axes, quadrupole_lead_field
from .sensors import Coil, Sensors, point_sensors
from .shell import SingleShell
from .sphere import Sphere
from .torso import FreeSpace, HalfSpace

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

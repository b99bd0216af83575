"""Sensors, head models and the fields of sources."""

from .gain import lead_field, source_grid
from .head import Head
from .sensors import Coil, Sensors, point_sensors
from .sphere import Sphere

__all__ = ["Coil", "Head", "Sensors", "Sphere", "lead_field", "point_sensors", "source_grid"]

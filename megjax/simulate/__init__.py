"""Simulated series and recordings whose sources and links are known."""

from .patches import half_cylinder
from .person import mri
from .recordings import recording
from .series import Link, coupled_series, link_responses

__all__ = ["Link", "coupled_series", "half_cylinder", "link_responses", "mri", "recording"]

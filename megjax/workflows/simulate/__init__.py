"""Simulated series and recordings whose sources and links are known."""

from .recordings import recording
from .series import Link, coupled_series, link_responses

__all__ = ["Link", "coupled_series", "link_responses", "recording"]

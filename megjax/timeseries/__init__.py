"""Correlations, averages, mains removal, whitening and rhythms. Time is the last axis."""

from . import rhythms
from .correlation import correlations
from .mains import remove_mains
from .whitening import Whitener, whitener

__all__ = ["Whitener", "correlations", "remove_mains", "rhythms", "whitener"]

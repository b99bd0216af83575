"""Correlations, averages, mains removal, whitening and rhythms. Time is the last axis."""

from .whitening import Whitener, whitener

__all__ = ["Whitener", "whitener"]

"""Sweeps over a named grid: on the local devices or on Dask, and resumable."""

from .functions.sweep import sweep

__all__ = ["sweep"]

"""Sweeps over a named grid: on the local devices or on Dask, and resumable."""

from .functions import sweep

__all__ = ["sweep"]

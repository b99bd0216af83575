"""Blind source separation by joint diagonalisation of lagged correlations."""

from .diagonalization import Diagonalization, joint_diagonalize
from .lags import fractional_lags
from .remixing import ComponentOptions, remix_matrix
from .selection import Selection, evoked_components
from .sobi import Separation, distribution_matrix, sobi

__all__ = [
    "ComponentOptions",
    "Diagonalization",
    "Selection",
    "Separation",
    "distribution_matrix",
    "evoked_components",
    "fractional_lags",
    "joint_diagonalize",
    "remix_matrix",
    "sobi",
]

"""Blind source separation by joint diagonalisation of lagged correlations."""

from .diagonalization import Diagonalization, joint_diagonalize
from .kishida import (
    ComponentOptions,
    Selection,
    Separation,
    distribution_matrix,
    evoked_components,
    fractional_lags,
    remix_matrix,
    sobi,
)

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

"""From fields to sources."""

from .dipoles import DipoleFit, fit_dipoles, fit_moving_dipoles

__all__ = ["DipoleFit", "fit_dipoles", "fit_moving_dipoles"]

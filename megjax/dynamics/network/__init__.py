"""The one model that decides the links: a joint fit of the series' cross-spectra."""

from .fit import fit_network, remove_other_tissue
from .options import NetworkOptions
from .result import Network, Peaks, Rejection

__all__ = ["Network", "NetworkOptions", "Peaks", "Rejection", "fit_network", "remove_other_tissue"]

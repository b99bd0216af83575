"""From fields to sources."""

from . import images
from .bands import BandFilters, FilterOptions, band_filters
from .confidence import Confidence, bootstrap_dipoles, dipole_confidence
from .dipoles import DipoleFit, fit_dipoles, fit_moving_dipoles
from .explicit import ExplicitSources, explicit_sources, moment_ratios
from .filters import dipole_patterns, source_filters
from .given import given_sources
from .grid_search import scan_dipoles, signal_space
from .interference import Interference, find_interference
from .interference_options import InterferenceOptions
from .lags import LagSums, lag_sums
from .likelihood import Likelihood, dipole_likelihood
from .linked import EvidenceMap, add_linked_sources, linked_map
from .music import rap_music
from .optimization import Optimum, dipole_misfit, optimize
from .pairs import scan_pairs
from .residual_noise import residual_noise
from .runs import Pool, pool_runs, sources_in_run
from .scans import Scan
from .selection import select_dipoles
from .sensor_pairs import pair_filters, planar_pairs
from .series import source_correlations, source_responses, source_series
from .source_options import SourceOptions
from .sources import Sources, find_sources

__all__ = [
    "BandFilters",
    "Confidence",
    "DipoleFit",
    "ExplicitSources",
    "EvidenceMap",
    "FilterOptions",
    "Interference",
    "InterferenceOptions",
    "LagSums",
    "Likelihood",
    "Optimum",
    "Pool",
    "Scan",
    "SourceOptions",
    "Sources",
    "add_linked_sources",
    "band_filters",
    "bootstrap_dipoles",
    "dipole_confidence",
    "dipole_likelihood",
    "dipole_misfit",
    "dipole_patterns",
    "explicit_sources",
    "find_interference",
    "find_sources",
    "fit_dipoles",
    "fit_moving_dipoles",
    "given_sources",
    "images",
    "lag_sums",
    "linked_map",
    "moment_ratios",
    "optimize",
    "pair_filters",
    "planar_pairs",
    "pool_runs",
    "rap_music",
    "residual_noise",
    "scan_dipoles",
    "scan_pairs",
    "select_dipoles",
    "signal_space",
    "source_correlations",
    "source_filters",
    "source_responses",
    "source_series",
    "sources_in_run",
]

"""From fields to sources."""

from . import images
from .dipoles.confidence import Confidence, bootstrap_dipoles, dipole_confidence
from .dipoles.fit import DipoleFit, fit_dipoles, fit_moving_dipoles
from .dipoles.likelihood import Likelihood, dipole_likelihood, dipole_misfit, residual_noise
from .dipoles.optimization import Optimum, optimize
from .dipoles.selection import select_dipoles
from .evoked.sources import Sources, find_sources
from .filters.bands import BandFilters, FilterOptions, band_filters, dipole_patterns, source_filters
from .filters.sensor_pairs import pair_filters, planar_pairs
from .filters.series import source_correlations, source_responses, source_series
from .interference.options import InterferenceOptions
from .interference.search import Interference, find_interference
from .multipoles.explicit import ExplicitSources, explicit_sources, moment_ratios
from .ongoing.given import given_sources
from .ongoing.linked import EvidenceMap, LagSums, add_linked_sources, lag_sums, linked_map
from .projection import signal_space
from .runs import Pool, pool_runs, sources_in_run
from .scans import Scan, rap_music, scan_dipoles, scan_pairs
from .source_options import SourceOptions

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

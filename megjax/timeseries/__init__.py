"""Cleaning, averages, correlations, whitening and rhythms. Time is the last axis."""

from . import rhythms
from .cleaning.drift import Cleaned, clean
from .cleaning.lines import find_mains, remove_mains, remove_periodic
from .correlation import correlations, pseudo_correlations
from .evoked.conditions import remove_conditions
from .evoked.covariances import NoiseShares
from .evoked.response import EvokedSums, evoked_sums, fluctuations
from .statistics import EvokedStatistics, evoked_statistics
from .timing.stimuli import Timing, TimingOptions, shared_timing, stimulus_timing
from .whitening import Whitener, whitener

__all__ = [
    "Cleaned",
    "EvokedStatistics",
    "EvokedSums",
    "NoiseShares",
    "Timing",
    "TimingOptions",
    "Whitener",
    "clean",
    "correlations",
    "evoked_statistics",
    "evoked_sums",
    "find_mains",
    "fluctuations",
    "pseudo_correlations",
    "remove_conditions",
    "remove_mains",
    "remove_periodic",
    "rhythms",
    "shared_timing",
    "stimulus_timing",
    "whitener",
]

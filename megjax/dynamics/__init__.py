"""State-space models of time series, and the directed links that follow from them."""

from .assessment import Assessment, AssessOptions, assess_links
from .between import Control, control_links
from .comparison import CompareOptions, Comparison, Estimate, Features, compare_links
from .diagnostics import Prediction, innovation_correlations, predict_waveforms
from .feedback import (
    Links,
    closed_loop,
    delays,
    feedback_links,
    frequency_responses,
    impulse_responses,
)
from .identification import identify, identify_correlations
from .intervals import Intervals
from .measurement import MeasureOptions, measure_correlations, measure_series
from .measures import SpectralMeasures, granger_causality, spectral_measures
from .model import Identification, Measurement, Model, var_model
from .network import Network, NetworkOptions, Peaks, Rejection, fit_network, remove_other_tissue
from .noise import remove_noise, white_noise
from .people import Difference, GroupLinks, compare_people, group_links
from .reduction import Reduction, reduce_link
from .resampling import bootstrap
from .riccati import RiccatiSolution, solve_riccati
from .variation import Variation, VariationOptions, remove_variation

__all__ = [
    "AssessOptions",
    "Assessment",
    "CompareOptions",
    "Comparison",
    "Control",
    "Difference",
    "Estimate",
    "Features",
    "GroupLinks",
    "Identification",
    "Intervals",
    "Links",
    "MeasureOptions",
    "Measurement",
    "Model",
    "Network",
    "NetworkOptions",
    "Peaks",
    "Prediction",
    "Reduction",
    "Rejection",
    "RiccatiSolution",
    "SpectralMeasures",
    "Variation",
    "VariationOptions",
    "assess_links",
    "bootstrap",
    "closed_loop",
    "compare_links",
    "compare_people",
    "control_links",
    "delays",
    "feedback_links",
    "fit_network",
    "frequency_responses",
    "granger_causality",
    "group_links",
    "identify",
    "identify_correlations",
    "impulse_responses",
    "innovation_correlations",
    "measure_correlations",
    "measure_series",
    "predict_waveforms",
    "reduce_link",
    "remove_noise",
    "remove_other_tissue",
    "remove_variation",
    "solve_riccati",
    "spectral_measures",
    "var_model",
    "white_noise",
]

"""State-space models of time series, and the directed links that follow from them."""

from .inference.assessment import Assessment, assess_links
from .inference.between import Control, control_links
from .inference.comparison import CompareOptions, Comparison, Estimate, Features, compare_links
from .inference.intervals import AssessOptions, Intervals
from .inference.people import Difference, GroupLinks, compare_people, group_links
from .inference.resampling import bootstrap
from .links.diagnostics import Prediction, innovation_correlations, predict_waveforms
from .links.feedback import (
    Links,
    closed_loop,
    delays,
    feedback_links,
    frequency_responses,
    impulse_responses,
)
from .links.measures import SpectralMeasures, granger_causality, spectral_measures
from .links.reduction import Reduction, reduce_link
from .network.fit import Network, fit_network, remove_other_tissue
from .network.model import NetworkOptions
from .network.significance import Rejection
from .network.sizes import Peaks
from .series.measurement import MeasureOptions, measure_correlations, measure_series
from .series.noise import remove_noise, white_noise
from .series.variation import Variation, VariationOptions, remove_variation
from .statespace.identification import identify, identify_correlations
from .statespace.model import Identification, Measurement, Model, var_model
from .statespace.riccati import RiccatiSolution, solve_riccati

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

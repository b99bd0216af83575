"""State-space models of time series, and the directed links that follow from them."""

from .diagnostics import Prediction, innovation_correlations, predict_waveforms
from .feedback import Links, delays, feedback_links, frequency_responses, impulse_responses
from .identification import identify, identify_correlations
from .measures import SpectralMeasures, granger_causality, spectral_measures
from .model import Identification, Model, var_model
from .reduction import Reduction, reduce_link
from .resampling import bootstrap
from .riccati import RiccatiSolution, solve_riccati

__all__ = [
    "Identification",
    "Links",
    "Model",
    "Prediction",
    "Reduction",
    "RiccatiSolution",
    "SpectralMeasures",
    "bootstrap",
    "delays",
    "feedback_links",
    "frequency_responses",
    "granger_causality",
    "identify",
    "identify_correlations",
    "impulse_responses",
    "innovation_correlations",
    "predict_waveforms",
    "reduce_link",
    "solve_riccati",
    "spectral_measures",
    "var_model",
]

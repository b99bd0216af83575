"""What follows from a model alone, so that it can be set going while its links are tested."""

from typing import Any, NamedTuple

import numpy as np

from ...dynamics import (
    Identification,
    Measurement,
    Model,
    SpectralMeasures,
    granger_causality,
    impulse_responses,
    spectral_measures,
)
from ...dynamics.links.diagnostics import whiteness
from ...dynamics.statespace.model import rescale

_N_NEIGHBOURS = 7


class ModelMeasures(NamedTuple):
    """`nearest` numbers the valid orders next to the chosen one, and `responses` are theirs.

    `whiteness` holds the innovations' correlations, and the p-value of Hosking's portmanteau test.
    """

    n_states: int
    granger: Any
    spectra: SpectralMeasures
    nearest: np.ndarray
    responses: list[Any]
    whiteness: tuple[Any, Any]


def model_measures(
    measured: Measurement, fitted: Identification, method: str, n_lags: int, n_frequencies: int
) -> ModelMeasures:
    """Call the kernels, and read none of their results. The arguments are on the host."""
    n_series, autoregression = len(fitted.output), method == "var"
    n_states = int(fitted.order) * (n_series if autoregression else 1)
    # DTF and PDC depend on units, so they are those of series of unit variance.
    standard = rescale(fitted, np.diag(measured.correlations[0]) ** -0.5)
    distance = np.where(fitted.valid, np.abs(fitted.orders - fitted.order), np.inf)
    nearest = np.argsort(distance, kind="stable")[: min(_N_NEIGHBOURS, fitted.valid.sum())]
    nearest = nearest[np.argsort(fitted.orders[nearest])]
    return ModelMeasures(
        n_states,
        granger_causality(standard),
        spectral_measures(standard, np.linspace(0, 0.5, n_frequencies)),
        nearest,
        [impulse_responses(Model(*(x[k] for x in fitted.candidates)), n_lags) for k in nearest],
        whiteness(Model(*fitted[:4]), measured, n_series * n_states * (1 if autoregression else 2)),
    )

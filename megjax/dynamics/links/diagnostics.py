"""Checks of a model against the data: its innovations, and the averages that it predicts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array, ArrayLike, Float

from ...numerics import InputError, as_float, kernel, lapack, magnitude, safe_divide
from ...numerics.status import reports_status
from ..statespace.correlations import add_load, standardise_and_load
from ..statespace.model import AnyModel, Measurement, Model, standardize, whitening_filter
from .feedback import impulse_responses, off_diagonal


@kernel("n_lags", "return_status")
@reports_status
def innovation_correlations(
    model: AnyModel, correlations: Float[ArrayLike, "lag source source"], n_lags: int
) -> Float[Array, "lag source source"]:
    """Return the correlation coefficients of what the model leaves unpredicted, from lag 0 up.

    They are zero past lag 0 if the model is adequate, and off the diagonal at lag 0 if the series
    share no input.

    Parameters
    ----------
    model, return_status
        As for `impulse_responses`.
    correlations : (lag, source, source)
        The series' own, from lag 0. Their lags beyond `n_lags` are the predictor's memory.
    n_lags : int
        How many lags to return, in samples from 0.

    Returns
    -------
    (lag, source, source)
        From -1 to 1.
    """
    correlations = as_float(correlations)
    if correlations.shape[1:] != model.innovation_cov.shape or len(correlations) <= n_lags:
        raise InputError(
            f"correlations has shape {correlations.shape}; pass (lag, source, source) of the "
            f"model's {len(model.innovation_cov)} series, with well over {n_lags} lags"
        )
    model, scale = standardize(model)
    count = 2 * len(correlations)
    causal = (correlations / scale / scale[:, None]).at[0].multiply(0.5)
    half = jnp.fft.rfft(causal, count, axis=0)
    taps = jnp.fft.rfft(whitening_filter(model, len(correlations) - n_lags + 1), count, axis=0)
    tensor = jnp.fft.irfft(taps @ (half + half.conj().mT) @ taps.conj().mT, axis=0)[:n_lags]
    deviation = jnp.sqrt(jnp.diag(tensor[0]))
    return tensor / deviation / deviation[:, None]


@kernel(brief=True)
def whiteness(
    model: Model, measured: Measurement, n_parameters: int
) -> tuple[Float[Array, "lag source source"], Float[Array, ""]]:
    """Return the innovations' correlations over the blocks, and Hosking's portmanteau p-value."""
    _, deviation, load = standardise_and_load(measured.fitted, measured.loading)
    loaded = add_load(measured.correlations, load * deviation**2)
    tensor = innovation_correlations(model, loaded, measured.n_blocks + 1)
    inverse = lapack.inv(tensor[0])
    statistic = measured.n_samples * jnp.sum((inverse @ tensor[1:] @ inverse) * tensor[1:])
    freedom = jnp.maximum(tensor[1:].size - n_parameters, inverse.size)
    return tensor, gammaincc(freedom / 2, statistic / 2)


@kernel(brief=True)
def disagreement(
    responses: Float[ArrayLike, "*link lag"], others: Float[ArrayLike, "other *link lag"]
) -> Float[Array, "*link"]:
    """Return the median relative difference of `others` from each response; NaN without any."""
    responses, others = as_float(responses), as_float(others)
    if not len(others):
        return jnp.full(responses.shape[:-1], jnp.nan)
    sizes = jnp.linalg.norm(others - responses, axis=-1)
    return jnp.median(sizes, axis=0) / jnp.linalg.norm(responses, axis=-1)


class Prediction(NamedTuple):
    """Each target's waveform as one source's predicts it, and the normalised error.

    The error is the squared difference over the target's own power (Kishida, 2004): 0 for a
    perfect prediction, and 1 for no link.
    """

    waveforms: Float[Array, "target source time"]
    error: Float[Array, "target source"]


@kernel(brief=True)
def predict_waveforms(model: AnyModel, waveforms: Float[ArrayLike, "source time"]) -> Prediction:
    """Pass each source's averaged waveform through its links, from rest.

    Parameters
    ----------
    model : Model or Identification
        From `identify`.
    waveforms : (source, time)
        The averages, in the units of the model's series.

    Returns
    -------
    Prediction
        The predicted waveforms in the targets' units, and their errors.
    """
    waveforms = as_float(waveforms)
    if waveforms.ndim != 2 or len(waveforms) != len(model.output):
        raise InputError(
            f"waveforms has shape {waveforms.shape} but the model has {len(model.output)} series; "
            "pass (source, time)"
        )
    n, n_times = waveforms.shape
    spectra = jnp.fft.rfft(impulse_responses(model, n_times), 2 * n_times)
    predicted = jnp.fft.irfft(spectra * jnp.fft.rfft(waveforms, 2 * n_times))[..., :n_times]
    scale = magnitude(waveforms, axis=1)[:, None, None]
    actual = waveforms[:, None] / scale
    error = safe_divide(jnp.sum((actual - predicted / scale) ** 2, -1), jnp.sum(actual**2, -1))
    return Prediction(predicted, jnp.where(off_diagonal(n), error, 1))

"""Granger causality, DTF, PDC and coherence of a model. All are indexed [target, source]."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...numerics import InputError, kernel, lapack, safe_sqrt
from ...numerics.batching import each
from ...numerics.scaling import greatest
from ...numerics.status import finite_status, reports_status
from ...timeseries.bands import power_of
from ..statespace.model import AnyModel, Model, predictor, standardize
from ..statespace.riccati import Equation, recursion, stabilising_solution
from .feedback import off_diagonal, to_cycles, transfer


class SpectralMeasures(NamedTuple):
    """Measures by frequency.

    `granger` is Geweke's conditional measure in nats, and zero on the diagonal. The other three are
    magnitudes from 0 to 1, not squares: the squares of `dtf` add up to 1 over the sources, and
    those of `pdc` over the targets. These two depend on the series' units.
    """

    granger: Float[Array, "target source frequency"]
    dtf: Float[Array, "target source frequency"]
    pdc: Float[Array, "target source frequency"]
    coherence: Float[Array, "target source frequency"]

    @property
    def status(self) -> Array:
        """A `Status`: ``NOT_FINITE`` if a measure holds NaN or infinity."""
        return finite_status(*((measure, 3) for measure in self))


def _others(n: int) -> np.ndarray:
    """Return, for each series, the indices of all the others."""
    if n < 2:
        raise InputError("the model has one series; identify two or more to measure their links")
    return np.array([np.delete(np.arange(n), left_out) for left_out in range(n)])


def _observing(model: Model, rows: Array) -> Model:
    """Return the innovation model of some of the series (Barnett and Seth, 2015)."""
    cross = model.gain @ model.innovation_cov
    output, output_cov = model.output[rows], model.innovation_cov[rows][:, rows]
    system = Equation(model.transition, output, cross @ model.gain.T, output_cov, cross[:, rows])
    gain, innovation_cov, _ = recursion(system, stabilising_solution(system))
    return Model(model.transition, gain, output, innovation_cov)


@kernel("return_status", brief=True)
@reports_status
def granger_causality(model: AnyModel) -> Float[Array, "target source"]:
    """Return the conditional Granger causality of every link, in nats.

    It is the logarithm of the factor by which the target's prediction error grows when the source
    is left out. The model without the source follows exactly from the whole one.

    Parameters
    ----------
    model, return_status
        As for `impulse_responses`.

    Returns
    -------
    (target, source)
        Nats; zero on the diagonal.
    """
    standard, scale = standardize(model)

    def without(rows: Array) -> Array:
        variances = jnp.diag(_observing(standard, rows).innovation_cov)
        return jnp.zeros_like(scale).at[rows].set(jnp.log(variances))

    return each(without, _others(len(scale))).T


@kernel(brief=True)
def spectral_measures(
    model: AnyModel, frequencies: Float[ArrayLike, " frequency"], *, sfreq: float = 1.0
) -> SpectralMeasures:
    """Return Granger causality, DTF, PDC and coherence at `frequencies`.

    Parameters
    ----------
    model, frequencies, sfreq
        As for `frequency_responses`.

    Returns
    -------
    SpectralMeasures
        Each shaped (target, source, frequency).
    """
    standard, scale = standardize(model)
    cycles, n, noise = to_cycles(frequencies, sfreq), len(scale), standard.innovation_cov
    closed = transfer(standard.transition, standard.gain, standard.output, cycles)

    def without(rows: Array) -> Array:
        reduced = _observing(standard, rows)
        # Each reduced innovation as a filter of all the true ones; the target's own is intrinsic.
        inverse = transfer(predictor(reduced), reduced.gain, -reduced.output, cycles)
        intrinsic = power_of(jnp.sum((inverse @ closed[:, rows]) * noise[rows], axis=-1))
        values = jnp.log(jnp.diag(reduced.innovation_cov) / intrinsic)
        return jnp.zeros((n, len(cycles)), values.dtype).at[rows].set(values.T)

    granger = each(without, _others(n)).transpose(1, 0, 2) * off_diagonal(n)[..., None]
    spectrum = closed @ noise @ closed.conj().mT
    own = jnp.diagonal(spectrum, axis1=1, axis2=2).real
    relative = scale / greatest(scale)
    forward = power_of(closed / relative)
    backward = power_of(lapack.inv(closed) * relative[:, None])
    squares = (
        forward / forward.sum(axis=2, keepdims=True),
        backward / backward.sum(axis=1, keepdims=True),
        power_of(spectrum) / own[:, None] / own[:, :, None],
    )
    return SpectralMeasures(granger, *(jnp.moveaxis(safe_sqrt(x), 0, -1) for x in squares))

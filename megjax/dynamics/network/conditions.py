"""A network's links in each of several conditions: the same peaks, fitted to each one's samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics import kernel, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.tracing import AnyArray
from ..links.feedback import delays
from ..series.noise import shares_at
from ..statespace.model import Measurement, series_of
from .descent import Fit, refit
from .fit import Fits
from .groups import group_data, placed
from .model import Data, NetworkOptions, Parameters, links_of, on_links
from .sizes import link_size, peak_responses, predicted, standard_errors, template
from .spectra import Spectra, cut_frames, frequencies, longest_delay, pool_frames, whitened_series


class InCondition(NamedTuple):
    """What the series say of a link. Its `size` is its gain times its sender's power.

    `shape` is its response over its gain. `delay` is in samples.
    """

    size: Array
    delay: Array
    shape: Array


class Conditions(NamedTuple):
    """Each condition's links, (condition, target, source), with their standard errors.

    Powers are means over a link's band, in units of its sender series' power in all conditions.
    `power` is that series' own, and `level` its noise over the mean `noise`. The sender itself has
    at `least` so much.
    """

    values: InCondition
    errors: InCondition
    power: Float[Array, "condition target source"]
    level: Float[Array, "condition target source"]
    least: Float[Array, "condition target source"]
    noise: Float[Array, "target source"]


class ConditionSpectra(NamedTuple):
    """Each condition's spectra, and the `levels` of its noise over that of all."""

    spectra: Spectra
    damping: Float[Array, "condition lag"]
    levels: Float[Array, "condition source frequency"]


@kernel("n_frequencies")
def observe_conditions(
    measured: Measurement, numbers: AnyArray, levels: Array | None, n_frequencies: int
) -> ConditionSpectra:
    """`numbers` (condition, time) say which of the measurement's samples each condition has."""
    series, weights = series_of(measured)
    white = whitened_series(series, measured.loading, longest_delay(n_frequencies))

    def observe(own: Array) -> tuple[Spectra, Array]:
        frames = cut_frames(white, weights * own)
        return pool_frames(frames), frames.damping

    spectra, damping = each(observe, numbers)
    if levels is None or measured.noise is None:
        return ConditionSpectra(spectra, damping, jnp.ones_like(spectra.held))
    cycles = frequencies(n_frequencies) / (2 * np.pi)
    levels = jax.vmap(shares_at, (None, None, 0))(cycles, measured.noise.cycles, levels)
    return ConditionSpectra(spectra, damping, levels.mT)


def _shifts(shapes: Array, model: Array) -> Float[Array, " link"]:
    """Return the lag by which each response best matches the `model`'s, which has the same peaks.

    Unlike the lag of the highest peak, that does not hop between two peaks.
    """
    length = shapes.shape[-1]
    products = jnp.fft.rfft(shapes, 2 * length) * jnp.fft.rfft(model, 2 * length).conj()
    match = jnp.roll(jnp.fft.irfft(products), length, axis=-1)
    return jnp.nan_to_num(delays(match) - length)


@kernel()
def fit_conditions(fits: Fits, observed: ConditionSpectra, options: NetworkOptions) -> Conditions:
    whole, n = fits.observed, len(fits.observed.power)
    powers = (observed.spectra.amplitude / whole.spectra.amplitude) ** 2
    noises = None if whole.noise is None else jnp.minimum(1, whole.noise * observed.levels / powers)

    def of_group(group: Array, pooled: Fit) -> Conditions:
        targets, sources = links_of(len(group))
        at = template(pooled, group_data(whole.spectra, whole.noise, group, options), whole.damping)
        slots, members = pooled.slots, on_links(pooled.slots, len(group))

        def in_band(values: Array) -> Array:
            return jnp.sum(at.weights * values[..., group[sources], :], axis=-1)

        def fitted(spectra: Spectra, noise: Array | None) -> tuple[Fit, Data]:
            # What the bumps get wrong of a link, they get wrong in every condition alike.
            data = group_data(spectra, noise, group, options._replace(shape_error=0.0))
            return refit(slots, pooled.parameters, data, options), data

        def size_and_shape(
            parameters: Parameters, data: Data, damping: Array, power: Array
        ) -> tuple[Array, Array]:
            size = link_size(slots, parameters, data, damping, at, power[group])
            response = members.astype(size.dtype) @ peak_responses(slots, parameters, data, damping)
            gain = link_size(slots, parameters, data, damping, at, None)
            shape = safe_divide(response, gain[:, None])
            return size * data.unit[targets] / data.unit[sources], shape

        refitted, datas = each(lambda x: fitted(*x), (observed.spectra, noises))
        sizes, shapes = jax.vmap(size_and_shape)(
            refitted.parameters, datas, observed.damping, powers
        )
        strongest = safe_divide(jnp.abs(sizes), safe_sqrt(in_band(powers))).argmax(axis=0)
        model = shapes[strongest, np.arange(len(targets))]
        peak = jnp.nan_to_num(delays(model))

        unit = magnitude(sizes, axis=0)

        def described(condition: tuple) -> tuple[InCondition, InCondition, Array]:
            fit, data, damping, power = condition

            def features(parameters: Parameters) -> InCondition:
                size, shape = size_and_shape(parameters, data, damping, power)
                return InCondition(size / unit, peak + _shifts(shape, model), shape)

            value, error = features(fit.parameters), standard_errors(features, fit)
            explained = predicted(fit, data, damping) * power[group[sources]]
            least = jnp.sum(at.weights * explained, axis=1)
            return (
                value._replace(size=value.size * unit),
                error._replace(size=error.size * unit),
                least,
            )

        values, errors, least = each(described, (refitted, datas, observed.damping, powers))
        noise = jnp.ones_like(whole.power) if whole.noise is None else whole.noise
        level = safe_divide(in_band(noise * observed.levels), in_band(noise))
        return Conditions(values, errors, in_band(powers), level, least, in_band(noise))

    found = each(lambda x: of_group(*x), (fits.members, fits.each))

    def in_each(values: Array) -> Array:
        return jax.vmap(lambda x: placed(x, fits.members, n, 0), 1)(values)

    conditions = jax.tree.map(in_each, found._replace(noise=None))
    return conditions._replace(noise=placed(found.noise, fits.members, n, 0))

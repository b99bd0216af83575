"""The sources' series, responses and correlations, and how far round its place a series reaches."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Head, Sensors, lead_field
from ...forward.regions import unit_sphere
from ...numerics import InputError, as_float, kernel, safe_norm
from ...numerics.batching import each
from ...numerics.padding import padded_length, padded_to
from ...numerics.tracing import AnyArray
from ...timeseries import EvokedStatistics
from ...timeseries.timing.spans import NEVER, as_spans, spaced
from .bands import BandFilters

_RINGING = 4096  # samples of zeros after a span, or as many as it has, in which the blend dies away
_STEP, _N_STEPS, _N_RAYS = 0.002, 30, 48  # The step is in metres.


def source_series(
    fluctuations: Float[ArrayLike, "channel time"],
    filters: BandFilters,
    *,
    spans: Int[ArrayLike, "span 2"] | None = None,
) -> Float[Array, "source time"]:
    """Return the sources' fluctuations in A m, from the channels' and `band_filters`.

    The filters are blended linearly between the middles of their bands. Each passes the sources
    alike, so that changes the noise alone. Nothing crosses from one of the `spans` to another.

    Parameters
    ----------
    fluctuations : (channel, time)
        From `timeseries.fluctuations`.
    filters : BandFilters
        From `band_filters`.
    spans : (span, 2) integers, optional
        The first sample and the end of each good stretch; by default, the whole.

    Returns
    -------
    (source, time)
        A m.
    """
    _check_channels("fluctuations", fluctuations, filters)
    return blend_bands([_outputs(filters.filters, fluctuations)], filters, spans)


def _check_channels(name: str, data: ArrayLike, filters: BandFilters) -> None:
    if np.ndim(data) != 2 or np.shape(data)[0] != filters.filters.shape[-1]:
        raise InputError(
            f"{name} has shape {np.shape(data)} but the filters have "
            f"{filters.filters.shape[-1]} channels; pass (channel, time)"
        )


@kernel()
def _outputs(filters: Array, fluctuations: ArrayLike) -> Array:
    return filters @ as_float(fluctuations)


def blend_bands(
    pieces: list[Float[Array, "band source time"]], filters: BandFilters, spans: ArrayLike | None
) -> Float[Array, "source time"]:
    """Join consecutive pieces of what each band's filter gives, and blend the bands."""
    bounds = as_spans(spans, sum(piece.shape[-1] for piece in pieces))
    samples = spaced(bounds, np.minimum(np.diff(bounds)[:, 0], _RINGING))
    length = padded_length(len(samples), pieces[0].shape[1])
    return _blend(pieces, padded_to(samples, length, NEVER), filters.noise.cycles)


def _shares(cycles: ArrayLike, count: int) -> Float[Array, "band frequency"]:
    cycles = jnp.asarray(cycles)
    frequencies = jnp.arange(count // 2 + 1, dtype=cycles.dtype) / count
    return jax.vmap(lambda corner: jnp.interp(frequencies, cycles, corner))(jnp.eye(len(cycles)))


@kernel()
def _blend(pieces: list[Array], samples: AnyArray, cycles: ArrayLike) -> Array:
    outputs = jnp.concatenate(pieces, axis=-1)
    if len(outputs) == 1:
        return outputs[0]

    def blended(rows: Float[Array, "band time"]) -> Array:
        differences = jnp.take(rows[1:] - rows[0], samples, axis=1, fill_value=0)
        change = jnp.sum(jnp.fft.rfft(differences) * _shares(cycles, len(samples))[1:], axis=0)
        return rows[0].at[samples].add(jnp.fft.irfft(change, len(samples)), mode="drop")

    return each(lambda source: blended(outputs[:, source]), jnp.arange(outputs.shape[1]))


def source_responses(
    average: Float[ArrayLike, "channel time"], filters: BandFilters
) -> Float[Array, "source time"]:
    """Return the sources' evoked responses in A m, with as little noise as `source_series` has.

    Parameters
    ----------
    average : (channel, time)
        The whole recording's response, in the data's unit.
    filters : BandFilters
        From `band_filters`.

    Returns
    -------
    (source, time)
        A m.
    """
    _check_channels("average", average, filters)
    return _source_responses(filters.filters, average, filters.noise.cycles)


@kernel(brief=True)
def _source_responses(filters: Array, average: ArrayLike, cycles: ArrayLike) -> Array:
    outputs = filters @ as_float(average)
    if len(outputs) == 1:
        return outputs[0]
    # With its mirror image a response has no step at its ends, which would ring.
    length = outputs.shape[-1]
    spectra = jnp.fft.rfft(jnp.concatenate([outputs, outputs[..., ::-1]], axis=-1))
    return jnp.fft.irfft(jnp.sum(spectra * _shares(cycles, 2 * length)[:, None], 0))[:, :length]


def source_correlations(
    statistics: EvokedStatistics, filters: BandFilters
) -> Float[Array, "lag source source"]:
    """Return the correlations of `source_series` from the statistics alone, in (A m)².

    The statistics need `n_lags`. The result leaves out the products that cross from one block to
    the next, and its last quarter of lags is rough, since the blend reaches beyond them.

    Parameters
    ----------
    statistics : EvokedStatistics
        From `timeseries.evoked_statistics`.
    filters : BandFilters
        From `band_filters`.

    Returns
    -------
    (lag, source, source)
        (A m)², from lag 0.
    """
    if not isinstance(statistics, EvokedStatistics) or statistics.lagged is None:
        raise InputError(
            "the statistics hold no lags; make them with evoked_statistics(n_lags=...)"
        )
    return _source_correlations(*statistics.lagged, filters)


@kernel()
def _source_correlations(sums: Array, pairs: Array, filters: BandFilters) -> Array:
    rows, n_lags = filters.filters, len(sums)
    tensor = jnp.einsum("aic,lcd,bjd->laibj", rows, sums / jnp.maximum(pairs, 1), rows)
    if len(rows) == 1:
        return tensor[:, 0, :, 0]
    half = jnp.fft.rfft(tensor.at[0].multiply(0.5), 8 * n_lags, axis=0)
    shares = _shares(filters.noise.cycles, 8 * n_lags)
    half = jnp.sum(half * (shares.T[:, :, None] * shares.T[:, None])[:, :, None, :, None], (1, 3))
    return jnp.fft.irfft(half + half.conj().mT, axis=0)[:n_lags]


@kernel()
def series_reach(
    weights: Float[Array, "source channel"],
    positions: Float[Array, "source 3"],
    sensors: Sensors,
    head: Head,
) -> Float[Array, " source"]:
    """Return the metres from each place at which a dipole gives its series half the power.

    `weights` are filters of unit gain at the `positions`. The dipole is as strong as the source,
    and points in the direction that shows most. The distance is the median over all bearings, and
    at most 60 mm. A link joins two such places, not two points.
    """
    offsets = _STEP * np.arange(1, _N_STEPS + 1)[:, None, None] * unit_sphere(_N_RAYS)

    def reach(source: tuple[Array, Array]) -> Array:
        row, place = source
        points = head.region(sensors).clip((place + offsets).reshape(-1, 3))
        gains = safe_norm(jnp.einsum("c,cpk->pk", row, lead_field(sensors, head, points)))
        within = jnp.cumprod(gains.reshape(offsets.shape[:2]) ** 2 >= 0.5, axis=0)
        return _STEP * jnp.median(within.sum(axis=0).astype(gains.dtype))

    return each(reach, lax.stop_gradient((weights, positions)))

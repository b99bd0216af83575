"""Spatial filters of least output: for given patterns, and for each band with its noise."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...forward import Head, Sensors, lead_field
from ...forward.head import check_geometry, nan_out_of_bounds, reports_bounds
from ...numerics import InputError, Status, as_float, kernel, lapack, magnitude
from ...numerics.batching import each
from ...numerics.linalg import leading_direction
from ...numerics.scaling import safe_unit
from ...numerics.status import finite_status, first_failure, reports_status
from ...timeseries import EvokedStatistics, NoiseShares, whitener
from ...timeseries.evoked.conditions import ConditionBands
from ...timeseries.statistics import Summary, summarize
from ..evoked.head_error import sensor_noise
from ..evoked.sources import Sources, within_range
from ..projection import unit_gain


def _with_the_whiteners(status: Array, given: dict[str, Any]) -> Array:
    covariance = given.get("covariance")
    return status if covariance is None else first_failure(status, whitener(covariance).status)


@kernel("return_status")
@functools.partial(reports_status, judge=_with_the_whiteners)
def source_filters(
    patterns: Float[ArrayLike, "channel source"],
    covariance: Float[ArrayLike, "channel channel"] | None = None,
) -> Float[Array, "source channel"]:
    """Return the filters of least output with unit gain on one source and nulls on the others.

    Parameters
    ----------
    patterns : (channel, source)
        Fields per A m.
    covariance : (channel, channel), optional
        Of the data, at any rank, in the square of their unit. Without it, channels weigh alike.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, ``DEGENERATE`` if only the result is
        not finite, and ``IMPRECISE`` as for `whitener`.

    Returns
    -------
    (source, channel)
        A m per unit of the data.

    Notes
    -----
    This is the pseudo-inverse of the whitened patterns. Without a covariance it is that of Kishida
    (2009, eq. 9; 2012, eq. 16).
    """
    patterns = as_float(patterns)
    covariance = as_float(jnp.eye(len(patterns)) if covariance is None else covariance)
    if patterns.ndim != 2 or len(patterns) != len(covariance):
        raise InputError(
            f"patterns has shape {patterns.shape} but covariance has {len(covariance)} channels; "
            "pass (channel, source)"
        )
    return unit_gain(patterns, whitener(covariance).matrix)


@reports_bounds
def dipole_patterns(fit: Any, sensors: Sensors, head: Head) -> Float[Array, "channel source"]:
    """Return the field of each dipole of a fit along its main direction, for `source_filters`.

    Parameters
    ----------
    fit : DipoleFit or Scan
        With `moments` (source, 3, time) along x, y and z.
    sensors, head
        As for `lead_field`.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input.

    Returns
    -------
    (channel, source)
        Per A m. Each direction has its largest component positive.
    """
    if np.shape(getattr(fit, "moments", ()))[1:-1] != (3,):
        raise InputError("fit has no moments shaped (source, 3, time); pass one fit or scan")
    patterns = _along_moments(lead_field(sensors, head, fit.positions), fit.moments)
    return nan_out_of_bounds(patterns, sensors, head, fit.positions)


@kernel()
def _along_moments(gain: Array, moments: Array) -> Array:
    moments /= magnitude(moments, axis=(1, 2), keepdims=True)
    return jnp.einsum("csk,sk->cs", gain, jax.vmap(leading_direction)(moments @ moments.mT))


class FilterOptions(NamedTuple):
    """The constants of `band_filters`.

    Attributes
    ----------
    control_angle : float
        Radians about the head's origin from a source to its ring of control dipoles. For a cortical
        source 0.45 is about 30 mm: far enough to have a field of their own, and near enough to
        share its noise.
    n_bearings : int
        Places on the ring, each with two tangential dipoles. Their median is taken, so that a few
        which fall on another source do no harm.
    most_noise : float
        The largest share of a series that is put down to noise, and the largest correlation of two
        series' noise. Below 1, so that what is left is still a process.
    """

    control_angle: float = 0.45
    n_bearings: int = 8
    most_noise: float = 0.98


class BandFilters(NamedTuple):
    """Filters with unit gain on one source and nulls on the others, in A m per unit of the data.

    Attributes
    ----------
    filters : (band, source, channel)
        Those of least output in each band. A single one serves all frequencies.
    broadband : (source, channel)
        The one of least output over all bands, for the average.
    output : (band, source, source)
        The covariance of the series in each band.
    noise : NoiseShares
        How much of that is noise, at the middle of each band.
    """

    filters: Float[Array, "band source channel"]
    broadband: Float[Array, "source channel"]
    output: Float[Array, "band source source"]
    noise: NoiseShares

    @property
    def status(self) -> Array:
        """A `Status`, for each of a batch: ``DEGENERATE`` if the sources cannot be told apart."""
        return finite_status((self.filters, 3), (self.noise.shares, 3), failure=Status.DEGENERATE)


def band_filters(
    statistics: EvokedStatistics | Summary,
    sources: Sources,
    sensors: Sensors,
    head: Head,
    *,
    options: FilterOptions = FilterOptions(),
) -> BandFilters:
    """Filter each band for the sources, and estimate the noise that is left in their series.

    Noise along a source's own pattern cannot be told from the source. It is taken to be the sensor
    noise that the filter passes, times the factor by which the output of control dipoles around the
    source exceeds theirs.

    Parameters
    ----------
    statistics, sensors, head
        As for `find_sources`.
    sources : Sources
        Its result.
    options : FilterOptions

    Returns
    -------
    BandFilters
        The filters, in A m per unit of the data, and the noise that they pass.
    """
    check_geometry(sensors, head)
    summary = summarize(statistics, len(sensors))
    if not isinstance(sources, Sources) or np.shape(sources.patterns)[0] != len(sensors):
        raise InputError("sources are not those of these sensors; pass the result of find_sources")
    if not len(sources.positions):
        raise InputError("there are no sources to filter for; check the status of find_sources")
    sensors = within_range(sensors, summary.white)
    patterns = nan_out_of_bounds(sources.patterns, sensors, head)
    return _band_filters(summary, sources.positions, patterns, sensors, head, options)


@kernel("options", brief=True)
def _band_filters(
    summary: Summary,
    positions: Array,
    patterns: Array,
    sensors: Sensors,
    head: Head,
    options: FilterOptions,
) -> BandFilters:
    white, top = summary.white, summary.plan.top
    gain = white.matrix @ patterns
    unit = magnitude(gain)
    gain, probes = gain / unit, white.matrix @ _controls(positions, sensors, head, options) / unit
    precisions = summary.band_white.mT @ summary.band_white
    colouring = sensor_noise(summary)

    def solve(precision: Array) -> tuple[Array, Array, Array]:
        filters, output, beside = _band_solution(precision, gain, probes)
        excess = jnp.sum(beside * probes, axis=0) / jnp.sum((beside.T @ colouring) ** 2, axis=1)
        factor = jnp.sqrt(jnp.nanmedian(excess.reshape(len(positions), -1), axis=1))
        passed = factor[:, None] * filters @ colouring
        return filters @ white.matrix / unit, output, passed @ passed.T

    filters, output, noise = jax.vmap(solve)(precisions)
    shares = _shares(summary, _calibrate(noise, output, top, options.most_noise), output)
    return BandFilters(filters, unit_gain(patterns, white.matrix), output / unit / unit, shares)


@kernel("options")
def noise_levels(
    summary: Summary,
    conditions: ConditionBands,
    positions: Array,
    patterns: Array,
    sensors: Sensors,
    head: Head,
    options: FilterOptions,
) -> Float[Array, "condition band source"]:
    """Return each source's noise in each condition, over that in the whole recording.

    It is the ratio that the filters of its control dipoles show, which have nulls on all sources.
    """
    white = summary.white.matrix
    covariances = conditions.sums / jnp.maximum(conditions.counts, 1)[:, None, None, None]
    gain, probes = white @ patterns, white @ _controls(positions, sensors, head, options)
    gain, probes = gain / magnitude(gain), probes / magnitude(probes)

    def in_band(band: tuple[Array, Array]) -> Array:
        band_white, own = band
        beside = _band_solution(band_white.T @ band_white, gain, probes)[2]
        outputs = jnp.sum(white @ own @ white.T @ beside * beside, axis=1)
        ratios = outputs / jnp.sum(beside * probes, axis=0)
        return jnp.nanmedian(ratios.reshape(len(ratios), len(positions), -1), axis=-1)

    return each(in_band, (summary.band_white, covariances.swapaxes(0, 1))).swapaxes(0, 1)


def _band_solution(precision: Array, gain: Array, probes: Array) -> tuple[Array, Array, Array]:
    """Return the sources' filters, their output, and the probes' filters, with nulls on them."""
    weighted = precision @ gain
    output = lapack.inv(gain.T @ weighted)
    filters = output @ weighted.T
    return filters, output, precision @ probes - weighted @ (filters @ probes)


def _controls(
    positions: Array, sensors: Sensors, head: Head, options: FilterOptions
) -> Float[Array, "channel control"]:
    """Return the fields of tangential dipoles in a ring about each source, at its depth."""
    offsets = (positions - head.origin)[:, None]
    radial = safe_unit(offsets)
    first = safe_unit(jnp.cross(radial, jnp.eye(3)[jnp.abs(radial).argmin(axis=-1)]))
    bearings = np.linspace(0, 2 * np.pi, options.n_bearings, endpoint=False)[:, None]
    outward = np.cos(bearings) * first + np.sin(bearings) * jnp.cross(radial, first)
    ring = np.cos(options.control_angle) * radial + np.sin(options.control_angle) * outward
    along = jnp.cross(radial, outward)
    places = head.origin + jnp.linalg.norm(offsets, axis=-1, keepdims=True) * ring
    gain = lead_field(sensors, head, head.region(sensors).clip(places.reshape(-1, 3)))
    directions = jnp.stack([along, jnp.cross(ring, along)], axis=-1).reshape(-1, 3, 2)
    return jnp.einsum("cpk,pka->cpa", gain, directions).reshape(len(gain), -1)


def _calibrate(noise: Array, output: Array, top: int, most: float) -> Array:
    """Keep the noise below the output, and correct its correlations by those of the top band.

    Where noise makes up half of the top band, whatever the series share there and above is
    taken for noise. That covers sensors whose noise is not independent, as after SSS.
    """
    power = jnp.diagonal(output, axis1=1, axis2=2)
    estimate = jnp.diagonal(noise, axis1=1, axis2=2)
    level = jnp.minimum(estimate, most * power)
    scale, size = jnp.sqrt(estimate)[..., None], jnp.sqrt(level)[..., None]
    correlation = noise / (scale * scale.mT)
    share = jnp.sqrt(level[top] / power[top])
    trust = jnp.minimum(1, 2 * share * share[:, None]) ** 2
    surplus = output / (size * size.mT) - correlation
    correlation += trust * surplus[jnp.maximum(jnp.arange(len(noise)), top)]
    correlation = jnp.where(jnp.eye(noise.shape[1]), 1, jnp.clip(correlation, -most, most))
    return correlation * size * size.mT


def amplitude_products(output: Array) -> Array:
    amplitude = jnp.sqrt(jnp.diagonal(output, axis1=-2, axis2=-1))
    return amplitude[..., None, :] * amplitude[..., None]


def _shares(summary: Summary, noise: Array, output: Array) -> NoiseShares:
    return NoiseShares(jnp.asarray(summary.plan.cycles), noise / amplitude_products(output))


@kernel()
def remixed_filters(
    summary: Summary, best: BandFilters, patterns: Array, remix: Float[Array, "channel channel"]
) -> BandFilters:
    """Return the filter that follows `remix`, with unit gain and nulls on the `patterns` again.

    Whatever it passes beyond the output of the `best` filters is noise.
    """
    remixed = best.broadband @ remix
    weights = lapack.solve(remixed @ patterns, remixed)
    passed = weights @ summary.bands @ weights.T
    noise = best.noise.shares * amplitude_products(best.output) + passed - best.output
    return BandFilters(weights[None], weights, passed, _shares(summary, noise, passed))


@kernel()
def sensor_filters(summary: Summary, weights: Array) -> BandFilters:
    """Without a head model nothing shows the noise, so its shares are left at zero."""
    output = weights @ summary.bands @ weights.T
    return BandFilters(weights[None], weights, output, _shares(summary, 0 * output, output))

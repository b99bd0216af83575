"""Several runs of one person, each with its own head position and channels, fitted as one.

A weighted mean of the runs' responses is what the same mean of their lead fields makes of the
sources. So nothing is interpolated, and the model of the mean is as exact as that of one run.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..forward import Head, Sensors
from ..forward.gain import dipole_fields
from ..forward.head import check_geometry
from ..forward.sensors import summed_sensors
from ..numerics import InputError, kernel, magnitude, safe_divide, safe_norm
from ..numerics.tracing import AnyArray, is_concrete, to_host
from ..timeseries import EvokedStatistics, NoiseShares
from ..timeseries.statistics import Summary, summarize, whitened_summary
from .evoked.detection import scan_grid
from .evoked.head_error import refine_patterns
from .evoked.sources import Sources, within_range
from .filters.bands import BandFilters, amplitude_products
from .ongoing.linked import LagSums, lag_parts
from .source_options import SourceOptions


class Pool(NamedTuple):
    """The mean of several runs, on every channel that any of them has.

    Attributes
    ----------
    statistics, sensors
        Give them to `find_sources` or `given_sources` in place of one recording's.
    maps : list of (channel, run's channel)
        What each run's channels add to the mean. A channel is the mean of the runs that have it.
    """

    statistics: Summary
    sensors: Sensors
    maps: list[Float[Array, "channel own"]]


def pool_runs(
    statistics: Sequence[EvokedStatistics | Summary],
    sensors: Sequence[Sensors],
    *,
    weights: Float[ArrayLike, " run"] | None = None,
    sizes: Float[ArrayLike, " run"] | None = None,
) -> Pool:
    """Pool the runs of one person, so that their sources are fitted together.

    Parameters
    ----------
    statistics : list of EvokedStatistics
        Of each run, made with the timings of `timeseries.shared_timing`.
    sensors : list of Sensors
        Of each run, in the head frame. Channels are matched by name.
    weights : (run,), optional
        Each run's count of stimuli; equal by default.
    sizes : (run,), optional
        Each run's response as a multiple of the mean, which is 1 by default. Unequal ones that
        are not given move the sources, by a part of the head's shift.

    Returns
    -------
    Pool
        The statistics and the sensors of the runs' mean.
    """
    weights = np.ones(len(sensors)) if weights is None else weights
    factors: Any = np.ones(len(sensors)) if sizes is None else sizes
    if not len(sensors) or {len(statistics), np.size(weights), np.size(factors)} != {len(sensors)}:
        raise InputError("pass statistics, sensors, weights and sizes as lists, one entry a run")
    summaries = [summarize(one, len(own)) for one, own in zip(statistics, sensors, strict=True)]
    if len({summary.plan._replace(overlapping=False) for summary in summaries}) > 1:
        raise InputError("the runs differ in their layout; time them with timeseries.shared_timing")
    names = list(dict.fromkeys(name for own in sensors for name in own.names))
    places = [np.equal.outer(names, own.names) for own in sensors]
    summary, maps = _pool(summaries, places, np.asarray(weights, float))
    seen = [within_range(own, one.white) for own, one in zip(sensors, summaries, strict=True)]
    known = to_host(maps) if is_concrete(maps) else maps
    scaled = [one * factor for one, factor in zip(known, factors, strict=True)]
    return Pool(summary, summed_sensors(seen, scaled, names), maps)


@kernel()
def _pool(summaries: list[Summary], places: list[Any], weights: Any) -> tuple[Summary, list[Array]]:
    weights = weights / weights.sum()
    live = [
        place & one.white.inverse.any(axis=1) for one, place in zip(summaries, places, strict=True)
    ]
    maps = [weight * rows for weight, rows in zip(weights, live, strict=True)]
    total = sum(one.sum(axis=1, keepdims=True) for one in maps)
    maps = [safe_divide(one, total) for one in maps]
    # The noise of each run's average is that of its samples over its weight.
    runs = zip(maps, summaries, weights, strict=True)
    bands: Any = sum(rows @ one.bands @ rows.T / weight for rows, one, weight in runs)
    parts = pooled_fields(maps, [one.parts for one in summaries])
    return whitened_summary(parts, bands, summaries[0].plan), maps


@kernel()
def pooled_fields(maps: list[Array], fields: list[Array]) -> Float[Array, "... channel value"]:
    """Return the mean of something that each run has on its own channels, such as its average."""
    total: Any = sum(one @ field for one, field in zip(maps, fields, strict=True))
    return total


@kernel()
def pooled_lag_sums(maps: list[Array], sums: list[LagSums]) -> LagSums:
    """Return sums whose `lag_parts` are the mean of the runs'."""
    parts = pooled_fields(maps, [lag_parts(one) for one in sums])
    cross, even = parts.reshape(*parts.shape[:2], *sums[0].power.shape), sums[0].counts * 0 + 1
    return LagSums(cross, jnp.ones_like(sums[0].power), even / len(even))


def sources_in_run(
    sources: Sources,
    pool: Pool,
    statistics: EvokedStatistics | Summary,
    sensors: Sensors,
    head: Head,
    *,
    options: SourceOptions = SourceOptions(),
) -> Sources:
    """Return the `sources` of a pool with the patterns that they have in one run.

    A pattern is the model's plus the correction that it got in the pool. The run's own fluctuations
    may then move it, by no more than that correction.

    Parameters
    ----------
    sources : Sources
        From `find_sources` for the `pool`.
    pool : Pool
        From `pool_runs`.
    statistics, sensors, head, options
        As for `find_sources`, of that run alone. The result goes to `band_filters` with them.

    Returns
    -------
    Sources
        The same, with patterns on that run's channels.
    """
    check_geometry(sensors, head)
    if not isinstance(pool, Pool) or not set(sensors.names) <= set(pool.sensors.names):
        raise InputError("these sensors are not of the pool; pass the result of pool_runs")
    if not isinstance(sources, Sources) or np.shape(sources.patterns)[0] != len(pool.sensors):
        raise InputError("sources are not those of the pool; fit them to its statistics")
    summary = summarize(statistics, len(sensors))
    rows = np.array([pool.sensors.names.index(name) for name in sensors.names])
    errors = _errors(sources, pool.sensors, head, rows)
    sensors = within_range(sensors, summary.white)
    return sources._replace(patterns=_in_run(sources[:2], errors, summary, sensors, head, options))


@kernel()
def response_sizes(
    dipoles: Any, summaries: list[Summary], sensors: list[Sensors], head: Head, weights: Any
) -> Float[Array, " run"]:
    """Return the `sizes` of `pool_runs`, from one dipole's course by least squares in each run."""

    def course(summary: Summary, own: Sensors) -> Array:
        field = dipole_fields(own, head, *dipoles)[:, 0] / own.typical_noise
        unit = field / magnitude(field)
        return unit / own.typical_noise @ summary.parts.mean(axis=0) / (unit @ field)

    courses = jnp.stack([course(*run) for run in zip(summaries, sensors, strict=True)])
    courses /= magnitude(courses)
    sizes = jnp.maximum(0, courses @ (weights @ courses))
    return safe_divide(sizes, weights @ sizes / weights.sum())


@kernel()
def _errors(sources: Sources, sensors: Sensors, head: Head, rows: AnyArray) -> Array:
    fields = dipole_fields(sensors, head, sources.positions, sources.directions)
    return (sources.patterns - fields)[rows]


@kernel("options")
def _in_run(
    dipoles: Any,
    errors: Array,
    summary: Summary,
    sensors: Sensors,
    head: Head,
    options: SourceOptions,
) -> Array:
    errors = errors if sensors.projector is None else sensors.projector @ errors
    patterns, typical = (
        dipole_fields(sensors, head, *dipoles) + errors,
        sensors.typical_noise[:, None],
    )
    shape = scan_grid(sensors, head, summary.white.rank, options.n_points).shape
    move = refine_patterns(summary, patterns, shape, sensors, options) - patterns
    allowed, size = (safe_norm(1e-8 * x / typical, 0) for x in (errors, move))
    return patterns + move * jnp.minimum(1, safe_divide(allowed, size))


@kernel()
def pooled_noise(filters: list[BandFilters], weights: Any) -> NoiseShares:
    """Return the noise of the runs' series end to end; `weights` are their lengths."""
    outputs = jnp.stack([one.output for one in filters])
    outputs /= jnp.abs(outputs).max()
    noise = jnp.stack([one.noise.shares for one in filters]) * amplitude_products(outputs)
    noise, output = (jnp.tensordot(weights / weights.sum(), x, 1) for x in (noise, outputs))
    return NoiseShares(filters[0].noise.cycles, noise / amplitude_products(output))


@kernel()
def pooled_levels(
    filters: list[BandFilters], levels: list[Array], counts: list[Array], weights: Any
) -> Float[Array, "condition band source"]:
    """Join the runs' `noise_levels`. `counts` are their samples in each condition."""
    noise = jnp.stack([x.noise.own * jnp.diagonal(x.output, axis1=1, axis2=2) for x in filters])
    noise /= jnp.tensordot(weights / weights.sum(), noise, 1)
    shares = jnp.stack(counts) / sum(counts)
    return jnp.einsum("rc,rcbs,rbs->cbs", shares, jnp.stack(levels), noise)

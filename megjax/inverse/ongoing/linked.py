"""Sources that lead or follow the known ones, and stand out from the brain's own background.

Independent sources reach every channel at once, however a filter mixes them, so their cross-spectra
are real. The imaginary part holds only the fields of sources that act on each other with a delay
(Nolte and others, 2004). It is scanned as a response is.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import fft, linalg

from ...forward import Head, Sensors
from ...forward.gain import dipole_fields
from ...forward.head import check_geometry
from ...numerics import InputError, as_float, kernel, safe_divide, safe_sqrt
from ...numerics.scaling import largest
from ...numerics.tracing import is_concrete, to_host
from ...timeseries import EvokedStatistics, Timing
from ...timeseries.evoked.covariances import flattened_spectra
from ...timeseries.evoked.response import Addable, check_average, without_response
from ...timeseries.statistics import Summary, summarize
from ...timeseries.timing.blocks import Marks, check_piece, summed_blocks
from ...timeseries.timing.stimuli import Plan
from ..evoked.columns import ColumnModel, Columns
from ..evoked.detection import Known, Layout, cut_atoms, known_sources
from ..evoked.response import Response, prepare_response
from ..evoked.sources import Sources, within_range
from ..filters.bands import BandFilters
from ..source_options import SourceOptions
from .given import joined_sources, sources_near

_SEGMENTS = 8  # of a block; they go to the groups in turn
_CELL = 6.0  # Hz that are summed. That keeps two thirds of a link whose delay is 80 ms.
# Hz. Most of a link lies below; above are the mains, and most of what travels across a patch.
_HIGHEST = 45.0
_MOST_ADDED = 3
_PATTERNS_A_SOURCE = 7  # three moments, three slopes, and its own field


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LagSums(Addable):
    """Sums over a recording's samples, in cells of frequency. Those of pieces add up with ``+``.

    `cross` is the imaginary cross-spectrum of each channel with each series, and `power` the
    series' own. `counts` are the good samples of each group.
    """

    cross: Float[Array, "group channel cell source"]
    power: Float[Array, "cell source"]
    counts: Float[Array, " group"]


def lag_sums(
    data: Float[ArrayLike, "channel time"],
    timing: Timing,
    average: Float[ArrayLike, "channel lag"],
    filters: BandFilters,
    *,
    start: int = 0,
) -> LagSums:
    """Sum how each channel leads or follows each source's series, for `add_linked_sources`.

    Parameters
    ----------
    data : (channel, time)
        What `clean` returns for the recording, or for whole blocks of it; in T, T/m or V.
    timing : Timing
        From `stimulus_timing`.
    average : (channel, time)
        The whole recording's response, in the data's unit.
    filters : BandFilters
        From `band_filters`.
    start : int
        The first sample of `data` in the recording.

    Returns
    -------
    LagSums
        Sums that add up over pieces with ``+``.
    """
    check_piece(data, timing, start)
    check_average(average, data, timing)
    shape = len(timing.plan.cycles), np.shape(data)[0]
    if not isinstance(filters, BandFilters) or filters.filters.shape[::2] != shape:
        raise InputError("filters are not those of these data; pass the result of band_filters")
    return _lag_sums(data, timing, average, filters.filters, start)


def cells(plan: Plan) -> tuple[int, Int[np.ndarray, " cell"]]:
    """Return the Fourier bins of a segment that make a cell, and the band of each cell."""
    width = max(1, round(_CELL * plan.block / _SEGMENTS / plan.sfreq))
    last = min(plan.edges[plan.top + 1], int(_HIGHEST * plan.block / plan.sfreq))
    count = max(1, last // _SEGMENTS // width)
    middles = _SEGMENTS * (width * np.arange(count) + (width + 1) / 2)
    return width, np.searchsorted(plan.edges[1 : plan.top + 1], middles)


@kernel()
def _lag_sums(data: Any, timing: Timing, average: Any, filters: Array, start: Any) -> LagSums:
    plan, (width, bands) = timing.plan, cells(timing.plan)
    filters = (filters / largest(filters) / largest(average))[bands]

    def sums(block: Array, marks: Marks) -> LagSums:
        rest = without_response(block, marks, average).reshape(len(block), _SEGMENTS, -1)
        follows = marks.follows.reshape(_SEGMENTS, -1).at[:, 0].set(False)
        spectra = flattened_spectra(rest, follows, plan.pole, 1 + width * len(bands))[..., 1:]
        spectra = spectra.reshape(*rest.shape[:2], len(bands), width)
        real, imaginary = (
            jnp.einsum("kjc,cskb->skbj", filters, x) for x in (spectra.real, spectra.imag)
        )
        cross = jnp.einsum("cskb,skbj->sckj", spectra.imag, real)
        cross -= jnp.einsum("cskb,skbj->sckj", spectra.real, imaginary)
        numbers = marks.start // plan.block * _SEGMENTS + np.arange(_SEGMENTS)
        cross, counts = (
            jax.ops.segment_sum(x, numbers % plan.n_groups, plan.n_groups)
            for x in (cross, follows.sum(axis=1).astype(block.dtype))
        )
        return LagSums(cross, jnp.sum(real**2 + imaginary**2, axis=(0, 2)), counts)

    return summed_blocks(sums, as_float(data), timing, start)


@kernel(brief=True)
def lag_parts(sums: LagSums) -> Float[Array, "group channel value"]:
    """Return each group's estimate of the cross-spectra, with the series whitened.

    Their noise then has the fluctuations' covariance in each band, as that of an average has.
    """
    mean = sums.cross.mean(axis=0)
    parts = sums.cross + (1 - sums.counts / sums.counts.mean())[:, None, None, None] * mean
    parts = safe_divide(parts, safe_sqrt(sums.power) * safe_sqrt(sums.counts.sum()))
    return parts.reshape(*parts.shape[:2], -1)


class EvidenceMap(NamedTuple):
    """Points in the head, and each one's evidence of a further source, over what a source needs."""

    positions: Float[Array, "point 3"]
    evidence: Float[Array, " point"]


def add_linked_sources(
    statistics: EvokedStatistics | Summary,
    sums: LagSums,
    sources: Sources,
    sensors: Sensors,
    head: Head,
    *,
    options: SourceOptions = SourceOptions(),
) -> Sources:
    """Add the sources that lead or follow the known ones' series. Those stay as they are.

    A hidden driver shows there with the strength of its fluctuations. But all of a brain leads and
    follows, so a place counts only if it has ``options.stands_out`` times the evidence of the best
    one that is left. The count is a loop on the host, which cannot run under ``jit``, ``vmap`` or
    ``grad``.

    Parameters
    ----------
    statistics, sensors, head, options
        As for `find_sources`.
    sums : LagSums
        Of the whole recording, with the filters of `sources`.
    sources : Sources
        What `find_sources` returned.

    Returns
    -------
    Sources
        The same object if none is added. Otherwise make the filters again; `analyze` then keeps
        the new sources only if they have a response or change a verdict.
    """
    summary = _checked(statistics, sums, sources, sensors, head)
    if not (options.linked and np.any(sources.reliable)):
        return sources
    found = to_host(sources)
    lags, left_over = _lag_response(summary, sums, found, sensors, head, options)
    point, evidence = _beyond(lags, found, left_over)
    for _ in range(_MOST_ADDED):
        if not (evidence.max() >= 1 and room_to_scan(summary, found)):
            break
        # All are fitted together, but only the new dipole is taken from that fit.
        fit, count = lags.again(lags.refined(found.positions, point)), len(found.positions)
        if (
            not np.linalg.norm(found.positions - fit.positions[count], axis=1).min()
            > options.closest
        ):
            break
        direction = np.asarray(_directions(fit.columns, lags.sensors, head))[count]
        places = np.vstack([found.positions, fit.positions[count]])
        directions, held = np.vstack([found.directions, direction]), options._replace(reach=0.0)
        every = sources_near(summary, places, directions, lags.sensors, head, held, turn=True)
        found = joined_sources(found, every, np.arange(count + 1) == count)
        best = evidence.max()
        point, evidence = _beyond(lags, found, left_over)
        if best >= options.stands_out * evidence.max():
            return found
    return sources


def linked_map(
    statistics: EvokedStatistics | Summary,
    sums: LagSums,
    sources: Sources,
    sensors: Sensors,
    head: Head,
    *,
    options: SourceOptions = SourceOptions(),
) -> EvidenceMap:
    """Return the scan with which `add_linked_sources` begins.

    Parameters
    ----------
    statistics, sums, sources, sensors, head, options
        As for `add_linked_sources`.

    Returns
    -------
    EvidenceMap
        Points in metres, and their evidence; a source needs 1.
    """
    summary = _checked(statistics, sums, sources, sensors, head)
    lags, left_over = _lag_response(summary, sums, sources, sensors, head, options)
    return EvidenceMap(lags.scan.positions, _beyond(lags, sources, left_over)[1])


def room_to_scan(summary: Summary, sources: Sources) -> bool:
    """Say whether the sources' patterns leave a quarter of the data's rank."""
    return _PATTERNS_A_SOURCE * len(sources.positions) <= 0.75 * int(summary.white.rank)


def _lag_response(
    summary: Summary,
    sums: LagSums,
    sources: Sources,
    sensors: Sensors,
    head: Head,
    options: SourceOptions,
) -> tuple[Response, float]:
    """Return the sums as a response, and the evidence that the sources' own links may leave."""
    summary = replace(summary, parts=lag_parts(sums))
    atoms, sensors = (
        cut_atoms(summary, _lag_layout(summary, sums)),
        within_range(sensors, summary.white),
    )
    most = len(sources.positions) + _MOST_ADDED
    lags = prepare_response(summary, atoms, sensors, head, most, options)
    return lags, options.left_over * _scan(lags, sources, 0)[1].max()


def _beyond(lags: Response, sources: Sources, left_over: float) -> tuple[np.ndarray, Any]:
    """Return the best point beyond the sources, and each point's evidence over what one needs."""
    point, evidence, needed = _scan(lags, sources, len(sources.positions))
    return point, evidence / max(lags.options.clear * needed, left_over)


def _scan(lags: Response, sources: Sources, count: int) -> tuple[Any, Any, Any]:
    """Leave out the patches of the first `count` sources. One padded size shares the code."""
    rows, used = np.arange(lags.size) % len(sources.positions), np.arange(lags.size) < count
    positions, directions, patterns = (
        np.asarray(x)[rows] for x in (sources.positions, sources.directions, sources.patterns.T)
    )
    return lags.scan_beyond(
        _patches(positions, directions, patterns, used, lags.sensors, lags.head)
    )


@kernel(brief=True)
def _patches(
    positions: Any, directions: Any, patterns: Any, used: Any, sensors: Sensors, head: Head
) -> Known:
    """Add to the dipoles' fields their own patterns, and their change over 10 mm along each axis.

    Activity that travels across a patch leaves those changes, ahead of the patch's own or behind.
    """
    known = known_sources(sensors, head, positions, used)
    shifted = jax.jacfwd(lambda shift: dipole_fields(sensors, head, positions + shift, directions))
    more = jnp.concatenate([0.01 * shifted(jnp.zeros(3, positions.dtype)).T, patterns[None]])
    return known._replace(fields=jnp.concatenate([known.fields, more * used[:, None]]))


@kernel(brief=True)
def _directions(columns: Columns, sensors: Sensors, head: Head) -> Array:
    return ColumnModel(columns, sensors, head).directions()


def _checked(statistics: Any, sums: Any, sources: Any, sensors: Sensors, head: Head) -> Summary:
    check_geometry(sensors, head)
    if not is_concrete(statistics, sums, sources, sensors, head):
        raise InputError("sources cannot be counted under jit, vmap or grad; leave this step out")
    summary = summarize(statistics, len(sensors))
    shape = *summary.parts.shape[:2], len(cells(summary.plan)[1])
    if not isinstance(sums, LagSums) or sums.cross.shape[:3] != shape:
        raise InputError("sums are not those of this recording; pass the result of lag_sums")
    if not isinstance(sources, Sources) or len(sources.positions) != sums.cross.shape[3]:
        raise InputError("sources are not those of these sums; pass the result of find_sources")
    return summary


def _lag_layout(summary: Summary, sums: LagSums) -> Layout:
    """Turn each band's cells into lags, at few of which a link stands out."""
    bands, sizes = np.unique(cells(summary.plan)[1], return_counts=True)
    series = np.eye(sums.cross.shape[-1])
    turns = [np.kron(fft.dct(np.eye(size), norm="ortho", axis=0), series) for size in sizes]
    sizes *= len(series)
    runs = zip(bands.tolist(), sizes.tolist(), np.cumsum(sizes).tolist(), strict=True)
    return Layout(linalg.block_diag(*turns), tuple(runs))

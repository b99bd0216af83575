"""Sources that lead or follow the known ones, and stand out from the brain's own background."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft, linalg

from ...forward import Head, Sensors
from ...forward.head import check_geometry
from ...numerics import InputError, kernel
from ...numerics.tracing import is_concrete, to_host
from ...timeseries import EvokedStatistics
from ...timeseries.statistics import Summary, summarize
from ..evoked.atoms import Layout
from ..evoked.columns import ColumnModel, Columns
from ..evoked.detection import Known, best_point, chance_margin, known_sources
from ..evoked.head_error import field_slopes
from ..evoked.placing import Placing
from ..evoked.sources import Sources, within_range
from ..source_options import SourceOptions
from .given import joined_sources, sources_at
from .lags import LagSums, cells, lag_parts

_MOST_ADDED = 3
_PATTERNS_A_SOURCE = 7  # three moments, three slopes, and its own field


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
    scan, found = _LagScan(summary, sums, sources, sensors, head, options), to_host(sources)
    point, evidence = scan.beyond(found)
    for _ in range(_MOST_ADDED):
        if not (evidence.max() >= 1 and room_to_scan(summary, found)):
            break
        place, direction = scan.fitted(found, point)
        if not np.linalg.norm(found.positions - place, axis=1).min() > options.closest:
            break
        dipoles = np.vstack([found.positions, place]), np.vstack([found.directions, direction])
        every = to_host(sources_at(summary, dipoles, sensors, head, options))
        found = joined_sources(
            found, every, np.arange(len(every.positions)) == len(found.positions)
        )
        best, (point, evidence) = evidence.max(), scan.beyond(found)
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
    """Return the scan with which `add_linked_sources` begins, from the same arguments.

    Parameters
    ----------
    statistics : EvokedStatistics
        From `timeseries.evoked_statistics`.
    sums : LagSums
        From `lag_sums`.
    sources : Sources
        From `find_sources`.
    sensors : Sensors
        The channels, in the head frame. Their `names` order the rows.
    head : Head
        A head model, such as `Sphere`.
    options : SourceOptions
        The constants.

    Returns
    -------
    EvidenceMap
        Points in metres, and their evidence; a source needs 1.
    """
    summary = _checked(statistics, sums, sources, sensors, head)
    scan = _LagScan(summary, sums, sources, sensors, head, options)
    return EvidenceMap(scan.placing.scan.positions, scan.beyond(sources)[1])


def room_to_scan(summary: Summary, sources: Sources) -> bool:
    """Say whether the sources' patterns leave a quarter of the data's rank."""
    return _PATTERNS_A_SOURCE * len(sources.positions) <= 0.75 * int(summary.white.rank)


class _LagScan:
    """Scans of the sums, beyond what the patches of given sources explain."""

    def __init__(
        self,
        summary: Summary,
        sums: LagSums,
        sources: Sources,
        sensors: Sensors,
        head: Head,
        options: SourceOptions,
    ) -> None:
        self.scene, self.clear = (within_range(sensors, summary.white), head), options.clear
        self.size = max(options.most, len(sources.positions) + _MOST_ADDED)
        lags, layout = replace(summary, parts=lag_parts(sums)), _lag_layout(summary, sums)
        self.placing = Placing(lags, *self.scene, self.size, options, layout)
        self.margin = chance_margin(options.false_alarms, len(summary.parts) - 1)
        # What is left of the known sources' own links grows with those links.
        self.left_over = options.left_over * self._scan(sources, 0)[1].max()

    def _scan(self, sources: Sources, count: int) -> Any:
        """Leave out the first `count` sources. One padded size shares the compiled code."""
        rows = np.arange(self.size) % len(sources.positions)
        positions, directions, patterns = (
            np.asarray(x)[rows] for x in (sources.positions, sources.directions, sources.patterns.T)
        )
        known = _with_patches(
            positions, directions, patterns, np.arange(self.size) < count, *self.scene
        )
        atoms, points = self.placing.atoms, self.placing.scan
        nothing: Any = np.zeros(atoms.mean.shape)
        return to_host(best_point(atoms, points, known, nothing, self.margin))

    def fitted(self, sources: Sources, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a dipole's place and direction, from a point. The others' fits are dropped."""
        fit = self.placing.again(self.placing.refined(np.vstack([sources.positions, point])))
        directions = _directions(fit.columns, fit.known.positions, *self.scene)
        return fit.positions[-1], np.asarray(directions)[len(sources.positions)]

    def beyond(self, sources: Sources) -> tuple[np.ndarray, Any]:
        """Return the best point, and each point's evidence over what a source needs."""
        point, evidence, chance = self._scan(sources, len(sources.positions))
        return point, evidence / max(self.clear * max(chance, 1), self.left_over)


@kernel(brief=True)
def _directions(columns: Columns, positions: Array, sensors: Sensors, head: Head) -> Array:
    return ColumnModel(columns, sensors, head).directions(positions)


@kernel()
def _with_patches(
    positions: Any, directions: Any, patterns: Any, used: Any, sensors: Sensors, head: Head
) -> Known:
    known = known_sources(sensors, head, positions, used)
    more = jnp.concatenate([field_slopes(sensors, head, positions, directions), patterns[None]])
    return known._replace(fields=jnp.concatenate([known.fields, more * used[:, None]]))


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

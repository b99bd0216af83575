"""Sources that drive those of the response, or are driven by them, however weakly they respond."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import fft, linalg

from ..forward import Head, Sensors
from ..forward.head import check_geometry
from ..numerics import InputError, Status, kernel, lapack
from ..numerics.tracing import is_concrete, to_host
from ..timeseries import EvokedStatistics
from ..timeseries.statistics import Summary, summarize
from .atoms import Atoms, Layout, cut_atoms, response_layout
from .counting import count_dipoles
from .detection import (
    Known,
    best_point,
    chance_level,
    chance_margin,
    field_basis,
    known_sources,
    make_scan,
)
from .head_error import field_slopes
from .lags import LagSums, cells, lag_parts
from .linked_fit import LinkedFit
from .placing import Placed
from .rivals import best_placing
from .source_options import SourceOptions, eeg_alone
from .sources import Sources, most_sources, place_sources, within_range

_PLACED = np.hypot(1, 0.5)  # times the model's error: the radius where noise adds half of that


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
    """Count and fit again, to the response and to what leads or follows the sources' series.

    A linked source shows there with the strength of its fluctuations. So a hidden driver is found,
    and a source whose response is at the noise is placed well. The count is a loop on the host,
    which cannot run under ``jit``, ``vmap`` or ``grad``.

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
        The same object if no source is reliable, or if all are well placed and explain the sums.
        Otherwise make the filters again.
    """
    summary = _checked(statistics, sums, sources, sensors, head)
    if not (options.linked and np.any(sources.reliable)):
        return sources
    sensors = within_range(sensors, summary.white)
    lags, layout = replace(summary, parts=lag_parts(sums)), _lag_layout(summary, sums)
    margin = chance_margin(options.false_alarms, len(summary.parts) - 1)
    scene = sources.positions, sources.directions, sensors, head, margin
    radius = _PLACED * options.model_error[eeg_alone(sensors)]
    placed = np.all(sources.reliable) and np.max(sources.confidence_radius) <= radius
    if placed and not _unexplained(cut_atoms(lags, layout), *scene) >= 1:
        return sources

    response, fit = _resumed(summary, sums, sources, sensors, head, options)
    fit, complete = count_dipoles(response, 1, most_sources(summary, options), options.closest, fit)
    found = _without_doubtful(response, fit)
    if found is None or found.status == Status.DEGENERATE:
        return sources
    return found._replace(complete=jnp.asarray(complete) | sources.complete)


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
    sensors = within_range(sensors, summary.white)
    response, fit = _resumed(summary, sums, sources, sensors, head, options)
    response.for_another(fit)
    return EvidenceMap(response.scan.positions, response.ratios)


def room_to_scan(summary: Summary, sources: Sources) -> bool:
    """Say whether the up to seven patterns of each source leave a quarter of the data's rank."""
    return 7 * len(sources.positions) <= 0.75 * int(summary.white.rank)


def linked_place(
    summary: Summary,
    sums: LagSums,
    sources: Sources,
    sensors: Sensors,
    head: Head,
    options: SourceOptions,
) -> np.ndarray | None:
    """Return the point that most clearly leads or follows the series of `sums`, if any does.

    It scans those sums alone, beyond what the patches of the `sources` explain, so it serves
    recordings without a response.
    """
    sensors = within_range(sensors, summary.white)
    atoms = cut_atoms(replace(summary, parts=lag_parts(sums)), _lag_layout(summary, sums))
    scan = make_scan(atoms, summary.white.rank, sensors, head, options.n_points, options.loading)
    margin = chance_margin(options.false_alarms, len(summary.parts) - 1)
    known = _with_patches(*sources[:3], sensors, head)
    zeros: Any = np.zeros(known.fields.shape), np.zeros(atoms.mean.shape)
    blind, nothing = known._replace(fields=zeros[0]), zeros[1]
    first, (point, evidence, chance) = (
        to_host(best_point(atoms, scan, x, nothing, margin)) for x in (blind, known)
    )
    needed = max(options.clear * max(chance, 1), options.left_over * first[1].max())
    gaps = np.linalg.norm(np.asarray(sources.positions) - point, axis=1)
    return point if evidence.max() >= needed and gaps.min() > options.closest else None


@kernel()
def _with_patches(
    positions: Array, directions: Array, patterns: Array, sensors: Sensors, head: Head
) -> Known:
    known = known_sources(sensors, head, positions, jnp.ones(len(positions), bool))
    slopes = field_slopes(sensors, head, positions, directions)
    return known._replace(fields=jnp.concatenate([known.fields, slopes, patterns.T[None]]))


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


def _resumed(
    summary: Summary,
    sums: LagSums,
    sources: Sources,
    sensors: Sensors,
    head: Head,
    options: SourceOptions,
) -> tuple[LinkedFit, Placed]:
    """Fit the sources to the response and the sums together."""
    both = replace(summary, parts=jnp.concatenate([summary.parts, lag_parts(sums)], axis=-1))
    layout = response_layout(summary).then(_lag_layout(summary, sums))
    response = LinkedFit(both, sensors, head, len(sources.positions), options, layout)
    return response, response.resume(np.asarray(sources.positions), np.asarray(sources.reliable))


def _without_doubtful(response: LinkedFit, fit: Placed) -> Sources | None:
    """Place the dipoles, but none that may be a patch's fringe, or an artefact with no response."""
    fit, doubts = best_placing(response, fit)
    response.learn_error(fit)
    while True:
        found = place_sources(response, fit.positions, doubts=doubts)
        if not np.isfinite(positions := np.asarray(found.positions)).all():
            return None
        fit = response.refined(positions)
        found = found._replace(reliable=found.reliable & response.confirmed(fit))
        doubtful = response.fringes(fit) | ~np.asarray(found.evoked | found.reliable)
        if doubtful.all() or not doubtful.any():
            return None if doubtful.any() else found
        fit, doubts = best_placing(response, response.refined(positions[~doubtful]))


def _lag_layout(summary: Summary, sums: LagSums) -> Layout:
    """Turn each band's cells into lags, at few of which a link stands out."""
    bands, sizes = np.unique(cells(summary.plan)[1], return_counts=True)
    series = np.eye(sums.cross.shape[-1])
    turns = [np.kron(fft.dct(np.eye(size), norm="ortho", axis=0), series) for size in sizes]
    sizes *= len(series)
    runs = zip(bands.tolist(), sizes.tolist(), np.cumsum(sizes).tolist(), strict=True)
    return Layout(linalg.block_diag(*turns), tuple(runs))


@kernel(brief=True)
def _unexplained(
    atoms: Atoms,
    positions: Float[Array, "source 3"],
    directions: Float[Array, "source 3"],
    sensors: Sensors,
    head: Head,
    margin: float,
) -> Float[Array, ""]:
    """Return the power of the strongest pattern that the patches leave, over that of chance."""
    fields = known_sources(sensors, head, positions, jnp.ones(len(positions), bool)).fields
    fields = jnp.concatenate([fields, field_slopes(sensors, head, positions, directions)])
    bases = lax.map(lambda white: field_basis(white, fields), atoms.white)[atoms.band]

    def strongest(values: Float[Array, "direction atom"]) -> Array:
        left = values.T - jnp.einsum("ak,akd->ad", jnp.einsum("akd,da->ak", bases, values), bases)
        return lapack.eigvalsh(min(left @ left.T, left.T @ left, key=len))[-1]

    powers = lax.map(strongest, jnp.concatenate([atoms.mean[None], atoms.contrasts]))
    return powers[0] / chance_level(powers[1:], margin)

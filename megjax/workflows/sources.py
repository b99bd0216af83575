"""Counting the sources of an evoked response, placing them, and fixing their directions."""

from typing import NamedTuple

import numpy as np

from ..forward import lead_field
from ..inverse import DipoleFit, fit_dipoles
from ..numerics import InputError, Status
from .prepare import Prepared
from .progress import Progress

_MOST_SOURCES = 8
_N_COLUMNS = 12  # of the response that are fitted: its leading time courses
_CLOSEST = 0.01  # metres between two sources that the count tells apart


class Sources(NamedTuple):
    """Dipoles of fixed direction, and their `patterns` (channel, source) per A m."""

    positions: np.ndarray
    directions: np.ndarray
    patterns: np.ndarray
    gof: float


def evoked_rank(prepared: Prepared) -> int:
    """Return the number of the whitened response's singular values that exceed those of noise."""
    values = np.linalg.svd(prepared.white.matrix @ prepared.response, compute_uv=False)
    rank = int(np.sum(values > prepared.ceiling))
    if not rank:
        raise InputError(
            f"the average of the {len(prepared.evoked.starts)} stimuli shows no evoked response "
            "above the noise; check that the events are the right ones, or record more stimuli"
        )
    return rank


def count_sources(prepared: Prepared) -> Sources:
    """Add dipoles until the residual is noise.

    Correlated sources can outnumber the response's rank, and an imperfect head model leaves a
    residual at any count. So a dipole beyond the rank must halve a residual that matters.
    """
    rank = evoked_rank(prepared)
    field, courses = _compress(prepared, prepared.response, rank)
    whitened = prepared.white.matrix @ field

    def excess(field: np.ndarray) -> float:
        values = np.linalg.svd(field, compute_uv=False)
        return float(np.sum(np.maximum(0, values**2 - prepared.ceiling**2)))

    def left(fit: DipoleFit) -> float:
        explained = np.einsum("cdk,dkt->ct", _gain(prepared, fit.positions), fit.moments)
        return excess(whitened - prepared.white.matrix @ explained)

    fit = _fit(prepared, field, 1)
    most = min(_MOST_SOURCES, int(prepared.white.rank) // 6)
    while (count := len(fit.positions)) < most and (residual := left(fit)) > 0:
        if count >= rank and residual < 0.02 * excess(whitened):
            break
        grown = _fit(prepared, field, count + 1, fit.positions)
        gaps = np.linalg.norm(grown.positions[:, None] - grown.positions, axis=-1)
        distinct = grown.status != Status.DEGENERATE and np.sort(gaps)[:, 1].min() > _CLOSEST
        if not distinct or left(grown) > (0.9 if count < rank else 0.5) * residual:
            break
        fit = grown
    return _orient(prepared, fit, courses)


def place_sources(prepared: Prepared, response: np.ndarray, count: int) -> Sources:
    """Fit `count` dipoles to a response (channel, time), with no starting guess."""
    field, courses = _compress(prepared, response, max(count, evoked_rank(prepared)))
    fit = _fit(prepared, field, count)
    if fit.status in (Status.DEGENERATE, Status.NOT_FINITE):
        raise InputError(
            f"the response does not hold {count} distinct sources; ask for fewer with --sources"
        )
    return _orient(prepared, fit, courses)


def check_sources(prepared: Prepared, sources: Sources, progress: Progress) -> None:
    """Caution against sources that are unlikely to be in the brain or to explain the response."""
    assert prepared.head is not None
    region = prepared.head.region(prepared.sensors)
    origin = np.asarray(prepared.head.origin)
    beyond = origin + 1.01 * (sources.positions - origin)
    for number in np.flatnonzero(np.abs(region.clip(beyond) - beyond).max(axis=1) > 1e-6):
        progress.caution(
            f"Source S{number + 1} lies on the edge of the head and may be an artefact; check the "
            "origin, or leave the stimulus artefact out with --time-ms."
        )
    if sources.gof < 0.5:
        progress.caution(
            f"The sources explain only {sources.gof:.0%} of the response; check the origin and "
            "the number of sources."
        )


def _compress(prepared: Prepared, response: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields of the leading time courses, padded to one shape, and those courses."""
    courses = np.zeros((_N_COLUMNS, response.shape[1]))
    leading = np.linalg.svd(prepared.white.matrix @ response, full_matrices=False)[2]
    kept = min(rank + 1, _N_COLUMNS, len(leading))
    courses[:kept] = leading[:kept]
    return response @ courses.T, courses


def _fit(
    prepared: Prepared, field: np.ndarray, count: int, start: np.ndarray | None = None
) -> DipoleFit:
    assert prepared.head is not None
    fit = fit_dipoles(
        field,
        prepared.sensors,
        prepared.head,
        n_dipoles=count,
        noise_cov=prepared.covariance,
        start=start,
    )
    return DipoleFit(*map(np.asarray, fit))


def _gain(prepared: Prepared, positions: np.ndarray) -> np.ndarray:
    assert prepared.head is not None
    return np.asarray(lead_field(prepared.sensors, prepared.head, positions))


def _orient(prepared: Prepared, fit: DipoleFit, courses: np.ndarray) -> Sources:
    """Point each dipole so that its evoked peak is positive, and order them by its latency."""
    moments = fit.moments @ courses
    directions = np.linalg.svd(moments, full_matrices=False)[0][..., 0]
    waveforms = np.einsum("dk,dkt->dt", directions, moments)
    waveforms -= np.median(waveforms, axis=1, keepdims=True)
    peaks = np.abs(waveforms).argmax(axis=1)
    directions *= np.sign(waveforms[np.arange(len(peaks)), peaks])[:, None]
    patterns = np.einsum("cdk,dk->cd", _gain(prepared, fit.positions), directions)
    order = np.argsort(peaks, kind="stable")
    return Sources(fit.positions[order], directions[order], patterns[:, order], float(fit.gof))

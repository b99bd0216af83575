"""Counting the sources of an evoked response, placing them, and fixing their directions."""

from typing import Any, NamedTuple

import numpy as np

from ..forward import Sphere, lead_field
from ..inverse import fit_dipoles
from ..inverse.filters import source_filters
from ..inverse.head_error import HeadError, corrected, head_error
from ..numerics import InputError, Status
from ..numerics.tracing import to_host
from .detection import Atoms, Detector
from .evoked import about_median
from .prepare import Prepared
from .progress import Progress

_MOST_SOURCES = 8
_N_COLUMNS = 12  # to which the atoms are compressed, so that every fit has one shape
_CLOSEST = 0.01  # metres between two sources that the count tells apart
_WEAKEST = 0.02  # of the first source's evidence; an imperfect head model leaves less
_HEAD_ERROR = 0.3  # of a source's field: the most that a head without an MRI gets wrong
_DEEPEST = 0.07  # metres from the nearest electrode; nearly all of the cortex is closer


class Sources(NamedTuple):
    """Dipoles of fixed direction, and their `patterns` (channel, source) per A m.

    They are not `complete` if the count ended with evidence of another that could not be placed.
    """

    positions: np.ndarray
    directions: np.ndarray
    patterns: np.ndarray
    gof: float
    complete: bool = True


def no_response(prepared: Prepared) -> InputError:
    return InputError(
        f"the average of the {len(prepared.evoked.starts)} stimuli shows no evoked response above "
        "the noise; check that the events are the right ones, or record more stimuli"
    )


def find_sources(prepared: Prepared, count: int | None) -> tuple[Sources, Atoms]:
    """Add dipoles, refining all after each, up to `count` or until the residual holds no other.

    Also return the atoms of the response in which they are active.
    """
    positions: Any
    detector, positions = Detector(prepared), np.zeros((0, 3))
    point, first = detector.best(positions, detector.threshold)
    if first < detector.threshold:
        raise no_response(prepared)
    needed = max(detector.threshold, _WEAKEST * first)
    most = count or min(_MOST_SOURCES, max(1, int(prepared.white.rank) // 6))

    def refine(start: np.ndarray) -> Any:
        return _fit(prepared, prepared.response, detector.support(start)[1], len(start), start)

    while True:
        fit = refine(np.vstack([positions, point]))
        gaps = np.linalg.norm(fit.positions[:, None] - fit.positions, axis=-1)
        distinct = fit.status != Status.DEGENERATE and np.sum(gaps < _CLOSEST) == len(gaps)
        if len(positions) and count is None and not distinct:
            break
        positions = fit.positions
        error = None
        if _is_approximate(prepared):
            error = _head_error(prepared, prepared.parts, detector.support(positions)[1], positions)
        known: Any = None if error is None else error.error
        point, evidence = detector.best(positions, needed, known)
        if len(positions) == most or (count is None and evidence < needed):
            break
    # A dipole that stood in for correlated sources has nothing left once they are all found.
    while count is None and len(positions) > 1:
        support = detector.support(positions)[0]
        if support.min() >= needed:
            break
        positions = refine(np.delete(positions, support.argmin(), axis=0)).positions
    support, atoms = detector.support(positions)
    if len(positions) == 1 and support[0] < detector.threshold:
        raise no_response(prepared)
    sources = place_sources(prepared, prepared.response, atoms, len(positions), positions)
    return sources._replace(complete=count is not None or evidence < needed), atoms


def place_sources(
    prepared: Prepared,
    response: np.ndarray,
    atoms: Atoms,
    count: int,
    start: np.ndarray | None = None,
) -> Sources:
    """Fit `count` dipoles to the atoms of a response (channel, time).

    Each points so that its evoked peak is positive, and they are ordered by its latency.
    """
    assert prepared.head is not None
    fit = _fit(prepared, response, atoms, count, start)
    if fit.status in (Status.DEGENERATE, Status.NOT_FINITE):
        raise InputError(
            f"the response does not hold {count} distinct sources; ask for fewer with --sources"
        )
    directions = np.linalg.svd(fit.moments, full_matrices=False)[0][..., 0]
    gain = np.asarray(lead_field(prepared.sensors, prepared.head, fit.positions))
    patterns = np.einsum("cdk,dk->cd", gain, directions)
    if _is_approximate(prepared):
        parts = prepared.parts - prepared.response + response
        if (error := _head_error(prepared, parts, atoms, fit.positions)) is not None:
            patterns, directions = to_host(corrected(patterns, directions, error))
    filters = np.asarray(source_filters(patterns, prepared.covariance))
    waveforms = about_median(filters @ response)
    peaks = np.abs(waveforms).argmax(axis=1)
    signs, order = np.sign(waveforms[np.arange(count), peaks]), np.argsort(peaks, kind="stable")
    directions, patterns = directions * signs[:, None], patterns * signs
    gof = _explained(prepared, atoms, np.eye(len(patterns)) - patterns @ (filters * signs[:, None]))
    return Sources(fit.positions[order], directions[order], patterns[:, order], gof)


def _explained(prepared: Prepared, atoms: Atoms, rejection: np.ndarray) -> float:
    """Return the share of the atoms' whitened power above noise that `rejection` removes."""
    parts = prepared.parts @ atoms.courses.T * atoms.weights

    def power(matrix: np.ndarray) -> float:
        seen = matrix @ parts
        return np.sum(seen.mean(axis=0) ** 2) - seen.var(axis=0, ddof=1).sum() / len(seen)

    white = np.asarray(prepared.white.matrix)
    return float(np.clip(1 - power(white @ rejection) / power(white), 0, 1))


def _compression(prepared: Prepared, response: np.ndarray, atoms: Atoms) -> np.ndarray:
    """Return the orthonormal mixtures (column, atom) of weighted atoms that hold the most."""
    columns = response @ atoms.courses.T * atoms.weights
    leading = np.linalg.svd(prepared.white.matrix @ columns, full_matrices=False)[2][:_N_COLUMNS]
    return np.pad(leading, ((0, _N_COLUMNS - len(leading)), (0, 0)))


def _is_approximate(prepared: Prepared) -> bool:
    """A sphere for MEG is taken as exact, and every other head as approximate."""
    return not isinstance(prepared.head, Sphere)


def _head_error(
    prepared: Prepared, parts: np.ndarray, atoms: Atoms, positions: np.ndarray
) -> HeadError | None:
    """Return what the head model gets wrong, over time, if any atom shows a source."""
    assert prepared.head is not None
    if not len(atoms.courses):
        return None
    mixtures = _compression(prepared, parts.mean(axis=0), atoms)
    found = to_host(
        head_error(
            parts @ ((mixtures * atoms.weights) @ atoms.courses).T,
            lead_field(prepared.sensors, prepared.head, positions),
            prepared.sensors.typical_noise,
            prepared.white.matrix,
            _HEAD_ERROR,
        )
    )
    return found._replace(error=found.error @ (mixtures / atoms.weights) @ atoms.courses)


def _fit(
    prepared: Prepared, response: np.ndarray, atoms: Atoms, count: int, start: np.ndarray | None
) -> Any:
    assert prepared.head is not None
    if not len(atoms.courses):
        raise no_response(prepared)
    fit = fit_dipoles(
        response @ atoms.courses.T * atoms.weights @ _compression(prepared, response, atoms).T,
        prepared.sensors,
        prepared.head,
        n_dipoles=count,
        noise_cov=atoms.covariance,
        start=start,
    )
    return to_host(fit)


def too_deep(prepared: Prepared, sources: Sources) -> dict[int, float]:
    """Return the depth of each source that electrodes alone cannot tell from spread activity."""
    if set(prepared.sensors.kinds) != {"eeg"}:
        return {}
    gaps = np.linalg.norm(sources.positions[:, None] - prepared.sensors.positions, axis=-1)
    return {number: depth for number, depth in enumerate(gaps.min(axis=1)) if depth > _DEEPEST}


def check_sources(prepared: Prepared, sources: Sources, progress: Progress) -> None:
    """Caution against sources that are unlikely to be in the brain or to explain the response."""
    assert prepared.head is not None
    region = prepared.head.region(prepared.sensors)
    origin = np.asarray(prepared.head.origin)
    beyond = origin + 1.01 * (sources.positions - origin)
    for number in np.flatnonzero(np.abs(region.clip(beyond) - beyond).max(axis=1) > 1e-6):
        progress.caution(
            f"Source S{number + 1} lies on the edge of the head and may be an artefact, as of the "
            "eyes or the stimulus; check the head model, or leave that time out with --time-ms."
        )
    for source, depth in too_deep(prepared, sources).items():
        progress.caution(
            f"Source S{source + 1} lies {1e3 * depth:.0f} mm from the nearest electrode. So deep a "
            "dipole usually stands in for widespread activity; its place is in doubt, and none of "
            "its links counts as significant."
        )
    if not sources.complete:
        progress.caution(
            "The response holds more than these sources, but no further dipole could be placed, so "
            "their places and links are in doubt; try a shorter window, with --time-ms."
        )
    if sources.gof < 0.7:
        progress.caution(
            f"The sources explain only {sources.gof:.0%} of the response; check the origin and "
            "the number of sources."
        )

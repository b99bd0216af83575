"""The one rule by which dipoles are counted, whatever the evidence for them."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..numerics import Status

Fit = Any  # it has `positions` and a `status`
_DEGENERATE, _MOST_SWAPS = Status.DEGENERATE, 3


class Evidence(Protocol):
    """What the data say about dipoles, in a measure of their own. A fit of None holds none."""

    def for_another(self, fit: Fit | None, enough: Any) -> Any:
        """Return the evidence for one more dipole; above `enough` it need not be exact."""

    def with_another(self, fit: Fit | None) -> Fit:
        """Add the dipole that `for_another` has just weighed, and refine them all."""

    def for_each(self, fit: Fit) -> np.ndarray:
        """Return each dipole's evidence beyond the others."""

    def without(self, fit: Fit, number: int) -> Fit:
        """Leave one dipole out, and refine the others."""


class Count(NamedTuple):
    """The fit. It is not `complete` if there was evidence of a dipole that could not be placed."""

    fit: Fit
    complete: bool


def count_dipoles(evidence: Evidence, needed: float, most: int, closest: float) -> Count:
    """Add dipoles while the next has the `needed` evidence and stays apart from the others.

    `evidence` has just weighed the first dipole. The loop reads values, so it runs on the host.
    """
    fit, swaps = evidence.with_another(None), 0
    while not (complete := not evidence.for_another(fit, needed) >= needed):
        if len(fit.positions) >= most or (more := evidence.with_another(fit)).status == _DEGENERATE:
            break
        # If an earlier dipole has joined a stronger one, the new one takes its place.
        if len(pair := _too_close(more, closest)):
            if len(fit.positions) in pair or (swaps := swaps + 1) > _MOST_SWAPS:
                break
            more = evidence.without(more, min(pair, key=evidence.for_each(more).__getitem__))
            if len(_too_close(more, closest)):
                break
        fit = more
    # A dipole that stood in for correlated sources has little left once they are all found.
    while len(fit.positions) > 1 and (each := evidence.for_each(fit)).min() < needed:
        fit = evidence.without(fit, int(each.argmin()))
    return Count(fit, complete)


def _too_close(fit: Fit, closest: float) -> list[int]:
    """Return the dipoles that have another within `closest`."""
    positions = np.asarray(fit.positions)
    gaps = np.linalg.norm(positions[:, None] - positions, axis=-1)
    return np.flatnonzero(np.sum(gaps < closest, axis=1) != 1).tolist()

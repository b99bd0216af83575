"""The one rule by which dipoles are counted, whatever the evidence for them."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.spatial import distance

from ..numerics import Status

Fit = Any  # it has `positions` and a `status`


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
    fit, complete = evidence.with_another(None), True
    while evidence.for_another(fit, needed) >= needed:
        more = evidence.with_another(fit) if len(fit.positions) < most else None
        if more is None or not _distinct(more, closest):
            complete = False
            break
        fit = more
    # A dipole that stood in for correlated sources has little left once they are all found.
    while len(fit.positions) > 1 and (each := evidence.for_each(fit)).min() < needed:
        fit = evidence.without(fit, int(each.argmin()))
    return Count(fit, complete)


def _distinct(fit: Fit, closest: float) -> bool:
    return fit.status != Status.DEGENERATE and distance.pdist(fit.positions).min() >= closest

"""The one rule by which dipoles are counted, whatever the evidence for them."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..numerics import Status
from .dipoles import DipoleFit


class Evidence(Protocol):
    """What the data say about dipoles, in a measure of their own. A fit of None holds none."""

    def for_another(self, fit: DipoleFit | None, enough: Any) -> Any:
        """Return the evidence for one more dipole; above `enough` it need not be exact."""

    def with_another(self, fit: DipoleFit | None) -> DipoleFit:
        """Add the dipole that `for_another` has just weighed, and refine them all."""

    def for_each(self, fit: DipoleFit) -> Any:
        """Return each dipole's evidence beyond the others."""

    def without(self, fit: DipoleFit, number: int) -> DipoleFit:
        """Leave one dipole out, and refine the others."""


class Count(NamedTuple):
    """The fit. It is not `complete` if there was evidence of a dipole that could not be placed."""

    fit: DipoleFit
    complete: bool


def count_dipoles(evidence: Evidence, needed: float, most: int, closest: float) -> Count:
    """Add dipoles while the next has the `needed` evidence and stays apart from the others.

    `evidence` has just weighed the first dipole. The loop reads values, so it runs on the host.
    """
    fit = evidence.with_another(None)
    while not (complete := not evidence.for_another(fit, needed) >= needed):
        if len(fit.positions) >= most or not _distinct(more := evidence.with_another(fit), closest):
            break
        fit = more
    # A dipole that stood in for correlated sources has nothing left once they are all found.
    while len(fit.positions) > 1 and (each := np.asarray(evidence.for_each(fit))).min() < needed:
        fit = evidence.without(fit, int(each.argmin()))
    return Count(fit, complete)


def _distinct(fit: DipoleFit, closest: float) -> bool:
    positions = np.asarray(fit.positions)
    gaps = np.linalg.norm(positions[:, None] - positions, axis=-1)
    return bool(fit.status != Status.DEGENERATE and np.sum(gaps < closest) == len(gaps))

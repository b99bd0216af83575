"""Other placings of neighbouring dipoles, which a local fit cannot reach.

Two neighbours can share out their fields in more than one way, each a minimum of the misfit with a
small region of confidence.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize
from scipy.spatial import distance

from ..numerics import Status
from ..numerics.tracing import is_concrete
from .placing import Placed
from .response_fit import ResponseFit

_NEIGHBOURS, _START = 0.04, 0.03  # metres between two that are tried again, and at their start
_NEAR = 1.5  # times the misfit, within which a new start is fitted to the end


def best_placing(response: ResponseFit, fit: Placed) -> tuple[Placed, np.ndarray]:
    """Return the best placing, and how far each dipole is from its place in any that ties with it.

    Under a JAX transform the fit stays as it is.
    """
    fit, doubts = response.settled(fit), np.zeros(len(fit.positions))
    if not is_concrete(fit):
        return fit, doubts
    fits = [fit]
    for start in _quarter_turns(np.asarray(fit.positions), np.asarray(response.head.origin)):
        other = response.again(response.refined(start))
        if other.misfit < _NEAR * fit.misfit:
            other = response.settled(other)
            if _rivals(response, other, fit):
                fits.append(other)
    best = min(fits, key=lambda one: float(one.misfit))
    ties = [one for one in fits if len(doubts) * (one.misfit - best.misfit) < response.options.tie]
    return best, np.max([doubts, *(_moves(best, one) for one in ties)], axis=0)


def _rivals(response: ResponseFit, other: Placed, fit: Placed) -> bool:
    """Say whether `other` is another placing, of distinct sources, that is about as good or better.

    A source that it has lost takes its atoms out of the misfit, so what it leaves is scanned too.
    """
    count, closest = len(fit.positions), response.options.closest
    return bool(
        other.status == Status.OK
        and count * (other.misfit - fit.misfit) < response.options.tie
        and min(_moves(fit, other).max(), distance.pdist(other.positions).min()) > closest
        and np.asarray(other.active.evidence)[:count].min() >= response.needed
        and ((left := response.left_by(other)) < 1 or left <= response.left_by(fit))
    )


def _quarter_turns(positions: np.ndarray, origin: np.ndarray) -> Iterator[np.ndarray]:
    """Turn each dipole about each of its neighbours, both ways."""
    gaps = distance.cdist(positions, positions)
    for moved, kept in np.argwhere((gaps > 0) & (gaps < _NEIGHBOURS)):
        side = np.linalg.svd([positions[kept] - origin, positions[moved] - origin])[2][-1]
        for sign in 1, -1:
            start = positions.copy()
            start[moved] = positions[kept] + sign * _START * side
            yield start


def _moves(fit: Placed, other: Placed) -> np.ndarray:
    gaps = distance.cdist(fit.positions, other.positions)
    return gaps[optimize.linear_sum_assignment(gaps)]

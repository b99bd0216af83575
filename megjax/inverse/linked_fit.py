"""The evidence for dipoles in a response together with what leads or follows its sources."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize
from scipy.spatial import distance

from ..forward import Head, Sensors
from ..numerics import kernel
from .atoms import Atoms
from .columns import ColumnModel, Columns
from .detection import Known, active_atoms
from .head_error import field_slopes
from .placing import Placed
from .response_fit import ResponseFit


class LinkedFit(ResponseFit):
    """A summary's values beyond its window are the lagged sums. Begin with `resume`."""

    _counted: Any = None

    def resume(self, positions: np.ndarray, reliable: np.ndarray) -> Placed:
        """Go on from dipoles that were counted on the response's atoms alone.

        Any but the `reliable` ones must then stand out from the slopes of a neighbour's field.
        """
        self._counted = positions[reliable]
        fit = self.again(self.refined(positions))
        self._first = np.max(np.asarray(fit.active.evidence))
        return fit

    def fringes(self, fit: Placed) -> np.ndarray:
        positions = np.asarray(fit.positions)
        beside = np.sum(distance.cdist(positions, positions) < self.options.fringe, axis=1) > 1
        beside &= ~self._resumed(fit)
        if not beside.any():
            return beside
        known = self._explained(fit)
        active = active_atoms(self.atoms, self.scan, known, self.sensors.typical_noise)
        each = np.asarray(active.evidence)[: len(positions)]
        least = max(self.options.clear * self.needed, self.options.curved * self._first)
        return beside & (each < least)

    def evoked(self, fit: Placed) -> np.ndarray:
        """Say which dipoles show in the response. At a known place half the evidence is enough."""
        return self._evidence(fit, self._responses) >= 1 / 2

    def confirmed(self, fit: Placed) -> np.ndarray:
        """Say which dipoles the response made reliable, or the other atoms show clearly alone.

        A false alarm would otherwise count its noise twice, and pass with a little more.
        """
        return self._resumed(fit) | (self._evidence(fit, ~self._responses) >= self.options.clear)

    @property
    def _responses(self) -> np.ndarray:
        """Which atoms are the response's."""
        courses = np.asarray(self.atoms.courses)[:, : np.ptp(self.summary.plan.window)]
        return np.count_nonzero(courses, axis=1) > 0

    def _explained(self, fit: Placed) -> Known:
        return _with_slopes(fit.known, fit.columns, self.sensors, self.head)

    def _resumed(self, fit: Placed) -> np.ndarray:
        pairs = optimize.linear_sum_assignment(distance.cdist(self._counted, fit.positions))
        return np.isin(np.arange(len(fit.positions)), pairs[1])

    def _evidence(self, fit: Placed, kept: Any) -> np.ndarray:
        scan = self.scan._replace(columns=_only(self.scan.columns, self.atoms, kept))
        active = active_atoms(self.atoms, scan, fit.known, self.sensors.typical_noise)
        return np.asarray(active.evidence)[: len(fit.positions)] / np.asarray(self.needed)


@kernel()
def _with_slopes(known: Known, columns: Columns, sensors: Sensors, head: Head) -> Known:
    directions = ColumnModel(columns, sensors, head).directions(known.positions)
    slopes = field_slopes(sensors, head, known.positions, directions * known.used[:, None])
    return known._replace(fields=jnp.concatenate([known.fields, slopes]))


@kernel()
def _only(columns: Array, atoms: Atoms, kept: Any) -> Array:
    """Empty the columns of a scan, except those of the atoms that are `kept`."""
    return columns * jnp.asarray(kept)[atoms.members[:, 0], None, None, None]

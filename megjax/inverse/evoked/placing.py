"""Fits of a given number of dipoles to the active atoms of a response."""

import copy
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...forward import Head, Sensors
from ...numerics import kernel
from ...numerics.tracing import frozen, is_concrete
from ...timeseries.statistics import Summary
from ..source_options import SourceOptions
from .atoms import Layout, cut_atoms
from .columns import ColumnModel, Columns, fit_columns, make_columns
from .detection import Active, Known, active_atoms, known_sources, make_scan
from .error_shape import with_loss
from .head_error import error_shown

_SETTLED, _MOST_FITS = 1.5e-3, 6  # metres, and the fits that are tried for it
_STEPS = 8  # of the error that the last fit allows for


class Placed(NamedTuple):
    """Dipoles, the status and the misfit of their fit, and the response as it is cut for them."""

    positions: Any
    status: Any
    misfit: Any
    known: Known
    active: Active
    columns: Columns


class Placing:
    """The fits to one response, whose steps are kernels of fixed shapes. Each is differentiable."""

    def __init__(
        self,
        summary: Summary,
        sensors: Sensors,
        head: Head,
        most: int,
        options: SourceOptions,
        layout: Layout,
    ) -> None:
        self.summary, self.sensors, self.head, self.options = summary, sensors, head, options
        self.atoms, self._size = cut_atoms(summary, layout), max(most, options.most)
        scene = self.atoms, summary.white.rank, sensors, head
        self.scan = make_scan(*scene, options.n_points, options.loading)
        self.other: Any = None  # a response (channel, time) to fit in place of the summary's
        self._error: Any = np.float64(options.field_error)

    def remixed(self, matrix: Any, response: Any, patterns: Any) -> Self:
        """Return the fits to the `response` that `matrix` leaves of sources of these `patterns`."""
        new, typical = copy.copy(self), self.sensors.typical_noise
        loss = matrix, patterns, self.summary.bands, typical
        error, shape = with_loss(self._error, self.scan.shape, *loss)
        new.other, new._error = response, np.asarray(error)
        new.scan = self.scan._replace(shape=shape)
        return new

    def refined(self, start: Any) -> Placed:
        """Fit dipoles from the positions `start`."""
        return self.again(self._placed(start, None, None))

    def again(self, fit: Placed) -> Placed:
        """Fit once more, since the columns depend on the positions."""
        positions, status, misfit = fit_columns(fit.columns, fit.known, self.sensors, self.head)
        positions = library(positions).asarray(positions)[: len(fit.positions)]
        return self._placed(positions, status, misfit)

    def without(self, fit: Placed, number: int) -> Placed:
        return self.refined(np.delete(np.asarray(fit.positions), number, axis=0))

    def settled(self, fit: Placed) -> Placed:
        """Fit again while that moves a dipole far. Under a JAX transform the fit stays as it is."""
        for _ in range(_MOST_FITS if is_concrete(fit) else 0):
            moves = np.linalg.norm((again := self.again(fit)).positions - fit.positions, axis=1)
            if not moves.max() > _SETTLED:
                break
            fit = again
        return fit

    def learn_error(self, fit: Placed) -> None:
        """From now on allow only for the error that this fit shows, since more costs precision."""
        scene = fit.known, fit.columns, self.scan.shape, self.sensors, self.head
        error = _error_to_allow(*frozen(scene))
        self._error = library(error).asarray(error)

    def _placed(self, positions: Any, status: Any, misfit: Any) -> Placed:
        known, typical = self._known(positions), self.sensors.typical_noise
        active = active_atoms(self.atoms, self.scan, known, typical)
        scene = self.summary, self.other, self.atoms, self.scan.shape, active, typical
        columns = make_columns(*scene, self._error)
        return Placed(positions, status, misfit, known, active, columns)

    def _known(self, positions: Any) -> Known:
        filling = frozen(self.scan.positions)
        rows = [positions, library(filling).asarray(filling)[: self._size - len(positions)]]
        used: Any = np.arange(self._size) < len(positions)
        return known_sources(self.sensors, self.head, library(rows).vstack(rows), used)


def library(arrays: Any) -> Any:
    """Join and cut a few positions on the host where they are known, which compiles nothing."""
    return np if is_concrete(arrays) else jnp


@kernel(brief=True)
def _error_to_allow(
    known: Known, columns: Columns, shape: Array, sensors: Sensors, head: Head
) -> Array:
    shown = error_shown(ColumnModel(columns, sensors, head), known.positions, shape)
    # In steps, it is a choice that the gradient can hold fixed.
    return columns.error * jnp.maximum(1, jnp.ceil(_STEPS * shown)) / _STEPS

"""Fits of dipoles to the active atoms of a response, and the evidence that they leave."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..forward import Head, Sensors
from ..numerics import kernel, magnitude, safe_divide, safe_sqrt
from ..numerics.linalg import descending_eigh
from ..numerics.tracing import frozen, is_concrete
from ..timeseries.statistics import Summary
from .atoms import Atoms, cut_atoms
from .detection import Active, Known, active_atoms, best_point, known_sources, scan_grid
from .dipoles import DipoleFit, fit_dipoles
from .head_error import HeadError, head_error
from .source_options import SourceOptions
from .uncertainty import scatter_radius


class ResponseFit:
    """The `counting.Evidence` of one response, whose steps are kernels of fixed shapes.

    Under a JAX transform the search is not differentiated; the last fit, with `fit`, is.
    """

    def __init__(
        self, summary: Summary, sensors: Sensors, head: Head, most: int, options: SourceOptions
    ) -> None:
        self.summary, self.sensors, self.head, self.options = summary, sensors, head, options
        self.atoms, self._size = cut_atoms(summary), max(most, options.most)
        self._grid = scan_grid(self.atoms, sensors, head, options.n_points)
        self._point: Any = None

    def threshold(self) -> float:
        return self.options.threshold + self.options.threshold_an_atom * len(self.atoms.courses)

    def for_another(self, fit: DipoleFit | None, enough: Any) -> Array:
        positions = np.zeros((0, 3)) if fit is None else fit.positions
        known = self.known(positions)
        error: Any = np.zeros(self.atoms.mean.shape)
        if fit is not None and self.options.head_error:
            active = active_atoms(self.atoms, self._grid.power, known, self.options)
            error = self.head_error(known, len(positions), active, None).error
        scene = self.atoms, self._grid, self.sensors, self.head, known, error, enough
        self._point, evidence = best_point(*frozen(scene), options=self.options)
        return evidence

    def with_another(self, fit: DipoleFit | None) -> DipoleFit:
        rows = [self._point] if fit is None else [fit.positions, self._point]
        return self._refined(_library(rows).vstack(rows))

    def for_each(self, fit: DipoleFit) -> np.ndarray:
        return np.asarray(self.active(fit.positions).evidence)[: len(fit.positions)]

    def without(self, fit: DipoleFit, number: int) -> DipoleFit:
        return self._refined(np.delete(np.asarray(fit.positions), number, axis=0))

    def _refined(self, start: Any) -> DipoleFit:
        return self.fit(self.active(start), len(start), start, None)

    def known(self, positions: Any) -> Known:
        filling = [positions, frozen(self._grid.positions)[: self._size - len(positions)]]
        used: Any = np.arange(self._size) < len(positions)
        return known_sources(self.sensors, self.head, _library(filling).vstack(filling), used)

    def active(self, positions: Any) -> Active:
        return active_atoms(self.atoms, self._grid.power, self.known(positions), self.options)

    def fit(self, active: Active, count: int, start: Any, response: Any) -> DipoleFit:
        """Fit the `active` atoms of the summary's response, or of another one (channel, time)."""
        field = _compress(self.summary, self.atoms, active, response, self.options.n_columns)[0]
        return fit_dipoles(
            field,
            self.sensors,
            self.head,
            n_dipoles=count,
            noise_cov=active.covariance,
            start=start,
        )

    def radius(self, active: Active, positions: Any, response: Any) -> Array:
        """Return how far the trials' scatter and the misfit may have moved each dipole."""
        columns = _compress(self.summary, self.atoms, active, response, self.options.n_columns)
        scene = self.summary, self.atoms, active, *columns, positions, self.sensors, self.head
        return _radius(*frozen((*scene, self.options.field_error)))

    def head_error(self, known: Known, count: int, active: Active, response: Any) -> HeadError:
        """Return what the head model gets wrong, with its `error` as (channel, atom)."""
        columns = _compress(self.summary, self.atoms, active, response, self.options.n_columns)
        scene = self.summary, self.atoms, active, *columns, known, self.sensors.typical_noise
        return _head_error(*scene, self.options.head_error, count)


def _library(arrays: Any) -> Any:
    """Join a few positions on the host where they are known, which compiles nothing."""
    return np if is_concrete(arrays) else jnp


@kernel("n_columns")
def _compress(
    summary: Summary, atoms: Atoms, active: Active, response: Any, n_columns: int
) -> tuple[Float[Array, "channel column"], Float[Array, "column atom"]]:
    """Return the mixtures of weighted atoms that hold the most, and their orthonormal recipe."""
    response = summary.parts.mean(axis=0) if response is None else response
    columns = response @ atoms.courses.T * active.weights
    whitened = summary.white.matrix @ columns
    whitened /= magnitude(whitened)
    values, vectors = descending_eigh(whitened @ whitened.T)
    values, vectors = values[:n_columns], vectors[:, :n_columns]
    values = jnp.where(values > 100 * jnp.finfo(values.dtype).eps * values[0], values, 0)
    mixtures = safe_divide(vectors, safe_sqrt(values)).T @ whitened
    return columns @ mixtures.T, mixtures


def _parts(summary: Summary, atoms: Atoms, active: Active, field: Array, mixtures: Array) -> Array:
    """Return the compressed `field` as each group of trials has it."""
    parts = summary.parts @ ((mixtures * active.weights) @ atoms.courses).T
    return parts + (field - parts.mean(axis=0))


@kernel()
def _radius(
    summary: Summary,
    atoms: Atoms,
    active: Active,
    field: Array,
    mixtures: Array,
    positions: Array,
    sensors: Sensors,
    head: Head,
    wrong: float,
) -> Array:
    parts = _parts(summary, atoms, active, field, mixtures)
    return scatter_radius(parts, active.covariance, positions, sensors, head, wrong)


@kernel("count")
def _head_error(
    summary: Summary,
    atoms: Atoms,
    active: Active,
    field: Array,
    mixtures: Array,
    known: Known,
    typical: Any,
    tolerance: float,
    count: int,
) -> HeadError:
    parts = _parts(summary, atoms, active, field, mixtures)
    found = head_error(parts, known.gain[:, :count], typical, summary.white.matrix, tolerance)
    return found._replace(error=found.error @ safe_divide(mixtures, active.weights))

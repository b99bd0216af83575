"""Fits of dipoles to the active atoms of a response, and the evidence that they leave."""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize
from scipy.spatial import distance

from ..forward import Head, Sensors
from ..numerics import kernel
from ..numerics.tracing import frozen, is_concrete, to_host
from ..timeseries.statistics import Summary
from .atoms import Atoms, Layout, cut_atoms
from .columns import ColumnModel, Columns, fit_columns, make_columns
from .detection import (
    Active,
    Known,
    active_atoms,
    best_point,
    chance_margin,
    firm_evidence,
    known_sources,
    make_scan,
)
from .head_error import error_shown, field_errors, field_slopes, fringes
from .source_options import SourceOptions
from .uncertainty import scatter_radius

_POOR = 1.5  # times the misfit of noise
_SETTLED, _MOST_FITS = 1.5e-3, 6  # metres, and the fits that are tried for it
_STEPS = 8  # of the error that the last fit allows for
CLEAR = 2.0  # times the evidence that a source needs, which chance all but never reaches
_CURVED = 0.03  # of the strongest evidence; the slopes of simulated patches leave up to 0.02


class Placed(NamedTuple):
    """Dipoles, the status and the misfit of their fit, and the response as it is cut for them."""

    positions: Any
    status: Any
    misfit: Any
    known: Known
    active: Active
    columns: Columns


class ResponseFit:
    """The `counting.Evidence` of one response, whose steps are kernels of fixed shapes.

    Evidence is given as a multiple of what a source needs. Under a JAX transform the search is not
    differentiated; each fit is.
    """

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
        self._margin = chance_margin(options.false_alarms, len(summary.parts) - 1)
        self._responses = layout.courses[:, : np.ptp(summary.plan.window)].any(axis=1)
        self._point: Any = None
        self._first: Any = None
        self._counted: Any = None
        self.needed: Any = None
        self.ratios: Any = None  # the evidence at each point of the last scan
        self._error: Any = np.float64(options.field_error)

    def resume(self, positions: np.ndarray, reliable: np.ndarray) -> Placed:
        """Go on from dipoles that were counted on the response's atoms alone.

        Any but the `reliable` ones must then stand out from the slopes of a neighbour's field.
        """
        self._counted = positions[reliable]
        fit = self.again(self.refined(positions))
        self._first = np.max(np.asarray(fit.active.evidence))
        return fit

    def for_another(self, fit: Placed | None, enough: Any = 1) -> Array:
        known = self._known(np.zeros((0, 3))) if fit is None else fit.known
        error: Any = np.zeros(self.atoms.mean.shape)
        if fit is not None and self.options.head_error:
            scene = known, fit.active, fit.columns, self.scan.shape, self.sensors, self.head
            error = _error_of_atoms(self.options, *frozen(scene))
        if fit is not None and self._counted is not None:
            known = _with_slopes(known, fit.columns, self.sensors, self.head)
        atoms, scan, known, error = frozen((self.atoms, self.scan, known, error))
        self._point, evidence, chance = best_point(atoms, scan, known, error, self._margin)
        first = np.zeros((), evidence.dtype) if fit is None else self._first
        found = _against(evidence, chance, first, self.options.weakest)
        self.needed, self.ratios, ratio, best = found
        self._first = best if fit is None else self._first
        return ratio

    def left_by(self, fit: Placed) -> float:
        """Return `for_another`, without changing what a source needs."""
        return float(copy.copy(self).for_another(fit))

    def with_another(self, fit: Placed | None) -> Placed:
        rows = [self._point] if fit is None else [fit.positions, self._point]
        more = self.refined(_library(rows).vstack(rows))
        if fit is None or not is_concrete(more) or more.misfit < _POOR * self.summary.white.rank:
            return more
        # Two neighbours take parts of each other's courses, which then hold them where they are.
        # So a poor fit is tried again, with the new dipole on each side of the nearest old one.
        old = np.asarray(fit.positions)
        nearest = old[np.linalg.norm(old - more.positions[-1], axis=1).argmin()]
        axes = np.linalg.svd([nearest - np.asarray(self.head.origin)])[2][1:]
        sides = nearest + 3 * self.options.closest * np.vstack([axes, -axes])
        best = min((self.refined(np.vstack([old, x])) for x in sides), key=lambda x: x.misfit)
        return best if best.misfit < more.misfit / 2 else more

    def for_each(self, fit: Placed) -> np.ndarray:
        """A dipole has none if it is the fringe of a stronger one, or is faint and in doubt."""
        each = firm_evidence(to_host(fit.active), self.options.rhythm)[: len(fit.positions)]
        each /= np.asarray(self.needed)
        if (parts := self.fringes(fit)).any():
            return np.where(parts, 0, each)
        if each.min() < CLEAR:
            scene = fit.columns, fit.known, self.summary.white.rank, self.sensors, self.head
            vague = np.asarray(scatter_radius(*scene))[: len(each)] > self.options.vaguest
            each = np.where((vague | ~self.evoked(fit)) & (each < CLEAR), 0, each)
        return each

    def fringes(self, fit: Placed) -> np.ndarray:
        """Say which dipoles may be no more than activity that crosses a neighbour's patch."""
        positions = np.asarray(fit.positions)
        if self._counted is None:
            parts = fringes(fit.known.positions, fit.active, self.atoms.courses, self.options)
            return np.asarray(parts)[: len(positions)]
        beside = np.sum(distance.cdist(positions, positions) < self.options.fringe, axis=1) > 1
        beside &= ~self._resumed(fit)
        if not beside.any():
            return beside
        known = _with_slopes(fit.known, fit.columns, self.sensors, self.head)
        active = active_atoms(self.atoms, self.scan, known, self.sensors.typical_noise)
        each = np.asarray(active.evidence)[: len(positions)]
        return beside & (each < max(CLEAR * self.needed, _CURVED * self._first))

    def evoked(self, fit: Placed) -> np.ndarray:
        """Say which dipoles show in the response. At a known place half the evidence is enough."""
        if self._counted is None:
            return np.ones(len(fit.positions), bool)
        return self._evidence(fit, self._responses) >= 1 / 2

    def confirmed(self, fit: Placed) -> np.ndarray:
        """Say which dipoles the response made reliable, or the other atoms show clearly alone.

        A false alarm would otherwise count its noise twice, and pass with a little more.
        """
        return self._resumed(fit) | (self._evidence(fit, ~self._responses) >= CLEAR)

    def _resumed(self, fit: Placed) -> np.ndarray:
        pairs = optimize.linear_sum_assignment(distance.cdist(self._counted, fit.positions))
        return np.isin(np.arange(len(fit.positions)), pairs[1])

    def _evidence(self, fit: Placed, kept: Any) -> np.ndarray:
        scan = self.scan._replace(columns=_only(self.scan.columns, self.atoms, kept))
        active = active_atoms(self.atoms, scan, fit.known, self.sensors.typical_noise)
        return np.asarray(active.evidence)[: len(fit.positions)] / np.asarray(self.needed)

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
        self._error = _library(error).asarray(error)

    def refined(self, start: Any, other: Any = None) -> Placed:
        """Fit dipoles from `start`, to the summary's response or to an `other` (channel, time)."""
        return self.again(self._placed(start, None, None, other), other)

    def again(self, fit: Placed, other: Any = None) -> Placed:
        """Fit once more, since the columns depend on the positions."""
        positions, status, misfit = fit_columns(fit.columns, fit.known, self.sensors, self.head)
        positions = _library(positions).asarray(positions)[: len(fit.positions)]
        return self._placed(positions, status, misfit, other)

    def _placed(self, positions: Any, status: Any, misfit: Any, other: Any) -> Placed:
        known, typical = self._known(positions), self.sensors.typical_noise
        active = active_atoms(self.atoms, self.scan, known, typical)
        scene = self.summary, other, self.atoms, self.scan.shape, active, typical
        columns = make_columns(*scene, self._error)
        return Placed(positions, status, misfit, known, active, columns)

    def _known(self, positions: Any) -> Known:
        filling = frozen(self.scan.positions)
        rows = [positions, _library(filling).asarray(filling)[: self._size - len(positions)]]
        used: Any = np.arange(self._size) < len(positions)
        return known_sources(self.sensors, self.head, _library(rows).vstack(rows), used)


def _library(arrays: Any) -> Any:
    """Join and cut a few positions on the host where they are known, which compiles nothing."""
    return np if is_concrete(arrays) else jnp


@kernel()
def _with_slopes(known: Known, columns: Columns, sensors: Sensors, head: Head) -> Known:
    directions = ColumnModel(columns, sensors, head).directions(known.positions)
    slopes = field_slopes(sensors, head, known.positions, directions * known.used[:, None])
    return known._replace(fields=jnp.concatenate([known.fields, slopes]))


@kernel()
def _only(columns: Array, atoms: Atoms, kept: Any) -> Array:
    """Empty the columns of a scan, except those of the atoms that are `kept`."""
    return columns * jnp.asarray(kept)[atoms.members[:, 0], None, None, None]


@kernel()
def _against(evidence: Array, chance: Array, first: Any, weakest: float) -> tuple[Array, ...]:
    """Return what a source needs, each point's multiple of it, and the best's, and its evidence."""
    needed, best = jnp.maximum(jnp.maximum(chance, 1), weakest * first), evidence.max()
    return needed, evidence / needed, best / needed, best


@kernel()
def _error_to_allow(
    known: Known, columns: Columns, shape: Array, sensors: Sensors, head: Head
) -> Array:
    shown = error_shown(ColumnModel(columns, sensors, head), known.positions, shape)
    # In steps, it is a choice that the gradient can hold fixed.
    return columns.error * jnp.maximum(1, jnp.ceil(_STEPS * shown)) / _STEPS


@kernel("options")
def _error_of_atoms(
    options: SourceOptions,
    known: Known,
    active: Active,
    columns: Columns,
    shape: Array,
    sensors: Sensors,
    head: Head,
) -> Array:
    errors = field_errors(ColumnModel(columns, sensors, head), known.positions, shape, options)
    return (errors.mean(axis=0) * sensors.typical_noise).T @ active.courses

"""The evidence for each dipole of a response, and for one more."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...forward import Head, Sensors
from ...numerics import kernel
from ...numerics.tracing import frozen, is_concrete, to_host
from ..source_options import SourceOptions
from .columns import ColumnModel, Columns
from .detection import Active, Known, best_point, chance_margin, firm_evidence
from .head_error import field_errors, fringes
from .placing import Placed, Placing, library

_POOR = 1.5  # times the misfit of noise


class ResponseFit(Placing):
    """The `counting.Evidence` of one response, as a multiple of what a source needs.

    Under a JAX transform the search is not differentiated; each fit is.
    """

    needed: Any = None
    _point: Any = None  # the best of the last scan
    _first: Any = None  # the evidence of the strongest source

    def for_another(self, fit: Placed | None, enough: Any = 1) -> Array:
        known = self._known(np.zeros((0, 3))) if fit is None else fit.known
        error: Any = np.zeros(self.atoms.mean.shape)
        if fit is not None and self.options.head_error:
            scene = fit.known, fit.active, fit.columns, self.scan.shape, self.sensors, self.head
            error = _error_of_atoms(self.options, *frozen(scene))
        margin = chance_margin(self.options.false_alarms, len(self.summary.parts) - 1)
        atoms, scan, known, error = frozen((self.atoms, self.scan, known, error))
        self._point, evidence, chance = best_point(atoms, scan, known, error, margin)
        first = np.zeros((), evidence.dtype) if fit is None else self._first
        found = _against(evidence, chance, first, self.options.weakest)
        self.needed, ratio, best = found
        self._first = best if fit is None else self._first
        return ratio

    def with_another(self, fit: Placed | None) -> Placed:
        rows = [self._point] if fit is None else [fit.positions, self._point]
        more = self.refined(library(rows).vstack(rows))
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
        """A dipole has none if it may be only activity that crosses a stronger one's patch."""
        evidence = firm_evidence(to_host(fit.active), self.options.rhythm) / np.asarray(self.needed)
        fringe = fringes(fit.known.positions, fit.active, self.atoms.courses, self.options)
        return np.where(fringe, 0, evidence)[: len(fit.positions)]


@kernel()
def _against(evidence: Array, chance: Array, first: Any, weakest: float) -> tuple[Array, ...]:
    """Return what a source needs, the best point's multiple of it, and its evidence."""
    needed, best = jnp.maximum(jnp.maximum(chance, 1), weakest * first), evidence.max()
    return needed, best / needed, best


@kernel("options", brief=True)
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

"""The fits of dipoles to one response, and the evidence for each of them and for one more.

`fit_dipoles` starts where a dipole explains most, and an artefact or a rhythm may decide that. Here
the trials show what chance reaches, so each start is the place with most evidence against it.
"""

import dataclasses
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from ...forward import Head, Sensors
from ...numerics import kernel, magnitude, safe_divide, safe_norm
from ...numerics.batching import each
from ...numerics.scaling import safe_unit
from ...numerics.tracing import AnyArray, frozen, is_concrete, to_host
from ...separation.kishida import Remix
from ...timeseries.statistics import Summary
from ..dipoles.selection import Proposal
from ..projection import orthonormalize
from ..source_options import SourceOptions
from .columns import Columns, fit_columns, make_columns
from .detection import (
    Active,
    Atoms,
    AtomScan,
    Known,
    active_atoms,
    best_point,
    chance_margin,
    firm_evidence,
    known_sources,
    make_scan,
    scan_grid,
)
from .head_error import atom_errors, error_to_allow

_SETTLED, _MOST_FITS = 1.5e-3, 6  # metres, and the fits that are tried for it
_POOR = 1.5  # times the misfit of noise


class Placed(NamedTuple):
    """Dipoles, the response as it is cut for them, and the status and the misfit of their fit."""

    positions: AnyArray
    known: Known
    active: Active
    columns: Columns
    status: Any = None
    misfit: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Response:
    """A response that is ready for scans and fits. It is the `Evidence` of `count_dipoles`.

    Its steps are kernels whose shapes hold `size` sources, however many there are. Under a JAX
    transform the search is not differentiated; each fit is.

    `parts` are fitted: the summary's, unless they were remixed. `error` is as in `Columns`.
    `strongest` is the evidence of the first source, and `needed` what the last scan asked of one.
    """

    summary: Summary
    sensors: Sensors
    head: Head
    atoms: Atoms
    scan: AtomScan
    parts: Float[AnyArray, "group channel time"]
    error: ScalarLike
    size: int = dataclasses.field(metadata={"static": True})
    options: SourceOptions = dataclasses.field(metadata={"static": True})
    strongest: Any = np.float64(0)
    needed: Any = np.float64(1)

    def refined(self, *starts: AnyArray) -> Placed:
        """Fit dipoles from these positions."""
        return self.again(self._cut_for(_stacked(*starts)))

    def again(self, fit: Placed) -> Placed:
        """Fit once more, since the columns depend on the positions."""
        positions, status, misfit = to_host(fit_columns(fit.columns, self.sensors, self.head))
        return self._cut_for(positions[: len(fit.positions)])._replace(status=status, misfit=misfit)

    def settled(self, fit: Placed) -> Placed:
        """Fit again while that moves a dipole far. Under a JAX transform the fit stays as it is."""
        for _ in range(_MOST_FITS if is_concrete(fit) else 0):
            again = self.again(fit)
            if not np.linalg.norm(again.positions - fit.positions, axis=1).max() > _SETTLED:
                break
            fit = again
        return fit

    def scan_beyond(self, known: Known, error: AnyArray | None = None) -> tuple[Any, Any, Any]:
        """Return the `best_point` beyond the `known` sources."""
        error = np.zeros(self.atoms.mean.shape) if error is None else error
        margin = chance_margin(self.options.false_alarms, len(self.parts) - 1)
        atoms, scan, known, error = frozen((self.atoms, self.scan, known, error))
        least = self.options.weakest * self.strongest
        return to_host(best_point(atoms, scan, known, error, margin, least))

    def for_another(self, fit: Placed | None) -> Proposal:
        error = None
        if fit is not None and self.options.head_error:
            columns, active, sensors, head = frozen(
                (fit.columns, fit.active, self.sensors, self.head)
            )
            error = atom_errors(columns, active, sensors, head, self.options.head_error)
        known = self._known(np.zeros((0, 3))) if fit is None else fit.known
        point, evidence, needed = self.scan_beyond(known, error)
        return Proposal(evidence.max(), needed, point)

    def with_another(self, fit: Placed, guess: AnyArray) -> Placed:
        more = self.refined(fit.positions, guess)
        if not is_concrete(more) or more.misfit < _POOR * int(self.summary.white.rank):
            return more
        # Two neighbours take parts of each other's courses, which then hold them where they are.
        # So a poor fit is tried again, with the new dipole on each side of the nearest old one.
        old = np.asarray(fit.positions)
        nearest = old[np.linalg.norm(old - more.positions[-1], axis=1).argmin()]
        axes = np.linalg.svd([nearest - np.asarray(self.head.origin)])[2][1:]
        sides = nearest + 3 * self.options.closest * np.vstack([axes, -axes])
        best = min((self.refined(old, side) for side in sides), key=lambda x: x.misfit)
        return best if best.misfit < more.misfit / 2 else more

    def for_each(self, fit: Placed) -> np.ndarray:
        """A dipole has none if it may be only activity that crosses a stronger one's patch."""
        evidence = firm_evidence(to_host(fit.active), self.options.rhythm)
        fringe = _fringes(fit.known.positions, fit.active, self.atoms.courses, self.options)
        return np.where(fringe, 0, evidence)[: len(fit.positions)]

    def without(self, fit: Placed, number: int) -> Placed:
        return self.refined(np.delete(fit.positions, number, axis=0))

    def allowing_for(self, fit: Placed) -> Self:
        """Allow only for the error that this fit shows, since more costs precision."""
        error = error_to_allow(*frozen((fit.columns, self.sensors, self.head)))
        return replace(self, error=to_host(error))

    def remixed(self, remix: Remix, patterns: AnyArray) -> Self:
        """Return what a `remix` leaves of sources of these `patterns`, with the same scatter."""
        error, shape = _with_loss(self, remix.matrix, patterns)
        parts = np.asarray(self.summary.parts)
        parts = parts + (np.asarray(remix.response) - parts.mean(axis=0))
        return replace(self, parts=parts, error=error, scan=self.scan._replace(shape=shape))

    def _cut_for(self, positions: AnyArray) -> Placed:
        known, typical = self._known(positions), self.sensors.typical_noise
        active = active_atoms(self.atoms, self.scan, known, typical)
        columns = make_columns(
            self.parts, self.atoms, known, active, self.error, self.scan.shape, typical
        )
        return Placed(positions, known, active, columns)

    def _known(self, positions: AnyArray) -> Known:
        filling = to_host(frozen(self.scan.positions))[: self.size - len(positions)]
        used: Any = np.arange(self.size) < len(positions)
        return known_sources(self.sensors, self.head, _stacked(positions, filling), used)


def prepare_response(
    summary: Summary, atoms: Atoms, sensors: Sensors, head: Head, most: int, options: SourceOptions
) -> Response:
    """Make a response ready for `most` sources, or for ``options.most`` if that is more."""
    grid = scan_grid(sensors, head, summary.white.rank, options.n_points)
    scan = make_scan(atoms, grid, summary.white.rank, sensors.typical_noise, options.loading)
    error, size = np.float64(options.field_error), max(most, options.most)
    return Response(summary, sensors, head, atoms, scan, summary.parts, error, size, options)


def _stacked(*rows: AnyArray) -> Any:
    return np.vstack(rows) if is_concrete(rows) else jnp.vstack(rows)


@kernel("options", brief=True)
def _fringes(
    positions: Array, active: Active, atoms: Float[Array, "atom time"], options: SourceOptions
) -> Bool[Array, " source"]:
    """Say which dipoles may be no more than activity that crosses the patch of a stronger one.

    A part of a patch that is a little late adds the slope of the patch's course. So the size that a
    fringe may have grows with the share of its course that is that course, or that slope.
    """
    courses = active.courses / magnitude(active.courses)
    slopes = jnp.asarray(jnp.gradient(courses @ atoms, axis=1)) @ atoms.T
    patches = jnp.stack([courses, slopes], axis=1) * active.weights
    bases = each(orthonormalize, patches)[0]
    shares = jnp.sum(jnp.inner(safe_unit(patches[:, 0]), bases) ** 2, axis=-1)
    sizes, near = safe_norm(courses), safe_norm(positions[:, None] - positions) < options.fringe
    return (near & (sizes[:, None] < options.head_error * shares * sizes)).any(axis=1)


@kernel()
def _with_loss(response: Response, remix: AnyArray, patterns: AnyArray) -> tuple[Array, Array]:
    """Return the model's error and its shape, with what a `remix` loses of the `patterns` added.

    A separation by lags mistakes a part of each source for slow activity. So the loss is like the
    lowest band of the fluctuations, in the components that are left out.
    """
    error, shape, lowest = response.error, response.scan.shape, response.summary.bands[0]
    scale = response.sensors.typical_noise[:, None] / response.sensors.typical_noise.max()
    dropped = (jnp.eye(len(shape), dtype=shape.dtype) - remix) / scale
    fields = jnp.asarray(patterns) / magnitude(jnp.asarray(patterns))
    lost = jnp.max(safe_norm(dropped @ fields, 0) / safe_norm(fields / scale, 0))
    slow = dropped @ (lowest / magnitude(lowest)) @ dropped.T
    power = error**2 + lost**2
    both = error**2 * shape + lost**2 * jnp.trace(shape) * safe_divide(slow, jnp.trace(slow))
    return jnp.sqrt(power), jnp.where(power > 0, safe_divide(both, power), shape)

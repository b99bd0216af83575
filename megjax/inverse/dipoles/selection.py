"""Choosing the number of dipoles: one rule, whatever the evidence for them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.spatial import distance

from ...forward import Head, Sensors
from ...forward.fields import as_field
from ...forward.head import check_geometry
from ...numerics import InputError, Status
from ...numerics.errors import Default, either
from ...numerics.tracing import is_concrete
from ..inputs import independent_share, sensor_weights
from ..source_options import SourceOptions
from .fit import DipoleFit, count_free_positions, fit_dipoles
from .likelihood import dipole_misfit
from .model import Orientation

Fit = Any  # a `DipoleFit`, or anything else with `positions` and a `status`
_FOUR = Default(4)


class Proposal(NamedTuple):
    """The evidence for one more dipole, what it needs, and a `guess` from which to fit it."""

    evidence: Any
    needed: Any
    guess: Any


class Evidence(Protocol):
    """What the data say about dipoles. Trials measure it against chance; one field cannot."""

    def for_another(self, fit: Fit) -> Proposal: ...

    def with_another(self, fit: Fit, guess: Any) -> Fit: ...

    def for_each(self, fit: Fit) -> np.ndarray:
        """Return each dipole's evidence beyond the others."""

    def without(self, fit: Fit, number: int) -> Fit: ...


class Count(NamedTuple):
    """The fit, and the evidence that each dipole needed.

    It is not `complete` if there was evidence of a dipole that could not be placed.
    """

    fit: Fit
    needed: Any
    complete: bool


def count_dipoles(evidence: Evidence, fit: Fit, most: int, closest: float) -> Count:
    """Add dipoles to a first `fit` while the next has enough evidence and stays apart.

    The loop reads values, so it runs on the host.
    """
    proposal = evidence.for_another(fit)
    while proposal.evidence >= proposal.needed and len(fit.positions) < most:
        more = evidence.with_another(fit, proposal.guess)
        apart = more.status != Status.DEGENERATE and distance.pdist(more.positions).min() >= closest
        if not apart:
            break
        fit, proposal = more, evidence.for_another(more)
    # A dipole that stood in for correlated sources has little left once they are all found.
    while len(fit.positions) > 1:
        own = evidence.for_each(fit)
        if not own.min() < proposal.needed:
            break
        fit = evidence.without(fit, int(own.argmin()))
    return Count(fit, proposal.needed, complete=not proposal.evidence >= proposal.needed)


def select_dipoles(
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    head: Head,
    *,
    max_dipoles: int = _FOUR,
    noise_cov: Any = None,
    orientation: Orientation = "rotating",
    mirror: bool = False,
    n_independent: float | None = None,
    min_gain: float = 0.0,
    max_sources: int = _FOUR,
    options: SourceOptions = SourceOptions(),
) -> DipoleFit:
    """Count the dipoles of a field as `find_sources` does, with an information criterion as judge.

    A field has no trials to show its noise. So the criterion is Schwarz's, n ln(RSS) + k ln n for n
    independent values, where each dipole counts its position, its direction and one amplitude a
    sample. Each also pays twice the logarithm of the number of channels, for being the best of
    about so many places. A larger fit is taken only if its status is ``OK``. The result's size
    depends on the data, so this cannot run under ``jit``.

    Parameters
    ----------
    field, sensors, head, noise_cov, orientation, mirror
        As for `fit_dipoles`. The noise's level is taken from the residual.
    max_dipoles, max_sources : int
        Two names for the most to try. Fewer are tried if the channels cannot determine so many.
    n_independent : float, optional
        How many independent samples the field is worth, if its noise is correlated in time.
    min_gain : float
        The least rise in goodness of fit for which a dipole, or a mirrored pair, is added. Real
        fields are never exactly dipolar, so at high signal-to-noise ratios about 0.05 is needed.
    options : SourceOptions
        Only `closest` applies.

    Returns
    -------
    DipoleFit
        As from `fit_dipoles`, with as many dipoles as were counted.
    """
    check_geometry(sensors, head)
    if not is_concrete(field, sensors, head):
        raise InputError("select_dipoles cannot run under jit, vmap or grad; use fit_dipoles there")
    field = as_field(field, sensors)
    name, most = either(max_dipoles=max_dipoles, max_sources=max_sources)
    count_free_positions(min(most, 1 + mirror), len(sensors), orientation, mirror, name)
    rank = max(int(sensor_weights(noise_cov, sensors).rank), 1)
    evidence = _FieldEvidence(
        functools.partial(
            fit_dipoles,
            field,
            sensors,
            head,
            noise_cov=noise_cov,
            orientation=orientation,
            mirror=mirror,
        ),
        functools.partial(dipole_misfit, field, sensors, head, noise_cov=noise_cov),
        rotating=orientation == "rotating",
        step=1 + mirror,
        most=min(most, (rank - 1) // 5),
        rank=rank,
        n_samples=field.shape[1] * float(independent_share(n_independent, field.shape[1])),
        min_gain=min_gain,
    )
    return count_dipoles(evidence, evidence.fit(n_sources=1 + mirror), most, options.closest).fit


@dataclass(frozen=True)
class _FieldEvidence:
    """The `Evidence` of a field without its trials: what a dipole adds to the goodness of fit.

    A dipole that Schwarz's criterion does not favour has none. Mirrored ones come a `step` of two
    at a time.
    """

    fit: Callable[..., DipoleFit]
    misfit: Callable[[Any], Array]
    rotating: bool
    step: int
    most: int
    rank: int
    n_samples: float
    min_gain: float

    def for_another(self, fit: DipoleFit) -> Proposal:
        # Correlated sources can leave every smaller fit unsound, so the count looks past those.
        while len(fit.positions) + self.step <= self.most and 1 - fit.gof > self.min_gain:
            count = len(fit.positions) + self.step
            larger = self.fit(n_sources=count, start=fit.positions[:: self.step])
            gain = float(larger.gof - fit.gof)
            if not (self._criterion(larger) < self._criterion(fit) and gain >= self.min_gain):
                break
            if larger.status == Status.OK:
                return Proposal(gain, self.min_gain, larger)
            fit = larger
        return Proposal(-np.inf, self.min_gain, None)

    def with_another(self, fit: DipoleFit, guess: DipoleFit) -> DipoleFit:
        return guess

    def for_each(self, fit: DipoleFit) -> np.ndarray:
        count = len(fit.positions)
        # One rotating dipole can stand for two fixed ones, so the misfit cannot weigh those.
        if count == self.step or not self.rotating:
            return np.full(count, np.inf)
        misfits = [self.misfit(self._others(fit, number)) for number in range(count)]
        return np.subtract(misfits, float(self.misfit(fit.positions)))

    def without(self, fit: DipoleFit, number: int) -> DipoleFit:
        others = self._others(fit, number)
        return self.fit(n_sources=len(others), start=others[:: self.step])

    def _others(self, fit: DipoleFit, number: int) -> np.ndarray:
        positions = np.asarray(fit.positions)
        return positions[np.arange(len(positions)) // self.step != number // self.step]

    def _criterion(self, fit: DipoleFit) -> float:
        n_values = self.rank * self.n_samples
        left = max(1 - float(fit.gof), 1e3 * float(np.finfo(fit.gof.dtype).eps))
        price = (4 + self.n_samples) * np.log(n_values) + 2 * np.log(self.rank)
        return n_values * np.log(left) + len(fit.positions) * price

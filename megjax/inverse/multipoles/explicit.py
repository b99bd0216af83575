"""The calls of Nara's method: their checks, the count of sources and the result. See `nara.py`."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...forward import Head, Sensors, quadrupole_axes
from ...forward.fields import as_field
from ...forward.head import nan_out_of_bounds, within_bounds
from ...forward.tree import as_array
from ...numerics import InputError, Status, kernel, safe_divide
from ...numerics.display import fit_html
from ...numerics.gradients import no_gradient, refuse_gradient
from ...numerics.least_squares import at_minimum, in_turn
from ...numerics.status import finite_status
from ...numerics.tracing import is_concrete
from ...numerics.verdicts import require, verdict
from ..dipoles.model import DipoleModel, FitSetup, as_setup, fit_status
from ..inputs import check_count, whiten
from .nara import Method, Moments, by_harmonics, by_quadrature, exact_sources, icosahedral_frames
from .polish import Candidate, Multipoles, polished

_MOST_SOURCES = {False: 6, True: 4}  # by whether they have quadrupoles: 16 moments allow no more


class ExplicitSources(NamedTuple):
    """Dipoles, some with quadrupoles. For several samples, every part has a leading time axis.

    Attributes
    ----------
    positions : (source, 3)
        Metres, head frame.
    moments : (source, 3)
        The dipoles, in A m.
    quadrupoles : (source, 3, 3)
        The observable part of each Q, in A m**2; see `megjax.forward.quadrupole_axes`.
    quadrupolar : (source,)
        Whether the source was given a quadrupole.
    gof, status
        As in `DipoleFit`.
    bic : ()
        The Bayesian information criterion by which sources are counted. Each is charged 5
        unknowns, or 10 if it was allowed a quadrupole: else two dipoles would pass for one fold.
    """

    positions: Float[Array, "source 3"]
    moments: Float[Array, "source 3"]
    quadrupoles: Float[Array, "source 3 3"]
    quadrupolar: Bool[Array, " source"]
    gof: Float[Array, ""]
    status: Int[Array, ""]
    bic: Float[Array, ""]

    def _repr_html_(self) -> str:
        sizes = np.linalg.norm(np.asarray(self.quadrupoles, float), axis=(-2, -1))
        columns = {
            "dipole (nAm)": 1e9 * np.linalg.norm(np.asarray(self.moments, float), axis=-1),
            "quadrupole (nAm mm)": 1e12 * sizes,
        }
        return fit_html(self, columns, "source")


class MomentRatios(NamedTuple):
    """Each source's strength over that of the next stronger, for dipoles (mu) and quadrupoles (nu).

    `nu` is None for Prony's method, which has no quadrupoles.
    """

    mu: Float[Array, " ratio"]
    nu: Float[Array, " ratio"] | None

    @property
    def status(self) -> Array:
        """A `Status`: ``NOT_FINITE`` if a ratio is NaN or infinite."""
        return finite_status(*((ratios, 1) for ratios in self if ratios is not None))


def explicit_sources(
    pattern: Float[ArrayLike, " channel"],
    sensors: Sensors,
    head: Head,
    *,
    n_sources: int | None = None,
    quadrupoles: bool | Literal["all"] = True,
    method: Method = "robust",
    polish: bool | None = None,
    noise_cov: Any = None,
    quadrature: Float[ArrayLike, " channel"] | None = None,
    max_sources: int = 3,
) -> ExplicitSources:
    """Find dipoles, or dipoles with quadrupoles, as the roots of a polynomial (Nara, 2011).

    Parameters
    ----------
    pattern : (channel,) or (channel, time)
        T, or T/m for planar gradiometers. Samples are solved one by one.
    sensors : Sensors
        Of any kind, on a helmet or all around the head.
    head : Head
        The algebra takes it for a sphere about its origin; the polish uses it as it is.
    n_sources : int, optional
        At most 4 with quadrupoles, else 6. By default the information criterion, summed over the
        samples, chooses up to `max_sources`; that cannot be done under ``jit``.
    quadrupoles : bool or "all"
        With True, the robust method gives a source a quadrupole if the criterion favours it. An
        unneeded one costs accuracy, because it mimics a shift of the dipole.
    method : "robust", "prony", "elimination" or "pairing"
        The robust method weights many moments by their noise, in seven frames. The others are the
        chapter's, on the fewest moments in the head frame: Prony's for dipoles alone, and the last
        two for a quadrupole on every source. They ignore `quadrupoles`.
    polish : bool, optional
        Whether to refine by least squares on the sensors; by default only the robust method does.
    noise_cov : (channel, channel), (channel,) or mne.Covariance, optional
        Of the noise, in the square of the data's unit.
    quadrature : (channel,), optional
        For radial point sensors on a whole sphere about the origin: the area that each stands for,
        in any unit. The moments are then integrated as in the chapter. By default they come from a
        regularised expansion in harmonics.
    max_sources : int

    Returns
    -------
    ExplicitSources
        When polished, differentiable in `pattern`, `noise_cov`, `sensors` and `head`.

    Notes
    -----
    The field is eq. 3 of Nara (2011). Dipoles are the roots of his eq. 12, and quadrupoles those of
    eq. 16.
    """
    field, setup, areas = _inputs(pattern, sensors, head, method, noise_cov, quadrature)
    if quadrupoles not in (False, True, "all"):
        raise InputError(f"quadrupoles is {quadrupoles!r}; pass False, True or 'all'")
    if method != "robust":
        quadrupoles = False if method == "prony" else "all"
    polish = method == "robust" if polish is None else polish

    def solve(count: int) -> ExplicitSources:
        _check_sources(count, bool(quadrupoles), len(sensors))
        return _explicit(field, setup, areas, count, quadrupoles, method, polish)

    if n_sources is not None:
        best = solve(n_sources)
    elif not is_concrete(field, setup):
        raise InputError("sources cannot be counted under jit, vmap or grad; pass n_sources")
    else:
        _check_sources(max_sources, bool(quadrupoles), len(sensors))
        best = solve(1)
        for count in range(2, max_sources + 1):
            larger = solve(count)
            if not np.nansum(larger.bic) < np.nansum(best.bic):
                break
            best = larger
    best = best._replace(status=within_bounds(best.status, sensors, head))
    if not polish:  # The roots are found apart from any derivative.
        inputs = field, setup
        best = refuse_gradient(best, inputs, "explicit_sources without polish")
    return best if np.ndim(pattern) == 2 else jax.tree.map(lambda leaf: leaf[0], best)


@no_gradient()
def moment_ratios(
    pattern: Float[ArrayLike, " channel"],
    sensors: Sensors,
    head: Head,
    *,
    n_sources: int,
    method: Method = "prony",
    noise_cov: Any = None,
    quadrature: Float[ArrayLike, " channel"] | None = None,
) -> MomentRatios:
    """Return the chapter's test of the number of sources: ask for too many, and see a ratio drop.

    In noise the ratios of quadrupolar fits are unreliable; `explicit_sources` counts better.

    Parameters
    ----------
    pattern : (channel,)
        T, or T/m for planar gradiometers.
    sensors, head, noise_cov, quadrature
        As for `explicit_sources`.
    n_sources : int
        More than are expected.
    method : "prony", "elimination" or "pairing"
        One of the chapter's.

    Returns
    -------
    MomentRatios
        Each source's size relative to the one before.
    """
    field, setup, areas = _inputs(pattern, sensors, head, method, noise_cov, quadrature)
    if method == "robust" or np.ndim(pattern) != 1:
        raise InputError("pass one pattern, and 'prony', 'elimination' or 'pairing' as the method")
    _check_sources(n_sources, method != "prony", len(sensors))
    field = nan_out_of_bounds(field, sensors, head)
    return _ratios(field, setup, areas, n_sources, method)


def _inputs(
    pattern: Any, sensors: Sensors, head: Head, method: str, noise_cov: Any, quadrature: Any
) -> tuple[Any, FitSetup, Any]:
    setup, field = as_setup(sensors, head, noise_cov), as_field(pattern, sensors, "pattern")
    if method not in get_args(Method):
        raise InputError(f"method is {method!r}; pass one of {', '.join(get_args(Method))}")
    if quadrature is not None:
        quadrature = as_array(quadrature)
        if quadrature.shape != (len(sensors),):
            raise InputError(f"quadrature has shape {quadrature.shape}; pass one area a channel")
        plain = sensors.mixing is None and sensors.weights.size == len(sensors)
        field = require(
            plain and _covers(sensors.positions, sensors.orientations, head.origin, quadrature),
            field,
            "quadrature needs outward radial point sensors that cover a whole sphere about the "
            "head's origin; leave it out for other arrays",
        )
    return field, setup, quadrature


@verdict
def _covers(xp: Any, places: Any, normals: Any, origin: Any, areas: Any) -> Any:
    offsets = (places - origin) / xp.linalg.norm(places - origin, axis=1).mean()
    radial = xp.abs(offsets - normals).max() < 1e-3
    return radial & (xp.linalg.norm(areas @ offsets) < 0.02 * areas.sum())


def _check_sources(count: int, quadrupoles: bool, n_channels: int) -> None:
    check_count(count, "n_sources", 10 if quadrupoles else 5, n_channels)
    if count > _MOST_SOURCES[quadrupoles]:
        raise InputError(
            f"the explicit method finds at most {_MOST_SOURCES[True]} sources with quadrupoles and "
            f"{_MOST_SOURCES[False]} without; for {count}, use fit_dipoles"
        )


def _moment_map(
    model: DipoleModel, areas: Array | None, count: int, method: Method
) -> Callable[[Array], Moments]:
    """Return the map from a whitened field to its moments, in units of the region's size."""
    frames = icosahedral_frames()[: None if method == "robust" else 1]
    if areas is None:
        return by_harmonics(model, frames, count)
    integrate = by_quadrature(model.scale(model.sensors.positions), areas, frames, count)
    return lambda data: integrate(model.weights.inverse @ data)


@kernel("n", "quadrupoles", "method", "polish")
def _explicit(
    field: Array,
    setup: FitSetup,
    areas: Array | None,
    n: int,
    quadrupoles: bool | str,
    method: Method,
    polish: bool,
) -> ExplicitSources:
    extended, head = bool(quadrupoles), setup.head
    data, units = jax.vmap(lambda column: whiten(column, setup.weights), 1)(field)
    fixed = DipoleModel(lax.stop_gradient(setup))
    count = max(12, 4 * n if extended else 2 * n + 2)
    moments_of = _moment_map(fixed, lax.stop_gradient(areas), count, method)

    def locate(data: Array) -> Candidate:
        problem = Multipoles(fixed, data, extended)
        if method == "robust" and polish:
            return polished(problem, moments_of, n, quadrupoles != "all")
        types = jnp.full(n, extended)
        if method == "robust":
            scaled = problem.ranked(problem.solve(moments_of(data), n, extended), types)[0]
        else:
            scaled = exact_sources(moments_of(data).values[0], n, method)[0]
        if polish:
            return problem.refine(scaled, types)
        return Candidate(scaled, types, jnp.zeros(()), jnp.asarray(Status.OK.value))

    model = DipoleModel(setup)

    def describe(found: Candidate, data: Array, unit: Array) -> ExplicitSources:
        problem = Multipoles(model, data, extended)
        scaled, types = found.scaled, found.quadrupolar
        if polish:
            scaled = at_minimum(lambda x: problem.residual(x, types), scaled, clip=model.clip)
        positions = model.positions(scaled)
        series, parts = problem.parts(scaled, types)
        axes = head.moment_axes(positions)
        dipoles, extents = jnp.split(series * unit, [axes.shape[-1]], axis=1)
        tensors = jnp.zeros((n, 3, 3), data.dtype)
        if extended:
            tensors = jnp.einsum("sq,sqij->sij", extents, quadrupole_axes(head, positions))
            tensors *= model.size
        gof, status = fit_status(model, positions, parts[:, None], data[None], found.status)
        bic = problem.criterion(jnp.sum((data - parts.sum(axis=0)) ** 2), jnp.full(n, extended))
        positions = jnp.where(status == Status.NOT_FINITE, jnp.nan, positions)
        moments = jnp.einsum("ska,sa->sk", axes, dipoles)
        return ExplicitSources(positions, moments, tensors, types, gof, status, bic)

    located = jax.vmap(lambda sample: in_turn(locate, sample))(lax.stop_gradient(data))
    return jax.vmap(describe)(located, data, units)


@kernel("n", "method")
def _ratios(
    field: Array, setup: FitSetup, areas: Array | None, n: int, method: Method
) -> MomentRatios:
    moments_of = _moment_map(DipoleModel(setup), areas, 4 * min(n, 4), method)
    moments = moments_of(whiten(field[:, 0], setup.weights)[0])
    strengths = jnp.abs(exact_sources(moments.values[0], n, method)[1])
    strengths = strengths[:, jnp.argsort(-strengths[0])]
    ratios = safe_divide(strengths[:, 1:], strengths[:, :-1])
    return MomentRatios(ratios[0], ratios[1] if len(ratios) > 1 else None)

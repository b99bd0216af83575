"""The sources of an evoked response: how many, where, and in which direction."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...forward import Head, Sensors
from ...forward.head import check_geometry, within_bounds
from ...numerics import InputError, Status, kernel, lapack, magnitude, safe_divide
from ...numerics.gradients import no_gradient
from ...numerics.status import first_failure
from ...numerics.tracing import frozen, is_concrete
from ...timeseries import EvokedStatistics, Whitener
from ...timeseries.evoked.averages import waveforms
from ...timeseries.statistics import Summary, summarize
from ..counting import count_dipoles
from ..inputs import check_count
from ..minimum_variance import unit_gain
from ..source_options import SourceOptions
from .atoms import response_layout
from .columns import ColumnModel
from .detection import FEWEST_GROUPS, firm_evidence
from .head_error import corrected, field_errors, supported
from .patterns import refine_patterns
from .placing import Placed
from .response_fit import ResponseFit
from .uncertainty import judge_places, scatter_radius

_UNKNOWNS = 5  # of a dipole


class Sources(NamedTuple):
    """Dipoles of fixed direction, in order of the latency of their evoked peaks.

    Attributes
    ----------
    positions, directions : (source, 3)
        Metres, head frame; and unit vectors, along which each evoked peak is positive.
    patterns : (channel, source)
        Their fields per A m, as the response and the fluctuations correct the head model's.
    gof : ()
        The share of the response's whitened power above noise that they explain.
    on_edge : (source,)
        It lies on the edge of the head, and may be an artefact.
    depth, too_deep : (source,)
        Metres to the nearest sensor, and whether that is too far for electrodes alone.
    confidence_radius : (source,)
        Metres within which the source probably lies, given the trials' scatter, the misfit, and the
        error that a head model usually has. It has no gradient.
    reliable : (source,)
        That radius is small, `gof` is a half or more, and the source is well above chance, and
        neither on the edge nor too deep. Give it to `dynamics.assess_links` as `trusted`.
    complete : ()
        False if the count ended with evidence of another source that could not be placed.
    status : ()
        ``NO_RESPONSE``, or that of the fit, as in `DipoleFit`. With ``NO_RESPONSE`` the numbers are
        NaN, and a count is zero.
    evoked : (source,)
        It has a response above the noise. Only `add_linked_sources` finds others, which come last.
    """

    positions: Float[Array, "source 3"]
    directions: Float[Array, "source 3"]
    patterns: Float[Array, "channel source"]
    gof: Float[Array, ""]
    on_edge: Bool[Array, " source"]
    depth: Float[Array, " source"]
    too_deep: Bool[Array, " source"]
    confidence_radius: Float[Array, " source"]
    reliable: Bool[Array, " source"]
    complete: Bool[Array, ""]
    status: Int[Array, ""]
    evoked: Bool[Array, " source"]


@no_gradient("confidence_radius")
def find_sources(
    statistics: EvokedStatistics | Summary,
    sensors: Sensors,
    head: Head,
    *,
    n_sources: int | None = None,
    options: SourceOptions = SourceOptions(),
) -> Sources:
    """Count and fit the sources of an evoked response, with no starting guess.

    A dipole scan of the response proposes a source, all sources are refined together, and the scan
    is repeated on what they leave.

    Parameters
    ----------
    statistics : EvokedStatistics
        Of a whole recording, with its rows in the order of ``sensors.names``.
    sensors : Sensors
        The channels, in the head frame. Their `names` order the rows.
    head : Head
        A head model, such as `Sphere`.
    n_sources : int, optional
        Counted if not given, which cannot be done under ``jit``, ``vmap`` or ``grad``.
    options : SourceOptions

    Returns
    -------
    Sources
        Differentiable in `statistics`, `sensors` and `head`.
    """
    return search_sources(statistics, sensors, head, n_sources, options)[0]


def search_sources(
    statistics: EvokedStatistics | Summary,
    sensors: Sensors,
    head: Head,
    n_sources: int | None,
    options: SourceOptions,
) -> tuple[Sources, ResponseFit]:
    """Return `find_sources`, and what `refit_sources` needs to fit another response like it."""
    check_geometry(sensors, head)
    if n_sources is not None:
        check_count(n_sources, "n_sources", _UNKNOWNS, len(sensors))
    elif not is_concrete(statistics, sensors, head):
        raise InputError("sources cannot be counted under jit, vmap or grad; pass n_sources")
    summary = summarize(statistics, len(sensors))
    if len(summary.parts) < FEWEST_GROUPS:
        raise InputError(
            f"{len(summary.parts)} groups of trials cannot tell a source from noise; at least "
            f"{FEWEST_GROUPS} stimuli are needed, and as large an n_groups"
        )
    if not 1e-6 <= options.false_alarms < 1:
        raise InputError(f"false_alarms is {options.false_alarms}; give a chance such as 0.02")
    sensors = within_range(sensors, summary.white)
    response = ResponseFit(
        summary, sensors, head, n_sources or 1, options, response_layout(summary)
    )
    first = response.for_another(None)
    if is_concrete(first) and not float(first) >= 1:
        status = Status.NO_RESPONSE if np.isfinite(first) else Status.NOT_FINITE
        return _none(n_sources or 0, len(sensors), status), response
    if n_sources is None:
        fit, complete = count_dipoles(response, 1, most_sources(summary, options), options.closest)
    else:
        fit, complete = response.with_another(None), True
        for _ in range(1, n_sources):
            response.for_another(fit)
            fit = response.with_another(fit)
    fit = response.settled(fit)
    response.learn_error(fit)
    sources = place_sources(response, fit.positions, first)
    status = within_bounds(sources.status, sensors, head)
    return sources._replace(complete=jnp.asarray(complete), status=status), response


def most_sources(summary: Summary, options: SourceOptions) -> int:
    return min(options.most, max(1, int(summary.white.rank) // 6))


def place_sources(
    response: ResponseFit, start: Any, first: Any = np.inf, doubts: Any = None
) -> Sources:
    """Fit dipoles from `start`, and describe them.

    `first` is the evidence that the scan showed for the first source. `doubts` are the least radii.
    """
    fit = response.again(response.refined(frozen(start)))
    scene = response.summary, response.sensors, response.head, response.atoms.courses
    doubts = np.zeros(len(start)) if doubts is None else doubts
    evidence = first, response.needed, doubts
    return _describe(*scene, response.scan.shape, fit, response.other, *evidence, response.options)


def _none(count: int, n_channels: int, status: Status) -> Sources:
    shapes = (count, 3), (count, 3), (n_channels, count), (), (count,)
    positions, directions, patterns, gof, depth = (jnp.full(shape, jnp.nan) for shape in shapes)
    no, complete = jnp.zeros(count, bool), jnp.asarray(True)
    doubts = no, depth, no, depth, no, complete
    return Sources(positions, directions, patterns, gof, *doubts, jnp.int_(status), no)


@kernel("options", brief=True)
def _describe(
    summary: Summary,
    sensors: Sensors,
    head: Head,
    courses: Array,
    shape: Array,
    fit: Placed,
    other: Array | None,
    first: Any,
    needed: Any,
    doubts: Any,
    options: SourceOptions,
) -> Sources:
    """Fix each dipole's direction and sign, order them, and say what is doubtful about them."""
    count, active, typical = len(fit.positions), fit.active, sensors.typical_noise
    model = ColumnModel(fit.columns, sensors, head)
    directions = model.directions(fit.known.positions)[:count]
    patterns = jnp.einsum("cdk,dk->cd", fit.known.gain[:, :count], directions)
    errors = field_errors(model, fit.known.positions, shape, options)[:, :count]
    patterns = corrected(patterns, errors, summary.white.matrix, typical)
    refined = refine_patterns(summary, patterns, shape, sensors, options)
    patterns = supported(model, fit.known.positions, patterns, refined, options.real_move)
    radius = scatter_radius(
        *lax.stop_gradient((fit.columns, fit.known, summary.white.rank, sensors, head))
    )
    filters = unit_gain(patterns, summary.white.matrix)
    parts, courses = (x[..., : np.ptp(summary.plan.window)] for x in (summary.parts, courses))
    response = parts.mean(axis=0) if other is None else other
    rows, peaks = waveforms(*lax.stop_gradient((filters, response)), (0, response.shape[1]))
    heights = rows[jnp.arange(count), peaks]
    signs, order = jnp.sign(heights), jnp.argsort(peaks)

    seen = summary.white.matrix @ parts @ (courses.T * active.weights)
    left = seen - summary.white.matrix @ patterns @ (filters @ summary.white.inverse @ seen)
    gof = jnp.clip(1 - safe_divide(_above_noise(left), _above_noise(seen)), 0, 1)

    positions = fit.positions[order]
    trust = judge_places(
        positions,
        jnp.maximum(radius[:count], doubts)[order],
        gof,
        heights[order],
        sensors,
        head,
        options,
    )
    sure = firm_evidence(active, options.rhythm)[:count][order] >= options.sure * needed
    silent = (first < 1) | ~active.weights.any()
    numbers = positions, (directions * signs[:, None])[order], (patterns * signs)[:, order], gof
    positions, directions, patterns, gof = (jnp.where(silent, jnp.nan, x) for x in numbers)
    return Sources(
        positions,
        directions,
        patterns,
        gof,
        *trust._replace(reliable=trust.reliable & sure & ~silent),
        jnp.asarray(True),
        jnp.where(silent, Status.NO_RESPONSE, within_rank(fit.status, summary.white, count)),
        jnp.full(count, ~silent),
    )


def _above_noise(parts: Float[Array, "group direction atom"]) -> Array:
    return jnp.sum(parts.mean(axis=0) ** 2) - parts.var(axis=0, ddof=1).sum() / len(parts)


def within_rank(status: Array, white: Whitener, count: int) -> Array:
    """Return `status`, unless the data lost directions, or have too few for so many dipoles."""
    enough = jnp.where(white.rank > _UNKNOWNS * count, Status.OK, Status.DEGENERATE)
    return first_failure(status, white.status, enough)


def within_range(sensors: Sensors, white: Whitener) -> Sensors:
    """Project lead fields on the directions that the data have, after SSS or ICA."""
    if is_concrete(white.rank, sensors.projector):
        projector = sensors.projector
        if int(white.rank) >= (len(sensors) if projector is None else round(np.trace(projector))):
            return sensors
    projector = _range_projector(white, sensors.typical_noise, sensors.projector)
    return sensors.projected(np.asarray(projector) if is_concrete(projector) else projector)


@kernel()
def _range_projector(white: Whitener, typical: Any, projector: Any) -> Array:
    scale, eye = typical[:, None] / typical.max(), jnp.eye(len(typical), dtype=typical.dtype)
    expected = len(eye) if projector is None else jnp.round(jnp.trace(projector))
    return jnp.where(white.rank < expected, scale * scaled_range(white, typical) / scale.T, eye)


def scaled_range(white: Whitener, typical: Any) -> Float[Array, "channel channel"]:
    """Return the orthogonal projector on the data's directions, in units of `typical`."""
    columns = lax.stop_gradient(white.inverse) / typical[:, None]
    basis = lapack.qr(columns / magnitude(columns))[0] * (jnp.arange(len(typical)) < white.rank)
    return basis @ basis.T

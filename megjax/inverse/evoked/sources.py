"""The sources of an evoked response: how many, where, and in which direction."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import optimize
from scipy.spatial import distance

from ...forward import Head, Sensors
from ...forward.head import check_geometry, within_bounds
from ...numerics import InputError, Status, kernel, lapack, magnitude, safe_divide
from ...numerics.gradients import no_gradient
from ...numerics.status import first_failure
from ...numerics.tracing import AnyArray, frozen, is_concrete
from ...separation.kishida import Remix
from ...timeseries import EvokedStatistics, Whitener
from ...timeseries.evoked.averages import waveforms
from ...timeseries.statistics import Summary, summarize
from ..dipoles.confidence import judge_places
from ..dipoles.selection import count_dipoles
from ..inputs import check_count
from ..projection import unit_gain
from ..source_options import SourceOptions, eeg_alone
from .columns import ColumnModel, scatter_radius
from .detection import FEWEST_GROUPS, cut_atoms, firm_evidence
from .head_error import corrected_patterns
from .response import Placed, Response, prepare_response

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
    sensors, head
        As for `lead_field`.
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
) -> tuple[Sources, Response]:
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
    response = prepare_response(summary, cut_atoms(summary), sensors, head, n_sources or 1, options)
    first = response.for_another(None)
    excess = first.evidence / first.needed
    if is_concrete(excess) and not excess >= 1:
        status = Status.NO_RESPONSE if np.isfinite(excess) else Status.NOT_FINITE
        return _none(n_sources or 0, len(sensors), status), response

    response = replace(response, strongest=first.evidence)
    fit, needed, complete = response.refined(first.guess), first.needed, True
    if n_sources is None:
        most = min(options.most, max(1, int(summary.white.rank) // 6))
        fit, needed, complete = count_dipoles(response, fit, most, options.closest)
    for _ in range(1, n_sources or 1):
        _, needed, point = response.for_another(fit)
        fit = response.with_another(fit, point)
    fit = response.settled(fit)
    response = replace(response.allowing_for(fit), needed=needed)
    sources = place_sources(response, fit.positions, np.zeros(len(fit.positions)), excess < 1)
    status = within_bounds(sources.status, sensors, head)
    return sources._replace(complete=jnp.asarray(complete), status=status), response


def refit_sources(response: Response, sources: Sources, remix: Remix) -> Sources:
    """Fit `sources` to what a `remix` leaves of their response. A part leaves no less doubt."""
    error = response.options.model_error[eeg_alone(response.sensors)]
    doubts = np.sqrt(np.maximum(np.asarray(sources.confidence_radius) ** 2 - error**2, 0))
    return place_sources(response.remixed(remix, sources.patterns), sources.positions, doubts)


def with_whole_fields(sources: Sources, whole: Sources) -> Sources:
    """Give `sources` the patterns that the same ones have in the `whole` data.

    A remix acts on those, so it is on them that the filters after it need their gains and nulls.
    """
    order = optimize.linear_sum_assignment(distance.cdist(sources.positions, whole.positions))[1]
    alike = np.sum(np.asarray(whole.directions)[order] * sources.directions, axis=1) >= 0
    return sources._replace(patterns=np.asarray(whole.patterns)[:, order] * np.where(alike, 1, -1))


def place_sources(
    response: Response, start: AnyArray, doubts: AnyArray, silent: Any = np.False_
) -> Sources:
    """Fit dipoles from `start`, and describe them with radii of at least `doubts`."""
    return _describe(response, response.again(response.refined(frozen(start))), doubts, silent)


def _none(count: int, n_channels: int, status: Status) -> Sources:
    points, numbers = jnp.full((count, 3), jnp.nan), jnp.full(count, jnp.nan)
    return Sources(
        positions=points,
        directions=points,
        patterns=jnp.full((n_channels, count), jnp.nan),
        gof=jnp.full((), jnp.nan),
        depth=numbers,
        confidence_radius=numbers,
        complete=jnp.asarray(True),
        status=jnp.int_(status),
        **dict.fromkeys(["on_edge", "too_deep", "reliable", "evoked"], jnp.zeros(count, bool)),
    )


@kernel(brief=True)
def _describe(response: Response, fit: Placed, doubts: AnyArray, silent: Any) -> Sources:
    """Fix each dipole's direction and sign, order them, and say what is doubtful about them."""
    summary, sensors, head = response.summary, response.sensors, response.head
    count, options, white = len(fit.positions), response.options, summary.white
    model = ColumnModel(fit.columns, sensors, head)
    directions = model.directions()[:count]
    patterns = jnp.einsum("cdk,dk->cd", fit.known.gain[:, :count], directions)
    patterns = corrected_patterns(patterns, model, summary, options)

    filters, average = unit_gain(patterns, white.matrix), response.parts.mean(axis=0)
    rows, peaks = waveforms(*lax.stop_gradient((filters, average)), (0, average.shape[1]))
    heights = rows[jnp.arange(count), peaks]
    signs, order = jnp.sign(heights), jnp.argsort(peaks)

    seen = white.matrix @ summary.parts @ (response.atoms.courses.T * fit.active.weights)
    left = seen - white.matrix @ patterns @ (filters @ white.inverse @ seen)
    gof = jnp.clip(1 - safe_divide(_above_noise(left), _above_noise(seen)), 0, 1)
    radius = jnp.maximum(scatter_radius(fit.columns, white.rank, sensors, head)[:count], doubts)
    trust = judge_places(fit.positions[order], radius[order], sensors, head, options)
    trust = trust.of_fit(gof, heights[order], options)
    sure = firm_evidence(fit.active, options.rhythm)[order] >= options.sure * response.needed
    evoked = ~silent & fit.active.weights.any()
    enough = jnp.where(white.rank > _UNKNOWNS * count, Status.OK, Status.DEGENERATE)
    return Sources(
        positions=jnp.where(evoked, fit.positions[order], jnp.nan),
        directions=jnp.where(evoked, (directions * signs[:, None])[order], jnp.nan),
        patterns=jnp.where(evoked, (patterns * signs)[:, order], jnp.nan),
        gof=jnp.where(evoked, gof, jnp.nan),
        complete=jnp.asarray(True),
        status=jnp.where(
            evoked, first_failure(fit.status, white.status, enough), Status.NO_RESPONSE
        ),
        evoked=jnp.full(count, evoked),
        **trust._replace(reliable=trust.reliable & sure & evoked)._asdict(),
    )


def _above_noise(parts: Float[Array, "group direction atom"]) -> Array:
    return jnp.sum(parts.mean(axis=0) ** 2) - parts.var(axis=0, ddof=1).sum() / len(parts)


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

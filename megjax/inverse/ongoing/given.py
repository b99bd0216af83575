"""Sources at places that the user names, from the fluctuations alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...forward import Head, Sensors
from ...forward.gain import dipole_fields
from ...forward.head import check_geometry, within_bounds
from ...forward.regions import unit_ball
from ...forward.tree import as_points
from ...numerics import InputError, Status, kernel, lapack, magnitude, safe_divide, safe_norm
from ...numerics.batching import each
from ...numerics.gradients import no_gradient
from ...numerics.scaling import safe_unit
from ...numerics.status import first_failure
from ...numerics.tracing import is_concrete
from ...timeseries import EvokedStatistics, NoiseShares
from ...timeseries.evoked.averages import waveforms
from ...timeseries.statistics import Summary, summarize
from ..dipoles.confidence import judge_places
from ..evoked.detection import known_sources, scan_grid
from ..evoked.head_error import refine_patterns
from ..evoked.sources import Sources, within_range
from ..filters.bands import FilterOptions, band_filters
from ..projection import unit_gain
from ..source_options import SourceOptions, eeg_alone

_POINTS = 120  # of each search, a third of its radius apart
# Each search's radius, and how far from the given place it may go, as multiples of the reach.
_WITHIN, _STEPS = 3, [(1, 1), (1 / 3, 1), (1 / 9, 1), (1, 9), (1, 9), (1, 9)]
_CHANNELS_A_SOURCE = 4


@no_gradient()
def given_sources(
    statistics: EvokedStatistics | Summary,
    positions: Float[ArrayLike, "source 3"],
    sensors: Sensors,
    head: Head,
    *,
    directions: Float[ArrayLike, "source 3"] | None = None,
    options: SourceOptions = SourceOptions(),
    filter_options: FilterOptions = FilterOptions(),
) -> Sources:
    """Describe the sources at given places, for `band_filters`. No response is needed.

    A filter for a place that is a little wrong cancels its source. So each source is the dipole
    that stands out most in the fluctuations, within ``options.reach`` of its place.

    Parameters
    ----------
    statistics, sensors, head, options
        As for `find_sources`. The statistics may be of a recording without stimuli.
    positions : (source, 3)
        Metres, head frame.
    directions : (source, 3), optional
        By default those of most power. Each then points so that its evoked peak is positive or,
        without one, its largest component.
    filter_options : FilterOptions
        For the noise against which a source must stand out.

    Returns
    -------
    Sources
        In the given order, at those dipoles. A source is `reliable` if it stands out from the
        activity around it, and is not the flank of a stronger one. `gof` is NaN, and there is no
        gradient.
    """
    check_geometry(sensors, head)
    positions = as_points(positions, "positions", "source")
    summary = summarize(statistics, len(sensors))
    directions = None if directions is None else as_points(directions, "directions", "source")
    if is_concrete(positions, directions, sensors, head):
        with jax.core.eval_context():
            check_places(np.asarray(positions), directions, sensors, head, options)
    rank = summary.white.rank
    most = max(1, int(rank) // _CHANNELS_A_SOURCE) if is_concrete(rank) else len(positions)
    if len(positions) > most:
        raise InputError(
            f"data of rank {rank} cannot tell {len(positions)} sources apart; give at most {most}"
        )
    sensors = within_range(sensors, summary.white)
    sources = sources_near(
        summary, positions, directions, sensors, head, options, directions is None
    )
    noise = band_filters(summary, sources, sensors, head, options=filter_options).noise
    traced = None if is_concrete(positions) else positions  # Known ones may lie a little outside.
    apart, status = _gaps(positions).min() >= options.closest, sources.status
    if not is_concrete(apart):
        status = jnp.where(apart, status, Status.DEGENERATE)
    return sources._replace(
        reliable=_stands_out(sources.reliable, noise, options.quiet),
        status=within_bounds(status, sensors, head, traced),
    )


def _gaps(positions: Any) -> Any:
    """Return the distances between places, and a metre for each from itself."""
    return ((positions[:, None] - positions) ** 2).sum(axis=-1) ** 0.5 + np.eye(len(positions))


def check_places(
    positions: np.ndarray, directions: Any, sensors: Sensors, head: Head, options: SourceOptions
) -> None:
    """Refuse places outside the head, and closer ones than filters can tell apart."""
    if directions is not None and (
        np.shape(directions) != positions.shape or not np.any(directions, axis=1).all()
    ):
        raise InputError("the directions do not fit; give one for each place, and none of zeros")
    outside = np.linalg.norm(_clipped(positions, sensors, head) - positions, axis=1)
    if outside.max() > options.reach:
        raise InputError(
            f"position {outside.argmax() + 1} lies {1e3 * outside.max():.0f} mm outside the head; "
            "check its frame, and give metres for positions= or millimetres for --source-mm"
        )
    gaps = _gaps(positions)
    if gaps.min() < options.closest:
        first, second = np.add(np.unravel_index(gaps.argmin(), gaps.shape), 1)
        raise InputError(
            f"positions {first} and {second} are {1e3 * gaps.min():.0f} mm apart, too close to "
            f"tell apart; keep them {1e3 * options.closest:.0f} mm apart, or leave one out"
        )


@kernel()
def _clipped(positions: Any, sensors: Sensors, head: Head) -> Array:
    return head.region(sensors).clip(positions)


@kernel("options", "turn")
def sources_near(
    summary: Summary,
    given: Any,
    fixed: Any,
    sensors: Sensors,
    head: Head,
    options: SourceOptions,
    turn: bool,
) -> Sources:
    """Describe the strongest dipoles about `given` places, along the `fixed` directions if any.

    With `turn`, each direction is given the sign that `given_sources` states.
    """
    summary, given, fixed, sensors, head = lax.stop_gradient((summary, given, fixed, sensors, head))
    count, typical, region = len(given), sensors.typical_noise, head.region(sensors)
    white = summary.band_white[: summary.plan.top + 1] @ (summary.white.matrix * typical)
    white /= magnitude(white)
    precisions = white.mT @ white / jnp.mean(white**2, (1, 2), keepdims=True) / len(sensors)

    def strongest(place: Array, direction: Array | None) -> tuple[Array, tuple[Array, Array]]:
        """Return each place's score, its gain, and the field of the direction that scores best.

        The score is a filter's output over the white noise that it passes (pseudo-Z), as a mean of
        logarithms over the bands. The output alone would draw a source towards the background.
        """
        known = known_sources(sensors, head, place, jnp.ones(len(place), bool))
        gain = known.gain.transpose(1, 2, 0) / typical
        fields = known.strongest.swapaxes(0, 1) / typical / magnitude(gain)
        gain /= magnitude(gain)
        if direction is not None:
            fields = (safe_unit(direction) @ gain)[:, None]
        basis = lapack.qr(fields.mT)[0]
        filters = jnp.einsum("bcd,pda->bpca", precisions, basis)
        output, noise = basis.mT @ filters, filters.mT @ filters
        root = lapack.inv(lapack.cholesky(noise.sum(axis=0)))
        best = root.mT @ lapack.eigh(root @ output.sum(axis=0) @ root.mT)[1][..., -1:]
        ratios = (best.mT @ output @ best) / (best.mT @ noise @ best)
        return jnp.log(ratios[..., 0, 0]).mean(axis=0), (gain, basis @ best)

    def nearby(source: tuple[Array, Array, Array | None]) -> tuple[Array, Array, Array]:
        """Search ever more finely within the reach, and then climb on beyond it."""
        centre, reach, direction = source

        def step(best: Array, sizes: Array) -> tuple[Array, Any]:
            offsets = best - centre + sizes[0] * jnp.asarray(unit_ball(_POINTS))
            offsets *= jnp.minimum(1, safe_divide(sizes[1], safe_norm(offsets, keepdims=True)))
            places = region.clip(centre + offsets)
            scores, (gain, fields) = strongest(places, direction)
            row = jnp.nanargmax(scores)
            return places[row], (places[row], scores[row], gain[row], fields[row])

        places, scores, gains, fields = lax.scan(step, centre, reach * jnp.asarray(_STEPS))[1]
        best, gain = _WITHIN - 1, gains[_WITHIN - 1]
        if direction is None:
            direction = (lapack.pinv(gain @ gain.T, rtol=1e-4) @ gain @ fields[best])[:, 0]
        away = safe_norm(places[-1] - centre) > options.widest[eeg_alone(sensors)]
        is_flank = away & (scores[-1] - scores[best] > np.log(options.flank))
        return places[best], safe_unit(direction), is_flank

    # Neighbours keep to their own sides, or both would find the stronger source.
    gaps = safe_norm(given[:, None] - given) + jnp.eye(count)
    reach = jnp.minimum(options.reach, gaps.min(axis=1) / 4)
    positions, directions, flanks = each(nearby, (given, reach, fixed))
    patterns = dipole_fields(sensors, head, positions, directions)
    shape = scan_grid(sensors, head, summary.white.rank, options.n_points).shape
    patterns = refine_patterns(summary, patterns, shape, sensors, options)

    filters, numbers = unit_gain(patterns, summary.white.matrix), jnp.arange(count)
    parts = filters @ summary.parts
    parts /= magnitude(parts)
    rows, peaks = waveforms(jnp.eye(count), parts.mean(axis=0), (0, parts.shape[-1]))
    variance = parts.var(0, ddof=1).mean(1) / len(parts)
    evoked = rows[numbers, peaks] ** 2 > options.clear_peak**2 * variance
    largest = directions[numbers, jnp.abs(directions).argmax(axis=1)]
    signs = jnp.sign(jnp.where(evoked, rows[numbers, peaks], largest))
    signs = signs if turn else jnp.ones(count)
    trust = judge_places(positions, safe_norm(positions - given), sensors, head, options)
    finite = jnp.isfinite(filters).all()
    trust = trust._replace(
        on_edge=jnp.zeros(count, bool), reliable=~(trust.too_deep | flanks) & finite
    )
    return Sources(
        positions=positions,
        directions=directions * signs[:, None],
        patterns=patterns * signs,
        gof=jnp.asarray(jnp.nan),
        complete=jnp.asarray(True),
        status=first_failure(jnp.where(finite, Status.OK, Status.DEGENERATE), summary.white.status),
        evoked=evoked,
        **trust._asdict(),
    )


@kernel()
def _stands_out(reliable: Array, noise: NoiseShares, quiet: float) -> Array:
    lower_bands = noise.own[: (len(noise.own) + 1) // 2]
    return reliable & (jnp.log(lower_bands).mean(axis=0) < jnp.log(quiet))


def joined_sources(first: Sources, second: Sources, kept: np.ndarray) -> Sources:
    """Return the `first`, followed by those of the `second` that are `kept`, on the host."""

    def join(name: str) -> Any:
        one, other = (np.asarray(getattr(x, name)) for x in (first, second))
        axis = int(name == "patterns")
        return np.concatenate([one, other.compress(kept, axis)], axis) if one.ndim else one

    return Sources(*map(join, Sources._fields))

"""A pattern of the evoked response that is not the brain's.

Two things give one away: it begins with the stimulus, or a source outside the head explains it.
Late triggers and deep sources do the same, so a suspect is spared if dipoles explain it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...forward import Head, Sensors
from ...forward.harmonics import irregular_harmonics
from ...forward.regions import unit_sphere
from ...numerics import kernel, lapack, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.linalg import descending_eigh
from ...numerics.scaling import safe_unit
from ...numerics.tracing import AnyArray, to_host
from ...timeseries import Whitener
from ...timeseries.statistics import Summary
from ..dipoles.fit import fit_dipoles
from ..dipoles.likelihood import dipole_misfit
from ..evoked.detection import FEWEST_GROUPS, Atoms, chance_level, chance_margin, cut_atoms, hartley
from ..projection import amplitudes, orthonormalize
from .options import InterferenceOptions

# Outside sources are sought along so many rays, at these multiples of the sensors' distance.
_N_RAYS, _SHELLS = 160, (1.0, 1.3, 1.8, 3.0, 8.0)
_N_PATTERNS = 12  # of the response, among whose mixtures an outside field is sought
_MOST_DIPOLES = 6

Parts = Float[Array, "group channel time"]
Outside = Float[Array, "place term channel"]
_SWEEPS = 3  # over the patterns; their courses are nearly orthogonal, so few are needed
_WITHIN = 1e-4  # of a pattern's power may lie outside the response's, for it to be their mixture


class Suspects(NamedTuple):
    """Three patterns: the early one, and two estimates of the one most like an outside field.

    `noise` is the share of each one's power that is noise, and `beyond` the share of the rest that
    no outside source explains. `response` holds the `rank` patterns that stand out from the noise,
    each at one size, and `strong` marks the atoms that they were found in.
    """

    patterns: Float[Array, "3 channel"]
    present: Bool[Array, "3"]
    noise: Float[Array, "3"]
    beyond: Float[Array, "3"]
    response: Float[Array, "channel pattern"]
    rank: Int[Array, ""]
    strong: Bool[Array, " atom"]


class Faint(NamedTuple):
    """An early pattern that stands out only among outside fields, one of which is `fitted` to it.

    That explains the `share` of it, when whitened by the fluctuations' covariance.
    """

    measured: Float[Array, " channel"]
    fitted: Float[Array, " channel"]
    present: Bool[Array, ""]
    share: Float[Array, ""]


def find_artefact(
    summary: Summary, sensors: Sensors, head: Head, options: InterferenceOptions, timed: bool
) -> tuple[str | None, Any]:
    """Return the cause and the pattern of one artefact, or None for both.

    `timed` says that an artefact has already shown when the stimulus came.
    """
    sought = [cause not in options.keep for cause in ("stimulus", "outside", "outside")]
    if not any(sought) or len(summary.parts) < FEWEST_GROUPS:
        return None, None
    most, atoms = min(_MOST_DIPOLES, int(summary.white.rank) // 6), cut_atoms(summary)
    found, faint = to_host(_find_suspects(summary, atoms, sensors, head, options, timed))
    present = found.present & sought
    smooth = present & (found.beyond < options.outside)

    def left(number: int, field: Any, count: int) -> float:
        """Return the share of a suspect that `count` dipoles, fitted to `field`, leave."""
        positions = fit_dipoles(field, sensors, head, n_sources=max(1, min(count, most))).positions
        misfit = float(dipole_misfit(found.patterns[number], sensors, head, positions))
        return (misfit - found.noise[number]) / (1 - found.noise[number])

    def exact(number: int) -> Array:
        return _sharpened(
            found.patterns[number], found.response, found.strong, atoms, summary.white
        )

    early = found.patterns[0]
    if smooth[0] and left(0, early, 1) > options.margin * found.beyond[0]:
        return "stimulus", exact(0)
    if present[0] and not smooth[0] and left(0, early, 2) > options.dipolar:
        return "stimulus", exact(0)
    # A mixture of deep sources needs all their dipoles, so these are fitted to the whole response.
    for number in 1 + np.flatnonzero(smooth[1:])[:1]:
        needed = max(options.dipolar, options.margin * found.beyond[number])
        if left(number, found.response, max(2, int(found.rank))) > needed:
            return "outside", exact(number)
    if faint.present and sought[0]:
        fit = fit_dipoles(
            faint.measured, sensors, head, noise_cov=np.asarray(summary.bands).sum(axis=0)
        )
        if fit.gof < faint.share:
            return "stimulus", faint.fitted
    return None, None


def _find_suspects(
    summary: Summary,
    atoms: Atoms,
    sensors: Sensors,
    head: Head,
    options: InterferenceOptions,
    timed: bool,
) -> tuple[Suspects, Faint]:
    span, plan = (options.early[0], max(options.early[1], timed * options.lasting)), summary.plan
    first, last = np.searchsorted(plan.times[slice(*plan.window)], span).tolist()
    outside = _outside_fields(sensors, head.origin, options.clearance)
    return _suspects(summary, atoms, sensors.typical_noise, outside, first, last, options)


@kernel("first", "last", "options", brief=True)
def _suspects(
    summary: Summary,
    atoms: Atoms,
    typical: AnyArray,
    outside: Outside,
    first: int,
    last: int,
    options: InterferenceOptions,
) -> tuple[Suspects, Faint]:
    parts, white = summary.parts / typical[:, None], summary.white.matrix * typical
    weights = _strong_atoms(summary, atoms, options)
    columns = parts @ atoms.courses.T * weights
    courses, clear = _courses(columns, white, options.margin)
    response = columns @ courses * clear

    if first:
        parts -= parts[..., max(0, 2 * first - last) : max(1, first)].mean(axis=-1, keepdims=True)
    about = parts[..., first:last] if last > first else jnp.zeros_like(parts[..., :1])
    # Slow noise has few patterns, so one contrast of the groups would say little of its size.
    sums = white @ jnp.tensordot(hartley(len(about)), about, 1)
    powers, courses = each(descending_eigh, sums.mT @ sums)
    early = about @ courses[0, :, 0]
    power = ((white @ early.mean(axis=0)) @ white @ parts.mean(axis=0)) ** 2
    before = power[:first].sum() / max(first, 1)
    begins = power[first:last].max(initial=0) > options.onset * before
    margin = chance_margin(options.false_alarms, len(sums) - 1)
    begins &= _stands_out(powers[:, 0], margin)

    groups = jnp.stack([_among(early, response, white), *_most_outside(response, clear, outside)])
    power, noise = _power_and_noise(groups)
    best = outside[jnp.sum((outside @ groups.mean(axis=1).T) ** 2, axis=1).argmax(axis=0)]
    left, left_noise = _power_and_noise(groups - groups @ best.mT @ best)
    suspects = Suspects(
        groups.mean(axis=1) * typical,
        jnp.array([begins, clear[0], clear[0]]) & (power > 2 * noise),
        safe_divide(noise, power),
        # A share is known no better than to a part of its noise.
        safe_divide(jnp.maximum(left - left_noise, left_noise / 4), power - noise),
        (safe_unit(response.mean(axis=0).T) * typical).T,
        clear.sum(),
        weights > 0,
    )
    return suspects, _faint(about, sums, white, outside, margin, typical)


def _stands_out(powers: Float[Array, " sum"], margin: float) -> Array:
    """Compare the mean's power with the contrasts'. Few patterns give a long tail, hence logs."""
    levels = jnp.log(powers / magnitude(powers) + jnp.finfo(powers.dtype).eps)
    return levels[0] > chance_level(levels[1:], margin)


def _power_and_noise(groups: Float[Array, "pattern group channel"]) -> tuple[Array, Array]:
    noise = groups.var(axis=1, ddof=1).sum(axis=-1) / groups.shape[1]
    return jnp.sum(groups.mean(axis=1) ** 2, axis=-1), noise


@kernel()
def _outside_fields(sensors: Sensors, origin: Array, clearance: float) -> Outside:
    """Return, for places around the head, a basis of the fields of any small source there.

    The terms are a magnetic dipole's and a quadrupole's, which also cover the gaps of the grid.
    Electrodes have no such fields.
    """
    if sensors.electrodes:
        return jnp.zeros((1, 1, len(sensors)))
    size = jnp.linalg.norm(sensors.positions - origin, axis=1).mean(where=sensors.live)
    places = origin + size * np.multiply.outer(_SHELLS, unit_sphere(_N_RAYS)).reshape(-1, 3)

    def basis(place: Array) -> Array:
        gap = jnp.linalg.norm(sensors.positions - place, axis=1).min()
        # A coil reads the potential's slope along its normals, a third of a gradient's work.
        points, along = (sensors.points - place) / gap, jnp.asarray(sensors.elements)
        slopes = jax.jvp(lambda at: irregular_harmonics(at, 2), (points,), (along,))[1]
        fields = sensors.combine(slopes.sum(axis=1))
        return orthonormalize(fields.T / sensors.typical_noise)[0] * (gap > clearance)

    return each(basis, places, 20)


def _courses(
    parts: Parts, white: Array, margin: float
) -> tuple[Float[Array, "time pattern"], Bool[Array, " pattern"]]:
    """Return the leading time courses of the average, and which stand out from its noise."""
    even = len(parts) // 2 * 2
    mean = white @ parts.mean(axis=0)
    null = white @ (parts[:even:2] - parts[1:even:2]).mean(axis=0) / 2  # its noise alone
    directions, sizes, courses = lapack.svd(mean, full_matrices=False)
    # The strongest pattern varies between trials by more than the noise.
    null -= directions[:, :1] @ (directions[:, :1].T @ null)
    level = jnp.maximum(lapack.svd(null, full_matrices=False)[1][0], 1e-4 * sizes[0])
    return courses[:_N_PATTERNS].T, sizes[:_N_PATTERNS] ** 2 > margin * level**2


def _among(groups: Float[Array, "group channel"], response: Array, white: Array) -> Array:
    """Return the nearest mixture of the response's patterns, if that holds most of this one.

    A few samples show a pattern with more noise than an artefact's whole course does. Removing the
    noisy one would leave that noise, with the artefact's course and size, to pass for a source.
    """
    own, patterns = white @ groups.mean(axis=0), (white @ response.mean(axis=0)).T
    weights = amplitudes(patterns, own[None])[0]
    held = jnp.sum((weights @ patterns) ** 2) > jnp.sum(own**2) / 2
    return jnp.where(held, response @ weights, groups)


def _strong_atoms(summary: Summary, atoms: Atoms, options: InterferenceOptions) -> Array:
    """Return weights that give the atoms like noise, or zero for those that hold only noise."""
    rank = summary.white.rank
    strong = jnp.sum(atoms.mean**2, axis=0) > rank + options.deviations * jnp.sqrt(2.0 * rank)
    noise = jnp.sum((summary.white.matrix @ atoms.noise) * summary.white.matrix, axis=(1, 2))
    return strong * safe_sqrt(safe_divide(noise[0], noise))[atoms.band]


def _most_outside(
    groups: Float[Array, "group channel pattern"], clear: Array, outside: Outside
) -> tuple[Array, Array]:
    """Return two estimates of the response's pattern that is most like an outside field.

    The second is the best mixture of the response's patterns. The first is what rises and falls
    with it, which is more exact where the artefact is much stronger than the brain.
    """
    basis, sizes, turn = lapack.svd(groups.mean(axis=0), full_matrices=False)
    weights = safe_divide(1, sizes) * (jnp.arange(len(sizes)) < clear.sum())
    overlaps = outside @ basis * (weights > 0)
    cosines, mixtures = lapack.eigh(overlaps.mT @ overlaps)
    best = mixtures[cosines[:, -1].argmax(), :, -1]
    course = (basis @ best) @ groups.mean(axis=0)
    return groups @ course, groups @ (turn.T @ (weights * best))


def _faint(
    about: Parts, sums: Array, white: Array, outside: Outside, margin: float, typical: AnyArray
) -> Faint:
    """Scan the samples about the stimulus for outside sources, which have few unknowns.

    `sums` are their whitened mean, and then the contrasts of their groups.
    """
    bases, maps = each(orthonormalize, outside @ white.T)
    powers = each(lambda one: jnp.sum((bases @ one) ** 2, axis=(1, 2)), sums)
    mean, best = sums[0], powers[0].argmax()
    terms, sizes, courses = lapack.svd(bases[best] @ mean, full_matrices=False)
    share = safe_divide(sizes[0] ** 2, jnp.sum((mean @ courses[0]) ** 2))
    fitted = terms[:, 0] @ maps[best] @ outside[best]
    measured, present = about.mean(axis=0) @ courses[0], _stands_out(powers.max(axis=1), margin)
    return Faint(measured * typical, fitted * typical, present, share)


@kernel()
def _sharpened(
    pattern: Float[Array, " channel"],
    response: Float[Array, "channel pattern"],
    strong: Bool[Array, " atom"],
    atoms: Atoms,
    white: Whitener,
) -> Float[Array, " channel"]:
    """Refit the `response`'s patterns to its `strong` atoms by generalised least squares.

    Return the same mixture of them as `pattern` was. One that is no such mixture stays as it is.
    A pattern that is read off the average holds the noise of those moments, chiefly slow rhythms.
    Projecting it out would leave their fields with the artefact's course, to pass for sources.
    """
    unit = magnitude(white.matrix @ response)
    rows, own = (white.matrix @ response).T / unit, white.matrix @ pattern / unit
    maps = atoms.white @ white.inverse
    size = magnitude(maps)
    maps, values = maps / size, (atoms.mean * strong).T / size
    numbers = jnp.arange(len(values))
    courses = each(lambda band: amplitudes(rows @ band.T, values), maps)[atoms.band, numbers]
    left = values - jnp.einsum("ak,bkd->bad", courses, rows @ maps.mT)[atoms.band, numbers]
    precisions, eye = maps.mT @ maps, jnp.eye(maps.shape[-1], dtype=maps.dtype)

    def refit(left: Array, course: Array) -> tuple[Array, Array]:
        sums, powers = (
            jax.ops.segment_sum(x, atoms.band, len(maps))
            for x in (course[:, None] * left, course**2)
        )
        curvature = jnp.tensordot(powers, precisions, 1)
        level = jnp.diag(curvature).max()
        curvature = safe_divide(curvature, level) + 100 * jnp.finfo(eye.dtype).eps * eye
        slope = safe_divide(jnp.einsum("bd,bde->e", sums, maps), level)
        step = lapack.solve_positive(curvature, slope[:, None])[:, 0]
        return left - course[:, None] * (maps @ step)[atoms.band], step

    steps = lax.scan(refit, left, jnp.tile(courses.T, (_SWEEPS, 1)))[1]
    steps = steps.reshape(_SWEEPS, *rows.shape).sum(axis=0)
    mixture = amplitudes(rows, own[None])[0]
    within = jnp.sum((own - mixture @ rows) ** 2) < _WITHIN * jnp.sum(own**2)
    return pattern + within * unit * (white.inverse @ (mixture @ steps))

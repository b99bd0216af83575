"""Is there another source? Dipole scans of a response, given the sources that are known.

A response fills a small part of its window, and noise is strongest at low frequencies, so a weak
source drowns in the whole average. It stands out in a few *atoms*: pieces that are brief, lie
within one band, and are whitened by that band's noise.

Each scan is repeated on the contrasts of the groups of trials, which hold the same noise and no
response. They give every filter's variance, and the evidence that noise alone reaches.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, ScalarLike
from scipy import fft, optimize

from ...forward import Head, Sensors, lead_field
from ...forward.regions import unit_sphere
from ...numerics import kernel, lapack, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.linalg import descending_eigh
from ...numerics.tracing import AnyArray
from ...timeseries.statistics import Summary
from ..projection import orthonormalize, unexplained

_CHUNK = 8  # atoms that a scan takes at once
# The lowest band spans octaves, over which the noise falls steeply. It is cut into parts that each
# span this ratio of frequencies, and hold at least so many atoms.
_RATIO, _FEWEST = 1.6, 4
_IN_A_PLANE, _IN_SPACE = 8, 32  # directions tried for a dipole; none is over 15 degrees from one
FEWEST_GROUPS = 4  # three contrasts: each is scanned against the variance of two others
_FAINTEST = 4.0  # the least chi-squared of an atom in a source's course; a fast band needs more


class Atoms(NamedTuple):
    """The atoms of the bands that have any. Whitened, the noise of their mean has unit variance.

    `contrasts` are sums of the groups of trials in which the response cancels. Each has the noise
    of the `mean`, whose covariance is `noise`. `members` lists the atoms in chunks that lie within
    one band, padded with their count. A band's `cycles` are its half-cycles in the window.
    """

    courses: Float[Array, "atom time"]
    band: Int[Array, " atom"]
    members: Int[Array, "chunk member"]
    cycles: Float[Array, " band"]
    white: Float[Array, "band direction channel"]
    mean: Float[Array, "direction atom"]
    contrasts: Float[Array, "contrast direction atom"]
    noise: Float[Array, "band channel channel"]


class Layout(NamedTuple):
    """Each atom as a mixture of a summary's values, and the runs of atoms that have like noise.

    A run has the number of its band, its count of atoms, and its `cycles` as in `Atoms`.
    """

    courses: Float[np.ndarray, "atom time"]
    runs: tuple[tuple[int, int, float], ...]


def cut_atoms(summary: Summary, layout: Layout | None = None) -> Atoms:
    courses, runs = layout or _response_layout(summary)
    return _cut(summary, courses, runs)


def _response_layout(summary: Summary) -> Layout:
    """Split the cosine transform into the bands, and turn each band back into time."""
    plan, n_times = summary.plan, summary.parts.shape[-1]
    limits = np.round(2 * n_times * np.array(plan.edges) / plan.block).astype(int)
    limits = np.clip(limits, 1, n_times).tolist()
    cosines = fft.dct(np.eye(n_times), norm="ortho", axis=0)
    ranges = [(k, *ends) for k, ends in enumerate(itertools.pairwise(limits)) if np.ptp(ends)]
    number, low, high = ranges[0]
    while True:
        cut = min(round(high / _RATIO), high - _FEWEST)
        if cut < low + _FEWEST:
            break
        ranges[:1] = [(number, low, cut), (number, cut, high)]
        high = cut
    courses = np.vstack([fft.idct(cosines[a:b], norm="ortho", axis=0) for _, a, b in ranges])
    return Layout(courses, tuple((k, b - a, (a + b - 1) / 2) for k, a, b in ranges))


def hartley(n_groups: int) -> Float[np.ndarray, "sum group"]:
    """Return the weights of the mean, and of orthogonal contrasts that use all groups alike.

    Noise that lasts, such as a drift, then enters each contrast as it enters the mean.
    """
    angles = 2 * np.pi * np.outer(np.arange(n_groups), np.arange(n_groups)) / n_groups
    return (np.cos(angles) + np.sin(angles)) / n_groups


@kernel("runs", brief=True)
def _cut(summary: Summary, courses: AnyArray, runs: tuple[tuple[int, int, float], ...]) -> Atoms:
    numbers, sizes, cycles = map(np.array, zip(*runs, strict=True))
    white, highs = summary.band_white[numbers] @ summary.white.matrix, np.cumsum(sizes)
    lows = highs - sizes
    pieces = jnp.split(jnp.matmul(courses, summary.parts.mT).swapaxes(0, 1), lows[1:])
    atoms = jnp.concatenate([piece @ one.T for piece, one in zip(pieces, white, strict=True)])
    sums = jnp.einsum("sg,tgd->sdt", hartley(len(summary.parts)), atoms)
    band = np.repeat(np.arange(len(sizes)), sizes)
    power = jnp.sum(sums**2, axis=1) @ (np.equal.outer(band, np.arange(len(sizes))) / sizes)
    # Data without noise scatter by rounding alone, which is no measure of the response.
    variance = jnp.maximum(power[1:].mean(axis=0), 1e-12 * power[0])
    variance = safe_divide(variance, summary.white.rank)
    weight = safe_divide(1, safe_sqrt(variance))
    starts = np.concatenate([np.arange(low, high, _CHUNK) for low, high in np.c_[lows, highs]])
    members = starts[:, None] + np.arange(_CHUNK)
    return Atoms(
        jnp.asarray(courses),
        jnp.asarray(band),
        jnp.where(members < highs[band[starts], None], members, len(band)),
        jnp.asarray(cycles, float),
        white * weight[:, None, None],
        sums[0] * weight[band],
        sums[1:] * weight[band],
        variance[:, None, None] * summary.bands[numbers],
    )


class ScanGrid(NamedTuple):
    """Points throughout the head, their strongest fields, and the `shape` of the model's error.

    That is the covariance of an error of unit power, in units of each channel's typical noise. Half
    of it is smooth, as of misplaced volume currents or of a patch: it is that of the `fields`. Half
    is each channel's own, as of its gain and its place.
    """

    positions: Float[Array, "point 3"]
    fields: Float[Array, "axis point channel"]
    shape: Float[Array, "channel channel"]


class AtomScan(NamedTuple):
    """A grid, and the response, as seen against the noise and the model's error together.

    `loaded` whitens that sum in each band. It has been applied to the grid's `fields`, and to the
    `columns`: the mean, then the contrasts. `shape` is that of the `ScanGrid`.
    """

    positions: Float[Array, "point 3"]
    fields: Float[Array, "band axis direction point"]
    columns: Float[Array, "chunk column member direction"]
    loaded: Float[Array, "band direction channel"]
    shape: Float[Array, "channel channel"]


class Known(NamedTuple):
    """The sources so far, padded to one count with silent ones so that one program serves all.

    `fields` are those of all the moments that the head allows, and `strongest` those of a scan.
    """

    positions: Float[Array, "source 3"]
    used: Bool[Array, " source"]
    gain: Float[Array, "channel source 3"]
    fields: Float[Array, "axis source channel"]
    strongest: Float[Array, "axis source channel"]


class Active(NamedTuple):
    """Each source's evidence beyond the others, and its time course where it stands out.

    `courses` are the sizes of its field, in units of the channels' typical noise. `weights` scale
    the atoms to like noise, and are zero where no source stands out. `scatter` is the variance of
    the contrasts along each source's own course, over that which its evidence assumes.
    """

    evidence: Float[Array, " source"]
    courses: Float[Array, "source atom"]
    weights: Float[Array, " atom"]
    scatter: Float[Array, " source"]


@kernel(brief=True)
def known_sources(
    sensors: Sensors, head: Head, positions: Float[Array, "source 3"], used: Bool[Array, " source"]
) -> Known:
    gain = lead_field(sensors, head, positions) * used[:, None]
    fields = strongest = jnp.einsum("cpk,pka->apc", gain, head.moment_axes(positions))
    if len(fields) > 2 and not sensors.electrodes:  # the third moment is nearly silent
        plain = fields / sensors.typical_noise
        plain /= magnitude(plain)
        axes = each(descending_eigh, jnp.einsum("apc,bpc->pab", plain, plain))[1]
        strongest = jnp.einsum("apc,pab->bpc", fields, axes[..., :2])
    return Known(positions, used, gain, fields, strongest)


@kernel("count")
def scan_grid(sensors: Sensors, head: Head, rank: Array, count: int) -> ScanGrid:
    positions = head.region(sensors).spread(count)
    fields = known_sources(sensors, head, positions, jnp.ones(count, bool)).strongest
    rows = (fields / sensors.typical_noise).reshape(-1, len(sensors))
    rows /= magnitude(rows)
    smooth, own = rows.T @ rows, jnp.eye(len(sensors), dtype=rows.dtype)
    return ScanGrid(positions, fields, (smooth / jnp.trace(smooth) + own / rank) / 2)


@kernel(brief=True)
def make_scan(
    atoms: Atoms, grid: ScanGrid, rank: Array, typical: AnyArray, loading: float
) -> AtomScan:
    """`loading` is the error's mean power over the noise's, in the whitened directions."""
    positions, fields, shape = grid

    def load(white: Array) -> tuple[Array, Array]:
        plain = white * typical / magnitude(white * typical)
        error, eye = plain @ shape @ plain.T, jnp.eye(len(plain), dtype=plain.dtype)
        lower = lapack.cholesky(eye + safe_divide(loading * rank, jnp.trace(error)) * error)
        inverse = lapack.solve_triangular(lower, eye, lower=True)
        return inverse, inverse @ white

    inverses, loaded = each(load, atoms.white)
    sums = jnp.concatenate([atoms.mean[None], atoms.contrasts]).mT

    def chunk(members: Array) -> Array:
        return jnp.take(sums, members, axis=1, fill_value=0) @ inverses[atoms.band[members[0]]].T

    # A scan only chooses a point, for which single precision is enough, and twice as fast.
    rows, fields = ((x / magnitude(x)).astype(jnp.float32) for x in (loaded, fields))
    fields = lax.stop_gradient(each(lambda band: band @ fields.mT, rows))
    return AtomScan(positions, fields, each(chunk, atoms.members), loaded, shape)


def _turns(n_axes: int) -> Float[np.ndarray, "turn axis"]:
    if n_axes > 2:
        return unit_sphere(2 * _IN_SPACE)[:_IN_SPACE]
    angles = np.pi * np.arange(_IN_A_PLANE) / _IN_A_PLANE
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _field_basis(loaded: Array, fields: Array) -> Array:
    """Return an orthonormal basis of the whitened fields."""
    return orthonormalize(_whitened(loaded, fields).reshape(-1, len(loaded)))[0]


def _whitened(loaded: Array, fields: Array) -> Array:
    return jnp.inner(fields / magnitude(fields), loaded / magnitude(loaded))


def _turned(outputs: Float[Array, "axis ..."]) -> Float[Array, "turn ..."]:
    turns = _turns(len(outputs)).astype(outputs.dtype).reshape(-1, len(outputs), 1, 1, 1)
    return sum((turns[:, k] * x for k, x in enumerate(outputs[1:], 1)), turns[:, 0] * outputs[0])


def _axis_products(
    outputs: Float[Array, "axis column member point"],
) -> Float[Array, "pair column point"]:
    """Sum the products of each two axes. They are fewer than the turns, and give all their sums."""
    pairs = zip(*np.triu_indices(len(outputs)), strict=True)
    return jnp.stack([jnp.sum(outputs[i] * outputs[j], axis=1) for i, j in pairs])


def _square_weights(n_axes: int) -> Float[np.ndarray, "turn pair"]:
    """Return what each of the `_axis_products` adds to a turned output's sum of squares."""
    turns, (first, second) = _turns(n_axes), np.triu_indices(n_axes)
    return turns[:, first] * turns[:, second] * np.where(first == second, 1, 2)


def _weigh(
    atoms: Atoms,
    outputs: Float[Array, "chunk axis column member point"],
    power: Float[Array, "band point"],
) -> tuple[Float[Array, "turn column point"], Float[Array, "band turn column point"]]:
    """Return the evidence in the outputs of filters of this `power`, and their variances.

    An atom adds its chi-squared beyond ``2 ln(1 + cycles)``: a fast band has more atoms, of which a
    response fills no more. No contrast enters its own variance, so that it is like the mean.
    """
    bands, n_bands, n_columns = atoms.band[atoms.members[:, 0]], len(power), outputs.shape[2]
    products = each(_axis_products, outputs)
    products = jax.ops.segment_sum(products, bands, n_bands, indices_are_sorted=True)
    weights = _square_weights(outputs.shape[1]).astype(outputs.dtype)
    squares = jnp.einsum("tk,bkcp->btcp", weights, products).at[:, :, 0].set(0)
    counts = jnp.bincount(atoms.band, length=n_bands)[:, None, None, None]
    counts *= np.maximum(1, n_columns - 1 - (np.arange(n_columns) > 0))[:, None]
    variance = (squares.sum(axis=2, keepdims=True) - squares) / counts.astype(squares.dtype)
    variance = jnp.maximum(variance, 1e-6 * power[:, None, None])
    precision, offsets = safe_divide(1, variance), 2 * jnp.log1p(atoms.cycles).astype(power.dtype)

    def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        output, band = chunk
        excess = _turned(output) ** 2 * precision[band, :, :, None] - offsets[band]
        return total + jnp.maximum(0, excess).sum(axis=2), None

    return lax.scan(add, jnp.zeros_like(variance[0]), (outputs, bands))[0], variance


@kernel()
def best_point(
    atoms: Atoms, scan: AtomScan, known: Known, error: AnyArray, margin: float, least: ScalarLike
) -> tuple[Float[Array, "3"], Float[Array, " point"], Float[Array, ""]]:
    """Return the point with most evidence beyond the `known` sources, each one's, and the need.

    A source needs `least`, and `margin` standard deviations more than the mean of the contrasts'
    best points. The head model's `error` (channel, atom) is taken from the mean first.
    """
    others = each(lambda loaded: _field_basis(loaded, known.fields), scan.loaded)

    def outputs(chunk: tuple[Array, Array]) -> Array:
        columns, members = chunk
        band, wrong = atoms.band[members[0]], jnp.take(error, members, axis=1, fill_value=0)
        columns = columns.at[0].add(-(scan.loaded[band] @ wrong).T)
        left = (columns - columns @ others[band].T @ others[band]).astype(scan.fields.dtype)
        products = left.reshape(-1, left.shape[-1]) @ scan.fields[band]
        return products.reshape(len(products), *left.shape[:2], -1)

    power = jnp.sum(scan.fields**2, axis=(1, 2))
    evidence = _weigh(atoms, each(outputs, (scan.columns, atoms.members)), power)[0]
    evidence = evidence.max(axis=0).astype(scan.positions.dtype)
    chance = chance_level(evidence[1:].max(axis=1), margin)
    needed = jnp.maximum(chance, jnp.maximum(1, least))
    return scan.positions[evidence[0].argmax()], evidence[0], needed


def chance_level(maxima: Float[Array, " contrast"], margin: float) -> Float[Array, ""]:
    """Return what noise seldom exceeds, given its `maxima` and their `chance_margin`."""
    usual = jnp.sort(maxima)[: _n_usual(len(maxima))]
    return usual.mean() + margin * usual.std(ddof=1)


def _n_usual(n_contrasts: int) -> int:
    """Leave out the highest tenth: a line that is not locked to the stimuli falls on one or two."""
    return n_contrasts - round(n_contrasts / 10)


@functools.cache
def chance_margin(false_alarms: float, n_contrasts: int) -> float:
    """Return the margin that one more maximum exceeds so often, if all have Gumbel's law.

    It allows for the mean and the deviation being those of so few, by averaging over draws of them.
    """
    draws = np.sort(np.random.default_rng(0).gumbel(size=(20_000, n_contrasts)))
    draws = draws[:, : _n_usual(n_contrasts)]
    mean, deviation = draws.mean(axis=1), draws.std(axis=1, ddof=1)

    def surplus(margin: float) -> float:
        return -np.expm1(-np.exp(-mean - margin * deviation)).mean() - false_alarms

    return optimize.brentq(surplus, -10, 1e9)


@kernel(brief=True)
def active_atoms(atoms: Atoms, scan: AtomScan, known: Known, typical: AnyArray) -> Active:
    """Weigh each of the `known` sources by a filter with nulls on the others."""
    numbers, bands = jnp.arange(len(known.used)), atoms.band[atoms.members[:, 0]]
    fields = known.strongest / magnitude(known.strongest / typical)

    def filters(loaded: Array) -> Float[Array, "axis direction source"]:
        every, own = _whitened(loaded, known.fields), jnp.inner(fields, loaded)

        def beyond(source: Array) -> Array:
            others = (every * (numbers != source)[:, None]).reshape(-1, len(loaded))
            return unexplained(others, own[:, source])

        return each(beyond, numbers).transpose(1, 2, 0)

    unit = magnitude(scan.loaded * typical)
    rows = each(filters, scan.loaded) / unit
    outputs = jnp.einsum("kcmd,kads->kacms", scan.columns, rows[bands])
    evidence, variance = _weigh(atoms, outputs, jnp.sum(rows**2, axis=(1, 2)))
    best = evidence[:, 0].argmax(axis=0)
    turns = jnp.asarray(_turns(len(fields)), fields.dtype)[best]
    variance, gain = variance[:, best, 0, numbers], jnp.sum(turns.T[:, None] * rows, axis=1) ** 2
    gain, size = gain.sum(axis=1), jnp.einsum("sa,asc->sc", turns, fields / typical)

    outputs = jnp.einsum("sa,kacms->ckms", turns, outputs)
    blank = jnp.zeros((len(outputs), len(atoms.band), len(numbers)), outputs.dtype)
    outputs = blank.at[:, atoms.members].set(outputs, mode="drop")
    faintest = jnp.maximum(_FAINTEST, 2 * jnp.log1p(atoms.cycles))[:, None] * variance
    output, scores = outputs[0], safe_divide(outputs, safe_sqrt(variance)[atoms.band])
    kept = jnp.maximum(0, output**2 - faintest[atoms.band])
    course = scores[0] * (kept > 0)
    along = jnp.mean(jnp.sum(scores[1:] * course, axis=1) ** 2, axis=0)
    courses = safe_divide(kept, output * gain[atoms.band]) * safe_sqrt(jnp.sum(size**2, axis=1))
    # One weight must serve all sources in a band: the geometric mean of their precisions.
    precision = safe_divide(gain**2, variance)
    levels = jnp.log(jnp.where(precision > 0, precision, 1)).sum(axis=1) / known.used.sum()
    weights = jnp.exp((levels - levels.max()) / 2)[atoms.band] * kept.any(axis=1)
    scatter = safe_divide(along, jnp.sum(course**2, axis=0))
    return Active(evidence[best, 0, numbers], courses.T / unit, weights, scatter)


def firm_evidence(active: Active, bounds: tuple[float, float]) -> Float[Any, " source"]:
    """Return the evidence, less what a narrow rhythm may have added; see `SourceOptions.rhythm`."""
    return active.evidence * bounds[0] / active.scatter.clip(*bounds)

"""Is there another source? Dipole scans of a response's atoms, given the sources that are known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..forward import Head, Sensors, lead_field
from ..forward.regions import unit_ball
from ..numerics import kernel, magnitude, safe_divide
from .atoms import Atoms
from .projection import conditional_loadings, grid_bases, orthonormalize
from .source_options import SourceOptions

# Where the grid shows too little, so many points are tried around so many of its best, within this
# share of the region's size, which is about the grid's spacing.
_N_AROUND, _N_BEST, _AROUND = 64, 8, 0.1


class Points(NamedTuple):
    """Places, and in each band an orthonormal basis of the whitened fields of each.

    The trials scatter along those fields `inflation` times as much as noise, and at least as much.
    `power` is that of a unit dipole's whitened field.
    """

    positions: Float[Array, "point 3"]
    bases: Float[Array, "band axis point direction"]
    inflation: Float[Array, "band point"]
    power: Float[Array, "band point"]


class Known(NamedTuple):
    """The sources so far, padded to one count with silent ones so that one program serves all."""

    gain: Float[Array, "channel source 3"]
    fields: Float[Array, "axis source channel"]


class Active(NamedTuple):
    """Each source's evidence beyond the others, and the atoms in which any of them has some.

    One `covariance` must serve all bands. So `weights` scale the atoms to like noise, or are zero,
    and the bands are mixed as the sources have evidence in them.
    """

    evidence: Float[Array, " source"]
    weights: Float[Array, " atom"]
    covariance: Float[Array, "channel channel"]


def dipole_fields(sensors: Sensors, head: Head, positions: Array) -> Known:
    gain = lead_field(sensors, head, positions)
    return Known(gain, jnp.einsum("cpk,pka->apc", gain, head.moment_axes(positions)))


@kernel()
def known_sources(
    sensors: Sensors, head: Head, positions: Float[Array, "source 3"], used: Bool[Array, " source"]
) -> Known:
    gain, fields = dipole_fields(sensors, head, positions)
    return Known(gain * used[:, None], fields * used[:, None])


def _points(atoms: Atoms, positions: Array, fields: Array) -> Points:
    fields, unit = fields / magnitude(fields), magnitude(atoms.white)

    def in_band(band: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        whitened = jnp.inner(fields, band[0] / unit)
        power = jnp.sum(whitened**2, axis=(0, 2))
        scattered = jnp.sum((whitened @ band[1]) * whitened, axis=(0, 2))
        return grid_bases(whitened), jnp.maximum(1, safe_divide(scattered, power)), power

    return Points(positions, *lax.map(in_band, (atoms.white, atoms.scatter)))


@kernel("count")
def scan_grid(atoms: Atoms, sensors: Sensors, head: Head, count: int) -> Points:
    positions = head.region(sensors).spread(count)
    return _points(atoms, positions, dipole_fields(sensors, head, positions).fields)


def _others(white: Array, fields: Array) -> Array:
    """Return an orthonormal basis of the whitened fields."""
    rows = fields.reshape(-1, fields.shape[-1])
    return orthonormalize(jnp.inner(rows / magnitude(rows), white / magnitude(white)))[0]


def _active(options: SourceOptions, n_axes: int) -> float:
    return options.active[n_axes > 2]


@kernel("options")
def best_point(
    atoms: Atoms,
    grid: Points,
    sensors: Sensors,
    head: Head,
    known: Known,
    error: Float[Array, "channel atom"],
    enough: ArrayLike,
    *,
    options: SourceOptions,
) -> tuple[Float[Array, "3"], Float[Array, ""]]:
    """Return the point with most evidence beyond the `known` sources, and that evidence.

    Where the grid shows less than `enough`, the surroundings of its best points are searched too:
    in clean data a source between the points can show a tenth of its evidence. The head model's
    `error` is taken from the atoms first.
    """

    def residual(band: tuple[Array, Array]) -> tuple[Array, Array]:
        white, members = band
        mean, wrong = (jnp.take(x, members, axis=1, fill_value=0) for x in (atoms.mean, error))
        left, others = mean - white @ wrong, _others(white, known.fields)
        return others, left - others.T @ (others @ left)

    others, left = lax.map(residual, (atoms.white, atoms.members))

    def in_band(band: tuple[Array, ...]) -> Array:
        bases, inflation, others, left = band
        explained = jnp.sum(conditional_loadings(bases @ others.T, bases @ left) ** 2, axis=0)
        excess = explained / inflation[:, None] - _active(options, len(bases))
        return jnp.maximum(0, excess).sum(axis=1)

    def evidence_at(points: Points) -> Array:
        return lax.map(in_band, (points.bases, points.inflation, others, left)).sum(axis=0)

    evidence = evidence_at(grid)
    best = grid.positions[evidence.argmax()], evidence.max()

    def closer() -> tuple[Array, Array]:
        region = head.region(sensors)
        centres = grid.positions[jnp.argsort(-evidence)[:_N_BEST], None]
        places = region.clip(centres + _AROUND * region.size * unit_ball(_N_AROUND)).reshape(-1, 3)
        around = evidence_at(_points(atoms, places, dipole_fields(sensors, head, places).fields))
        place = jnp.where(around.max() > best[1], places[around.argmax()], best[0])
        return place, jnp.maximum(around.max(), best[1])

    return lax.cond(best[1] < enough, closer, lambda: best)


@kernel("options")
def active_atoms(
    atoms: Atoms, power: Float[Array, "band point"], known: Known, options: SourceOptions
) -> Active:
    """Weigh the evidence for the `known` sources. The grid's `power` compares the bands."""
    n_axes, n_sources, _ = known.fields.shape
    points = _points(atoms, jnp.zeros((n_sources, 3)), known.fields)

    def filters(band: tuple[Array, Array]) -> Array:
        """Return the rows that take an atom to each source's loadings beyond the others."""
        white, bases = band

        def beyond(source: Array) -> Array:
            others = _others(white, known.fields * (jnp.arange(n_sources) != source)[:, None])
            overlaps = bases[:, source] @ others.T
            return conditional_loadings(overlaps, bases[:, source] - overlaps @ others)

        return lax.map(beyond, jnp.arange(n_sources))

    rows = lax.map(filters, (atoms.white, points.bases))[atoms.band]
    columns = jnp.concatenate([atoms.mean[None], atoms.deviations])
    explained = jnp.sum(jnp.einsum("tsad,gdt->tsag", rows, columns) ** 2, axis=2)
    explained /= points.inflation[atoms.band, :, None]
    discount = jnp.maximum(1, explained[..., 1:].mean(axis=-1) / (options.disagreeing * n_axes))
    excess = jnp.maximum(0, explained[..., 0] / discount - _active(options, n_axes))
    levels = jnp.median(power, axis=1)
    levels = safe_divide(levels, levels[0])
    mixture = (jax.ops.segment_sum(excess.sum(axis=1), atoms.band, len(levels)) + 1e-9) * levels
    weights = jnp.sqrt(levels)[atoms.band] * (excess > 0).any(axis=1)
    return Active(excess.sum(axis=0), weights, jnp.tensordot(mixture, atoms.noise, 1))

"""A response as a few patterns, each with its own noise, and the fit of dipoles to them.

The model's error grows with the field, so no one covariance suits a strong source and a weak one.
The response is therefore cut along the sources' time courses, into columns of very different size.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, ScalarLike

from ...forward import Head, Sensors, lead_field
from ...numerics import Status, kernel, lapack, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.least_squares import at_minimum, in_turn
from ...numerics.linalg import descending_eigh
from ...numerics.scaling import safe_unit
from ...numerics.tracing import AnyArray
from ..dipoles.model import DipoleProblem
from ..projection import amplitudes, unexplained, unexplained_near
from .detection import Active, Atoms, Known

_QUANTILE = 7.81  # of chi-squared with three degrees of freedom, at 95%


class Columns(NamedTuple):
    """Mixtures of the weighted atoms, as each group of trials has them, and their whiteners.

    They are cut for the sources at `positions`, which are padded like `Known`. `courses` are their
    sizes in the columns. The model is taken to get the share `error` of each column's field wrong,
    with the covariance `shape`.
    """

    parts: Float[Array, "group channel column"]
    white: Float[Array, "column direction channel"]
    courses: Float[Array, "source column"]
    positions: Float[Array, "source 3"]
    used: Bool[Array, " source"]
    error: Float[Array, ""]
    shape: Float[Array, "channel channel"]


@kernel()
def make_columns(
    parts: Float[AnyArray, "group channel time"],
    atoms: Atoms,
    known: Known,
    active: Active,
    error: ScalarLike,
    shape: Float[Array, "channel channel"],
    typical: AnyArray,
) -> Columns:
    courses = active.courses * active.weights
    unit = magnitude(courses)
    powers, turn = descending_eigh((courses / unit) @ (courses / unit).T)
    powers = jnp.where(powers > 100 * jnp.finfo(powers.dtype).eps * powers[0], powers, 0)
    mixtures = safe_divide(turn, safe_sqrt(powers)).T @ courses / unit
    recipe = mixtures * active.weights
    cut = jnp.matmul(parts, (recipe @ atoms.courses).T)
    scale = unit * typical
    shares = jax.ops.segment_sum(recipe.T**2, atoms.band, len(atoms.noise)).T
    noise = jnp.tensordot(shares, atoms.noise / scale / scale[:, None], 1)
    eye = jnp.eye(len(shape), dtype=shape.dtype)

    def whiten(covariance: Array) -> Array:
        # The ridge also fills the directions that neither the data nor the lead fields have.
        ridge = jnp.maximum(1e-9, 10 * jnp.finfo(eye.dtype).eps) * jnp.trace(covariance)
        lower = lapack.cholesky(covariance + jnp.where(ridge > 0, ridge, 1) * eye)
        return lapack.solve_triangular(lower, eye, lower=True) * (ridge > 0) / scale

    def unless_empty(column: tuple[Array, Array]) -> Array:
        noise, power = column
        return lax.cond(power == 0, lambda _: 0 * eye, whiten, noise + error**2 * power * shape)

    white = each(unless_empty, (noise, powers))
    sizes = courses @ mixtures.T
    return Columns(cut, white, sizes, known.positions, known.used, jnp.asarray(error), shape)


class ColumnModel(DipoleProblem):
    """The whitened residual of dipoles of fixed direction and known course.

    Their moments are expected to be about as large as a dipole's that is well seen, which keeps
    noise out of a direction that is nearly silent. That prior adds rows to the residual.
    """

    def __init__(self, columns: Columns, sensors: Sensors, head: Head) -> None:
        super().__init__(sensors, head)
        self.white, self.courses = columns.white * sensors.typical_noise, columns.courses
        self.error, self.shape = columns.error, columns.shape
        self.scaled = self.scale(columns.positions)
        groups = jnp.einsum("jdc,gcj->gjd", columns.white, columns.parts)
        groups = groups.reshape(len(groups), -1)
        self.groups = jnp.pad(groups, ((0, 0), (0, 3 * len(self.courses))))
        self.data = self.groups.mean(axis=0, keepdims=True)

    def patterns(self, scaled: Array) -> Float[Array, "source 3 row"]:
        """Return the fields of three moments, of which two have about unit size, and the prior."""
        gain = lead_field(self.sensors, self.head, self.unscale(scaled)).transpose(1, 2, 0)
        gain /= self.sensors.typical_noise
        gain /= magnitude(gain, (1, 2), keepdims=True)
        gain = safe_divide(gain, safe_sqrt(jnp.sum(gain**2, axis=(1, 2), keepdims=True) / 2))
        prior = jnp.eye(scaled.size, dtype=gain.dtype).reshape(*scaled.shape, -1)
        return jnp.concatenate([gain, 3**0.5 * prior], axis=-1)

    def weigh(self, patterns: Float[Array, "... source 3 row"]) -> Array:
        fields, prior = jnp.split(patterns, [len(self.sensors)], axis=-1)
        whitened = jnp.inner(fields, self.white) * self.courses[:, None, :, None]
        return jnp.concatenate([whitened.reshape(*fields.shape[:-1], -1), prior], axis=-1)

    def design_at(self, scaled: Array) -> Float[Array, "moment row"]:
        return self.weigh(self.patterns(scaled)).reshape(scaled.size, -1)

    @functools.cached_property
    def design(self) -> Float[Array, "moment row"]:
        """That of the positions for which the columns were cut."""
        return self.design_at(self.scaled)

    @functools.cached_property
    def left(self) -> Float[Array, "group row"]:
        """What those dipoles leave of each group of trials."""
        return unexplained(self.design, self.groups)

    def directions(self) -> Float[Array, "source 3"]:
        return safe_unit(amplitudes(self.design, self.data).reshape(-1, 3))


@kernel()
def fit_columns(columns: Columns, sensors: Sensors, head: Head) -> tuple[Array, Array, Array]:
    """Refine the positions together; return them, a status, and the chi-squared left in a column.

    A dipole without a course is ``DEGENERATE``.
    """
    fixed = ColumnModel(*lax.stop_gradient((columns, sensors, head)))
    found = in_turn(lambda x: fixed.descend(fixed.patterns, x, fixed.data), fixed.scaled)
    model = ColumnModel(columns, sensors, head)
    best = at_minimum(
        lambda x: unexplained(model.design_at(x), model.data), found.x, clip=model.clip
    )
    idle = (columns.used & ~columns.courses.any(axis=1)).any()
    status = jnp.where(idle, Status.DEGENERATE, found.status).astype(int)
    return model.unscale(best), status, found.cost / columns.used.sum()


def scatter_radius(
    columns: Columns, rank: Array, sensors: Sensors, head: Head
) -> Float[Array, " source"]:
    """Return the longest semi-axis of each dipole's 95% region, in metres, without a gradient.

    It is the larger of two. One follows from the columns' covariances, which hold the model's
    error, and is scaled up where the residual exceeds them. The other is the scatter of the steps
    by which each group of trials would move the fit, and holds whatever differs between trials.
    """
    columns, sensors, head = lax.stop_gradient((columns, sensors, head))
    model, count = ColumnModel(columns, sensors, head), len(columns.parts)
    residual = functools.partial(unexplained_near, model.patterns, model.weigh, data=model.data)
    jacobian = jax.jacfwd(residual)(model.scaled).reshape(-1, model.scaled.size).T
    inverse = lapack.inv(jacobian @ jacobian.T + jnp.diag(jnp.repeat(~columns.used, 3)))
    moves = (inverse @ jacobian).reshape(len(columns.used), 3, -1)
    mean = model.left.mean(axis=0)
    level = jnp.sum(mean**2) / (rank * columns.courses.any(axis=0).sum())
    steps = moves @ (model.left - mean).T
    regions = jnp.maximum(1, level) * moves @ moves.mT, steps @ steps.mT / (count * (count - 1))
    variance = lapack.eigvalsh(jnp.stack(regions))[..., -1].max(axis=0)
    radius = model.size * jnp.sqrt(_QUANTILE * variance)
    return jnp.nan_to_num(radius, nan=jnp.inf, posinf=jnp.inf)

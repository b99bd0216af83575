"""A response as a few patterns, each with its own noise, and the fit of dipoles to them.

The model's error grows with the field, so no one covariance suits a strong source and a weak one.
The response is therefore cut along the sources' time courses, into columns of very different size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, ScalarLike

from ...forward import Head, Sensors, lead_field
from ...numerics import Status, kernel, lapack, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.least_squares import at_minimum, in_turn, minimize
from ...numerics.linalg import descending_eigh
from ...numerics.scaling import safe_unit
from ...numerics.tracing import AnyArray
from ...timeseries.statistics import Summary
from ..projection import amplitudes, unexplained, unexplained_near
from .atoms import Atoms
from .detection import Active, Known


class Columns(NamedTuple):
    """Mixtures of the weighted atoms, as each group of trials has them, and their whiteners.

    `mixtures` are orthonormal, or zero. `courses` are the sources' sizes in the columns, and
    `error` is as for `make_columns`.
    """

    parts: Float[Array, "group channel column"]
    white: Float[Array, "column direction channel"]
    mixtures: Float[Array, "column atom"]
    courses: Float[Array, "source column"]
    error: Float[Array, ""]


class ColumnFit(NamedTuple):
    """Dipoles, padded like `Known`, and the chi-squared that they leave in a column."""

    positions: Float[Array, "source 3"]
    status: Int[Array, ""]
    misfit: Float[Array, ""]


@kernel()
def make_columns(
    summary: Summary,
    response: Float[Array, "channel time"] | None,
    atoms: Atoms,
    shape: Float[Array, "channel channel"],
    active: Active,
    typical: AnyArray,
    error: ScalarLike,
) -> Columns:
    """Cut the summary's response, or another one that is given the same scatter.

    `error` is the share of each column's field that the model is taken to get wrong.
    """
    courses = active.courses * active.weights
    unit = magnitude(courses)
    powers, turn = descending_eigh((courses / unit) @ (courses / unit).T)
    powers = jnp.where(powers > 100 * jnp.finfo(powers.dtype).eps * powers[0], powers, 0)
    mixtures = safe_divide(turn, safe_sqrt(powers)).T @ courses / unit
    recipe = mixtures * active.weights
    parts = summary.parts @ (recipe @ atoms.courses).T
    if response is not None:
        parts += response @ (recipe @ atoms.courses).T - parts.mean(axis=0)

    scale = unit * typical
    shares = jax.ops.segment_sum(recipe.T**2, atoms.band, len(atoms.noise)).T
    noise = jnp.tensordot(shares, atoms.noise / scale / scale[:, None], 1)
    eye = jnp.eye(len(shape), dtype=shape.dtype)

    def whiten(column: tuple[Array, Array]) -> Array:
        covariance = column[0] + error**2 * column[1] * shape
        # The ridge also fills the directions that neither the data nor the lead fields have.
        ridge = jnp.maximum(1e-9, 10 * jnp.finfo(eye.dtype).eps) * jnp.trace(covariance)
        lower = lapack.cholesky(covariance + jnp.where(ridge > 0, ridge, 1) * eye)
        return lapack.solve_triangular(lower, eye, lower=True) * (ridge > 0) / scale

    def unless_empty(column: tuple[Array, Array]) -> Array:
        return lax.cond(column[1] == 0, lambda _: 0 * eye, whiten, column)

    white = each(unless_empty, (noise, powers))
    return Columns(parts, white, mixtures, courses @ mixtures.T, jnp.asarray(error))


class ColumnModel:
    """The whitened residual of dipoles of fixed direction and known course. It lives in one trace.

    Their moments are expected to be about as large as a dipole's that is well seen, which keeps
    noise out of a direction that is nearly silent. That prior adds rows to the residual.
    """

    def __init__(self, columns: Columns, sensors: Sensors, head: Head) -> None:
        self.sensors, self.head, self.region = sensors, head, head.region(sensors)
        self.origin, self.size = lax.stop_gradient((head.origin, self.region.size))
        self.white, self.courses = columns.white * sensors.typical_noise, columns.courses
        self.error = columns.error
        groups = jnp.einsum("jdc,gcj->gjd", columns.white, columns.parts)
        groups = groups.reshape(len(groups), -1)
        self.groups = jnp.pad(groups, ((0, 0), (0, 3 * len(self.courses))))
        self.data = self.groups.mean(axis=0, keepdims=True)

    def scale(self, positions: Array) -> Array:
        return (positions - self.origin) / self.size

    def unscale(self, scaled: Array) -> Array:
        return self.origin + self.size * scaled

    def clip(self, scaled: Array) -> Array:
        return self.scale(self.region.clip(self.unscale(scaled)))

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

    def design(self, scaled: Array) -> Float[Array, "moment row"]:
        return self.weigh(self.patterns(scaled)).reshape(scaled.size, -1)

    def residual(self, scaled: Array) -> Array:
        return unexplained(self.design(scaled), self.data)

    def residual_near(self, scaled: Array) -> Array:
        """Return `residual`, with the cheap Jacobian of `unexplained_near`."""
        return unexplained_near(self.patterns, self.weigh, scaled, self.data)

    def directions(self, positions: Array) -> Float[Array, "source 3"]:
        return safe_unit(amplitudes(self.design(self.scale(positions)), self.data).reshape(-1, 3))


@kernel()
def fit_columns(columns: Columns, known: Known, sensors: Sensors, head: Head) -> ColumnFit:
    """Refine the `known` positions together. A dipole without a course is ``DEGENERATE``."""
    fixed = ColumnModel(*lax.stop_gradient((columns, sensors, head)))
    start = fixed.scale(lax.stop_gradient(known.positions))
    found = in_turn(lambda x: minimize(fixed.residual_near, x, clip=fixed.clip), start)
    model = ColumnModel(columns, sensors, head)
    positions = model.unscale(at_minimum(model.residual, found.x, clip=model.clip))
    idle = (known.used & ~columns.courses.any(axis=1)).any()
    status = jnp.where(idle, Status.DEGENERATE, found.status).astype(int)
    return ColumnFit(positions, status, found.cost / known.used.sum())

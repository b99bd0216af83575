"""The part of a response that is the forward model's error, and patterns that are free of it.

In an approximate head a source's field differs from its dipole's by a fixed pattern, which rises
and falls with that source. Left in the residual it passes for another source, and left out of a
filter it makes the filter cancel the source.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...forward import Head, Sensors, lead_field
from ...numerics import kernel, magnitude, safe_divide, safe_norm, safe_sqrt
from ...numerics.batching import each
from ...numerics.scaling import safe_unit
from ...numerics.tracing import AnyArray
from ..projection import orthonormalize, unexplained
from ..source_options import SourceOptions
from .atoms import hartley
from .columns import ColumnModel
from .detection import Active

_MARGIN = 2.0  # times the noise's power, below which an error counts as noise


def _pulls(model: ColumnModel, positions: Array) -> Float[Array, "group source channel"]:
    """Return the slope of each group's log-likelihood in the error of each source's field."""
    left = unexplained(model.design(model.scale(positions)), model.groups)[:, : -positions.size]
    left = left.reshape(len(left), *model.white.shape[:2])
    return model.courses @ jnp.einsum("gjd,jdc->gjc", left, model.white)


def error_shown(
    model: ColumnModel, positions: Float[Array, "source 3"], shape: Float[Array, "channel channel"]
) -> Float[Array, ""]:
    """Return the share of the model's error, up to one, that the residual shows.

    The score for the error's variance, less that of the contrasts of the groups of trials, is
    compared with what that error would give. The fit absorbs much of an error, so what is left
    counts double.
    """
    sums = jnp.tensordot(hartley(len(model.groups)), _pulls(model, positions), 1)
    scores = jnp.sum(sums @ shape * sums, axis=(1, 2))
    powers = model.error * jnp.sum(model.courses**2, axis=0)
    white = model.white * model.sensors.live
    expected = jnp.sum((powers[:, None, None] * white @ shape @ white.mT) ** 2)
    return safe_sqrt(jnp.clip(4 * safe_divide(scores[0] - scores[1:].mean(), expected), 0, 1))


def field_errors(
    model: ColumnModel,
    positions: Float[Array, "source 3"],
    shape: Float[Array, "channel channel"],
    options: SourceOptions,
) -> Float[Array, "group source channel"]:
    """Return the likeliest error of each field, given the residual of each group of trials.

    It is a share of the field, in units of the channels' typical noise. Its mean is cut down to
    `head_error`; more is left to another source.
    """
    errors = model.error**2 * _pulls(model, positions) @ shape
    sizes = safe_norm(errors.mean(axis=0), keepdims=True)
    return errors * jnp.minimum(1, safe_divide(options.head_error, sizes))


def supported(
    model: ColumnModel,
    positions: Float[Array, "source 3"],
    patterns: Float[Array, "channel source"],
    refined: Float[Array, "channel source"],
    share: float,
) -> Float[Array, "channel source"]:
    """Return the `refined` patterns, or the model's own as far as the response speaks for those.

    The fluctuations cannot tell a model's error from the fine detail of a true field, and refining
    drops both. The response can. The move is scaled by twice the odds' logistic, up to one, that a
    `share` of it is real and not none; so it is kept whole unless there is evidence against it.
    """
    typical = model.sensors.typical_noise[:, None]
    moves = safe_divide((refined - patterns) / typical, safe_norm(patterns / typical, 0))
    rows = jnp.einsum("jdc,cj->jd", model.white, moves @ model.courses[: moves.shape[1]]).ravel()
    both = jnp.stack([model.data[0], share * jnp.pad(rows, (0, positions.size))])
    left, move = unexplained(model.design(model.scale(positions)), both)
    weight = jnp.minimum(1, 2 * jax.nn.sigmoid(move @ (left - move / 2)))
    return patterns + weight * (refined - patterns)


@kernel("options", brief=True)
def fringes(
    positions: Float[Array, "source 3"],
    active: Active,
    atoms: Float[Array, "atom time"],
    options: SourceOptions,
) -> Bool[Array, " source"]:
    """Say which dipoles may be no more than activity that crosses the patch of a stronger one.

    A part of a patch that is a little late adds the slope of the patch's course. So the size that a
    fringe may have grows with the share of its course that is that course, or that slope.
    """
    courses = active.courses / magnitude(active.courses)
    slopes = jnp.asarray(jnp.gradient(courses @ atoms, axis=1)) @ atoms.T
    patches = jnp.stack([courses, slopes], axis=1) * active.weights
    bases = each(orthonormalize, patches)[0]
    shares = jnp.sum(jnp.inner(safe_unit(patches[:, 0]), bases) ** 2, axis=-1)
    sizes, near = safe_norm(courses), safe_norm(positions[:, None] - positions) < options.fringe
    return (near & (sizes[:, None] < options.head_error * shares * sizes)).any(axis=1)


def field_slopes(
    sensors: Sensors, head: Head, positions: AnyArray, directions: AnyArray
) -> Float[Array, "3 source channel"]:
    """Return the change of each dipole's field over 10 mm along each axis, to first order.

    Activity that travels across a patch leaves these patterns, ahead of the patch's own or behind.
    """

    def fields(shift: Array) -> Array:
        return jnp.einsum("csk,sk->sc", lead_field(sensors, head, positions + shift), directions)

    return 0.01 * jnp.moveaxis(jax.jacfwd(fields)(jnp.zeros(3, positions.dtype)), -1, 0)


def corrected(
    patterns: Float[Array, "channel source"],
    errors: Float[Array, "group source channel"],
    white: Float[Array, "direction channel"],
    typical: AnyArray,
) -> Float[Array, "channel source"]:
    """Add their errors to a model's patterns, as far as those stand out from the noise."""
    seen = errors @ (white * typical / magnitude(white * typical)).T
    power = jnp.sum(seen.mean(axis=0) ** 2, axis=1)
    noise = seen.var(axis=0, ddof=1).sum(axis=1) / len(errors)
    trust = safe_divide(jnp.maximum(0, power - _MARGIN * noise), power)
    sizes = safe_norm(patterns / typical[:, None], 0)
    return patterns + errors.mean(axis=0).T * typical[:, None] * trust * sizes

"""How far dipoles may be from where they were fitted, and which to rely on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...forward import Head, Sensors
from ...numerics import kernel, lapack
from ...numerics.scaling import least
from ..projection import unexplained
from ..source_options import SourceOptions, eeg_alone
from .columns import ColumnModel, Columns
from .detection import Known

_QUANTILE = 7.81  # of chi-squared with three degrees of freedom, at 95%


class Trust(NamedTuple):
    """The fields of `Sources` that say how far to trust each position."""

    on_edge: Bool[Array, " source"]
    depth: Float[Array, " source"]
    too_deep: Bool[Array, " source"]
    confidence_radius: Float[Array, " source"]
    reliable: Bool[Array, " source"]


def judge_places(
    positions: Array,
    scatter: Array,
    gof: Array,
    peaks: Array,
    sensors: Sensors,
    head: Head,
    options: SourceOptions,
) -> Trust:
    """Add the model's error to the radii of the dipoles' `scatter`, and judge them."""
    beyond = head.origin + 1.01 * (positions - head.origin)
    on_edge = jnp.abs(head.region(sensors).clip(beyond) - beyond).max(axis=1) > 1e-6
    depth = jax.vmap(least)(jnp.linalg.norm(positions[:, None] - sensors.positions, axis=-1))
    electric = eeg_alone(sensors)
    too_deep = (depth > options.deepest) & electric
    # The model's error is a bias, which the noise may push further the same way.
    radius = scatter + options.model_error[electric]
    usual = jnp.hypot(scatter, options.model_error[electric])
    fits = (usual <= options.widest[electric]) & (gof >= options.least_gof)
    reliable = fits & ~(on_edge | too_deep) & (jnp.abs(peaks) <= options.strongest)
    return Trust(on_edge, depth, too_deep, radius, reliable)


@kernel()
def scatter_radius(
    columns: Columns, known: Known, rank: Array, sensors: Sensors, head: Head
) -> Float[Array, " source"]:
    """Return the longest semi-axis of each dipole's 95% region, in metres.

    It is the larger of two. One follows from the columns' covariances, which hold the model's
    error, and is scaled up where the residual exceeds them. The other is the scatter of the steps
    by which each group of trials would move the fit, and holds whatever differs between trials.
    """
    model, count = ColumnModel(columns, sensors, head), len(columns.parts)
    scaled = model.scale(known.positions)
    jacobian = jax.jacfwd(model.residual_near)(scaled).reshape(-1, scaled.size).T
    inverse = lapack.inv(jacobian @ jacobian.T + jnp.diag(jnp.repeat(~known.used, 3)))
    moves = (inverse @ jacobian).reshape(len(scaled), 3, -1)
    left = unexplained(model.design(scaled), model.groups)
    level = jnp.sum(left.mean(axis=0) ** 2) / (rank * columns.mixtures.any(axis=1).sum())
    steps = moves @ (left - left.mean(axis=0)).T
    regions = jnp.maximum(1, level) * moves @ moves.mT, steps @ steps.mT / (count * (count - 1))
    variance = lapack.eigvalsh(jnp.stack(regions))[..., -1].max(axis=0)
    radius = model.size * jnp.sqrt(_QUANTILE * variance)
    return jnp.nan_to_num(radius, nan=jnp.inf, posinf=jnp.inf)

"""How far the dipoles of a response may be from where they were fitted."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..forward import Head, Sensors
from ..numerics import kernel, lapack, magnitude, safe_divide
from ..timeseries import whitener
from .detection import dipole_fields
from .projection import orthonormalize

_QUANTILE = 7.81  # of chi-squared with three degrees of freedom, at 95%


@kernel()
def scatter_radius(
    parts: Float[Array, "group channel column"],
    covariance: Float[Array, "channel channel"],
    positions: Float[Array, "source 3"],
    sensors: Sensors,
    head: Head,
    wrong: float,
) -> Float[Array, " source"]:
    """Return the longest semi-axis of each dipole's 95% region, in metres.

    Each group of trials would move the fit by a step of Gauss and Newton, and the scatter of those
    steps is the fit's. It holds whatever differs between trials, such as the head's position. It is
    scaled up by the residual's power over its noise, since a misfit moves dipoles as noise does.
    To that is added what an error of the share `wrong` in each source's field would do.
    """
    white, count = whitener(covariance).matrix, len(parts)
    data = (white @ parts).mT
    data /= magnitude(data)

    def along(axis: Array) -> tuple[Array, Array]:
        def patterns_at(places: Array) -> Array:
            return dipole_fields(sensors, head, places).fields @ white.T

        return jax.jvp(patterns_at, (positions,), (jnp.broadcast_to(axis, positions.shape),))

    fields, slopes = lax.map(along, jnp.eye(3, dtype=positions.dtype))
    fields, slopes = fields[0] / magnitude(fields), slopes / magnitude(fields)
    basis, inverse = orthonormalize(fields.reshape(-1, len(white)))
    moments = (data.mean(axis=0) @ basis.T @ inverse).reshape(-1, *fields.shape[:2])
    jacobian = jnp.einsum("tas,kasc->sktc", moments, slopes - slopes @ basis.T @ basis)
    jacobian = jacobian.reshape(positions.size, -1)
    left = (data - data @ basis.T @ basis).reshape(count, -1)
    deviations = left - left.mean(axis=0)
    moves = lapack.solve(jacobian @ jacobian.T, jacobian).reshape(len(positions), 3, -1)
    steps = moves @ deviations.T
    # The scatter and the noise are sums over the same groups, whose number cancels.
    misfit = jnp.sum(left.mean(axis=0) ** 2)
    level = jnp.maximum(1 / (count * (count - 1)), safe_divide(misfit, jnp.sum(deviations**2)))
    # Each source's field is `wrong` in every direction, by a share of it that follows its course.
    own = jnp.einsum("tas,asc->stc", moments, fields)
    moves = moves.reshape(len(positions), 3, -1, len(white))
    drawn = jnp.einsum("sktc,tu,sluc->skl", moves, jnp.sum(own @ own.mT, axis=0), moves)
    variance = lapack.eigvalsh(level * steps @ steps.mT + wrong**2 * drawn)[:, -1]
    return jnp.nan_to_num(jnp.sqrt(_QUANTILE * variance), nan=jnp.inf, posinf=jnp.inf)

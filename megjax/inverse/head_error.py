"""The part of a response that is the head model's error, and patterns that are free of it.

In an approximate head a source's field differs from its dipole's by a fixed pattern, which rises
and falls with that source. Left in the residual it passes for another source, and left out of a
filter it makes the filter cancel the source.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..numerics import kernel, lapack, magnitude, safe_divide, safe_norm, safe_sqrt
from ..numerics.linalg import descending_eigh
from ..numerics.scaling import safe_unit
from ..numerics.tracing import AnyArray
from .problem import NEARLY_SILENT

_COLLINEAR = 1e-3  # the ridge on unit time courses, so that synchronous sources share their error
_MARGIN = 2.0  # times the noise's power, below which the residual counts as noise


class HeadError(NamedTuple):
    """Measured `patterns` per A m, their dipoles' `directions`, and the response's `error`.

    `trust` runs from 0, where noise explains the residual, to 1, where the measured pattern should
    replace the model's.
    """

    patterns: Float[Array, "channel source"]
    directions: Float[Array, "source 3"]
    trust: Float[Array, " source"]
    error: Float[Array, "channel time"]


@kernel()
def corrected(
    patterns: Float[AnyArray, "channel source"],
    directions: Float[AnyArray, "source 3"],
    measured: HeadError,
) -> tuple[Float[Array, "channel source"], Float[Array, "source 3"]]:
    """Move a model's patterns and directions towards the measured ones, as far as trusted."""
    kept = 1 - measured.trust
    taken = measured.trust * jnp.sign(jnp.sum(measured.directions * directions, axis=1))
    directions = kept[:, None] * directions + taken[:, None] * measured.directions
    length = safe_norm(directions)
    return (kept * patterns + taken * measured.patterns) / length, directions / length[:, None]


@kernel()
def head_error(
    parts: Float[AnyArray, "group channel time"],
    gain: Float[AnyArray, "channel source 3"],
    typical: Float[AnyArray, " channel"],
    white: Float[AnyArray, "direction channel"],
    tolerance: float,
) -> HeadError:
    """Regress the residual of a fit on its sources' time courses.

    `parts` are averages of groups of trials. The time courses are fitted with the `typical` noise
    of each channel, which an error of the model disturbs least. `white` whitens the real noise. An
    error is at most `tolerance` times its source's field; more is left to another source.
    """
    n_channels, n_sources, _ = gain.shape
    parts, gain = jnp.asarray(parts) / typical[:, None], jnp.asarray(gain) / typical[:, None, None]
    size, unit = magnitude(parts), magnitude(gain)
    parts, response = parts / size, parts.mean(axis=0) / size
    white = jnp.asarray(white) * typical
    white /= magnitude(white)

    # The singular vectors come from `descending_eigh`, whose gradient survives a silent moment.
    fields = gain.swapaxes(0, 1) / unit
    powers, axes = lax.map(descending_eigh, fields.mT @ fields)
    strengths = safe_sqrt(powers)
    seen = strengths > NEARLY_SILENT * strengths[:, :1]
    fields = safe_divide(fields @ axes, (seen * strengths)[:, None])
    basis = fields.swapaxes(0, 1).reshape(n_channels, -1)
    unmix = lapack.solve(basis.T @ basis + 1e-6 * jnp.eye(3 * n_sources), basis.T)
    moments = (unmix @ response).reshape(n_sources, 3, -1)
    turns = lax.map(descending_eigh, moments @ moments.mT)[1][..., 0]
    courses = jnp.einsum("sa,sat->st", turns, moments)
    sizes, courses = safe_norm(courses), safe_unit(courses)

    regress = lapack.solve(courses @ courses.T + _COLLINEAR * jnp.eye(n_sources), courses).T
    errors = (parts - basis @ (unmix @ parts)) @ regress
    error = errors.mean(axis=0)
    noise = jnp.var(white @ errors, axis=0, ddof=1).sum(axis=0) / len(parts)
    power = jnp.sum((white @ error) ** 2, axis=0)
    trust = safe_divide(jnp.maximum(0, power - _MARGIN * noise), power)
    error *= jnp.minimum(1, safe_divide(tolerance * sizes, safe_norm(error, 0)))

    moment = jnp.einsum("ska,sa->sk", axes, safe_divide(turns, seen * strengths))
    length = safe_norm(moment)
    patterns = jnp.einsum("sca,sa->cs", fields, turns) + safe_divide(error, sizes)
    return HeadError(
        safe_divide(patterns, length) * unit * typical[:, None],
        safe_divide(moment, length[:, None]),
        trust,
        error @ courses * size * typical[:, None],
    )

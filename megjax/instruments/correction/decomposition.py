"""The terms of SSS for one pose of the head, and the choice of those that are worth fitting."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...forward import Sensors
from ...forward.harmonics import harmonic_indices
from ...numerics import InputError, kernel, safe_divide
from ...numerics.tracing import is_concrete
from .expansion import channel_weights, external_basis, internal_basis, pseudo_inverse

# MaxFilter's model of a brain, as MNE states it: random currents on a sphere of this radius, whose
# field is so many times the sensors' noise. Terms are dropped until this share of the greatest
# information is reached. They are fixed so that the same terms are chosen.
RADIUS = 0.08
_SIGNAL_OVER_NOISE = 2971.2
_ENOUGH = 0.98


class Decomposition(NamedTuple):
    """`reader` gives the internal terms of data, and `rest` the part that no term explains.

    Terms that are not `kept` read as zero. `reader` is NaN if the terms cannot be told apart.
    """

    reader: Float[Array, "term channel"]
    rest: Float[Array, "channel channel"]
    kept: Bool[Array, " term"]


@kernel("inner", "outer")
def decompose(sensors: Sensors, origin: Array, inner: int, outer: int, kept: Any) -> Decomposition:
    """Fit the internal terms that are `kept`, or with None the most informative ones."""
    inside = internal_basis(sensors, origin, RADIUS, inner)
    outside = external_basis(sensors, origin, RADIUS, outer)
    if kept is None:
        whole = lax.stop_gradient(jnp.hstack([inside, outside]))
        kept = _informative(pseudo_inverse(whole)[0][: inside.shape[1]], inner)
    basis = jnp.hstack([inside * kept, outside])
    fit, condition = pseudo_inverse(basis)
    given: Any = np.eye(len(sensors)) if sensors.projector is None else sensors.projector
    given = channel_weights(sensors) * given
    fit = jnp.where(condition < jnp.finfo(fit.dtype).eps ** -0.6, fit, jnp.nan) @ given
    return Decomposition(kept[:, None] * fit[: len(kept)], given - basis @ fit, kept)


@kernel("inner")
def term_fields(sensors: Sensors, origin: Array, inner: int) -> Float[Array, "channel term"]:
    """Return what the channels read of the terms that a `Decomposition` gives."""
    return internal_basis(sensors, origin, RADIUS, inner) / channel_weights(sensors)


def _informative(reader: Array, inner: int) -> Bool[Array, " term"]:
    """Drop the noisiest term, again and again, while the rest gain by it (Nenonen and others).

    Without a term, the rows that read the others lose their part along its row.
    """
    degrees, orders = harmonic_indices(inner)
    power = _SIGNAL_OVER_NOISE**2 * degrees / (2 * degrees + 1) ** 2 / (1 + (orders == 0))

    def drop(state: tuple, _: None) -> tuple[tuple, tuple]:
        rows, kept = state
        noise = jnp.sum(rows**2, axis=1)
        ratio = kept * safe_divide(power, noise)
        worst = jnp.argmin(jnp.where(kept, ratio, jnp.inf))
        rows -= jnp.outer(rows @ rows[worst], safe_divide(rows[worst], noise[worst]))
        return (rows, kept.at[worst].set(False)), (kept, jnp.log1p(ratio).sum())

    whole = reader, jnp.ones(len(power), bool)
    choices, information = lax.scan(drop, whole, length=len(power))[1]
    return choices[jnp.argmax(information >= _ENOUGH * information.max())]


def count_terms(inner: int, outer: int) -> int:
    return inner * (inner + 2) + outer * (outer + 2)


def check_terms(n_channels: int, inner: int, outer: int) -> None:
    if (n_terms := count_terms(inner, outer)) > n_channels:
        raise InputError(
            f"{n_channels} good channels cannot determine the {n_terms} harmonics of SSS; lower "
            "the degrees inner and outer, or do without SSS"
        )


def check_solved(found: Decomposition) -> None:
    if is_concrete(found) and not jnp.isfinite(found.reader).all():
        raise InputError(
            "this array cannot tell the harmonics of SSS apart; check the head's origin, lower the "
            "degrees inner and outer, or do without SSS"
        )

"""Automatic choice of the components that carry an evoked response."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics import InputError, as_float, kernel, safe_divide, safe_sqrt
from .sobi import Separation


class Selection(NamedTuple):
    """Each component's evoked power over its noise level, about 1 for noise, and the choice."""

    score: Float[Array, " component"]
    selected: Bool[Array, " component"]


@kernel()
def evoked_components(
    separation: Separation,
    trials: Float[ArrayLike, "trial channel time"],
    *,
    deviations: float = 6.0,
    least_share: float = 0.02,
) -> Selection:
    """Choose the components whose average stands out from the scatter of `trials`.

    `trials` are single trials or averages of equal groups of them, with the mains removed. A
    component must exceed noise by so many standard `deviations`, which takes more for a rhythm than
    for broadband activity, and carry `least_share` of the strongest one's evoked power. Six leave a
    margin for hundreds of components whose scores have long tails.

    Parameters
    ----------
    separation : Separation
        From `sobi`.
    trials : (trial, channel, time)
        In the data's unit.
    deviations : float
        Of the noise's score, which a component must exceed.
    least_share : float
        Of the strongest component's evoked power.

    Returns
    -------
    Selection
        Which components are chosen, and their scores.
    """
    trials = as_float(trials)
    if trials.ndim != 3 or trials.shape[1] != len(separation.mixing) or len(trials) < 2:
        raise InputError(
            f"trials has shape {trials.shape}; pass (trial, channel, time), with two or more "
            f"trials of {len(separation.mixing)} channels"
        )
    count = len(trials)
    series = jnp.einsum("kc,gct->kgt", separation.unmixing, trials - trials.mean(-1, keepdims=True))
    average = series.mean(axis=1, keepdims=True)
    gram = (series - average) @ (series - average).mT
    variance = jnp.trace(gram, axis1=1, axis2=2) / (count - 1)
    power = jnp.sum(average**2, axis=(1, 2))
    score = safe_divide(count * power, variance)
    # Products of different trials scatter by 1 / sqrt(degrees of freedom), as the score does.
    apart = (gram + variance[:, None, None] / count) * (1 - jnp.eye(count))
    scatter = safe_sqrt(2 * jnp.sum(apart**2, axis=(1, 2)) / (count * (count - 1)))
    excess = power - variance / count
    stands_out = score > 1 + deviations * safe_divide(scatter, variance)
    return Selection(score, stands_out & (excess > least_share * excess.max()))

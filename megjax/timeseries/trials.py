"""The mean of trials of any length, and what is left of them without it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..numerics import kernel
from ..numerics.tracing import AnyArray


@kernel("n_times", "fewest")
def remove_trial_mean(
    joined: Float[AnyArray, "series sample"],
    places: Int[AnyArray, " sample"],
    n_times: int,
    fewest: int,
) -> tuple[Float[Array, "series sample"], Float[Array, "series time"]]:
    """Return trials that lie end to end without their mean, and that mean about its own level.

    `places` gives each sample's time, from 0 to ``n_times - 1``. At times that fewer than `fewest`
    trials reach, a mean would hold more of their fluctuations than of a response, and is zero.
    """
    centred = joined - jnp.mean(joined, axis=1, keepdims=True)
    counts = jnp.bincount(places, length=n_times)
    sums = jax.ops.segment_sum(centred.T, places, n_times).T
    mean = jnp.where(counts >= fewest, sums / jnp.maximum(counts, 1), 0)
    return centred - mean[:, places], mean

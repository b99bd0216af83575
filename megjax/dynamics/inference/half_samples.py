"""Any number of resamples from 104 identifications: balanced half-samples, and their mixtures.

A half-sample counts about half of the segments twice. Where the halves follow the columns of a
Hadamard matrix, whatever is linear in the segments scatters over them exactly as it would over
endless bootstrap resamples. Each is identified in full, so they also show what is not linear, such
as weak states that change places. Mixtures of three of them have the same mean and covariance, and
fill the tails.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .resampling import MOST_SEGMENTS

_PRIME = 103  # the first above `MOST_SEGMENTS` that is 3 modulo 4, as Paley's construction needs
N_HALVES = _PRIME + 1


def _balanced_signs() -> Int[np.ndarray, "half segment"]:
    """Return orthogonal columns of +1 and -1, each of which adds up to zero."""
    numbers = np.arange(_PRIME)
    squares = np.where(np.isin(numbers, numbers[1:] ** 2 % _PRIME), 1, -1)
    return np.vstack([squares[(numbers[:, None] - numbers) % _PRIME], np.ones(_PRIME, int)])


def half_samples(key: Array, count: int, n_segments: int) -> Int[Array, "half segment"]:
    """Return how often each of up to `N_HALVES` half-samples counts each segment: 0 or 2 times.

    A segment's column does not depend on how many segments there are.
    """
    flips = 2 * jax.random.randint(key, (MOST_SEGMENTS,), 0, 2, jnp.int32) - 1
    return 1 + _balanced_signs()[:count, :n_segments] * flips[:n_segments]


class Mixtures(NamedTuple):
    """The weight of each half-sample in each resample, and the resamples that are `usable`."""

    weights: Float[Array, "half resample"]
    usable: Bool[Array, " resample"]

    def of(self, values: Inexact[Array, "half ..."]) -> Inexact[Array, "... resample"]:
        """Return the resamples' values from the half-samples', with NaN for the unusable ones."""
        if jnp.iscomplexobj(values):
            return lax.complex(self.of(values.real), self.of(values.imag))
        rows = jnp.moveaxis(values, 0, -1)
        return jnp.where(
            self.usable, jnp.where(self.weights.any(1), rows, 0) @ self.weights, jnp.nan
        )


def draw_mixtures(key: Array, valid: Bool[Array, " half"], count: int, dtype: Any) -> Mixtures:
    """Choose the three half-samples of each resample. The first ones are the half-samples alone.

    The weights add up to 1, and so do their squares. Only the first of the three can be one that is
    not `valid`, so as large a share of the resamples fails as of the halves.
    """
    numbers, n_halves = jnp.arange(count), len(valid)
    ranks = jax.random.randint(key, (2, count), 0, valid.sum(), jnp.int32)
    others = jnp.sum(jnp.cumsum(valid) <= ranks[..., None], axis=-1)
    three = jnp.vstack([numbers % n_halves, jnp.where(numbers < n_halves, numbers, others)])
    first, second, third = jax.nn.one_hot(three, n_halves, dtype=dtype, axis=1)
    usable = valid[three[0]]
    return Mixtures((2 * (first + second) - third) / 3 * usable, usable)

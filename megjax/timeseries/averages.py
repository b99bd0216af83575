"""How much of an average is noise, judged from the parts that it was made of."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..numerics import kernel, lapack, safe_divide, safe_norm

_N_FLIPS = 48


@kernel()
def evoked_rank(parts: Float[Array, "part channel time"]) -> Int[Array, ""]:
    """Count the singular values of the mean of whitened `parts` that noise does not reach.

    Noise is what averages with random signs show, once the response has been removed.
    """
    count = len(parts)
    deviations = (parts - parts.mean(axis=0)) / np.sqrt(count * (count - 1))
    rng = np.random.default_rng(0)

    def largest(signs: Array) -> Array:
        noise = jnp.tensordot(signs, deviations, 1)

        def iterate(_: int, vector: Array) -> Array:
            vector = noise @ (vector @ noise)
            return safe_divide(vector, safe_norm(vector))

        start = noise @ jnp.ones(noise.shape[1]) + noise[:, 0]
        return safe_norm(lax.fori_loop(0, 12, iterate, start) @ noise)

    signs = jnp.asarray(rng.choice([-1.0, 1.0], (_N_FLIPS, count)))
    values = lapack.svd(parts.mean(axis=0), compute_uv=False)
    return jnp.sum(values > lax.map(largest, signs).max())

"""The temporal step of SSS (Taulu and Simola, 2006)."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...numerics import InputError, kernel, lapack, magnitude, safe_divide
from .decomposition import Decomposition

# Two sets of noise series share a waveform by chance if there are fewer samples than series. With
# twice as many samples as channels, their greatest correlation is at most about 0.87.
SAMPLES_A_CHANNEL = 2


@kernel()
def shared_waveforms(
    data: Float[Array, "channel time"], found: Decomposition, weights: Any, correlation: float
) -> Float[Array, "channel channel"]:
    """Return the matrix that rids a window of the waveforms that its terms share with the rest.

    A source in the head is explained by the internal terms. One near the sensors is not, so its
    waveform is both in them and in what no term explains.
    """
    data, reader, rest = lax.stop_gradient((data, found.reader, found.rest))
    # The triangular factor has the products of the data, with a column for each channel.
    scaled = weights * data / magnitude(weights * data)
    factor = lapack.qr(scaled.T, mode="r").T / weights
    inside = _row_space(reader, factor)
    outside = _row_space(rest, factor)
    _, cosines, mixes = lapack.svd((inside @ factor) @ (outside @ factor).T, full_matrices=False)
    shared = cosines >= correlation
    waveforms = shared[:, None] * mixes @ outside
    return jnp.eye(len(data)) - factor @ (waveforms @ factor).T @ waveforms


def _row_space(matrix: Array, factor: Array) -> Array:
    """Return the map from the data to orthonormal series that span ``matrix @ data``."""
    left, sizes, _ = lapack.svd(matrix @ factor, full_matrices=False)
    rounding = jnp.finfo(sizes.dtype).eps * jnp.linalg.norm(jnp.abs(matrix) @ jnp.abs(factor))
    return safe_divide(1, jnp.where(sizes > 4 * rounding, sizes, 0))[:, None] * left.T @ matrix


def check_correlation(correlation: float) -> None:
    if not 0 < correlation <= 1:
        raise InputError(f"correlation is {correlation}; pass a limit up to 1, such as 0.98")

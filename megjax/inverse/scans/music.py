"""Recursively applied and projected MUSIC (Mosher and Leahy, 1999)."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...forward import Sensors
from ...numerics import InputError, kernel, lapack
from ...numerics.gradients import no_gradient
from ...numerics.scaling import greatest
from ..inputs import Weighting, check_count
from ..problem import whiten
from ..projection import amplitudes, conditional_loadings, orthonormalize
from .scan import Scan, scan_inputs, scan_result, seen_axes, signal_subspace, strongest_bases


@no_gradient("moments", "gof", "cost")
def rap_music(
    field: Float[ArrayLike, "channel time"],
    gain: Float[ArrayLike, "channel point 3"],
    positions: Float[ArrayLike, "point 3"],
    *,
    n_sources: int,
    sensors: Sensors | None = None,
    noise_cov: Any = None,
    rank: int | None = None,
    n_axes: int | None = None,
) -> Scan:
    """Find dipoles of fixed direction one by one, by their correlation with the signal subspace.

    The sources' time courses must be linearly independent. For synchronous sources use
    `scan_pairs` or `fit_dipoles`.

    Parameters
    ----------
    field, gain, positions, sensors, noise_cov, n_axes
        As for `scan_pairs`.
    n_sources : int
    rank : int, optional
        The dimension of the signal subspace; `n_sources` by default. It drops by one with each
        source found, so that what is left of a strong source is not found again.

    Returns
    -------
    Scan
        Its `cost` is one less the squared subspace correlation of each point, at each step.
    """
    n_axes = seen_axes(sensors) if n_axes is None else n_axes
    field, gain, positions, weights = scan_inputs(
        field, gain, positions, sensors, noise_cov, n_axes
    )
    check_count(n_sources, "n_sources", 1, len(field))
    rank = n_sources if rank is None else rank
    if not n_sources <= rank <= min(field.shape):
        raise InputError(
            f"{n_sources} sources in a subspace of rank {rank} cannot be found in a field shaped "
            f"{field.shape}; pass more samples, or use scan_pairs or fit_dipoles"
        )
    return _rap_music(field, gain, positions, weights, n_sources, rank, n_axes)


@kernel("n_sources", "rank", "n_axes")
def _rap_music(
    field: Array,
    gain: Array,
    positions: Array,
    weights: Weighting,
    n_sources: int,
    rank: int,
    n_axes: int,
) -> Scan:
    found = music_indices(*lax.stop_gradient((field, gain, weights)), n_sources, rank, n_axes)
    return scan_result(field, gain, positions, weights, *found)


def music_indices(
    field: Array, gain: Array, weights: Weighting, n_sources: int, rank: int, n_axes: int
) -> tuple[Array, Array, Array]:
    """Return each source's grid point, its direction, and the costs of its step."""
    bases, axes = strongest_bases(gain, weights, n_axes)
    signal = signal_subspace(whiten(field, weights)[0], rank)

    def find(found: Array, number: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        others = orthonormalize(found)[0]
        subspace = signal_subspace(signal - (signal @ others.T) @ others, rank)
        subspace *= (jnp.arange(rank) < rank - number)[:, None]
        loadings = conditional_loadings(bases @ others.T, bases @ subspace.T)
        squared = lapack.eigvalsh(jnp.einsum("apr,bpr->pab", loadings, loadings))[:, -1]
        index = jnp.argmax(squared)
        # The direction whose field, with the others projected out, lies nearest the subspace.
        patterns = (weights.matrix @ gain[:, index] @ axes[index]).T
        nearest = lapack.svd(loadings[:, index])[2][:1] @ subspace
        direction = amplitudes(patterns - (patterns @ others.T) @ others, nearest)[0]
        direction /= greatest(jnp.abs(direction)) + jnp.finfo(direction.dtype).tiny
        step = (index, axes[index] @ direction[:, None], jnp.clip(1 - squared, 0, 1))
        return found.at[number].set(direction @ patterns), step

    empty = jnp.zeros((n_sources, len(field)), signal.dtype)
    return lax.scan(find, empty, jnp.arange(n_sources))[1]

"""A response cut into atoms, each brief and within one band, and whitened by that band's noise.

An evoked response fills a small part of its window, and noise is strongest at low frequencies, so a
weak source drowns among the singular values of the whole average. It stands out in a few atoms.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import fft

from ..numerics import kernel, magnitude, safe_divide, safe_sqrt
from ..numerics.tracing import AnyArray
from ..timeseries.statistics import Summary


class Atoms(NamedTuple):
    """The atoms of the bands that have any. Whitened, the noise of their mean has unit variance.

    `members` lists each band's atoms, padded with their count. `deviations` are those of the groups
    of trials, as noise of the mean, and `scatter` is their covariance. `noise` is an atom's.
    """

    courses: Float[Array, "atom time"]
    band: Int[Array, " atom"]
    members: Int[Array, "band member"]
    white: Float[Array, "band direction channel"]
    mean: Float[Array, "direction atom"]
    deviations: Float[Array, "group direction atom"]
    scatter: Float[Array, "band direction direction"]
    noise: Float[Array, "band channel channel"]


def cut_atoms(summary: Summary) -> Atoms:
    """Split the cosine transform into the bands, and turn each band back into time."""
    plan, n_times = summary.plan, summary.parts.shape[-1]
    limits = np.round(2 * n_times * np.array(plan.edges) / plan.block).astype(int)
    limits = np.clip(limits, 1, n_times).tolist()
    cosines = fft.dct(np.eye(n_times), norm="ortho", axis=0)
    ranges = [(k, *ends) for k, ends in enumerate(itertools.pairwise(limits)) if np.ptp(ends)]
    courses = np.vstack([fft.idct(cosines[a:b], norm="ortho", axis=0) for _, a, b in ranges])
    return _cut(summary, courses, tuple((k, a - 1, b - 1) for k, a, b in ranges))


@kernel("ranges")
def _cut(summary: Summary, courses: AnyArray, ranges: tuple[tuple[int, int, int], ...]) -> Atoms:
    numbers, lows, highs = np.transpose(ranges)
    n_groups, sizes = len(summary.parts), highs - lows
    white = summary.band_white[numbers] @ summary.white.matrix
    pieces = jnp.split(jnp.matmul(courses, summary.parts.mT).swapaxes(0, 1), lows[1:])
    atoms = jnp.concatenate([piece @ one.T for piece, one in zip(pieces, white, strict=True)])
    mean = atoms.mean(axis=1)
    deviations = (atoms - mean[:, None]) / np.sqrt(n_groups - 1)
    flats = [piece.reshape(-1, mean.shape[1]) for piece in jnp.split(deviations, lows[1:])]
    scatter = jnp.stack([flat.T @ flat / len(flat) for flat in flats])
    band = np.repeat(np.arange(len(sizes)), sizes)
    power = jnp.zeros(len(sizes), mean.dtype).at[band].add(jnp.sum(mean**2, axis=1)) / sizes
    # Data without noise scatter by rounding alone, which is no measure of the response.
    variance = jnp.maximum(jnp.trace(scatter, axis1=1, axis2=2), 1e-12 * power)
    variance = safe_divide(variance, summary.white.rank)
    weight = safe_divide(1, safe_sqrt(variance))
    members = lows[:, None] + np.arange(sizes.max())
    return Atoms(
        jnp.asarray(courses),
        jnp.asarray(band),
        jnp.where(members < highs[:, None], members, len(band)),
        white * weight[:, None, None],
        mean.T * weight[band],
        deviations.transpose(1, 2, 0) * weight[band],
        scatter * weight[:, None, None] ** 2,
        variance[:, None, None] * (summary.bands[numbers] / magnitude(summary.bands)),
    )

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

from ...numerics import kernel, safe_divide, safe_sqrt
from ...numerics.tracing import AnyArray
from ...timeseries.statistics import Summary

_CHUNK = 8  # atoms that a scan takes at once
# The lowest band spans octaves, over which the noise falls steeply. It is cut into parts that each
# span this ratio of frequencies, and hold at least so many atoms.
_RATIO, _FEWEST = 1.6, 4


class Atoms(NamedTuple):
    """The atoms of the bands that have any. Whitened, the noise of their mean has unit variance.

    `contrasts` are sums of the groups of trials in which the response cancels. Each has the noise
    of the `mean`, whose covariance is `noise`. `members` lists the atoms in chunks that lie within
    one band, padded with their count. A band's `cycles` are its half-cycles in the window.
    """

    courses: Float[Array, "atom time"]
    band: Int[Array, " atom"]
    members: Int[Array, "chunk member"]
    cycles: Float[Array, " band"]
    white: Float[Array, "band direction channel"]
    mean: Float[Array, "direction atom"]
    contrasts: Float[Array, "contrast direction atom"]
    noise: Float[Array, "band channel channel"]


class Layout(NamedTuple):
    """Each atom as a mixture of a summary's values, and the runs of atoms that have like noise.

    A run has the number of its band, its count of atoms, and its `cycles` as in `Atoms`.
    """

    courses: Float[np.ndarray, "atom time"]
    runs: tuple[tuple[int, int, float], ...]


def cut_atoms(summary: Summary, layout: Layout) -> Atoms:
    return _cut(summary, *layout)


def response_layout(summary: Summary) -> Layout:
    """Split the cosine transform into the bands, and turn each band back into time."""
    plan, n_times = summary.plan, summary.parts.shape[-1]
    limits = np.round(2 * n_times * np.array(plan.edges) / plan.block).astype(int)
    limits = np.clip(limits, 1, n_times).tolist()
    cosines = fft.dct(np.eye(n_times), norm="ortho", axis=0)
    ranges = [(k, *ends) for k, ends in enumerate(itertools.pairwise(limits)) if np.ptp(ends)]
    number, low, high = ranges[0]
    while (cut := min(round(high / _RATIO), high - _FEWEST)) >= low + _FEWEST:
        ranges[:1], high = [(number, low, cut), (number, cut, high)], cut
    courses = np.vstack([fft.idct(cosines[a:b], norm="ortho", axis=0) for _, a, b in ranges])
    return Layout(courses, tuple((k, b - a, (a + b - 1) / 2) for k, a, b in ranges))


def hartley(n_groups: int) -> Float[np.ndarray, "sum group"]:
    """Return the weights of the mean, and of orthogonal contrasts that use all groups alike.

    Noise that lasts, such as a drift, then enters each contrast as it enters the mean.
    """
    angles = 2 * np.pi * np.outer(np.arange(n_groups), np.arange(n_groups)) / n_groups
    return (np.cos(angles) + np.sin(angles)) / n_groups


@kernel("runs")
def _cut(summary: Summary, courses: AnyArray, runs: tuple[tuple[int, int, float], ...]) -> Atoms:
    numbers, sizes, cycles = map(np.array, zip(*runs, strict=True))
    white, highs = summary.band_white[numbers] @ summary.white.matrix, np.cumsum(sizes)
    lows = highs - sizes
    pieces = jnp.split(jnp.matmul(courses, summary.parts.mT).swapaxes(0, 1), lows[1:])
    atoms = jnp.concatenate([piece @ one.T for piece, one in zip(pieces, white, strict=True)])
    sums = jnp.einsum("sg,tgd->sdt", hartley(len(summary.parts)), atoms)
    band = np.repeat(np.arange(len(sizes)), sizes)
    power = jnp.sum(sums**2, axis=1) @ (np.equal.outer(band, np.arange(len(sizes))) / sizes)
    # Data without noise scatter by rounding alone, which is no measure of the response.
    variance = jnp.maximum(power[1:].mean(axis=0), 1e-12 * power[0])
    variance = safe_divide(variance, summary.white.rank)
    weight = safe_divide(1, safe_sqrt(variance))
    starts = np.concatenate([np.arange(low, high, _CHUNK) for low, high in np.c_[lows, highs]])
    members = starts[:, None] + np.arange(_CHUNK)
    return Atoms(
        jnp.asarray(courses),
        jnp.asarray(band),
        jnp.where(members < highs[band[starts], None], members, len(band)),
        jnp.asarray(cycles, float),
        white * weight[:, None, None],
        sums[0] * weight[band],
        sums[1:] * weight[band],
        variance[:, None, None] * summary.bands[numbers],
    )

"""What reaches two series at once: a smooth real coherency, of a roughness that the data choose.

It is a Gaussian process over frequency, which is integrated out. A pair's misfit is a row of its
real parts followed by its imaginary parts, in units of their errors.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...numerics import lapack
from .spectra import frequencies

_N_WAVES = 10
_RARER = 6.4  # chi-squared for each e-fold by which a wave is larger than is usual
_USUAL = 4.0  # a first wave's usual size, over the root mean square of the tissue's coherency
_LARGEST = 0.7  # the norm of the waves' sizes, at which a deviation fills half of the room
_RHYTHMS = 20  # frequencies, or 40 Hz: a brain's spectra change fastest below
# The size of the first wave, over all frequencies and among the rhythms. They span all that a
# coherency can be, and the k-th wave has 1 / k**2 of it.
_BROAD, _SLOW = (0.15, 0.45, 1.35, 4.0), (0.0, 0.3, 1.0, 3.0)
_FIRST_WAVES = np.array(list(itertools.product(_BROAD, _SLOW)))


class Tissue(NamedTuple):
    """Each pair's weighted `columns`; and for each roughness their posterior and price.

    `count` is the number of values that a pair's misfit is worth.
    """

    columns: Float[Array, "pair column value"]
    posterior: Float[Array, "roughness pair column column"]
    price: Float[Array, "roughness pair"]
    count: Float[Array, " pair"]  # type: ignore[assignment]


class Residue(NamedTuple):
    """What is `left` of each pair's misfit after other tissue of one roughness, and the cost.

    A misfit beyond its errors is taken for larger errors, which `trust` divides by. So what a
    network fails to explain in one pair does not distort the others, nor make a verdict surer.
    """

    posterior: Float[Array, "pair column column"]
    left: Float[Array, "pair value"]
    trust: Float[Array, " pair"]
    cost: Float[Array, " pair"]


def waves(n_waves: int, n_frequencies: int) -> Float[np.ndarray, "wave frequency"]:
    """Return cosines over the root of the frequency."""
    return np.cos(np.pi * np.arange(n_waves)[:, None] * np.sqrt(frequencies(n_frequencies) / np.pi))


def wave_sizes(first: float, n_waves: int) -> Float[np.ndarray, " wave"]:
    return np.minimum(0.5, first / np.maximum(np.arange(n_waves), 0.1) ** 2)


def stacked(values: Complex[Array, "... frequency"]) -> Float[Array, "... value"]:
    return jnp.concatenate([values.real, values.imag], axis=-1)


def minimum_phase(amplitude: Float[Array, "... frequency"]) -> Float[Array, "... frequency"]:
    """Return the phase of the quickest causal filter that has this gain, smoothed."""
    count = amplitude.shape[-1]
    logarithm = jnp.log(jnp.pad(amplitude, [(0, 0)] * (amplitude.ndim - 1) + [(1, 1)], "edge"))
    lags = np.arange(2 * (count + 1))
    window = 2 * (lags > 0) * np.clip(2 - 8 * lags / count, 0, 1)
    return jnp.fft.rfft(jnp.fft.irfft(logarithm) * window).imag[..., 1:-1]


def _roughnesses() -> Float[np.ndarray, "roughness column"]:
    """Return the sizes of the broad waves, of the slow ones, and of a shared drive."""
    sizes = np.array([np.append(*(wave_sizes(x, _N_WAVES) for x in two)) for two in _FIRST_WAVES])
    sizes /= np.maximum(1, np.linalg.norm(sizes, axis=1, keepdims=True) / _LARGEST)
    return np.column_stack([sizes, np.ones(len(sizes))])


def other_tissue(
    root: Float[Array, "pair frequency"],
    room: Float[Array, "pair frequency"],
    shared: Complex[Array, "pair frequency"],
    level: Float[Array, " pair"],
    count: Float[Array, " pair"],
) -> Tissue:
    """Describe pairs whose precisions have these `root`s.

    `room` is the share of their coherency that other tissue can have. `shared` is the coherency
    that a drive of both sources may give them. Tissue of a high `level` is often rough as well.
    """
    slow = 1 / (1 + (np.arange(root.shape[1]) / _RHYTHMS) ** 2)
    turns = np.arange(_N_WAVES)[:, None] * 2 * np.arctan(np.arange(root.shape[1]) / _RHYTHMS)
    basis = np.vstack([waves(_N_WAVES, root.shape[1]), slow * np.cos(turns)])
    columns = root[:, None] * jnp.concatenate([room[:, None] * basis, shared[:, None]], axis=1)
    sizes = jnp.asarray(_roughnesses(), root.dtype)
    columns, scale = stacked(columns), (sizes[:, :, None] * sizes[:, None])[:, None]
    eye = jnp.eye(sizes.shape[1], dtype=root.dtype)
    lower = lapack.cholesky(eye + scale * (columns @ columns.mT))
    inverse = lapack.solve_triangular(lower, eye, lower=True)
    price = 2 * jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1)).sum(axis=-1)
    unusual = _FIRST_WAVES[..., None] / jnp.maximum(_BROAD[0], _USUAL * level)
    price += _RARER * jnp.log(jnp.maximum(1, unusual)).sum(axis=1)
    return Tissue(columns, scale * (inverse.mT @ inverse), price, count)


def _trust_and_cost(squares: Array, price: Array, count: Array) -> tuple[Array, Array]:
    trust = count / jnp.maximum(squares, count)
    return trust, trust * squares - count * jnp.log(trust) + price


def best_roughness(tissue: Tissue, misfit: Float[Array, "pair value"]) -> Int[Array, " pair"]:
    """Return the number of each pair's most likely roughness."""
    seen = jnp.einsum("pcv,pv->pc", tissue.columns, misfit)
    explained = jnp.sum(seen[..., None] * tissue.posterior * seen[:, None], axis=(2, 3))
    squares = jnp.sum(misfit**2, axis=1) - explained
    return _trust_and_cost(squares, tissue.price, tissue.count)[1].argmin(axis=0)


def residue(tissue: Tissue, roughness: Int[Array, " pair"], misfit: Array) -> Residue:
    pairs = np.arange(len(misfit))
    posterior, price = tissue.posterior[roughness, pairs], tissue.price[roughness, pairs]
    seen = jnp.einsum("pcv,pv->pc", tissue.columns, misfit)
    left = misfit - jnp.einsum("pcv,pc->pv", tissue.columns, jnp.sum(posterior * seen[:, None], 2))
    trust, cost = _trust_and_cost(jnp.sum(misfit * left, 1), price, tissue.count)
    return Residue(posterior, left, trust, cost)

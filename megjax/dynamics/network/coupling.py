"""Is there a lagged relation between two series? A test whose null is the data's own.

Series that are only mixed look the same backwards, however they burst. So the imaginary part of a
group's cross-spectrum is as likely with either sign, and to flip the signs gives the null
distribution of any statistic (Nolte and others, 2004, for the imaginary part).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...numerics import lapack, safe_divide, safe_sqrt
from ...numerics.batching import each
from .spectra import N_GROUPS, Frames, Spectra, frequencies, group_sums, probes, smoothed
from .tissue import wave_sizes, waves

_N_SMOOTH = 4  # waves of the real part that are taken for mixing


class Coupling(NamedTuple):
    """Each pair's `evidence`, its chance among all pairs, and the smooth part of its coherency.

    `price` is the chi-squared that chance gives the best peak of all pairs, at the level `alpha`.
    `beyond_p_value` is the chance of what is left if the real part may itself lag a little.
    """

    evidence: Float[Array, "target source"]
    p_value: Float[Array, "target source"]
    beyond_p_value: Float[Array, "target source"]
    price: Float[Array, ""]
    smooth: Float[Array, "target source frequency"]


def find_couplings(
    frames: Frames, spectra: Spectra, seed: Array, n_resamples: int, alpha: float
) -> Coupling:
    """Try every bump in every pair.

    A bump's evidence is the square of its t-statistic in the imaginary part. A link shows as much
    in the real part, so that adds as much again, and never more: flips leave it as it is.
    """
    frames, spectra = lax.stop_gradient((frames, spectra))
    n, count = spectra.held.shape
    dtype = spectra.held.dtype
    shapes = probes(count, dtype)
    basis = jnp.asarray(wave_sizes(0.3, _N_SMOOTH)[:, None] * waves(_N_SMOOTH, count), dtype)
    # Single precision is enough to rank resamples, and twice as fast.
    flips = jax.random.rademacher(jax.random.key(seed), (n_resamples, N_GROUPS), jnp.int32)
    flips = jnp.vstack([jnp.ones(N_GROUPS, jnp.int32), flips]).astype(jnp.float32)
    n_groups = group_sums(frames, jnp.abs(frames.bins[:, 0]).sum(axis=1)).astype(bool).sum()

    def of_target(target: Array) -> tuple[Array, ...]:
        # Half of the other series, taken round a ring, give each pair once or twice.
        others = (target + 1 + np.arange(n // 2)) % n
        precision, real = spectra.precision[target, others], spectra.coherency[target, others].real
        weighted = precision[:, None] * basis
        posterior = lapack.inv(jnp.eye(_N_SMOOTH, dtype=dtype) + weighted @ basis.T)
        smooth = jnp.einsum("pcf,pf,pcd,dg->pg", weighted, real, posterior, basis)
        seen = weighted @ shapes.real.T
        power = precision @ shapes.real.T**2 - jnp.sum(seen * (posterior @ seen), axis=1)
        ripple = safe_divide(((real - smooth) * precision @ shapes.real.T) ** 2, power)

        def tested(sums: Array, signs: Array) -> tuple[Array, Array]:
            """Return the best evidence and the best square for each row of `signs`."""
            scores = (sums * precision) @ shapes.imag.T
            scores *= safe_divide(1, safe_sqrt(jnp.sum(scores**2, axis=0)))
            squares = jnp.tensordot(signs, scores.astype(jnp.float32), 1) ** 2
            squares *= (n_groups - 1) / jnp.maximum(n_groups - squares, 1e-3)
            evidence = squares + jnp.minimum(squares, ripple.astype(jnp.float32))
            return evidence.max(axis=2), squares.max(axis=2)

        cross = (frames.bins[:, target, None] * frames.bins[:, others].conj()).imag
        sums = group_sums(frames, cross)
        evidence, squares = tested(sums, flips)
        beyond = tested(_without_slight_lag(sums, real, precision), flips[:1])[0]
        return evidence[0], beyond[0], evidence[1:].max(axis=1), squares[1:].max(axis=1), smooth

    evidence, beyond, null, plain, smooth = each(of_target, jnp.arange(n))
    targets = np.arange(n)[:, None]
    others = (targets + 1 + np.arange(n // 2)) % n

    def both_ways(values: Array) -> Array:
        whole = jnp.zeros((n, n, *values.shape[2:]), dtype).at[targets, others].set(values)
        whole = whole.at[others, targets].set(values)
        return (whole + whole.swapaxes(0, 1)) / 2

    def chance(evidence: Array) -> Array:
        exceeded = jnp.sum(null.max(axis=0) >= evidence[..., None], axis=-1)
        return (1 + exceeded).astype(dtype) / (1 + n_resamples)

    evidence, beyond = both_ways(evidence.astype(dtype)), both_ways(beyond.astype(dtype))
    price = jnp.quantile(plain.max(axis=0).astype(dtype), 1 - alpha)
    return Coupling(evidence, chance(evidence), chance(beyond), price, both_ways(smooth))


def _without_slight_lag(
    sums: Float[Array, "group pair frequency"], real: Array, precision: Array
) -> Float[Array, "group pair frequency"]:
    """Take from the imaginary parts what a slight delay of the real part gives them.

    Activity that travels across tissue, or along a muscle, reaches two series so. A loop can
    imitate its real part, whatever that is.
    """
    turned = smoothed(real) * jnp.asarray(frequencies(real.shape[-1]), real.dtype)
    weights = safe_divide(turned * precision, jnp.sum(turned**2 * precision, -1, keepdims=True))
    return sums - jnp.sum(sums * weights, axis=-1, keepdims=True) * turned

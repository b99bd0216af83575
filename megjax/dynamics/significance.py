"""Is a link real? A test against chance, and a control against leakage."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..numerics import kernel, safe_divide
from ..numerics.tracing import AnyArray
from .feedback import off_diagonal

Responses = Float[AnyArray, "target source lag"]
_SHARED = 1.25  # times the response that survives time reversal, at the same lag and sign
_OPPOSITE = 0.1  # times the peak of the time-reversed response
_ECHO = 1.0  # times the response that the other series explain away


class Verdict(NamedTuple):
    """The outcome for every link.

    `p_value` is corrected across lags and links. `leakage_ratio` is the most by which the lower
    edge of the simultaneous band exceeds what leakage could produce, as a factor; a link passes
    above 1. `leaky` marks the lags of a significant link at which leakage could explain it all.
    """

    p_value: Float[Array, "target source"]
    leakage_ratio: Float[Array, "target source"]
    significant: Bool[Array, "target source"]
    leaky: Bool[Array, "target source lag"]


@kernel()
def leakage_floor(responses: Responses, backward: Responses, paired: Responses) -> Responses:
    """Return, lag by lag, the largest response that imperfect measurement could produce.

    `backward` are the responses of the series reversed in time, and `paired` those of each two
    series modelled alone. Three things make links that are not there, and each has its control:

    - Instantaneous mixing gives the same response when time runs backwards.
    - A true link measured in noise leaves a trace in the opposite direction, which is where the
      true link appears when time runs backwards.
    - A noisy third series removes only part of the path, or the common drive, that passes through
      it. The whole path is what the pair shows when modelled alone.
    """
    shared = jnp.maximum(0, jnp.sign(responses) * backward)
    opposite = jnp.abs(backward).max(axis=-1, keepdims=True)
    # Noise is strongest at high frequencies, so the part left over is sharper and has side lobes.
    window = (1, 1, 2 * (responses.shape[-1] // 32) + 1)
    echo = lax.reduce_window(jnp.abs(paired - responses), 0.0, lax.max, window, (1, 1, 1), "SAME")
    return _SHARED * shared + _OPPOSITE * opposite + _ECHO * echo


@kernel()
def judge_links(
    responses: Responses,
    resampled: Float[AnyArray, "resample target source lag"],
    floor: Responses,
    alpha: float,
) -> Verdict:
    """Test every link by the largest of its standardised responses over the lags.

    The null distribution is that of the largest standardised bootstrap deviation over all lags and
    links, so `alpha` bounds the chance of any false link. Resamples that hold NaN are left out.
    """
    links = off_diagonal(len(responses))
    usable = jnp.isfinite(resampled).all(axis=(1, 2, 3))
    deviations = jnp.where(usable[:, None, None, None], jnp.abs(resampled - responses), 0)
    variance = jnp.sum(deviations**2, axis=0) / usable.sum()
    # A model's response dies away, and its scatter with it; pooling keeps the tail from deciding.
    spread = jnp.sqrt(variance + 0.1 * variance.mean(axis=-1, keepdims=True))
    extremes = jnp.where(usable, safe_divide(deviations, spread).max(axis=(1, 2, 3)), jnp.nan)
    statistic = safe_divide(jnp.abs(responses), spread).max(axis=-1)
    p_value = (1 + jnp.sum(extremes[:, None, None] >= statistic, axis=0)) / (1 + usable.sum())
    assured = jnp.abs(responses) - jnp.nanquantile(extremes, 1 - alpha) * spread
    ratio = jnp.maximum(0, safe_divide(assured, floor).max(axis=-1))
    significant = links & (p_value <= alpha) & (ratio > 1)
    return Verdict(
        jnp.where(links, p_value, jnp.nan),
        jnp.where(links, ratio, jnp.nan),
        significant,
        significant[..., None] & (floor >= jnp.abs(responses)),
    )

"""Is a link real? A test against chance, and a control against leakage."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..numerics import safe_divide
from ..numerics.tracing import AnyArray
from .feedback import off_diagonal

Responses = Float[AnyArray, "target source lag"]


class AssessOptions(NamedTuple):
    """The constants of `assess_links`.

    At each lag, leakage could produce ``shared * max(0, sign(h) b) + opposite * max|b| + echo *
    |p - h| + crosstalk * |n|``. Here h is the response, b that of the series reversed in time, p
    that of the two series modelled alone, and n the largest other link from the same source or to
    the same target. The four factors are margins chosen on simulations, with no error rate.

    Attributes
    ----------
    shared : float
        Instantaneous mixing gives the same response backwards, so 1 is the least that holds it.
    opposite : float
        A true link measured in noise leaves a trace in the opposite direction, which is where the
        true link appears backwards.
    echo : float
        A noisy third series removes only part of a path through it. At 1, a link must exceed the
        part that was removed.
    pair_order : int
        The most states of the model of two series alone; `identify` tries up to 30 for two.
    pooling : float
        The share of a link's mean bootstrap variance that is added at every lag. A response dies
        away, and its scatter with it, so the tail would otherwise decide the test.
    clear, fade : float
        The intervals also hold a long autoregression, up to the highest frequency at which a link's
        gain exceeds `clear` standard errors, and fading out by `fade` times that. They are set so
        that the 95% band covers a simulated link's peak about that often.
    crosstalk : float
        A series that holds a share of a third one takes on that share of its links. Filters for
        patches in an approximate head let up to about this much through.
    """

    shared: float = 1.25
    opposite: float = 0.1
    echo: float = 1.0
    pair_order: int = 24
    pooling: float = 0.1
    clear: float = 1.0
    fade: float = 2.0
    crosstalk: float = 0.2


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


def leakage_floor(
    responses: Responses,
    backward: Responses,
    paired: Responses,
    sizes: Float[AnyArray, " source"],
    options: AssessOptions,
) -> Responses:
    """Return, lag by lag, the largest response that imperfect measurement could produce.

    `backward` are the responses of the series reversed in time, and `paired` those of each two
    series modelled alone. `sizes` are those of the series' innovations.
    """
    shared = jnp.maximum(0, jnp.sign(responses) * backward)
    opposite = jnp.abs(backward).max(axis=-1, keepdims=True)
    ratios = safe_divide(sizes[:, None], sizes)[..., None]
    standard = safe_divide(jnp.abs(responses), ratios) * off_diagonal(len(sizes))[..., None]
    beside = ratios * jnp.maximum(_largest_other(standard, 0), _largest_other(standard, 1))
    third = options.echo * jnp.abs(paired - responses) + options.crosstalk * beside
    # Noise is strongest at high frequencies, so the part left over is sharper and has side lobes.
    window = (1, 1, 2 * (responses.shape[-1] // 32) + 1)
    third = lax.reduce_window(third, 0.0, lax.max, window, (1, 1, 1), "SAME")
    return options.shared * shared + options.opposite * opposite + third


def _largest_other(sizes: Array, axis: int) -> Array:
    largest = sizes.max(axis, keepdims=True)
    others = jnp.where(sizes < largest, sizes, 0).max(axis, keepdims=True)
    return jnp.where(sizes < largest, largest, others)


def judge_links(
    responses: Responses,
    resampled: Float[AnyArray, "resample target source lag"],
    floor: Responses,
    alpha: float,
    pooling: float,
) -> Verdict:
    """Test every link by the largest of its standardised responses over the lags.

    The null distribution is that of the largest standardised bootstrap deviation over all lags and
    links, so `alpha` bounds the chance of any false link. Resamples that hold NaN are left out.
    """
    links = off_diagonal(len(responses))
    usable = jnp.isfinite(resampled).all(axis=(1, 2, 3))
    deviations = jnp.where(usable[:, None, None, None], jnp.abs(resampled - responses), 0)
    variance = jnp.sum(deviations**2, axis=0) / usable.sum()
    spread = jnp.sqrt(variance + pooling * variance.mean(axis=-1, keepdims=True))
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

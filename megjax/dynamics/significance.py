"""Is a link real? One test, whose null hypothesis holds chance and leakage."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..numerics import magnitude, safe_divide
from ..numerics.tracing import AnyArray
from .feedback import off_diagonal

Responses = Float[AnyArray, "target source lag"]


class AssessOptions(NamedTuple):
    """The constants of `assess_links`.

    At each lag, leakage could produce ``shared * max(0, sign(h) b) + opposite * max|b| + echo *
    |p - h| + crosstalk * |n|``. Here h is the response, b that of the series reversed in time, p
    that of the two series modelled alone, and n the largest other link from the same source or to
    the same target. The null hypothesis is that no lag exceeds this floor. Its four factors are
    margins chosen on simulations.

    Attributes
    ----------
    shared : float
        Instantaneous mixing gives the same response backwards, so 1 is the least that holds it.
    opposite : float
        A true link measured in noise leaves a trace in the opposite direction, which is where the
        true link appears backwards. With rhythms and patches that trace reached 0.09 in 35
        simulations, beyond its own scatter.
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
    narrow : float
        Takes the place of `opposite` in a narrow band, where that trace reached 0.3 in 48
        simulations.
    noisier : (float, float)
        Noise in a source makes its links too weak. The intervals allow for so many times the
        estimated noise, up to this factor on the gain. In simulated recordings the gains fall as if
        it were 1.2 to 1.8 times the estimate.
    unblocked : (float, float)
        A third series with more than this share of known noise, and more than both others, may
        leave most of a path through it. No lag counts at which that path has over the second share
        of its peak. In simulations of hidden drivers, `echo` alone failed from a share of 0.16.
    likely : float
        The leakage ratio from which a link counts in such a path. The link that skips the middle of
        a true chain reached 0.4 in 40 simulations.
    blocking : bool
        False says that no series blocks the paths through it, as sensors do not, whose noise is
        unknown. Where three links' delays add up, the two to one target are then rivals.
    clearer : float
        Such a link counts only with so many times its rival's leakage ratio. Between pairs of
        sensors over a simulated chain, the true link had 1.9 times or more in 12 recordings.
    """

    shared: float = 1.25
    opposite: float = 0.15
    echo: float = 1.0
    pair_order: int = 24
    pooling: float = 0.1
    clear: float = 1.0
    fade: float = 2.0
    crosstalk: float = 0.2
    narrow: float = 0.4
    noisier: tuple[float, float] = (1.5, 2.0)
    unblocked: tuple[float, float] = (0.12, 0.3)
    likely: float = 0.5
    blocking: bool = True
    clearer: float = 1.5


class Rejection(IntEnum):
    """Why a link is not significant. Results hold it as an integer array."""

    NONE = 0
    CHANCE = 1
    """Chance explains its response."""
    MIXING = 2
    """The series reversed in time have the same response, as a mixture of sources has."""
    OPPOSITE = 3
    """It is no larger than the trace that the opposite link leaves in noisy series."""
    THIRD = 4
    """A path through another series, or a share of one, could produce it."""
    TOO_EARLY = 5
    """It comes before the earliest lag that counts."""
    UNTRUSTED = 6
    """One of its two series is not trusted."""
    FADES = 7
    """It holds during the responses and not between them; see `control_links`."""


class Verdict(NamedTuple):
    """The outcome for every link, as in `Assessment`."""

    p_value: Float[Array, "target source"]
    leakage_ratio: Float[Array, "target source"]
    chance_p_value: Float[Array, "target source"]
    rejection: Int[Array, "target source"]
    leaky: Bool[Array, "target source lag"]


def judge_responses(
    responses: Responses,
    resampled: Float[AnyArray, "resample target source lag"],
    backward: Responses,
    paired: Responses,
    sizes: Float[AnyArray, " source"],
    noise: Float[Array, " source"] | None,
    earliest: Any,
    blur: Any,
    alpha: float,
    options: AssessOptions,
) -> Verdict:
    """Test links against chance, the `leakage_floors` and the `unblocked_paths`.

    No lag before the sample `earliest` counts.
    """
    floors = leakage_floors(responses, backward, paired, sizes, blur > 0, options)
    early = jnp.arange(responses.shape[-1]) < earliest - 1e-3
    floors = jnp.concatenate([floors, jnp.where(early, jnp.inf, 0 * floors[:1])])
    verdict = judge_links(responses, resampled, floors, alpha, options.pooling)
    if (noise is None and options.blocking) or len(responses) < 3:
        return verdict
    leaks = jnp.zeros((len(responses),) * 3, bool)
    if noise is not None:
        others = jnp.maximum(options.unblocked[0], jnp.maximum(noise, noise[:, None]))
        leaks |= noise[:, None, None] > others
    if not options.blocking:
        leaks |= options.clearer * verdict.leakage_ratio.T[..., None] > verdict.leakage_ratio
    # A noisy driver's later link can look like a path through its first target, and fail.
    third = Rejection.THIRD - Rejection.MIXING
    unmixed = jnp.abs(responses) > floors.at[third].set(0).sum(axis=0)
    passed = responses * (unmixed & (verdict.leakage_ratio > options.likely)[..., None])
    paths = unblocked_paths(passed, leaks, options.unblocked[1])
    floors = floors.at[third].add(jnp.where(paths, jnp.inf, 0))
    return judge_links(responses, resampled, floors, alpha, options.pooling)


def leakage_floors(
    responses: Responses,
    backward: Responses,
    paired: Responses,
    sizes: Float[AnyArray, " source"],
    narrow: Bool[AnyArray, ""],
    options: AssessOptions,
) -> Float[Array, "3 target source lag"]:
    """Return the largest responses that mixing, the opposite link and a third series could produce.

    `backward` are the responses of the series reversed in time, and `paired` those of each two
    series modelled alone. `sizes` are those of the series' innovations.
    """
    shared = jnp.maximum(0, jnp.sign(responses) * backward)
    opposite = jnp.abs(backward).max(axis=-1, keepdims=True)
    opposite *= jnp.where(narrow, options.narrow, options.opposite)
    ratios = safe_divide(sizes[:, None], sizes)[..., None]
    standard = safe_divide(jnp.abs(responses), ratios) * off_diagonal(len(sizes))[..., None]
    beside = ratios * jnp.maximum(_largest_other(standard, 0), _largest_other(standard, 1))
    third = options.echo * jnp.abs(paired - responses) + options.crosstalk * beside
    parts = options.shared * shared, opposite, _widened(third)
    return jnp.stack(jnp.broadcast_arrays(*parts))


def unblocked_paths(
    responses: Responses, leaks: Bool[Array, "third target source"], share: float
) -> Bool[Array, "target source lag"]:
    """Say at which lags a third series that is too noisy to block its paths could make a link.

    `responses` are the likely links, and zero elsewhere. A third that drives both series acts at
    the difference of its delays, and one between them at the sum. Noise hides how strong those
    paths are, but not when they act. `leaks` says which third series to suspect for each link.
    """
    responses, n_lags = jnp.asarray(responses), responses.shape[-1]
    spectra = jnp.fft.rfft(responses / magnitude(responses, axis=-1, keepdims=True), 2 * n_lags)

    def through(blocked: Array, third: Array) -> tuple[Array, None]:
        others = jnp.stack([spectra[:, third].conj(), spectra[third]])
        paths = jnp.abs(jnp.fft.irfft(spectra[:, third, None] * others[:, None]))
        acts = (paths > share * paths.max(axis=-1, keepdims=True)).any(axis=0)[..., :n_lags]
        return blocked | acts & leaks[third, ..., None], None

    found = lax.scan(through, jnp.zeros(responses.shape, bool), jnp.arange(len(leaks)))[0]
    return _widened(found.astype(responses.dtype)) > 0


def _widened(sizes: Array) -> Array:
    """Noise is strongest at high frequencies, so a path's remains are sharp and have side lobes."""
    window = (1, 1, 2 * (sizes.shape[-1] // 32) + 1)
    return lax.reduce_window(sizes, 0.0, lax.max, window, (1, 1, 1), "SAME")


def _largest_other(sizes: Array, axis: int) -> Array:
    largest = sizes.max(axis, keepdims=True)
    others = jnp.where(sizes < largest, sizes, 0).max(axis, keepdims=True)
    return jnp.where(sizes < largest, largest, others)


def judge_links(
    responses: Responses,
    resampled: Float[AnyArray, "resample target source lag"],
    floors: Float[AnyArray, "cause target source lag"],
    alpha: float,
    pooling: float,
) -> Verdict:
    """Test whether any lag of each link exceeds the sum of the `floors`.

    The statistic is the largest standardised excess. Its null distribution is that of the largest
    standardised bootstrap deviation over all lags and links, so `alpha` bounds the chance of any
    false link. Resamples that hold NaN are left out. The causes are in the order of `Rejection`.
    """
    links, floor, sizes = off_diagonal(len(responses)), floors.sum(axis=0), jnp.abs(responses)
    usable = jnp.isfinite(resampled).all(axis=(1, 2, 3))
    deviations = jnp.where(usable[:, None, None, None], jnp.abs(resampled - responses), 0)
    variance = jnp.sum(deviations**2, axis=0) / usable.sum()
    spread = jnp.sqrt(variance + pooling * variance.mean(axis=-1, keepdims=True))
    extremes = jnp.where(usable, safe_divide(deviations, spread).max(axis=(1, 2, 3)), jnp.nan)
    scores = safe_divide(jnp.stack([jnp.maximum(sizes - floor, 0), sizes]), spread)
    reached = jnp.sum(extremes >= scores.max(axis=-1, keepdims=True), axis=-1)
    p_value, chance = jnp.where(links, (1 + reached) / (1 + usable.sum()), jnp.nan)
    # The same order statistic as decides the p-value, so that the two agree.
    allowed = jnp.sum((1 + jnp.arange(len(extremes))) / (1 + usable.sum()) <= alpha)
    critical = -jnp.sort(-extremes)[jnp.maximum(allowed - 1, 0)]
    ratio = jnp.maximum(0, safe_divide(sizes - critical * spread, floor).max(axis=-1))
    clearest = jnp.take_along_axis(floors, scores[1].argmax(axis=-1)[None, ..., None], axis=-1)
    cause = Rejection.MIXING + clearest[..., 0].argmax(axis=0)
    cause = jnp.where(chance <= alpha, cause, Rejection.CHANCE)
    passes = p_value <= alpha
    return Verdict(
        p_value,
        jnp.where(links, ratio, jnp.nan),
        chance,
        jnp.where(passes | ~links, Rejection.NONE, cause).astype(int),
        passes[..., None] & (floor >= sizes),
    )

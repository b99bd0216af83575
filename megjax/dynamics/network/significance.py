"""The link test: what gives a link its p-value, and makes it `significant`.

A link's impulse response is a sum of *peaks*, each a Gaussian *bump* at some delay. A *network* is
a set of peaks, and its *cost* is its chi-squared on the cross-spectra plus a price for each peak
(`model.py`). A *rival* is the best network without one peak, or without all of a link's
(`search.py`). Its *excess* is its cost less that of the best network, and a peak is *firm* if all
its rivals have a large one. The series are cut into short *frames*, whose Fourier *bins* are
multiplied and summed in 64 consecutive *groups*. A coherency's *precision* is its inverse variance
(`spectra.py`).

A link's p-value is the largest of three chances, each corrected across the links.

1. Its two series are coupled (`find_couplings`). Series that are only mixed look the same
   backwards, however they burst. So the imaginary part of a group's cross-spectrum is as likely
   with either sign, and to flip the signs gives the null distribution of any statistic (Nolte and
   others, 2004, for the imaginary part).
2. They stay coupled if what is mixed may itself lag a little (`_without_slight_lag`).
3. It is directed and direct: the networks in which `search` has turned it round or replaced it
   fit clearly worse (`weigh_rivals`).

`judge_links` joins the three. The p-value is 1 if all of a link's peaks come too early, or if the
series' band is too narrow to show a delay. With stimuli, `inference/between.py` may still reject a
link that holds only during the responses.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...numerics import lapack, safe_divide, safe_sqrt
from ...numerics.batching import each
from ..links.feedback import off_diagonal
from .descent import Fit
from .model import Data, links_of, on_links, peak_values
from .search import LINK, PEAK, REPLACED, TURNED, Rivals
from .spectra import N_GROUPS, Frames, Spectra, frequencies, group_sums, probes, smoothed
from .tissue import wave_sizes, waves

_N_SMOOTH = 4  # slow cosines over frequency, whose part of the real coherency is taken for mixing


class Rejection(IntEnum):
    """Why a link is not significant. Results hold it as an integer array."""

    NONE = 0
    CHANCE = 1
    """Its two series are not coupled: chance and mixing explain what they share."""
    MIXING = 2
    """They are coupled, but by no more than other tissue, or a drive that they share, explains."""
    OPPOSITE = 3
    """The opposite link fits about as well, or better."""
    THIRD = 4
    """A path through another series, or a share of one, fits about as well, or better."""
    TOO_EARLY = 5
    """It comes before the earliest lag that counts."""
    UNTRUSTED = 6
    """One of its two series is not trusted."""
    FADES = 7
    """It holds during the responses and not between them; see `control_links`."""
    NARROW = 8
    """The series fill so narrow a band that a delay is little more than a phase."""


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
    frames: Frames, spectra: Spectra, seed: ArrayLike, n_resamples: int, alpha: float
) -> Coupling:
    """Try every bump in every pair.

    A bump's evidence is ``t**2 + min(t**2, ripple)``. t is its t-statistic over the groups in the
    imaginary part, and `ripple` the chi-squared that it explains of the real part beyond the smooth
    mixing. A link shows as much in both. Flips do not test the real part, so it never counts more.
    """
    frames, spectra = lax.stop_gradient((frames, spectra))
    n, count = spectra.held.shape
    dtype = spectra.held.dtype
    shapes = probes(count, dtype)  # the transfer functions of a grid of bumps
    # Slow cosines over frequency, each at the size that the prior gives it, stand for the mixing.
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

    Activity that travels across tissue, or along a muscle, reaches two series so. A small delay d
    adds ``-d omega real`` to the imaginary part, so that shape is regressed out, with the real part
    smoothed against its noise.
    """
    turned = smoothed(real) * jnp.asarray(frequencies(real.shape[-1]), real.dtype)
    weights = safe_divide(turned * precision, jnp.sum(turned**2 * precision, -1, keepdims=True))
    return sums - jnp.sum(sums * weights, axis=-1, keepdims=True) * turned


class Contest(NamedTuple):
    """Of each link's firmest peak: its rivals' `excess`, and the links that the closest one adds.

    A link is `timely` if it has a peak that is not too early, and only such a peak counts.
    """

    present: Bool[Array, "*link"]
    timely: Bool[Array, "*link"]
    excess: Float[Array, "*link 2"]
    rival: Int[Array, "*link added 2"]


def _rival_count(coupling: Coupling, alpha: float) -> Array:
    """Each coupled pair can be misread in its direction, or in its path."""
    return jnp.maximum(
        2, jnp.sum((coupling.p_value <= alpha) & off_diagonal(len(coupling.p_value)))
    )


def rival_margin(coupling: Coupling, alpha: float) -> Float[Array, ""]:
    """Return the excess of cost by which a rival must lose.

    A rival that is true loses by an excess x with a chance of ``ndtr(-sqrt(x))`` at most: of two
    models D standard errors apart, the true one's excess is ``2 D z - D**2`` with z standard
    normal, and the worst D is ``sqrt(x)``.
    """
    return ndtri(alpha / _rival_count(coupling, alpha)) ** 2


def weigh_rivals(
    fit: Fit, rivals: Rivals, data: Data, series: Array, earliest: ArrayLike, margin: Array
) -> tuple[Contest, Bool[Array, "link peak"]]:
    """Find each link's firmest peak, and by how much its rivals lose, in a fit of these `series`.

    Also return the peaks that describe each link: its firm ones, or else its firmest.
    """
    members = on_links(fit.slots, len(series))  # (link, peak): which peaks each link has
    _, delays, _ = peak_values(fit.slots, fit.parameters, data)
    counted = members & (delays >= earliest)
    # One peak may take another's place, so a link can be firm although none of its peaks is.
    # A rival's scope is what it goes without: one PEAK, or the whole LINK.
    least = rivals.excess.min(axis=1)  # (scope, peak): the closer of turned round and replaced
    firmness = jnp.where(counted[:, None] & jnp.isfinite(least), least, -1)
    firmest = firmness.max(axis=(1, 2))
    scope, peak = jnp.divmod(firmness.reshape(len(members), -1).argmax(axis=1), len(least[0]))
    shown = firmness[:, PEAK] >= jnp.minimum(margin, firmest[:, None])
    shown = counted & (shown | ((scope == LINK) & ~shown.any(axis=1))[:, None])

    present, timely = members.any(axis=1), counted.any(axis=1)
    excess = rivals.excess[scope, :, peak]
    added = rivals.links[scope, excess.argmin(axis=1), peak] & ~present
    added &= (timely & (firmest < margin))[:, None]
    rival = jnp.where(added[..., None], series[np.transpose(links_of(len(series)))], -1)
    return Contest(present, timely, excess, rival), shown


def judge_links(
    coupling: Coupling, contest: Contest, trusted: Array, narrow: Array, finite: Array, alpha: float
) -> tuple[
    Bool[Array, "target source"], Float[Array, "target source"], Int[Array, "target source"]
]:
    """Return which pairs are coupled, and each link's p-value and `Rejection`.

    A link is significant if nothing rejects it. The caller says which series are `trusted`, whether
    their band is too `narrow` for delays, and whether the fit is `finite`.
    """
    links, margin = off_diagonal(len(trusted)), rival_margin(coupling, alpha)
    coupled = (coupling.p_value <= alpha) & links & finite
    lagged = jnp.maximum(coupling.p_value, coupling.beyond_p_value)
    misread = _rival_count(coupling, alpha) * ndtr(-jnp.sqrt(contest.excess.min(axis=-1)))
    p_value = jnp.where(contest.timely & ~narrow, misread.clip(lagged, 1), 1)
    passes = coupled & (p_value <= alpha)

    present, excess = contest.present, contest.excess
    linked = (present | present.T).any(axis=0)
    replaced = (contest.rival >= 0).any(axis=(2, 3))
    turned = (excess[..., TURNED] < margin) & (excess[..., REPLACED] >= margin)
    opposite = np.moveaxis(np.indices(links.shape)[::-1], 0, -1)[:, :, None]
    turned |= (contest.rival == opposite).all(axis=-1).any(axis=-1)
    causes = {  # The first that holds counts.
        Rejection.NONE: ~links | (passes & trusted & trusted[:, None]),
        Rejection.CHANCE: ~coupled,
        Rejection.NARROW: coupled & narrow,
        Rejection.UNTRUSTED: passes,
        Rejection.TOO_EARLY: present & ~contest.timely,
        Rejection.OPPOSITE: jnp.where(present, turned, present.T),
        Rejection.THIRD: jnp.where(present, replaced, linked | linked[:, None]),
    }
    rejection = jnp.select(list(causes.values()), list(map(int, causes)), int(Rejection.MIXING))
    return coupled, p_value, rejection.astype(int)

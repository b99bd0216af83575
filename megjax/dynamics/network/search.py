"""The network that fits a few series best, and for each of its peaks the best ones without it."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ...numerics import lapack, safe_divide
from ...numerics.tracing import AnyArray
from .descent import SETTLED, Fit, covariance, either, refit, unfitted
from .model import (
    Data,
    NetworkOptions,
    Parameters,
    Slots,
    link_numbers,
    links_of,
    model_terms,
    no_links,
    on_links,
    pair_misfit,
    peak_parameters,
    peak_values,
    source_shares,
    tail_filters,
)
from .spectra import bump_grid, frequencies, longest_delay, probes
from .tissue import residue, stacked

# Rough tissue and leaks can hide a link's real part, so a peak is first sought without them.
# The two links of a loop may pay only together, so a peak that fails is tried with a second.
_REFIT, _GROW_PLAIN, _GROW_SECOND, _GROW, _PRUNE, _DONE = range(6)
TURNED, REPLACED = range(2)
PEAK, LINK = range(2)


class Rivals(NamedTuple):
    """For each peak, the `links` of the best network found without it, and its excess of cost.

    The first axis says what is taken out: the `PEAK`, or all peaks of its `LINK`, which only the
    first of several tries. The second says whether they are `TURNED` round, or `REPLACED`. The
    excess is infinite where nothing was tried.
    """

    excess: Float[Array, "2 2 peak"]
    links: Bool[Array, "2 2 peak link"]


class _Move(NamedTuple):
    """A network that may be `promising`, and the pairs in which tissue is `smooth` at first."""

    slots: Slots
    parameters: Parameters
    smooth: Bool[Array, " pair"]
    promising: Bool[Array, ""]


def _scan(
    slots: Slots, parameters: Parameters, roughness: Array, data: Data
) -> tuple[Array, Array]:
    """Return the size of each probe on each link alone, and the chi-squared that it would save."""
    n, _, count = data.ratio.shape
    targets, sources = links_of(n)
    misfit = pair_misfit(model_terms(slots, parameters, data), data)
    posterior, left, trust, _ = residue(data.tissue, roughness, misfit)
    shares, shapes = source_shares(parameters, count), probes(count, data.band.dtype)
    shares /= (shares @ data.band)[:, None]
    tails = tail_filters(parameters.tails, frequencies(count))
    seen_as = data.ratio[targets, sources] * shares[sources] * tails[targets]
    seen_as = seen_as.reshape(2, -1, count) * data.root
    # A link towards the earlier series of a pair shows as the conjugate.
    rows = jnp.concatenate([left[:, None], data.tissue.columns], axis=1)
    rows = lax.complex(rows[..., :count], rows[..., count:])
    shown = seen_as[:, :, None].conj() * jnp.stack([rows, rows.conj()])
    products = stacked(shown) @ stacked(shapes).T
    match, in_tissue = products[:, :, 0], products[:, :, 1:]
    power = jnp.abs(seen_as) ** 2 @ jnp.abs(shapes.T) ** 2
    sizes = safe_divide(match, power - jnp.sum(in_tissue * (posterior @ in_tissue), axis=2))
    saved = trust[:, None] * sizes * match
    return sizes.reshape(len(targets), -1), saved.reshape(len(targets), -1)


def _with_another(fit: Fit, allowed: Array, plain: Array, price: Array, data: Data) -> _Move:
    """Add the peak that explains most of what is left."""
    slots, longest = fit.slots, longest_delay(len(data.band))
    parameters = fit.parameters._replace(leaks=fit.parameters.leaks * ~plain)
    sizes, saved = _scan(slots, parameters, fit.local.roughness * ~plain, data)
    saved = jnp.where(allowed[:, None], saved, -1)
    link, probe = jnp.unravel_index(saved.argmax(), saved.shape)
    delay, width = (jnp.asarray(x, sizes.dtype)[probe] for x in bump_grid(longest))
    peak = peak_parameters(sizes[link, probe].clip(-1, 1), delay, width, longest)
    target, source = (jnp.asarray(x)[link] for x in links_of(len(data.unit)))
    slot = slots.used.argmin()
    return _Move(
        Slots(*(x.at[slot].set(y) for x, y in zip(slots, (target, source, True), strict=True))),
        parameters._replace(peaks=parameters.peaks.at[:, slot].set(peak)),
        plain & _pair_of(link, data),
        # The scan holds all else fixed, so a refit may well double what it promises.
        (saved.max() > price / 2) & ~slots.used.all(),
    )


def _pair_of(link: Array, data: Data) -> Bool[Array, " pair"]:
    return np.arange(len(data.root)) == link % len(data.root)


def _without(fit: Fit, dropped: Bool[Array, " peak"]) -> tuple[Slots, Parameters]:
    parameters = fit.parameters._replace(peaks=jnp.where(dropped, 0, fit.parameters.peaks))
    return fit.slots._replace(used=fit.slots.used & ~dropped), parameters


def _without_weakest(fit: Fit, price: Array) -> _Move:
    """Drop the peak whose size has the fewest standard errors."""
    sizes = fit.parameters.peaks[0]
    loss = jnp.where(fit.slots.used, sizes**2 / jnp.diag(covariance(fit))[: len(sizes)], jnp.inf)
    slots, parameters = _without(fit, np.arange(len(sizes)) == loss.argmin())
    return _Move(slots, parameters, jnp.zeros(len(fit.local.roughness), bool), loss.min() < price)


def _fellows(fit: Fit, earliest: ArrayLike, data: Data) -> Bool[Array, "2 peak peak"]:
    """Return what goes with each peak: the bumps that overlap it; its link's timely ones."""
    _, delay, width = peak_values(fit.slots, fit.parameters, data)
    numbers = link_numbers(fit.slots, len(data.unit))
    same, timely = numbers == numbers[:, None], delay >= earliest
    near = jnp.abs(delay - delay[:, None]) < width + width[:, None] + 1
    return jnp.stack([same & near, same & timely & timely[:, None]])


def _without_peaks(fit: Fit, near: Array, link: Array, kind: Array, data: Data) -> _Move:
    """Turn round some peaks of a link, or take them out."""
    slots = fit.slots
    turned = slots._replace(
        target=jnp.where(near, slots.source, slots.target),
        source=jnp.where(near, slots.target, slots.source),
    )
    # The opposite link has the same imaginary part if it has the opposite sign.
    flipped = fit.parameters.peaks.at[0].multiply(jnp.where(near, -1, 1))
    opposite = fit.parameters._replace(peaks=flipped)
    slots, parameters = either(kind == TURNED, (turned, opposite), _without(fit, near))
    # The shares and leaks start afresh: another network may need very different ones.
    parameters = parameters._replace(shares=0 * parameters.shares, leaks=0 * parameters.leaks)
    return _Move(slots, parameters, _pair_of(link, data) & (kind == TURNED), jnp.asarray(True))


def _occam(fit: Fit) -> Array:
    """Return Occam's factor for the tails, shares and leaks that the network pins."""
    return 2 * jnp.log(jnp.diag(lapack.cholesky(fit.local.gram))[fit.parameters.peaks.size :]).sum()


def _excess(fit: Fit, other: Fit, price: Array) -> Array:
    """Return by how much a fit is worse than the other.

    What is only assumed of the sources may choose between networks, but never pays for a peak.
    """
    n_more = fit.slots.used.sum() - other.slots.used.sum()
    whole = fit.local.cost - other.local.cost + _occam(fit) - _occam(other) + price * n_more
    shown = whole - (fit.local.assumed - other.local.assumed)
    return jnp.where(n_more * (shown - whole) > 0, shown, whole)


class _Task(NamedTuple):
    """Refit from `start`; add up to `most` peaks on `allowed` links; drop those not worth it."""

    start: _Move
    allowed: Bool[Array, " link"]
    most: Array
    settled: Array


class _Mending(NamedTuple):
    """The best `fit` of a task so far, and the last that was `tried`."""

    fit: Fit
    tried: Fit
    phase: Array
    n_added: Array


def _mended(best: Fit, task: _Task, price: Array, data: Data, options: NetworkOptions) -> Fit:
    """Carry out a task. A fit that is far worse than the `best` is not finished."""

    def move(state: _Mending) -> _Mending:
        fit, phase = state.fit, state.phase
        growing, pruning = (phase > _REFIT) & (phase < _PRUNE), phase == _PRUNE
        base = either(phase == _GROW_SECOND, state.tried, fit)
        moves = [
            lambda: task.start,
            lambda: _with_another(base, task.allowed, phase != _GROW, price, data),
            lambda: _without_weakest(fit, price),
        ]
        slots, parameters, smooth, promising = lax.switch(growing + 2 * pruning, moves)
        n_more = jnp.where(growing, slots.used.sum() - fit.slots.used.sum(), 0)
        promising &= state.n_added + n_more <= task.most
        promising &= (phase != _GROW_SECOND) | (n_more > 1)  # A second peak needs a first.
        to_beat = jnp.minimum(best.local.cost, fit.local.cost) + price
        refitted = partial(refit, smooth=smooth, to_beat=to_beat, settled=task.settled)
        found = lax.cond(promising, lambda: refitted(slots, parameters, data, options), lambda: fit)
        better = (phase == _REFIT) | (_excess(found, fit, price) < 0)
        phase = jnp.select([~better, pruning], [phase + 1, _PRUNE], _GROW_PLAIN)
        return _Mending(either(better, found, fit), found, phase, state.n_added + better * n_more)

    zero = jnp.zeros((), int)
    start = _Mending(best, best, zero, zero)
    return lax.while_loop(lambda state: state.phase < _DONE, move, start).fit


def search(
    data: Data,
    price: Array,
    judged: AnyArray,
    earliest: ArrayLike,
    settled: float,
    options: NetworkOptions,
) -> tuple[Fit, Rivals]:
    """Return the best network, in which a peak costs `price`, and the rivals on `judged` links.

    Each peak in turn is turned round, and then taken out, and the network mends itself without its
    link. If that fits better, it becomes the best, and all peaks are tried again. The last fit
    goes on until the chi-squared falls by less than `settled`.
    """
    n, dtype = len(data.unit), data.band.dtype
    n_links, n_peaks = n * (n - 1), 2 * n + 2
    unknown = Rivals(
        jnp.full((2, 2, n_peaks), jnp.inf, dtype), jnp.zeros((2, 2, n_peaks, n_links), bool)
    )

    def attempt(state: tuple[Fit, Rivals, Array, Array]) -> tuple[Fit, Rivals, Array, Array]:
        best, rivals, n_attempts, _ = state
        numbers = link_numbers(best.slots, n)
        fellows = _fellows(best, earliest, data)
        several = (fellows[LINK] & ~fellows[PEAK]).any(axis=1)
        leads = several & (fellows[LINK].argmax(axis=1) == np.arange(n_peaks))
        asked = jnp.stack([best.slots.used, best.slots.used & leads]) & jnp.asarray(judged)[numbers]
        waiting = asked[:, None] & (rivals.excess == jnp.inf)
        job = scope, kind, peak = jnp.unravel_index(waiting.argmax(), waiting.shape)
        moved, link = fellows[scope, peak], numbers[peak]
        # One peak that is replaced by the opposite link has only been turned.
        both_ways = jnp.tile(_pair_of(link, data), 2) & (kind == REPLACED) & (scope == PEAK)
        banned = (np.arange(n_links) == link) | both_ways
        start = _without_peaks(best, moved, link, kind, data)
        rival = _Task(start, ~banned, 1 + kind * moved.sum(), jnp.asarray(SETTLED, dtype))
        # The first attempt grows the network from nothing, and the last only polishes it.
        first, last = n_attempts == 0, ~waiting.any() & (n_attempts > 0)
        same = _Move(best.slots, best.parameters, jnp.zeros(n_links // 2, bool), jnp.asarray(True))
        ending = jnp.where(last, settled, rival.settled)
        own = _Task(same, jnp.ones(n_links, bool), first * n_peaks, ending)
        found = _mended(best, either(first | last, own, rival), price, data, options)

        excess = _excess(found, best, price)
        tried = Rivals(
            rivals.excess.at[job].set(jnp.where(excess > 0, excess, 0).clip(0, 1e9)),
            rivals.links.at[job].set(on_links(found.slots, n).any(axis=1)),
        )
        adopted = first | ((excess < -1) & (n_attempts < 8 * n_peaks))
        best, tried = either(adopted, (found, unknown), (best, tried))
        best, rivals = either(last, (found, rivals), (best, tried))
        return best, rivals, n_attempts + 1, last

    start = unfitted(*no_links(n, n_peaks, dtype), data)
    state = start, unknown, jnp.zeros((), int), jnp.asarray(False)
    return lax.while_loop(lambda state: ~state[3], attempt, state)[:2]

"""What a fitted network says of each link: its peaks, its gain and its strength."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ...numerics import magnitude, safe_divide, safe_sqrt
from ...timeseries.bands import power_of
from ..series.noise import LEAST_NOISE, MOST_REGAINED, noise_bounds
from .descent import Fit, T, covariance
from .model import (
    Data,
    Parameters,
    Slots,
    implied,
    links_of,
    model_terms,
    on_links,
    pair_misfit,
    pairs_of,
    peak_shapes,
    peak_values,
    source_shares,
    tail_filters,
)
from .spectra import FRAME, longest_delay
from .tissue import residue

_MOST_PEAKS = 4  # that are listed for a link
Z95 = 1.96
_BLUR = 0.6  # samples; a narrower bump would fall between them
_EDGE = 0.1  # of a link's height, down to which its peaks cover a lag


class Peaks(NamedTuple):
    """Up to four peaks of each link, the highest first, padded with NaN.

    `delay` and `width`, a standard deviation, are in seconds. `gain` is the peak's signed area.
    """

    delay: Float[Array, "target source peak"]
    width: Float[Array, "target source peak"]
    gain: Float[Array, "target source peak"]


def _areas(slots: Slots, parameters: Parameters, data: Data, damping: Array) -> tuple[Array, ...]:
    """Return `peak_values`, with the gains as they are before the frames damp them."""
    gain, delay, width = peak_values(slots, parameters, data)
    kept = jnp.interp(delay, np.arange(len(damping), dtype=damping.dtype), damping)
    return gain / jnp.maximum(kept, 0.1), delay, width


def _transfer(
    slots: Slots, parameters: Parameters, data: Data, damping: Array
) -> Complex[Array, "link frequency"]:
    """Return each link's transfer function, between series of unit size."""
    gain = _areas(slots, parameters, data, damping)[0]
    return (on_links(slots, len(data.unit)) * gain) @ peak_shapes(slots, parameters, data)


def peak_responses(
    slots: Slots, parameters: Parameters, data: Data, damping: Array
) -> Float[Array, "peak lag"]:
    """Return each peak's impulse response from lag 0, over twice the longest delay."""
    gain, delay, width = _areas(slots, parameters, data, damping)
    length = FRAME * longest_delay(len(data.band))
    blurred = jnp.hypot(width, _BLUR)[:, None]
    bells = jnp.exp(-0.5 * ((np.arange(length) - delay[:, None]) / blurred) ** 2)
    bells *= (gain / bells.sum(axis=1))[:, None]
    tails = tail_filters(parameters.tails, 2 * np.pi * np.fft.rfftfreq(length))[slots.target]
    return jnp.fft.irfft(jnp.fft.rfft(bells) * tails)[:, : length // 2]


def _list_peaks(parts: Float[Array, "peak lag"], members: Bool[Array, "link peak"]) -> Peaks:
    """Return the peaks of the links that these `peak_responses` make, in samples.

    Bumps that overlap make one peak, and what only rings on after a bump makes none.
    """
    response = members.astype(parts.dtype) @ parts
    size = jnp.abs(response) + 1e-4 * magnitude(response, axis=1, keepdims=True)
    beside = jnp.pad(size, ((0, 0), (1, 1)), "reflect")
    left, right = jnp.log(beside[:, :-2] / size), jnp.log(beside[:, 2:] / size)
    basins = jnp.cumsum((left >= 0) & (right > 0), axis=1)
    centres = basins[:, jnp.abs(parts).argmax(axis=1)]
    has_bump = ((basins[..., None] == centres[:, None]) & members[:, None]).any(axis=-1)
    tops = (left < 0) & (right <= 0) & has_bump
    places = np.arange(size.shape[1]) + safe_divide(left - right, 2 * (left + right) * tops)
    height, order = lax.top_k(size * tops, _MOST_PEAKS)
    own = basins[:, None] == jnp.take_along_axis(basins, order, axis=1)[..., None]
    area = jnp.sum(own * response[:, None], axis=-1)
    width = safe_sqrt(safe_divide(area, height) ** 2 / (2 * np.pi) - _BLUR**2)
    found = jnp.take_along_axis(places, order, axis=1), width, area
    return Peaks(*(jnp.where(height > 0, x, jnp.nan) for x in found))


def standard_errors(function: Callable[[Parameters], T], fit: Fit) -> T:
    """Return those of a function of the parameters, to first order. They have no gradient."""
    fit = lax.stop_gradient(fit)
    flat, unravel = ravel_pytree(fit.parameters)
    slopes, spread = jax.jacfwd(lambda flat: function(unravel(flat)))(flat), covariance(fit)
    errors = jax.tree.map(lambda x: safe_sqrt(jnp.sum(x @ spread * x, axis=-1)), slopes)
    return lax.stop_gradient(errors)


class Template(NamedTuple):
    """Where each link shows, where its gain is measured, and its `top`, of unit size.

    The first two are weights over frequency.
    """

    spread: Float[Array, "link frequency"]
    weights: Float[Array, "link frequency"]
    top: Complex[Array, "link frequency"]


def template(fit: Fit, data: Data, damping: Array) -> Template:
    """A link's gain is that at the frequency where it is greatest, which is usually the lowest."""
    targets, sources = links_of(len(data.unit))
    links = _transfer(fit.slots, fit.parameters, data, damping)
    power = power_of(links)
    spread = power * (jnp.tile(data.root, (2, 1)) * data.ratio[targets, sources]) ** 2
    weights = spread = safe_divide(spread, spread.sum(axis=1, keepdims=True))
    if data.noise is not None:
        # The doubt about a sender's power grows as the odds of its noise. So the quiet frequencies
        # count most, if they bound the gain at all.
        noise = data.noise[sources]
        quiet = spread * (data.band * (1 - noise + LEAST_NOISE) / (noise + LEAST_NOISE)) ** 2
        quiet = safe_divide(quiet, quiet.sum(axis=1, keepdims=True))
        most = noise_bounds(jnp.sum(quiet * noise, axis=1, keepdims=True))[1]
        weights = jnp.where(most < 1, quiet, spread)
    top = (np.arange(power.shape[1]) == power.argmax(axis=1, keepdims=True)) * links
    top *= safe_divide(1, safe_sqrt(power))
    return Template(spread, weights, top)


def link_size(
    slots: Slots,
    parameters: Parameters,
    data: Data,
    damping: Array,
    at: Template,
    power: ArrayLike | None = 1,
) -> Float[Array, " link"]:
    """Return each gain times its sender's share of so much `power`; with None, the gain alone."""
    gain = jnp.sum(_transfer(slots, parameters, data, damping) * at.top.conj(), axis=1).real
    if power is None:
        return gain
    sent = (power * source_shares(parameters, len(data.band)))[links_of(len(data.unit))[1]]
    return gain * jnp.sum(at.weights * sent, axis=1)


def predicted(fit: Fit, data: Data, damping: Array) -> Float[Array, "link frequency"]:
    """Return the share of the target's series that each link predicts from the source's series."""
    targets, sources = links_of(len(data.unit))
    links = _transfer(fit.slots, fit.parameters, data, damping) * data.ratio[targets, sources]
    links *= source_shares(fit.parameters, len(data.band))[sources]
    return jnp.minimum(1, power_of(links))


def _share_bounds(
    explained: Float[Array, "link frequency"], data: Data, weights: Float[Array, "link frequency"]
) -> tuple[Float[Array, "3 link"], Bool[Array, " link"]]:
    """Return the least, the likeliest and the greatest share that a sender has of its series.

    It is no less than the share of the target that it has `explained`, as `predicted` gives that.
    The gain is open where nothing else bounds it.
    """
    least = jnp.sum(weights * explained, axis=1)
    if data.noise is None:
        return jnp.stack([least, jnp.ones_like(least), jnp.ones_like(least)]), least >= 0
    noise = jnp.sum(weights * data.noise[links_of(len(data.unit))[1]], axis=1)
    fewest, most = noise_bounds(noise)
    shares = 1 - jnp.stack([most, noise, fewest])
    return jnp.maximum(shares, least), shares[0] <= least


class Sizes(NamedTuple):
    """As in `Network`, with delays in samples. `gains` are the low end, the gain, and the high."""

    peaks: Peaks
    support: Bool[Array, "link lag"]
    strength: Float[Array, " link"]
    gains: Float[Array, "link 3"]
    gain_open: Bool[Array, " link"]
    shape_only: Bool[Array, " link"]


def sizes(fit: Fit, shown: Array, data: Data, power: Array, damping: Array) -> Sizes:
    """`power` is each series' share of its variance at each frequency."""
    targets, sources = links_of(len(data.unit))
    slots, parameters, at = fit.slots, fit.parameters, template(fit, data, damping)
    size = link_size(slots, parameters, data, damping, at)
    error = Z95 * standard_errors(lambda x: link_size(slots, x, data, damping, at), fit)
    explained = predicted(fit, data, damping)
    shares, gain_open = _share_bounds(explained, data, at.weights)
    (least, likeliest, _), unbounded = _share_bounds(explained, data, at.spread)
    units = data.unit[targets] / data.unit[sources]
    gains = safe_divide(jnp.stack([jnp.maximum(0, size - error), size, size + error]), shares[::-1])

    parts = peak_responses(slots, parameters, data, damping)
    peaks, heights = _list_peaks(parts, shown), jnp.abs(shown.astype(parts.dtype) @ parts)
    fitted = jnp.sum(at.weights * source_shares(parameters, len(data.band))[sources], axis=1)
    scale = (safe_divide(fitted, shares[1]) * units)[:, None]
    # An absent peak is NaN, which must not multiply the scale's gradient.
    areas = jnp.where(jnp.isnan(peaks.gain), jnp.nan, jnp.nan_to_num(peaks.gain) * scale)
    return Sizes(
        peaks._replace(gain=areas),
        heights > _EDGE * heights.max(axis=1, keepdims=True),
        jnp.sum(explained * power[targets], axis=1),
        (gains * units).T,
        gain_open,
        gain_open | unbounded | (likeliest > MOST_REGAINED * least),
    )


def other_coherency(fit: Fit, data: Data) -> Float[Array, "link frequency"]:
    """Return the real coherency that is no link's: of other tissue, and of the leaks."""
    terms = model_terms(fit.slots, fit.parameters, data)
    misfit = pair_misfit(terms, data)
    tissue = misfit - residue(data.tissue, fit.local.roughness, misfit).left
    leaks = (implied(terms) - terms.cross)[pairs_of(len(data.unit))].real
    other = safe_divide(tissue[:, : len(data.band)], data.root) + leaks
    # Series may be clean, and an estimate of nothing would only add its errors to their links.
    price = data.tissue.price[fit.local.roughness, np.arange(len(other))]
    there = jnp.maximum(0, 1 - safe_divide(price, jnp.sum((data.root * other) ** 2, axis=1)))
    return jnp.tile(there[:, None] * other, (2, 1))

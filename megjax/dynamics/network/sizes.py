"""What a fitted network says of each link: its peaks, its gain and its strength."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Complex, Float

from ...numerics import magnitude, safe_divide, safe_sqrt
from ..series.noise import LEAST_NOISE, noise_bounds
from .descent import Fit, covariance
from .model import (
    Data,
    Parameters,
    Slots,
    links_of,
    on_links,
    peak_shapes,
    peak_values,
    source_shares,
    tail_filters,
)
from .result import Peaks
from .spectra import FRAME, longest_delay

MOST_PEAKS = 4  # that are listed for a link
Z95 = 1.96
_BLUR = 0.6  # samples; a narrower bump would fall between them


def _areas(slots: Slots, parameters: Parameters, data: Data, damping: Array) -> tuple[Array, ...]:
    """Return `peak_values`, with the gains as they are before the frames damp them."""
    gain, delay, width = peak_values(slots, parameters, data)
    kept = jnp.interp(delay, np.arange(len(damping), dtype=damping.dtype), damping)
    return gain / jnp.maximum(kept, 0.1), delay, width


def transfer(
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


def list_peaks(parts: Float[Array, "peak lag"], members: Bool[Array, "link peak"]) -> Peaks:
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
    height, order = lax.top_k(size * tops, MOST_PEAKS)
    own = basins[:, None] == jnp.take_along_axis(basins, order, axis=1)[..., None]
    area = jnp.sum(own * response[:, None], axis=-1)
    width = safe_sqrt(safe_divide(area, height) ** 2 / (2 * np.pi) - _BLUR**2)
    found = jnp.take_along_axis(places, order, axis=1), width, area
    return Peaks(*(jnp.where(height > 0, x, jnp.nan) for x in found))


def standard_errors(function: Any, fit: Fit) -> Any:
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
    links = transfer(*fit[:2], data, damping)
    power = links.real**2 + links.imag**2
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
    slots: Slots, parameters: Parameters, data: Data, damping: Array, at: Template, power: Any = 1
) -> Float[Array, " link"]:
    """Return each gain times its sender's share of so much `power`; with None, the gain alone."""
    gain = jnp.sum(transfer(slots, parameters, data, damping) * at.top.conj(), axis=1).real
    if power is None:
        return gain
    sent = (power * source_shares(parameters, len(data.band)))[links_of(len(data.unit))[1]]
    return gain * jnp.sum(at.weights * sent, axis=1)


def predicted(fit: Fit, data: Data, damping: Array) -> Float[Array, "link frequency"]:
    """Return the share of the target's series that each link predicts from the source's series."""
    targets, sources = links_of(len(data.unit))
    links = transfer(*fit[:2], data, damping) * data.ratio[targets, sources]
    links *= source_shares(fit.parameters, len(data.band))[sources]
    return jnp.minimum(1, links.real**2 + links.imag**2)


def share_bounds(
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

"""What the fit of one group of series says of its links."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...numerics import safe_divide
from ..series.noise import MOST_REGAINED
from .descent import Fit
from .model import (
    Data,
    implied,
    links_of,
    model_terms,
    on_links,
    pair_misfit,
    pairs_of,
    peak_values,
    source_shares,
)
from .result import Peaks
from .search import LINK, PEAK, Rivals
from .sizes import (
    Z95,
    link_size,
    list_peaks,
    peak_responses,
    predicted,
    share_bounds,
    standard_errors,
    template,
)
from .tissue import residue

_EDGE = 0.1  # of a link's height, down to which its peaks cover a lag


class Verdicts(NamedTuple):
    """Of each link's firmest peak: its rivals' `excess`, and the links that the closest one adds.

    A link is `timely` if it has a peak that is not too early, and only such a peak counts.
    """

    present: Bool[Array, " link"]
    timely: Bool[Array, " link"]
    excess: Float[Array, "link 2"]
    rival: Int[Array, "link link 2"]


class Sizes(NamedTuple):
    """As in `Network`, with delays in samples. `gains` are the low end, the gain, and the high."""

    peaks: Peaks
    support: Bool[Array, "link lag"]
    strength: Float[Array, " link"]
    gains: Float[Array, "link 3"]
    gain_open: Bool[Array, " link"]
    shape_only: Bool[Array, " link"]


def verdicts(
    fit: Fit, rivals: Rivals, data: Data, group: Array, earliest: Any, margin: Any
) -> tuple[Verdicts, Bool[Array, "link peak"]]:
    """Also return the peaks that describe each link: its firm ones, or else its firmest."""
    members = on_links(fit.slots, len(group))
    counted = members & (peak_values(fit.slots, fit.parameters, data)[1] >= earliest)
    # One peak may take another's place, so a link can be firm although none of its peaks is.
    least = rivals.excess.min(axis=1)
    firmness = jnp.where(counted[:, None] & jnp.isfinite(least), least, -1)
    firmest = firmness.max(axis=(1, 2))
    scope, peak = jnp.divmod(firmness.reshape(len(members), -1).argmax(axis=1), len(least[0]))
    shown = firmness[:, PEAK] >= jnp.minimum(margin, firmest[:, None])
    shown = counted & (shown | ((scope == LINK) & ~shown.any(axis=1))[:, None])
    present, timely = members.any(axis=1), counted.any(axis=1)
    excess = rivals.excess[scope, :, peak]
    added = rivals.links[scope, excess.argmin(axis=1), peak] & ~present
    added &= (timely & (firmest < margin))[:, None]
    rival = jnp.where(added[..., None], group[np.transpose(links_of(len(group)))], -1)
    return Verdicts(present, timely, excess, rival), shown


def sizes(fit: Fit, shown: Array, data: Data, power: Array, damping: Array) -> Sizes:
    """`power` is each series' share of its variance at each frequency."""
    targets, sources = links_of(len(data.unit))
    slots, parameters, at = fit.slots, fit.parameters, template(fit, data, damping)
    size = link_size(slots, parameters, data, damping, at)
    error = Z95 * standard_errors(lambda x: link_size(slots, x, data, damping, at), fit)
    explained = predicted(fit, data, damping)
    shares, gain_open = share_bounds(explained, data, at.weights)
    (least, likeliest, _), unbounded = share_bounds(explained, data, at.spread)
    units = data.unit[targets] / data.unit[sources]
    gains = safe_divide(jnp.stack([jnp.maximum(0, size - error), size, size + error]), shares[::-1])

    parts = peak_responses(slots, parameters, data, damping)
    peaks, heights = list_peaks(parts, shown), jnp.abs(shown.astype(parts.dtype) @ parts)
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

"""What `fit_network` returns."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import ndimage

from ...timeseries import NoiseShares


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


class Peaks(NamedTuple):
    """Up to four peaks of each link, the highest first, padded with NaN.

    `delay` and `width`, a standard deviation, are in seconds. `gain` is the peak's signed area.
    """

    delay: Float[Array, "target source peak"]
    width: Float[Array, "target source peak"]
    gain: Float[Array, "target source peak"]


class Network(NamedTuple):
    """The links that the cross-spectra show, indexed ``[target, source]``.

    Attributes
    ----------
    coupled, chance_p_value : (target, source)
        The pair has a lagged relation, whose direction or path may be open. Both are symmetric,
        and the p-value is corrected across pairs and delays.
    significant, p_value : (target, source)
        The link is there, directed and direct, in every network that fits about as well. The
        p-value is the largest of the chance above, the same beyond a slight lag of the real part,
        and that of a rival losing by so much.
    rejection : (target, source)
        A `Rejection`, which says why a link is not significant.
    rival : (target, source, link, 2)
        For a link of the best network that is not significant: the target and the source of each
        link that takes its place in the best rival, padded with -1.
    peaks : Peaks
        Of the links of the best network.
    support : (target, source, lag)
        The lags, in samples from 0, that those peaks cover.
    strength, detectable : (target, source)
        The share of the target series' variance that the link predicts; and the share from which
        four links in five would be coupled, whatever their width.
    gain, gain_low, gain_high : (target, source)
        The largest magnitude of the transfer function between the sources themselves, which for
        peaks of one sign is their area; and its 95% interval, which allows for the series' noise.
        Without a link in the best network, the first two are 0.
    gain_open : (target, source)
        The channels do not bound the sender's noise, so the gain is "at least" `gain_low`.
    shape_only : (target, source)
        Over the link's whole band, that noise may have more than halved its response.
    other : NoiseShares
        What the model puts down to other tissue; see `remove_other_tissue`.
    status : ()
    fits : pytree
        The groups of series that were fitted together, with their parameters, for `compare_links`.
    """

    coupled: Bool[Array, "target source"]
    chance_p_value: Float[Array, "target source"]
    significant: Bool[Array, "target source"]
    p_value: Float[Array, "target source"]
    rejection: Int[Array, "target source"]
    rival: Int[Array, "target source link 2"]
    peaks: Peaks
    support: Bool[Array, "target source lag"]
    strength: Float[Array, "target source"]
    detectable: Float[Array, "target source"]
    gain: Float[Array, "target source"]
    gain_low: Float[Array, "target source"]
    gain_high: Float[Array, "target source"]
    gain_open: Bool[Array, "target source"]
    shape_only: Bool[Array, "target source"]
    other: NoiseShares
    status: Int[Array, ""]
    fits: Any


def loses_a_peak(before: Network, after: Network) -> bool:
    """Say, on the host, if a peak of a significant link is gone once further series are added."""
    known = (slice(len(before.significant)),) * 2
    lags, kept = (np.asarray(x.support & x.significant[..., None])[known] for x in (before, after))
    # Each run of lags is a peak, or several that overlap.
    runs, count = ndimage.label(lags, np.pad([[[1, 1, 1]]], ((1, 1), (1, 1), (0, 0))))
    return len(np.unique(runs[lags & kept])) < count

"""What the channels hold that leads or follows the sources' fluctuations.

Independent sources reach every channel at once, however a filter mixes them, so their cross-spectra
are real. The imaginary part holds only the fields of sources that act on each other with a delay
(Nolte and others, 2004).
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...numerics import InputError, as_float, kernel, safe_divide, safe_sqrt
from ...numerics.scaling import largest
from ...timeseries import Timing
from ...timeseries.evoked.covariances import flattened_spectra
from ...timeseries.evoked.response import Addable, check_average, without_response
from ...timeseries.timing.blocks import Marks, check_piece, summed_blocks
from ...timeseries.timing.stimuli import Plan
from ..filters.bands import BandFilters

_SEGMENTS = 8  # of a block; they go to the groups in turn
_CELL = 6.0  # Hz that are summed. That keeps two thirds of a link whose delay is 80 ms.
# Hz. Most of a link lies below; above are the mains, and most of what travels across a patch.
_HIGHEST = 45.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LagSums(Addable):
    """Sums over a recording's samples, in cells of frequency. Those of pieces add up with ``+``.

    `cross` is the imaginary cross-spectrum of each channel with each series, and `power` the
    series' own. `counts` are the good samples of each group.
    """

    cross: Float[Array, "group channel cell source"]
    power: Float[Array, "cell source"]
    counts: Float[Array, " group"]


def lag_sums(
    data: Float[ArrayLike, "channel time"],
    timing: Timing,
    average: Float[ArrayLike, "channel lag"],
    filters: BandFilters,
    *,
    start: int = 0,
) -> LagSums:
    """Sum how each channel leads or follows each source's series, for `add_linked_sources`.

    `data` is what `clean` returns for the recording, or for whole blocks of it from sample `start`.
    `average` is the whole recording's response, and `filters` are from `band_filters`.

    Parameters
    ----------
    data : (channel, time)
        T, T/m or V.
    timing : Timing
        From `stimulus_timing`.
    average : (channel, time)
        The whole recording's response, in the data's unit.
    filters : BandFilters
        From `band_filters`.
    start : int
        The first sample of `data` in the recording.

    Returns
    -------
    LagSums
        Sums that add up over pieces with ``+``.
    """
    check_piece(data, timing, start)
    check_average(average, data, timing)
    shape = len(timing.plan.cycles), np.shape(data)[0]
    if not isinstance(filters, BandFilters) or filters.filters.shape[::2] != shape:
        raise InputError("filters are not those of these data; pass the result of band_filters")
    return _lag_sums(data, timing, average, filters.filters, start)


def cells(plan: Plan) -> tuple[int, Int[np.ndarray, " cell"]]:
    """Return the Fourier bins of a segment that make a cell, and the band of each cell."""
    width = max(1, round(_CELL * plan.block / _SEGMENTS / plan.sfreq))
    last = min(plan.edges[plan.top + 1], int(_HIGHEST * plan.block / plan.sfreq))
    count = max(1, last // _SEGMENTS // width)
    middles = _SEGMENTS * (width * np.arange(count) + (width + 1) / 2)
    return width, np.searchsorted(plan.edges[1 : plan.top + 1], middles)


@kernel()
def _lag_sums(data: Any, timing: Timing, average: Any, filters: Array, start: Any) -> LagSums:
    plan, (width, bands) = timing.plan, cells(timing.plan)
    filters = (filters / largest(filters) / largest(average))[bands]

    def sums(block: Array, marks: Marks) -> LagSums:
        rest = without_response(block, marks, average).reshape(len(block), _SEGMENTS, -1)
        follows = marks.follows.reshape(_SEGMENTS, -1).at[:, 0].set(False)
        spectra = flattened_spectra(rest, follows, plan.pole, 1 + width * len(bands))[..., 1:]
        spectra = spectra.reshape(*rest.shape[:2], len(bands), width)
        real, imaginary = (
            jnp.einsum("kjc,cskb->skbj", filters, x) for x in (spectra.real, spectra.imag)
        )
        cross = jnp.einsum("cskb,skbj->sckj", spectra.imag, real)
        cross -= jnp.einsum("cskb,skbj->sckj", spectra.real, imaginary)
        numbers = marks.start // plan.block * _SEGMENTS + np.arange(_SEGMENTS)
        cross, counts = (
            jax.ops.segment_sum(x, numbers % plan.n_groups, plan.n_groups)
            for x in (cross, follows.sum(axis=1).astype(block.dtype))
        )
        return LagSums(cross, jnp.sum(real**2 + imaginary**2, axis=(0, 2)), counts)

    return summed_blocks(sums, as_float(data), timing, start)


@kernel()
def lag_parts(sums: LagSums) -> Float[Array, "group channel value"]:
    """Return each group's estimate of the cross-spectra, with the series whitened.

    Their noise then has the fluctuations' covariance in each band, as that of an average has.
    """
    mean = sums.cross.mean(axis=0)
    parts = sums.cross + (1 - sums.counts / sums.counts.mean())[:, None, None, None] * mean
    parts = safe_divide(parts, safe_sqrt(sums.power) * safe_sqrt(sums.counts.sum()))
    return parts.reshape(*parts.shape[:2], -1)

"""The statistics of a recording: all that its sources and their filters depend on."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics import InputError, as_float, kernel
from ..numerics.batching import each
from .cleaning.lines import remove_mains
from .correlation import sums_and_pairs
from .evoked.covariances import band_sums
from .evoked.response import (
    Addable,
    EvokedSums,
    block_evoked,
    check_average,
    evoked_sums,
    sums_at,
    without_response,
)
from .timing.blocks import Marks, check_piece, summed_blocks
from .timing.stimuli import Plan, Timing, static
from .whitening import Whitener, whitener

_RIDGE = 1e-6  # of a band's mean power; a low-pass can leave a band next to nothing in a direction


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EvokedStatistics(Addable):
    """Sums over a recording's samples, as a pytree. Those of its pieces add up with ``+``.

    Attributes
    ----------
    average : (channel, time)
        The least-squares response.
    times : (time,)
        Seconds from the stimulus.
    covariance : (channel, channel)
        Of the fluctuations, up to the end of the low-pass's roll-off.
    n_samples : ()
        The good samples.
    """

    evoked: EvokedSums
    groups: Float[Array, "group time channel"]  # the fluctuations, summed over each group's trials
    bands: Float[Array, "band channel channel"]
    n_steps: Float[Array, ""]  # samples that follow a good one
    lagged: tuple[Float[Array, "lag channel channel"], Float[Array, "lag 1 1"]] | None
    lines: tuple[float, ...] = static()  # frequencies of the mains that the averages still hold

    @property
    def average(self) -> Float[Array, "channel time"]:
        return self.evoked.average

    @property
    def times(self) -> np.ndarray:
        return self.evoked.times

    @property
    def n_samples(self) -> Float[Array, ""]:
        return self.evoked.n_samples

    @property
    def covariance(self) -> Float[Array, "channel channel"]:
        return self.bands.sum(axis=-3) / self.n_steps[..., None, None]


def evoked_statistics(
    data: Float[ArrayLike, "channel time"],
    timing: Timing,
    *,
    average: Float[ArrayLike, "channel lag"] | None = None,
    start: int = 0,
    mains: float | None = None,
    n_lags: int = 0,
) -> EvokedStatistics:
    """Sum the response, its scatter over groups of trials, and the noise in each frequency band.

    Parameters
    ----------
    data, timing, start
        As for `evoked_sums`.
    average : (channel, time), optional
        For a piece: the whole recording's response, from `evoked_sums`.
    mains : float, optional
        For epochs, whose averages lose the line: its frequency in Hz. By default both 50 and 60.
    n_lags : int
        Also sum the fluctuations' products at so many lags, for `inverse.source_correlations`.
        Four times the model's blocks are enough. They take ``8 * n_lags * channel**2`` bytes.

    Returns
    -------
    EvokedStatistics
        Sums that add up over pieces with ``+``, for `inverse.find_sources`.
    """
    check_piece(data, timing, start)
    plan = timing.plan
    check_noise_samples(plan, np.shape(data)[0])
    if not 0 <= n_lags <= plan.block // 4:
        raise InputError(f"n_lags is {n_lags}; pass 0 to {plan.block // 4}, a quarter of a block")
    if average is None and plan.resting:
        average = np.zeros((np.shape(data)[0], plan.length))
    if average is None:
        if isinstance(timing.bounds, np.ndarray) and np.shape(data)[1] < timing.spans[-1, 1]:
            raise InputError("a piece needs the whole recording's response; pass average=")
        average = evoked_sums(data, timing).average
    check_average(average, data, timing)
    lines: tuple[float, ...] = ()
    if not plan.continuous and plan.window[1] - plan.window[0] > 4 * plan.sfreq / 50:
        lines = (float(mains),) if mains else (50.0, 60.0)
    return _statistics(data, timing, average, start, lines, n_lags)


def check_noise_samples(plan: Plan, n_channels: int) -> None:
    if not plan.edges:
        raise InputError(
            f"the good samples are too few to measure the noise of {n_channels} channels, which "
            f"takes {plan.options.samples_a_channel} for each; give a longer recording"
        )


@kernel("lines", "n_lags")
def _statistics(
    data: ArrayLike,
    timing: Timing,
    average: ArrayLike,
    start: int,
    lines: tuple[float, ...],
    n_lags: int,
) -> EvokedStatistics:
    plan = timing.plan
    count, average = plan.n_groups * plan.length, jnp.asarray(average)

    def sums(block: Array, marks: Marks) -> EvokedStatistics:
        rest = without_response(block, marks, average)
        follows = marks.follows & (jnp.arange(plan.block) > 0)
        # The groups are consecutive, so that a rhythm near a harmonic of the stimulus rate shows
        # as much in their scatter as in the average.
        groups = sums_at(rest, marks.places, count).reshape(plan.n_groups, plan.length, -1)
        # The sums of the data follow from those of the fluctuations, which saves a walk over them.
        evoked = block_evoked(block, marks, plan)
        held = average * evoked.counts if evoked.overlaps is None else average @ evoked.overlaps
        return EvokedStatistics(
            replace(evoked, responses=groups.sum(axis=0).T + held),
            groups,
            band_sums(rest, follows, plan.pole, plan.edges),
            follows.sum().astype(block.dtype),
            _lagged(rest, marks, timing.most_spans, n_lags) if n_lags else None,
            lines,
        )

    return summed_blocks(sums, as_float(data), timing, start)


@kernel()
def projected_statistics(statistics: EvokedStatistics, projector: Any) -> EvokedStatistics:
    """Return the statistics that ``projector @ data`` would give, without the lagged products."""
    evoked = statistics.evoked
    return replace(
        statistics,
        evoked=replace(
            evoked, responses=projector @ evoked.responses, total=projector @ evoked.total
        ),
        groups=statistics.groups @ projector.T,
        bands=projector @ statistics.bands @ projector.T,
        lagged=None,
    )


def _lagged(block: Array, marks: Marks, most_spans: int, n_lags: int) -> tuple[Array, Array]:
    """Return the sums of products at each lag and their counts, with the spans moved apart."""
    places = jnp.arange(block.shape[1]) + n_lags * marks.span
    rows = jnp.zeros((len(block) + 1, block.shape[1] + n_lags * most_spans), block.dtype)
    rows = rows.at[:, places].set(jnp.vstack([block, marks.good]))
    return sums_and_pairs(rows[None, :-1], rows[-1:], n_lags)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Summary:
    """What the statistics of a whole recording come to. Every step takes it in their place.

    `parts` are the averages of the groups of trials within the window, centred and without mains.
    `bands` are the fluctuations' covariances. `white` whitens their sum, and `band_white` then
    whitens each.
    """

    parts: Float[Array, "group channel time"]
    bands: Float[Array, "band channel channel"]
    white: Whitener
    band_white: Float[Array, "band direction direction"]
    plan: Plan = static()


def summarize(statistics: EvokedStatistics | Summary, n_channels: int) -> Summary:
    """Return the summary of statistics, which must be of `n_channels`."""
    if not isinstance(statistics, EvokedStatistics | Summary):
        raise InputError(
            f"statistics is a {type(statistics).__name__}; make them with "
            "mj.timeseries.evoked_statistics"
        )
    if statistics.bands.shape[1:] != (n_channels, n_channels):
        raise InputError(
            f"the statistics have covariances shaped {statistics.bands.shape}, but there are "
            f"{n_channels} channels; pass one recording's, in the order of the sensors' names"
        )
    return statistics if isinstance(statistics, Summary) else _summarize(statistics)


@kernel(brief=True)
def _summarize(statistics: EvokedStatistics) -> Summary:
    plan, groups = statistics.evoked.plan, statistics.groups.mT
    parts = statistics.average + len(groups) * statistics.evoked.solve(groups - groups.mean(axis=0))
    parts = parts[..., slice(*plan.window)]
    # A line that is a harmonic of the stimulus rate survives averaging and would pass for a source.
    for line in statistics.lines:
        rows = parts.reshape(-1, parts.shape[-1])
        parts = remove_mains(rows, line, sfreq=plan.sfreq, n_harmonics=3).reshape(parts.shape)
    return whitened_summary(parts, statistics.bands / statistics.n_steps, plan)


def whitened_summary(parts: Array, bands: Array, plan: Plan) -> Summary:
    white = whitener(bands.sum(axis=0))
    n_channels = len(white.matrix)
    filling = jnp.diag((jnp.arange(n_channels) >= white.rank) + _RIDGE)

    def whiten(band: Array) -> Array:
        inner = white.matrix @ band @ white.matrix.T
        level = jnp.trace(inner) / jnp.maximum(white.rank, 1)
        return whitener(inner + level * filling, rank=n_channels).matrix

    centred = parts - parts.mean(axis=-1, keepdims=True)
    return Summary(centred, bands, white, each(whiten, bands), plan)

"""When the stimuli and the good samples are, and how a recording is cut into blocks and bands."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Int

from ...numerics import InputError
from ...numerics.padding import doubled_to, padded_to
from ...numerics.tracing import AnyArray, whole_numbers
from .spans import NEVER, as_spans

SHORTEST_RESPONSE = 8  # samples


class TimingOptions(NamedTuple):
    """The constants that cut a recording up.

    Attributes
    ----------
    block : float
        Seconds handled at once, rounded to a power of two of samples. Within so long, the mains'
        amplitude and phase change about linearly.
    drift : float
        The corner of the high-pass in Hz, well below any response. It is held under a thousandth
        of the sampling rate.
    longest_response : float
        Seconds. A response lasts for the usual interval between stimuli, or this long.
    baseline : float
        The share of the response that lies before the stimulus.
    n_groups : int
        Groups of consecutive trials, whose scatter is the noise of the average. Twenty give its
        level to a third in a single value, and far better over the channels.
    band_ratio : float
        Of a band's upper edge to its lower. Within 1.7, noise that falls as 1/f² changes by under a
        factor of three, so that one spatial filter serves the band.
    lowest_edge : float
        Hz. The alpha rhythm and all below it stay in one band.
    roll_off : float
        A last band reaches to this multiple of the low-pass, where its gain is small.
    samples_a_channel : int
        Independent samples that a band must hold for each channel. With k of them, a filter that
        is fitted to the same samples cancels about 1/k of its source's power.
    flatten : float
        Hz. The corner of the filter that keeps slow activity from leaking into the high bands.
    """

    block: float = 8.0
    drift: float = 0.2
    longest_response: float = 1.0
    baseline: float = 0.1
    n_groups: int = 20
    band_ratio: float = 1.7
    lowest_edge: float = 15.0
    roll_off: float = 1.4
    samples_a_channel: int = 12
    flatten: float = 10.0


class Plan(NamedTuple):
    """What decides the shapes of a recording's statistics, in samples.

    The response starts `first` samples from each onset, and sources are sought within its samples
    `window`. The bands lie between the Fourier bins `edges` of a block; `top` ends the pass band.
    A recording without stimuli is `resting`, and its response is zero.
    """

    sfreq: float
    continuous: bool
    block: int
    first: int
    length: int
    window: tuple[int, int]
    n_groups: int
    edges: tuple[int, ...]
    top: int
    overlapping: bool
    options: TimingOptions
    resting: bool = False

    @property
    def times(self) -> np.ndarray:
        return (self.first + np.arange(self.length)) / self.sfreq

    @property
    def cycles(self) -> np.ndarray:
        """The middle of each band, in cycles a sample."""
        return np.add(self.edges[:-1], self.edges[1:]) / (2 * self.block)

    @property
    def pole(self) -> float:
        """Of the filter that flattens the data before a Fourier transform."""
        return float(np.exp(-2 * np.pi * self.options.flatten / self.sfreq))


def static() -> Any:
    """Mark a field of a pytree's dataclass as one that decides shapes."""
    return field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Timing:
    """A recording's stimuli and good spans, as a pytree. `stimulus_timing` makes it.

    Attributes
    ----------
    block : int
        The samples in a block. A piece of the recording starts at a multiple of it.
    spans : (span, 2)
        The first sample and the end of each unbroken good stretch.
    """

    starts: Int[AnyArray, " stimulus"]  # of the responses
    groups: Int[AnyArray, " stimulus"]
    bounds: Int[AnyArray, " bound"]  # the spans, in one row
    plan: Plan = static()
    depth: int = static()  # the most responses that overlap
    most_spans: int = static()  # that may begin in one block

    @property
    def block(self) -> int:
        return self.plan.block

    @property
    def spans(self) -> np.ndarray:
        bounds = np.asarray(self.bounds, int)
        return bounds[bounds < NEVER].reshape(-1, 2)

    @property
    def onsets(self) -> np.ndarray:
        starts = np.asarray(self.starts, int)
        return starts[starts < NEVER] - self.plan.first


def stimulus_timing(
    onsets: Int[ArrayLike, " stimulus"],
    shape: tuple[int, ...],
    *,
    sfreq: float,
    lowpass: float | None = None,
    spans: Int[ArrayLike, "span 2"] | None = None,
    epochs: bool = False,
    window: tuple[float, float] | None = None,
    options: TimingOptions = TimingOptions(),
    response: tuple[int, int] | None = None,
) -> Timing:
    """Lay out the responses, the blocks and the frequency bands of a recording.

    It reads no data. Its values decide shapes, so it runs on the host and not under ``jit``.

    Parameters
    ----------
    onsets : (stimulus,) integers
        Samples from the data's first. MNE's events also count ``first_samp``; subtract it.
        A recording at rest has none.
    shape : (channel, time)
        Of the whole recording.
    sfreq, lowpass : float
        The sampling rate and the recording's low-pass, in Hz.
    spans : (span, 2) integers, optional
        The first sample and the end of each unbroken good stretch; by default, the whole.
    epochs : bool
        The spans are epochs of one length, laid end to end, each with one onset.
    window : (float, float), optional
        Seconds after the stimulus within which sources are sought; by default the whole response.
    options : TimingOptions
    response : (int, int), optional
        The response's first sample from the onset, and its length. Epochs may then have gaps.

    Returns
    -------
    Timing
        What the other steps take to know the stimuli and the good samples.
    """
    if not 0 < sfreq < np.inf:
        raise InputError(f"sfreq is {sfreq}; pass the sampling rate in Hz")
    if len(shape) != 2 or not 0 < shape[1] < NEVER or shape[0] < 1:
        raise InputError(f"shape is {shape}; pass the recording's (channel, time)")
    if options.band_ratio < 1.05 or options.n_groups < 2:
        raise InputError("band_ratio or n_groups is too small; pass at least 1.05 and 2")
    spans = as_spans(spans, shape[1])
    samples = np.zeros(0, int)
    if np.size(onsets):
        samples = np.sort(np.asarray(whole_numbers("onsets", onsets, "samples"), int))
    if epochs and not response and (len(samples) not in (0, len(spans)) or np.ptp(np.diff(spans))):
        raise InputError("the epochs do not match; pass spans of one length, and an onset for each")
    longest = min(options.block * sfreq, 2**24 / shape[0], spans[-1, 1])
    block = 2 ** max(8, round(np.log2(longest)))
    if response is None or len(samples) < 2:
        response = _response(samples, spans, epochs, sfreq, options)
    first, length = response
    if length < SHORTEST_RESPONSE:
        raise InputError(
            f"the stimuli are only {length} samples apart; choose other events (in a command, "
            "with --event or --stim-channel)"
        )
    starts = samples + first
    if len(starts) and not ((starts > -length) & (starts < shape[1])).any():
        raise InputError(
            f"no onset lies within the {shape[1]} samples; pass samples from the data's first, "
            "without MNE's first_samp"
        )
    edges, top = _band_edges(block, sfreq, lowpass, int(np.diff(spans).sum()) / shape[0], options)
    plan = Plan(
        sfreq=float(sfreq),
        continuous=not epochs,
        block=block,
        first=first,
        length=length,
        window=_window((first + np.arange(length)) / sfreq, window),
        n_groups=min(options.n_groups, len(starts)) or options.n_groups,
        edges=edges,
        top=top,
        overlapping=False,
        options=options,
        resting=not len(starts),
    )
    return laid_out(samples, spans, plan)


def laid_out(onsets: np.ndarray, spans: np.ndarray, plan: Plan) -> Timing:
    """Return the timing of sorted `onsets` and of `spans`, on the plan of another."""
    starts = onsets + plan.first
    depth = _depth(starts, plan.length, spans)
    groups = np.arange(len(starts)) * plan.n_groups // max(len(starts), 1)
    most_spans = doubled_to(np.bincount(spans[:, 0] // plan.block).max(), 4)
    plan = plan._replace(overlapping=depth > 1)
    return Timing(_padded(starts), _padded(groups), _padded(spans.ravel()), plan, depth, most_spans)


def _response(
    onsets: np.ndarray, spans: np.ndarray, epochs: bool, sfreq: float, options: TimingOptions
) -> tuple[int, int]:
    """Return the response's first sample from the onset, and its length."""
    if len(onsets) < 2:
        return 0, SHORTEST_RESPONSE
    if epochs:
        first, length = int(spans[0, 0] - onsets[0]), int(spans[0, 1] - spans[0, 0])
    else:
        shortest, period = np.percentile(np.diff(onsets), [5, 50])
        # Responses that overlapped by the rounding of their onsets would get a spike at each end.
        steady = period - shortest <= max(2, 0.02 * period)
        usual = shortest if steady else round_interval(np.diff(onsets), sfreq)
        length = int(min(usual, options.longest_response * sfreq))
        first = -round(options.baseline * length)
    return first, length


def round_interval(intervals: np.ndarray, sfreq: float) -> int:
    """Return the samples of the roundest time within the middle half of jittered `intervals`.

    Unlike their median it is the same for everyone in a study, who then share compiled code.
    """
    low, middle, high = np.percentile(intervals, [25, 50, 75])
    for seconds in 1, 0.5, 0.1, 0.05, 0.01:
        nearest = round(round(middle / sfreq / seconds) * seconds * sfreq)
        if low <= nearest <= high:
            return nearest
    return int(middle)


def _window(times: np.ndarray, window: tuple[float, float] | None) -> tuple[int, int]:
    if window is None:
        return 0, len(times)
    inside = np.flatnonzero((times >= window[0]) & (times <= window[1]))
    if len(inside) < 4:
        raise InputError(
            f"the window from {window[0]:g} to {window[1]:g} s misses the response, which runs "
            f"from {times[0]:.3f} to {times[-1]:.3f} s; give a wider one, in seconds for window= "
            "or milliseconds for --time-ms"
        )
    return int(inside[0]), int(inside[-1]) + 1


def _band_edges(
    block: int, sfreq: float, lowpass: float | None, a_channel: float, options: TimingOptions
) -> tuple[tuple[int, ...], int]:
    """Return the bands' edges and the pass band's last band, or none if the samples are too few.

    Below that band they narrow for as long as the data can fill them.
    """
    if a_channel < options.samples_a_channel:
        return (), 0
    nyquist = block // 2
    edges = [min(nyquist, max(8, round((lowpass or sfreq) / sfreq * block)))]
    narrowest = options.samples_a_channel * nyquist / a_channel
    lowest = max(narrowest, min(options.lowest_edge / sfreq * block, edges[0] / 8), 1)
    lower = edges[0] / options.band_ratio
    while lower > lowest and edges[0] - lower > narrowest:
        edges.insert(0, min(round(lower), edges[0] - 1))
        lower = edges[0] / options.band_ratio
    top, beyond = len(edges) - 1, min(nyquist, round(options.roll_off * edges[-1]))
    if beyond - edges[-1] > narrowest:
        edges.append(beyond)
    return (0, *edges), top


def _depth(starts: np.ndarray, length: int, spans: np.ndarray) -> int:
    """Return the most responses that cover one good sample."""
    places = np.append(starts, spans[:, 0])
    places = places[np.searchsorted(spans.ravel(), places, "right") % 2 == 1]
    begun, ended = (np.searchsorted(edges, places, "right") for edges in (starts, starts + length))
    return max(1, int(np.max(begun - ended)))


def _padded(values: np.ndarray) -> np.ndarray:
    """Pad to one of a few sizes, so that recordings share their compiled code."""
    return padded_to(values, doubled_to(len(values) + 1, 1024), NEVER).astype(np.int32)


def padded_trials(values: np.ndarray, n_times: int, plan: Plan, fill: int = NEVER) -> np.ndarray:
    """Pad a value for each trial to a count that follows from the length of their series."""
    return padded_to(values, doubled_to(len(values), max(1, n_times // plan.length)), fill)


def shared_timing(timings: Sequence[Timing]) -> list[Timing]:
    """Return the runs' timings with one response, block and set of bands, for `inverse.pool_runs`.

    Those are the shortest response and the coarsest bands of any run. It runs on the host.

    Parameters
    ----------
    timings : list of Timing
        From `stimulus_timing`, one for each run.

    Returns
    -------
    list of Timing
        In the order of the runs.
    """
    if not len(timings) or not all(isinstance(timing, Timing) for timing in timings):
        raise InputError("timings holds something else; pass each run's result of stimulus_timing")
    plans = [timing.plan for timing in timings]
    for differs, fault, remedy in (
        (lambda x: x.sfreq, "differ in their sampling rate", "resample them to one"),
        (lambda x: x.continuous, "are continuous data and epochs", "give one kind"),
        (lambda x: x.resting, "have stimuli and none", "analyse each kind apart"),
        (lambda x: x.continuous or (x.first, x.length), "differ in their epochs", "crop them"),
    ):
        if len(set(map(differs, plans))) > 1:
            raise InputError(f"the runs {fault}; {remedy}")
    coarsest = min(plans, key=lambda plan: (plan.block, len(plan.edges)))
    plan = min(plans, key=lambda plan: plan.length)._replace(
        block=coarsest.block,
        edges=coarsest.edges,
        top=coarsest.top,
        n_groups=min(plan.n_groups for plan in plans),
    )
    return [laid_out(timing.onsets, timing.spans, plan) for timing in timings]


def joined_timing(timings: Sequence[Timing], starts: Sequence[int]) -> Timing:
    """Return the timing of runs on one plan, which begin at the samples `starts` of one series."""
    moved = list(zip(timings, starts, strict=True))
    onsets = np.concatenate([timing.onsets + start for timing, start in moved])
    spans = np.concatenate([timing.spans + start for timing, start in moved])
    return laid_out(onsets, spans, timings[0].plan)

"""The passes over a recording that every route shares."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..forward import Head, Sensors
from ..io.events import StimulusOptions, check_stimulus_options
from ..io.measurement import check_units, signal_cautions, working_info
from ..io.recording import Recording, as_recording, open_recording
from ..io.side_files import SideFiles
from ..numerics import InputError
from ..numerics.tracing import to_host
from ..timeseries import Whitener, remove_mains, whitener
from ..timeseries.covariances import band_sums
from .evoked import Evoked, check_stimuli, estimate_evoked, overlaps, solve
from .geometry import Geometry, GeometryOptions, find_geometry
from .progress import Progress
from .stream import Stream

_N_PARTS = 20
_BAND_RATIO = 1.7
_SAMPLES_A_CHANNEL = 12  # in each band, so that its filter fits the noise and not the sample


@dataclass(frozen=True)
class Prepared:
    """A recording's evoked response and the second moments of its fluctuations.

    `parts` are the averages of consecutive groups of trials, centred and without mains, within the
    window in which sources are sought; their mean is `response`. `bands` are the fluctuations'
    covariances between the frequencies `edges`, in cycles a sample; band `top` ends the pass band.
    `sensors` and `head` are those of `geometry`, made ready for these data.
    """

    stream: Stream
    evoked: Evoked
    geometry: Geometry
    sensors: Sensors
    head: Head | None
    times: np.ndarray
    parts: np.ndarray
    response: np.ndarray
    bands: np.ndarray
    edges: np.ndarray
    top: int
    covariance: np.ndarray
    white: Whitener

    @property
    def cycles(self) -> np.ndarray:
        """The middle of each band."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def sfreq(self) -> float:
        return self.stream.recording.sfreq


def prepare(
    source: Any,
    progress: Progress,
    *,
    needs_head: bool = True,
    geometry: GeometryOptions = GeometryOptions(),  # noqa: B008
    window: tuple[float, float] | None = None,
    mains: float | None = None,
    side_files: SideFiles = None,
    head_frame: bool = False,
    **stimulus: Any,
) -> Prepared:
    """Open a recording, average it, and measure its fluctuations; see `analyze` for the options."""
    check_stimulus_options(StimulusOptions(**stimulus))
    instance = open_recording(source, side_files=side_files)
    info = working_info(instance.info, head_frame=head_frame)
    placed = find_geometry(info, geometry, progress, needs_head=needs_head)
    picks = np.flatnonzero(np.isin(instance.ch_names, placed.sensors.names))
    recording = as_recording(instance, picks, **stimulus)
    check_stimuli(recording)
    for caution in *signal_cautions(info), *recording.stimuli.cautions:
        progress.caution(caution)
    ranges = _ranges(recording)
    check_units(ranges, recording.names, info)
    if flat := [name for name, size in zip(recording.names, ranges, strict=True) if size == 0]:
        progress.caution(f"Left out as flat, though not marked bad: {', '.join(flat)}.")
        placed = placed.without(flat)
        recording = dataclasses.replace(recording, picks=picks[~np.isin(recording.names, flat)])
    sensors = placed.sensors

    progress.step(f"Averaging {len(recording.onsets)} stimuli on {len(sensors)} channels")
    stream = Stream(recording, mains, progress, sensors.projector)
    evoked = estimate_evoked(stream)
    times = evoked.times(recording.sfreq)
    inside = _window(times, window)

    progress.step("Measuring the fluctuations")
    edges, top = _band_edges(stream)
    bands, parts = _measure(stream, evoked, edges)
    parts = _without_mains(parts[..., inside], stream)
    covariance = bands.sum(axis=0)
    white = to_host(whitener(covariance))
    sensors = _within_range(sensors, white)
    return Prepared(
        stream=stream,
        evoked=evoked,
        geometry=placed,
        sensors=sensors,
        head=None if placed.head is None else placed.head.for_sensors(sensors),
        times=times[inside],
        parts=parts,
        response=parts.mean(axis=0),
        bands=bands,
        edges=np.array(edges) / stream.length,
        top=top,
        covariance=covariance,
        white=white,
    )


def _ranges(recording: Recording) -> np.ndarray:
    """Return the most by which each channel changes in any of five stretches of the good data."""
    ranges = np.zeros(len(recording.picks))
    totals = np.cumsum(np.diff(recording.spans))
    for sample in np.linspace(0, totals[-1] - 1, 7).astype(int)[1:-1]:
        span = np.searchsorted(totals, sample, "right")
        low, high = map(int, recording.spans[span])
        start = max(low, min(high - int(totals[span] - sample), high - 256))
        ranges = np.maximum(ranges, np.ptp(recording.read(start, min(start + 256, high)), axis=1))
    if not ranges.any():
        raise InputError("every channel is flat; give a recording that holds data")
    return ranges


def _window(times: np.ndarray, window: tuple[float, float] | None) -> np.ndarray:
    if window is None:
        return np.ones(len(times), bool)
    inside = (times >= window[0]) & (times <= window[1])
    if inside.sum() < 4:
        raise InputError(
            f"the window from {window[0]:g} to {window[1]:g} s misses the response, which runs "
            f"from {times[0]:.3f} to {times[-1]:.3f} s; give a wider one, in seconds for window= "
            "or milliseconds for --time-ms"
        )
    return inside


def _band_edges(stream: Stream) -> tuple[tuple[int, ...], int]:
    """Return the bands' edges in Fourier bins, and the number of the pass band's last band.

    That one is its top 40%. Below it the bands narrow for as long as the data can fill them, and
    above it one more covers the roll-off.
    """
    recording, nyquist = stream.recording, stream.length // 2
    n_good = int(np.diff(recording.spans).sum())
    if n_good < _SAMPLES_A_CHANNEL * len(recording.picks):
        raise InputError(
            f"{n_good} good samples are too few to measure the noise of {len(recording.picks)} "
            "channels; give a longer recording"
        )
    lowpass = recording.instance.info["lowpass"] or recording.sfreq
    edges = [min(nyquist, max(8, round(lowpass / recording.sfreq * stream.length)))]
    narrowest = _SAMPLES_A_CHANNEL * len(recording.picks) * nyquist / n_good
    lowest = max(narrowest, min(15 / recording.sfreq * stream.length, edges[0] / 8), 1)
    while (lower := edges[0] / _BAND_RATIO) > lowest and edges[0] - lower > narrowest:
        edges.insert(0, round(lower))
    top = len(edges) - 1
    if (beyond := min(nyquist, round(1.4 * edges[-1]))) - edges[-1] > narrowest:
        edges.append(beyond)
    return (0, *edges), top


def _measure(stream: Stream, evoked: Evoked, edges: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return the fluctuations' band covariances, and the averages of groups of trials.

    The groups are consecutive, so that a rhythm near a harmonic of the stimulus rate shows as
    much in their scatter as in the average.
    """
    n_channels, length = evoked.average.shape
    n_parts = min(_N_PARTS, len(evoked.starts))
    sums = np.zeros((n_parts, n_channels, length))
    bands, count = np.zeros((len(edges) - 1, n_channels, n_channels)), 0
    pole = np.exp(-2 * np.pi * 10 / stream.recording.sfreq)
    for block in stream:
        fluctuations = evoked.subtract(block)
        follows = block.follows & (np.arange(stream.length) > 0)
        pending = band_sums(fluctuations, follows, pole, edges)
        for number, in_block, in_response in overlaps(evoked.starts, length, block):
            sums[number * n_parts // len(evoked.starts), :, in_response] += fluctuations[
                :, in_block
            ]
        bands += np.asarray(pending)
        count += follows.sum()
    return bands / count, evoked.average + n_parts * solve(evoked.solver, sums - sums.mean(axis=0))


def _without_mains(parts: np.ndarray, stream: Stream) -> np.ndarray:
    """Centre the averages and, if they come from epochs, take the mains out of them.

    A line that is a harmonic of the stimulus rate survives averaging and would pass for a source.
    """
    recording = stream.recording
    if not recording.continuous and parts.shape[-1] > 4 * recording.sfreq / 50:
        for line in [stream.mains] if stream.mains else [50.0, 60.0]:
            rows = parts.reshape(-1, parts.shape[-1])
            cleaned = remove_mains(rows, line, sfreq=recording.sfreq, n_harmonics=3)
            parts = np.asarray(cleaned).reshape(parts.shape)
    return parts - parts.mean(axis=-1, keepdims=True)


def _within_range(sensors: Sensors, white: Whitener) -> Sensors:
    """Project lead fields on the directions that the data have, after SSS or ICA."""
    expected = len(sensors) if sensors.projector is None else round(np.trace(sensors.projector))
    if white.rank >= expected:
        return sensors
    scale = sensors.typical_noise[:, None]
    basis = np.linalg.qr(white.inverse[:, : white.rank] / scale)[0]
    return sensors.projected(scale * basis @ (basis / scale).T)

"""The links between any time series: a table, an array, or channels of a recording."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..dynamics import white_noise
from ..dynamics.statespace.inputs import check_length, check_rate, check_values
from ..io.events.stimuli import Event, StimulusOptions, check_stimulus_options
from ..io.files.text import PathLike
from ..io.recordings.containers import open_series
from ..io.recordings.recording import Recording
from ..io.results.result import Result, make_result
from ..numerics import InputError, in_float64
from ..numerics.padding import padded_series
from ..timeseries import fluctuations, remove_periodic
from ..timeseries.cleaning.passband import in_common_band
from ..timeseries.evoked.averages import baselined
from .common.couplings import Series, check_link_settings, find_couplings
from .common.evoked import check_stimuli, sum_responses
from .common.link_variables import link_variables, prediction_variables
from .common.outputs import output_folder, write_for_paper
from .common.progress import Progress
from .common.stimulus_variables import caution_if_early, stimulus_settings, stimulus_variables
from .common.stream import Stream, recording_timing
from .common.variation import without_conditions, without_variation
from .settings import LINK_SETTINGS, Settings, gather_constants


@in_float64
def connect(
    data: Any,
    *,
    sfreq: float | None = None,
    columns: Sequence[str] | None = None,
    names: Sequence[Any] | None = None,
    event: Event = None,
    stim_channel: str | None = None,
    n_blocks: int | None = None,
    orders: Sequence[int] | None = None,
    method: str = "canonical",
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    stim_mask: int | None = None,
    stim_slope: str | None = None,
    stim_delay: float = 0.0,
    stim_events: Any = None,
    options: Any = (),
    noise: float | Sequence[float] | None = None,
    figures: str | None = None,
) -> Result:
    """Find and test the directed links between time series, in the series' own units.

    Parameters
    ----------
    data : array, trials, DataFrame, Table, source estimates, mne.io.Raw, mne.Epochs or path
        An array is (series, time) or (trial, series, time). A list or generator holds trials of any
        lengths, each (series, time) or an MNE source estimate. A path names a text table, a
        ``.npy`` or ``.mat`` file, FieldTrip's trials or a recording, and may be a ``BIDSPath``;
        ``mj.io.read_table`` has options for awkward files. A recording's projectors are applied.
        The response to any stimuli that the data hold is removed, with its variation between
        trials; eight or more trials count as stimuli. Where all series are NaN there is a gap.
    sfreq : float
        The sampling rate in Hz, unless the data state it.
    columns : list of str, optional
        The columns or channels to use. By default, all columns or all good data channels.
    names : list of str or mne.Label, optional
        Names for the rows of an array.
    event, stim_channel, stim_mask, stim_slope, stim_delay, stim_events : optional
        As in `megjax.Settings`, but all kinds of event are used unless one is named. Of FieldTrip's
        trials, `event` chooses by the first column of ``trialinfo``.
    n_blocks, orders, method, n_resamples, alpha, seed, out, overwrite, progress, options, figures
        As in `megjax.Settings`.
    noise : float or list of float, optional
        The share of the fluctuations' variance that is white noise of measurement, in all series or
        in each. It bounds the gains, which without it are only "at least" so much.

    Returns
    -------
    Result
        An ``xarray.Dataset`` with each link's response, delay in seconds and tests, indexed
        ``[target, source]``.

    Examples
    --------
    >>> link = mj.simulate.Link(0, 1, delay=0.03, width=0.008, gain=0.7)
    >>> series = mj.simulate.coupled_series([link], n_times=12000, sfreq=250)
    >>> result = mj.connect(series, sfreq=250, n_resamples=200, progress=False)
    >>> result["significant"].values.tolist()  # [target, source]
    [[False, False], [True, False]]
    """
    gather_constants(options, used=("timing", "measure", "network", "assess", "variation"))
    settings = Settings(
        event=event,
        stim_channel=stim_channel,
        stim_mask=stim_mask,
        stim_slope=stim_slope,
        stim_delay=stim_delay,
        stim_events=stim_events,
        n_blocks=n_blocks,
        orders=orders,
        method=method,
        n_resamples=n_resamples,
        alpha=alpha,
        seed=seed,
        options=options,
    )
    stimulus = StimulusOptions(**settings.stimuli)
    check_link_settings(settings)
    check_stimulus_options(stimulus)
    steps = Progress(progress)
    with output_folder(out, overwrite, "connect", [data, stim_events], figures):
        recording = open_series(data, sfreq, columns, names, stimulus)
        result = _links(recording, _names(recording, names), noise, settings, steps)
        if out is not None:
            from ..viz.reports.couplings import coupling_report  # Matplotlib loads only now.

            write_for_paper(out, result, lambda: coupling_report(result), figures, steps)
    return result


def _names(recording: Recording, given: Sequence[Any] | None) -> list[str]:
    names = recording.names if given is None else [str(getattr(x, "name", x)) for x in given]
    if len(names) != len(recording.picks):
        raise InputError(
            f"there are {len(names)} names for {len(recording.picks)} series; give one each"
        )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} series are named {name}; give each its own name")
    return names


def _series(rows: np.ndarray, recording: Recording, names: list[str], progress: Progress) -> Series:
    """Take out the steady sinusoids, and what only some of the series hold."""
    times, spans, lowpass = recording.on_clock(), recording.spans, recording.lowpass
    timed = np.zeros((len(rows), times[-1] + 1))
    timed[:, times] = rows[:, : len(times)]
    held = np.column_stack([times[spans[:, 0]], times[spans[:, 1] - 1] + 1])
    rows = padded_series(np.asarray(remove_periodic(padded_series(timed), spans=held))[:, times])
    if recording.uneven:
        lowpass = float(recording.bands.min())
        rows = np.asarray(in_common_band(rows, lowpass / recording.sfreq))
        progress.caution(
            f"{names[recording.bands.argmin()]} holds nothing above {lowpass:.3g} Hz, so all "
            "series were filtered to that band."
        )
    return Series(rows, spans, recording.sfreq, names, lowpass=lowpass)


def _links(
    recording: Recording, names: list[str], noise: Any, settings: Settings, progress: Progress
) -> Result:
    constants = settings.constants
    for caution in recording.cautions:
        progress.caution(caution)
    if evoked := recording.options.given or len(recording.onsets):
        check_stimuli(recording)
    check_length(names, recording.spans, constants.measure.samples_a_row)
    check_rate(recording.sfreq, int(np.diff(recording.spans).sum()))
    check_values(recording.read(0, recording.n_times), names, recording.spans)
    timing = recording_timing(recording, constants.timing)
    stream = Stream(recording, timing, None, progress)
    variables = stimulus_variables(recording)
    used = stimulus_settings(recording) | {"mains": stream.mains}
    if evoked:
        response, times = sum_responses(stream).average, timing.plan.times
        average = np.asarray(baselined(response, times < 0))
        pieces = [fluctuations(data, timing, response, start=start) for start, data in stream]
    else:
        pieces = [data for _, data in stream]
    series = _series(np.concatenate(pieces, axis=1), recording, names, progress)
    if evoked:
        series = without_conditions(series, recording, timing)
        series = without_variation(series, timing, average, constants.variation)
        variables |= series.trials or {}
    if noise is not None:
        known = white_noise(series.data, np.asarray(noise, float), spans=series.spans)
        series, used["noise"] = series._replace(noise=known), noise
    found = find_couplings(series, settings, progress)
    assert found is not None
    links, used_for_links = link_variables(series, found, settings, progress)
    if evoked:
        caution_if_early(average, times, names, progress)
        links["source_average"] = (("source", "time"), average)
        links |= prediction_variables(found, average)
        links["time"] = ("time", times, {"units": "s"})
    attributes = settings.attributes(LINK_SETTINGS) | used | used_for_links
    attributes["cautions"] = "\n".join(progress.cautions)
    return make_result("connect", variables | links, {}, attributes)

"""From a recording with repeated stimuli to its sources and their directed couplings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...forward import Head
from ...io.events import Event
from ...io.output import RESULT, PathLike, check_output
from ...io.result import Result, make_result
from ...io.side_files import SideFiles
from ...numerics import in_float64
from ..common.constants import gather_constants
from ..common.couplings import LinkOptions, Series, begin_couplings, check_options
from ..common.geometry import GeometryOptions
from ..common.link_variables import LINK, link_variables, prediction_variables
from ..common.outputs import load_writers, write_outputs
from ..common.progress import Progress
from ..common.stimulus_variables import caution_if_early
from .corrections import Wanted
from .prepare import Prepared, prepare
from .routes import ROUTES, RouteOptions, check_route, extract_series
from .source_variables import rhythm_variables, source_variables


@in_float64
def analyze(
    recording: Any,
    *,
    origin: Any = None,
    n_sources: int | None = None,
    route: str = "beamformer",
    head: Head | str = "auto",
    event: Event = None,
    stim_channel: str | None = None,
    rate: float | None = None,
    window: tuple[float, float] | None = None,
    mains: float | None = None,
    lags: str | Sequence[int] = "fractional",
    n_lags: int = 7,
    components: Sequence[int] | None = None,
    pairs: Sequence[str | Sequence[str]] | None = None,
    n_blocks: int | None = None,
    orders: Sequence[int] | None = None,
    method: str = "canonical",
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    surface: Any = None,
    trans: Any = None,
    modality: str | None = None,
    montage: Any = None,
    subject: PathLike | None = None,
    subjects_dir: PathLike | None = None,
    stim_mask: int | None = None,
    stim_slope: str | None = None,
    stim_delay: float = 0.0,
    stim_events: Any = None,
    side_files: SideFiles = None,
    head_frame: bool = False,
    options: Any = (),
    sss: str = "auto",
    calibration: PathLike | None = None,
    cross_talk: PathLike | None = None,
    movement: Any = "auto",
    references: bool = True,
) -> Result:
    """Find the sources of an evoked response, and the links between their fluctuations.

    Parameters
    ----------
    recording : mne.io.Raw, mne.Epochs, path or mne_bids.BIDSPath
        It is not changed, and need not be loaded. Bad channels and spans are left out, and all
        its projectors are applied.
    origin : (3,), optional
        The head's centre in metres, head frame. It makes the default head a sphere.
    n_sources : int, optional
        If not given they are counted, and the default route also seeks those that are linked with
        them and have no response. If given, all are fitted to the response alone.
    route : {"beamformer", "honest", "separate-first", "sensor-pairs"}
        The last three are Kishida's, of 2012, 2009 and 2004.
    head : str or Head
        A model of `megjax.io.head_from_info`, or a finished one. By default it is the best that the
        inputs allow: the given surfaces, else one from the head shape, else the sphere.
    event : int, str or a list of them, optional
        The trigger code, annotation, condition or tag, where there are several. A list is pooled.
    stim_channel : str, optional
        By default, a BIDS run's events; else the channel that MNE would choose; else annotations.
    rate : float, optional
        Stimuli a second, for a strictly periodic recording without events.
    window : (float, float), optional
        Seconds after the stimulus within which sources are sought; by default the whole response.
    mains : float, optional
        The nominal mains frequency in Hz, or 0 to leave the line in. By default it is detected.
    lags : {"fractional", "consecutive", "multiples"} or a list of samples
    n_lags : int
        The lags that separate components, and how many (k). Not used by the default route.
    components : list of int, optional
        The evoked components, by their numbers in an earlier result, in place of those chosen.
    pairs : list of str, optional
        For ``"sensor-pairs"``: a channel of each pair of gradiometers, in place of those chosen.
    n_blocks, orders, method, n_resamples, alpha, seed
        As in `connect`.
    out : path, optional
        A folder for ``result.nc`` and ``report.html``, which only `overwrite` replaces.
    progress : bool
        Report each step on standard error.
    surface, trans : optional
        The surfaces of an MRI and their coregistration, as for `megjax.io.head_from_info`.
    modality : {"meg", "eeg", "both"}, optional
        By default MEG, or EEG if the recording has no MEG.
    montage : str or mne.channels.DigMontage, optional
        The electrodes' positions, in place of those in the recording.
    subject, subjects_dir : optional
        A FreeSurfer subject, for its surfaces, MNI coordinates, regions and MRI. It needs `trans`.
    stim_mask : int, optional
        The bits of the trigger channel to keep.
    stim_slope : {"+", "-"}, optional
        Whether pulses begin by rising or by falling. By default it is worked out.
    stim_delay : float
        Seconds from each event to its stimulus.
    stim_events : (event, 3) array, mne.Annotations or path, optional
        Events in place of the recording's own. MNE's samples include ``first_samp``.
    side_files : list of paths, optional
        The files that hold the head position of a KIT, 4D or Artemis recording.
    head_frame : bool
        The sensors are given in head coordinates, so there is no head position to measure.
    options : an options tuple, or a list of them
        The constants of the steps, such as ``mj.inverse.SourceOptions(weakest=0.05)``.
    sss : {"auto", "off", "spatial", "temporal"}
        Signal space separation. By default it is used only where the next three options, active
        shielding or a moving head call for it. It is never applied twice.
    calibration, cross_talk : path, optional
        The site's files for SSS, such as ``sss_cal.dat`` and ``ct_sparse.fif``.
    movement : {"auto", "off", "coils"}, path or (pose, 10) array
        Where the head's positions come from: its coils, or a ``.pos`` file. By default the coils
        are followed if they are driven.
    references : bool
        Regress out the reference channels, unless compensation or SSS does their work.

    Returns
    -------
    Result
        An ``xarray.Dataset``. Sources are ordered by the latency of their evoked peak, and
        directed so that this peak is positive, which fixes the sign of every link.
    """
    route_options = RouteOptions(n_sources, lags, n_lags, components, pairs)
    link_options = LinkOptions(n_blocks, orders, method, n_resamples, alpha, seed)
    check_route(route, route_options)
    check_options(link_options)
    constants = gather_constants(options)
    if out is not None:
        check_output(out, overwrite)
    steps = Progress(progress)
    steps.chores += [load_writers] * (out is not None)
    prepared = prepare(
        recording,
        steps,
        needs_head=route != "sensor-pairs",
        geometry=GeometryOptions(
            origin, head, surface, trans, modality, montage, subject, subjects_dir
        ),
        constants=constants,
        event=event,
        stim_channel=stim_channel,
        rate=rate,
        window=window,
        mains=mains,
        stim_mask=stim_mask,
        stim_slope=stim_slope,
        stim_delay=stim_delay,
        stim_events=stim_events,
        side_files=side_files,
        head_frame=head_frame,
        wanted=Wanted(sss, calibration, cross_talk, movement, references),
    )
    result = analyze_prepared(prepared, route, route_options, link_options, steps)
    if out is not None:
        from ...viz.coupling_report import coupling_report  # Matplotlib loads only for a report

        write_outputs(
            out,
            {RESULT: result},
            lambda: coupling_report(result, prepared.sensors, *prepared.geometry.drawn),
            overwrite,
            steps,
        )
    return result


def analyze_prepared(
    prepared: Prepared,
    route: str,
    route_options: RouteOptions,
    link_options: LinkOptions,
    progress: Progress,
) -> Result:
    """Take one route from a prepared recording to a result."""
    extraction = ROUTES[route](prepared, route_options, progress)
    series, trials = extract_series(prepared, extraction, progress)
    variables, coords, settings = source_variables(prepared, extraction)
    # Sources without a response come last, and their peaks are noise.
    evoked = None if extraction.sources is None else int(extraction.sources.evoked.sum())
    responses = variables["source_average"][1]
    caution_if_early(responses[:evoked], coords["time"][1], series.names, progress)
    variables |= trials | rhythm_variables(prepared, series)
    if len(series.names) > 1:
        found = begin_couplings(series, link_options, prepared.constants, progress)
        links, link_coords, link_settings = link_variables(series, found, link_options, progress)
        variables |= links | prediction_variables(found, responses)
    else:
        progress.caution("There is only one source, so there are no links.")
        links, link_coords, link_settings = _no_links(series, link_options)
        variables |= links
    settings = {"route": route, **route_options._asdict(), **settings, **link_settings}
    settings |= prepared.quality.corrections.settings
    settings |= prepared.constants.settings | {"cautions": "\n".join(progress.cautions)}
    return make_result("analyze", variables, coords | link_coords, settings)


def _no_links(series: Series, options: LinkOptions) -> tuple[dict, dict, dict]:
    """Return the link variables that every result has, for a single source."""
    lags = np.arange(np.ceil(0.1 * series.sfreq) + 1) / series.sfreq
    variables = {
        "impulse_response": ((*LINK, "lag"), np.zeros((1, 1, len(lags)))),
        "delay": (LINK, [[np.nan]], {"units": "s"}),
        "p_value": (LINK, [[np.nan]]),
        "significant": (LINK, [[False]]),
    }
    coords = {"target": series.names, "lag": ("lag", lags, {"units": "s"})}
    return variables, coords, options._asdict() | {"sfreq": series.sfreq}

"""From a recording with repeated stimuli to its sources and their directed couplings."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...dynamics import Network
from ...forward import Head
from ...inverse.ongoing.given import check_places
from ...io.anatomy.places import Places, resolve_places
from ...io.events.stimuli import Event, StimulusOptions
from ...io.files.text import PathLike
from ...io.results.result import Result, make_result
from ...io.vendors.side_files import SideFiles
from ...numerics import InputError, in_float64
from ..common.constants import gather_constants
from ..common.couplings import LinkOptions, Series, begin_couplings, check_options
from ..common.geometry import Geometry, GeometryOptions
from ..common.link_variables import LINK, Variables, link_variables, prediction_variables
from ..common.outputs import load_writers, output_folder, write_for_paper
from ..common.progress import Progress
from ..common.stimulus_variables import caution_if_early
from .corrections import Wanted
from .extraction import Extraction, extract_series
from .given import without_others
from .prepare import Prepared
from .routes import RouteOptions, check_route, extract
from .runs import as_runs, prepare_runs
from .source_variables import rhythm_variables, source_variables

_FILES = "recording", "stim_events", "side_files", "movement", "calibration", "positions"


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
    positions: Any = None,
    directions: Any = None,
    frame: str = "head",
    also_found: bool = False,
    figures: str | None = None,
) -> Result:
    """Find the sources of an evoked response, and the links between their fluctuations.

    Parameters
    ----------
    recording : mne.io.Raw, mne.Epochs, path or mne_bids.BIDSPath, or a list of them
        It is not changed, and need not be loaded. Bad channels and spans are left out, and all
        its projectors are applied. A list holds one person's runs, each with its own head position
        and bad channels; `stim_events`, `side_files` and head positions are then lists too.
    origin : (3,), optional
        The head's centre in metres, head frame. It makes the default head a sphere.
    n_sources : int, optional
        If not given they are counted, and the default route also seeks those without a response
        that would change a verdict. If given, all are fitted to the response alone.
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
    out, overwrite : optional
        A folder for ``result.nc``, ``report.html`` and tables, which only `overwrite` replaces.
    progress : bool
        Report each step on standard error.
    surface, trans : optional
        The surfaces of an MRI and their coregistration, as for `megjax.io.head_from_info`.
    modality : {"meg", "eeg", "both"}, optional
        By default MEG, or EEG if the recording has no MEG.
    montage : str or mne.channels.DigMontage, optional
        The electrodes' positions, in place of those in the recording.
    subject, subjects_dir : optional
        A FreeSurfer subject, for its surfaces, MNI305 positions, regions and MRI. It needs `trans`.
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
    positions : (source, 3), or a list or dict of places, optional
        The sources, in place of those that would be found; then no events are needed. A place is
        three coordinates in metres, an ``mne.Label`` or its file, or the name of a region of
        `subject`. A dict names them.
    directions : (source, 3), optional
        Of those sources. By default they come from the data.
    frame : {"head", "mni"}
        Of the given coordinates and directions. ``"mni"`` is MNI305, the frame of fsaverage.
    also_found : bool
        Add the sources that are found, after the given ones.
    figures : {"svg", "pdf"}, optional
        Also write each figure of the report into `out`, as vectors.

    Returns
    -------
    Result
        An ``xarray.Dataset``. Sources are numbered S1, S2, ... by the latency of their evoked peak;
        those are not the somatosensory areas. Each is directed so that its peak is positive, which
        fixes the sign of every link.

    Examples
    --------
    >>> raw, truth = mj.simulate.recording(n_channels=40, sfreq=500.0, rate=4.0, n_stimuli=300)
    >>> result = mj.analyze(raw, n_resamples=100, progress=False)
    >>> link = result.sel(source="S1", target="S2")
    >>> bool(link["significant"]), round(float(link["delay"]), 2)
    (True, 0.03)
    """
    asked = SimpleNamespace(**locals())
    with analysis_folder(asked, "analyze"):
        prepared, route_options, link_options, steps = begin_analysis(asked)
        result = analyze_prepared(prepared, route, route_options, link_options, steps)
        write_analysis(result, prepared, asked, steps)
    return result


def analysis_folder(asked: SimpleNamespace, kind: str) -> AbstractContextManager[None]:
    inputs = [getattr(asked, name) for name in _FILES]
    return output_folder(asked.out, asked.overwrite, kind, inputs, asked.figures)


def begin_analysis(asked: SimpleNamespace) -> tuple[Prepared, RouteOptions, LinkOptions, Progress]:
    """Check the arguments of `analyze`, and prepare its runs."""

    def taken(options: Any) -> Any:
        return options(*(getattr(asked, name) for name in options._fields))

    def places(geometry: Geometry) -> Places:
        assert geometry.head is not None
        found = resolve_places(asked.positions, asked.directions, asked.frame, geometry.anatomy)
        check_places(*found[1:3], geometry.sensors, geometry.head, constants.sources)
        return found

    asked.places = None if asked.positions is None else places
    if asked.places is None and (
        asked.directions is not None or asked.frame != "head" or asked.also_found
    ):
        raise InputError(
            "directions, a frame and --also-found go with given places; add --source-mm or "
            "--label (positions= in Python)"
        )
    runs, route_options, link_options = (
        as_runs(asked.recording),
        taken(RouteOptions),
        taken(LinkOptions),
    )
    check_route(asked.route, route_options, len(runs))
    check_options(link_options)
    constants = gather_constants(asked.options)
    steps = Progress(asked.progress)
    passed = *StimulusOptions._fields, "window", "mains", "side_files", "head_frame", "places"
    prepared = prepare_runs(
        runs,
        steps,
        needs_head=asked.route != "sensor-pairs",
        needs_pairs=asked.route == "sensor-pairs",
        geometry=taken(GeometryOptions),
        constants=constants,
        wanted=taken(Wanted),
        **{name: getattr(asked, name) for name in passed},
    )
    if asked.out is not None:
        load_writers()
    return prepared, route_options, link_options, steps


def write_analysis(
    result: Result, prepared: Prepared, asked: SimpleNamespace, progress: Progress
) -> None:
    if asked.out is not None:
        from ...viz.reports.couplings import coupling_report  # Matplotlib loads only for a report

        report = partial(coupling_report, result, prepared.used_sensors, *prepared.geometry.drawn)
        write_for_paper(asked.out, result, report, asked.figures, progress)


def analyze_prepared(
    prepared: Prepared,
    route: str,
    route_options: RouteOptions,
    link_options: LinkOptions,
    progress: Progress,
) -> Result:
    """Take one route from a prepared recording to a result."""
    extraction = extract(prepared, route, route_options, progress)
    found = extraction, *extract_series(prepared, extraction)
    result, _ = links_result(prepared, *found, route, route_options, link_options, progress)
    return without_others(result, extraction.n_others)


def links_result(
    prepared: Prepared,
    extraction: Extraction,
    series: Series,
    trials: Variables,
    route: str,
    route_options: RouteOptions,
    link_options: LinkOptions,
    progress: Progress,
    network: Network | None = None,
) -> tuple[Result, Network | None]:
    """Find the links of the series, and label all that is known. Their `network` may be known."""
    variables, coords, settings = source_variables(prepared, extraction)
    responses = variables["source_average"][1] if "source_average" in variables else None
    if responses is not None:
        # The peaks of sources without a response are noise.
        evoked = np.asarray(True if extraction.sources is None else extraction.sources.evoked)
        caution_if_early(responses * evoked[..., None], coords["time"][1], series.names, progress)
        variables |= trials | rhythm_variables(prepared, series)
    if len(series.names) > 1:
        found = begin_couplings(series, link_options, prepared.constants, progress, network)
        links, link_coords, link_settings = link_variables(series, found, link_options, progress)
        network = found.links.network
        links |= {} if responses is None else prediction_variables(found, responses)
    else:
        progress.caution("There is only one source, so there are no links.")
        links, link_coords, link_settings = _no_links(series, link_options)
    settings = {"route": route, **route_options.settings, **settings, **link_settings}
    settings |= prepared.quality.corrections.settings
    settings |= prepared.constants.settings | {"cautions": "\n".join(progress.cautions)}
    result = make_result("analyze", variables | links, coords | link_coords, settings)
    return result.isel(channel=prepared.used), network


def _no_links(series: Series, options: LinkOptions) -> tuple[dict, dict, dict]:
    """Return the link variables that every result has, for a single source."""
    lags = np.arange(np.ceil(0.1 * series.sfreq) + 1) / series.sfreq
    variables = {
        "impulse_response": ((*LINK, "lag"), np.zeros((1, 1, len(lags)))),
        "delay": (LINK, [[np.nan]], {"units": "s"}),
        "p_value": (LINK, [[np.nan]]),
        "significant": (LINK, [[False]]),
        "coupled": (LINK, [[False]]),
        **{name: (LINK, [[np.nan]]) for name in ("strength", "gain", "gain_low", "gain_high")},
    }
    coords = {"target": series.names, "lag": ("lag", lags, {"units": "s"})}
    return variables, coords, options._asdict() | {"sfreq": series.sfreq}

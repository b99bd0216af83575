"""From a recording with repeated stimuli to its sources and their directed couplings."""

from dataclasses import replace
from typing import Any

from ...io.results.result import Result
from ...numerics import in_float64
from ..common.couplings import find_couplings
from ..common.progress import Progress
from ..settings import Settings
from .extraction import extract_series
from .result import analysis_folder, labelled_result, without_others, write_analysis
from .routes import find_filters
from .runs import prepare_runs


@in_float64
def analyze(recording: Any, *, settings: Settings = Settings(), **changes: Any) -> Result:
    """Find the sources of an evoked response, and the links between their fluctuations.

    Parameters
    ----------
    recording : mne.io.Raw, mne.Epochs, path or mne_bids.BIDSPath, or a list of them
        It is not changed, and need not be loaded. Bad channels and spans are left out, and all
        its projectors are applied. A list holds one person's runs, each with its own head position
        and bad channels; `stim_events`, `side_files` and head positions are then lists too.
    settings : Settings
        All options in one object, which several calls can share.
    **changes
        Any option that `megjax.Settings` describes. The usual ones are ``n_sources``, ``origin``,
        ``head``, ``event``, ``window``, ``positions``, ``route`` and ``out``.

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
    settings = replace(settings, **changes)
    progress = Progress(settings.progress)
    with analysis_folder(recording, settings, "analyze"):
        prepared = prepare_runs(recording, settings, progress)
        extraction = find_filters(prepared, settings, progress)
        series = extract_series(prepared, extraction)
        couplings = find_couplings(series, settings, progress)
        result = labelled_result(prepared, extraction, series, couplings, settings, progress)
        result = without_others(result, extraction.n_others)
        write_analysis(result, prepared, settings, progress)
    return result

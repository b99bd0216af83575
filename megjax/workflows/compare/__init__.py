"""The links of two or more conditions of one person, and their differences."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...dynamics import Comparison, Rejection, compare_links
from ...dynamics.inference.comparison import check_comparison
from ...inverse.filters.bands import noise_levels
from ...inverse.runs import pooled_levels
from ...io.results.result import Result, make_result
from ...numerics import InputError, Status, in_float64
from ...numerics.tracing import to_host
from ...timeseries import evoked_sums
from ...timeseries.evoked.averages import baselined
from ...timeseries.evoked.conditions import condition_bands
from ...timeseries.timing.stimuli import laid_out
from ..analyze.extraction import (
    Extraction,
    joined_series,
    run_lengths,
    run_starts,
    series_timing,
)
from ..analyze.prepare import Prepared
from ..analyze.result import analysis_folder, labelled_result, without_others, write_analysis
from ..analyze.routes import find_filters
from ..analyze.runs import as_runs, prepare_runs
from ..common.condition_variables import condition_variables
from ..common.couplings import Series, find_couplings, measure, sized_for
from ..common.link_variables import LINK
from ..common.progress import Progress
from ..common.variation import without_variation
from ..settings import Settings
from .design import Design, Plan, check_plan, lay_out


@in_float64
def compare(
    recording: Any,
    *,
    events: Sequence[Any] | Mapping[str, Any] | None = None,
    windows: Sequence[tuple[float, float]] | None = None,
    settings: Settings = Settings(),
    **changes: Any,
) -> Result:
    """Find the links of each condition with the same sources and filters, and test differences.

    Parameters
    ----------
    recording : as for `analyze`, or a dict
        A dict makes each of its recordings, or lists of runs, a condition.
    events : list or dict, optional
        One event for each condition, or a list to pool; a dict also names them. A condition lasts
        from its stimulus until the next event.
    windows : list of (float, float), optional
        Seconds after the stimulus. One limits every condition to it, and several are conditions.
    settings, **changes
        As for `analyze`.

    Returns
    -------
    Result
        That of `analyze` for all conditions together, with each one's links, their differences,
        and ``different``.

    Examples
    --------
    >>> raw, truth = mj.simulate.recording(n_channels=40, sfreq=500.0, rate=4.0, n_stimuli=300)
    >>> halves = [(0, 0.125), (0.125, 0.25)]  # The link is the same in both.
    >>> result = mj.compare(raw, windows=halves, n_resamples=100, progress=False)
    >>> bool(result["different"].any())
    False
    """
    groups = None
    if isinstance(recording, Mapping):
        groups = {str(name): len(as_runs(runs)) for name, runs in recording.items()}
        recording = [run for runs in recording.values() for run in as_runs(runs)]
    plan = check_plan(groups, events, windows)
    settings = replace(settings, **changes)
    if plan.events is not None:
        if settings.event is not None:
            raise InputError("events are the conditions, so leave out event")
        settings = replace(settings, event=plan.every_event)
    if settings.route == "sensor-pairs":
        raise InputError("the noise of sensor pairs cannot be compared; choose another route")
    check_comparison(settings.n_resamples, settings.alpha)
    with analysis_folder(recording, settings, "compare"):
        return _compare(recording, plan, settings, Progress(settings.progress))


def _compare(recording: Any, plan: Plan, settings: Settings, progress: Progress) -> Result:
    prepared = prepare_runs(recording, settings, progress)
    design = lay_out(plan, prepared)
    extraction = find_filters(prepared, settings, progress)
    if len(extraction.names) - extraction.n_others < 2:
        raise InputError(
            "there is only one source, and so no link to compare; ask for two with --sources, or "
            "name places with --source-mm"
        )
    series = _series(prepared, extraction, design)
    couplings = find_couplings(series, settings, progress)
    assert couplings is not None
    result = labelled_result(prepared, extraction, series, couplings, settings, progress)
    progress.step(f"Comparing {len(plan.names)} conditions")
    # A link that the stimulus switches on fades too, but then the trials need not vary.
    fades = np.asarray(couplings.links.rejection) == Rejection.FADES
    levels = _levels(prepared, extraction, design)
    with sized_for(series):
        found = compare_links(
            measure(series, settings),
            design.numbers,
            spans=series.spans,
            levels=levels,
            alpha=settings.alpha,
            trusted=~(fades & bool(result.get("trials_vary", False))),
            network=couplings.links.network,
            options=settings.constants.compare,
            network_options=settings.constants.network,
        )
    if found.status != Status.OK:
        raise InputError("the links of a condition cannot be fitted; give more trials")
    result = _with_conditions(result, to_host(found), plan, design, progress)
    result = without_others(result, extraction.n_others)
    write_analysis(result, prepared, settings, progress)
    return result


def _series(prepared: Prepared, extraction: Extraction, design: Design) -> Series:
    """Rid the series of each kind of trial's own variation, since their responses may differ."""
    series, timing = joined_series(prepared, extraction), series_timing(prepared)
    if timing.plan.resting:
        return series
    whole, averages, vary = joined_series(prepared, extraction, responses=True).data, [], False
    for onsets in design.kinds:
        own = laid_out(onsets, series.spans, timing.plan)
        averages.append(baselined(evoked_sums(whole, own).average, timing.plan.times < 0))
        options = prepared.constants.variation
        series = without_variation(series, own, averages[-1], options)
        assert series.trials is not None
        vary |= bool(series.trials["trials_vary"][1])
    evoked = timing, np.asarray(evoked_sums(whole, timing).average)
    shown = np.repeat(averages, len(design.counts) // len(averages), axis=0)
    trials = {
        "condition_average": (("condition", "source", "time"), shown, {"units": "A m"}),
        "trials_vary": ((), vary),
    }
    return series._replace(evoked=evoked, trials=trials)


def _levels(prepared: Prepared, extraction: Extraction, design: Design) -> Any:
    """Measure each condition's noise, in one more pass over each run."""
    levels, counts, n = [], [], len(design.counts)
    for run, own, first in zip(prepared.runs, extraction.runs, run_starts(prepared), strict=True):
        assert own.sources is not None and run.head is not None
        timing = run.stream.timing
        sums: Any = sum(
            condition_bands(
                data, timing, run.average, design.numbers[first + start :][: timing.block], start, n
            )
            for start, data in run.stream
        )
        scene = own.sources.positions, own.sources.patterns, run.sensors, run.head
        levels.append(noise_levels(run.summary, sums, *scene, prepared.constants.filters))
        counts.append(sums.counts)
    filters = [own.filters for own in extraction.runs]
    return pooled_levels(filters, levels, counts, run_lengths(prepared))


def _with_conditions(
    result: Result, found: Comparison, plan: Plan, design: Design, progress: Progress
) -> Result:
    seconds = np.bincount(design.numbers[design.numbers >= 0]) / result.attrs["sfreq"]
    variables = condition_variables(
        plan.names, found.links, found.significant, found.differences, found.difference_p_values
    ) | {
        "different": (LINK, found.different),
        "condition_p_value": (("condition", *LINK), found.p_value),
        "condition_gain_range": (
            ("condition", *LINK, "noise_size", "noise_level"),
            np.moveaxis(np.asarray(found.gain_range), (0, 1), (-2, -1)),
        ),
        "condition_trials": ("condition", design.counts),
        "condition_duration": ("condition", seconds, {"units": "s"}),
    }
    if not found.significant.any():
        progress.caution("No condition has a significant link, so there is nothing to compare.")
    if plan.groups is not None:
        progress.caution(
            "The conditions are separate runs, so whatever else changed between those counts as a "
            "difference too."
        )
    settings = {"condition_events": plan.events, "condition_runs": plan.groups}
    notes = settings | {"windows": plan.windows or None, "cautions": "\n".join(progress.cautions)}
    return result.assign(variables).assign_attrs(make_result("compare", {}, {}, notes).attrs)

"""The links of two or more conditions of one person, and their differences."""

import inspect
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...dynamics import Comparison, Network, Rejection, compare_links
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
from ..analyze import analysis_folder, analyze, begin_analysis, links_result, write_analysis
from ..analyze.extraction import (
    Extraction,
    joined_series,
    run_lengths,
    run_starts,
    series_timing,
)
from ..analyze.given import without_others
from ..analyze.prepare import Prepared
from ..analyze.routes import extract
from ..analyze.runs import as_runs
from ..common.condition_variables import condition_variables
from ..common.couplings import LinkOptions, Series, measure
from ..common.link_variables import LINK, REASONS, Variables
from ..common.progress import Progress
from ..common.variation import without_variation
from .design import Design, Plan, check_plan, lay_out


@in_float64
def compare(
    recording: Any,
    *,
    events: Sequence[Any] | Mapping[str, Any] | None = None,
    windows: Sequence[tuple[float, float]] | None = None,
    **options: Any,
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
    **options
        Any option of `analyze`.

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
    bound = inspect.signature(analyze).bind(recording, **options)
    bound.apply_defaults()
    asked = SimpleNamespace(**bound.arguments)
    if plan.events is not None:
        if asked.event is not None:
            raise InputError("events are the conditions, so leave out event")
        asked.event = plan.every_event
    if asked.route == "sensor-pairs":
        raise InputError("the noise of sensor pairs cannot be compared; choose another route")
    check_comparison(asked.n_resamples, asked.alpha)
    with analysis_folder(asked, "compare"):
        return _compare(asked, plan)


def _compare(asked: SimpleNamespace, plan: Plan) -> Result:
    prepared, route_options, link_options, steps = begin_analysis(asked)
    design = lay_out(plan, prepared)
    extraction = extract(prepared, asked.route, route_options, steps)
    if len(extraction.names) - extraction.n_others < 2:
        raise InputError(
            "there is only one source, and so no link to compare; ask for two with --sources, or "
            "name places with --source-mm"
        )
    series, trials = _series(prepared, extraction, design)
    request = asked.route, route_options, link_options
    result, network = links_result(prepared, extraction, series, trials, *request, steps)
    steps.step(f"Comparing {len(plan.names)} conditions")
    found = _compared(prepared, extraction, series, design, link_options, result, network)
    result = _with_conditions(result, found, plan, design, steps)
    result = without_others(result, extraction.n_others)
    write_analysis(result, prepared, asked, steps)
    return result


def _series(prepared: Prepared, extraction: Extraction, design: Design) -> tuple[Series, Variables]:
    """Rid the series of each kind of trial's own variation, since their responses may differ."""
    series, timing = joined_series(prepared, extraction), series_timing(prepared)
    if timing.plan.resting:
        return series, {}
    whole, averages, vary = joined_series(prepared, extraction, responses=True).data, [], False
    for onsets in design.kinds:
        own = laid_out(onsets, series.spans, timing.plan)
        averages.append(baselined(evoked_sums(whole, own).average, timing.plan.times < 0))
        options = prepared.constants.variation
        series, trials = without_variation(series, own, averages[-1], options)
        vary |= bool(trials["trials_vary"][1])
    series = series._replace(evoked=(timing, np.asarray(evoked_sums(whole, timing).average)))
    shown = np.repeat(averages, len(design.counts) // len(averages), axis=0)
    return series, {
        "condition_average": (("condition", "source", "time"), shown, {"units": "A m"}),
        "trials_vary": ((), vary),
    }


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


def _compared(
    prepared: Prepared,
    extraction: Extraction,
    series: Series,
    design: Design,
    options: LinkOptions,
    pooled: Result,
    network: Network | None,
) -> Comparison:
    constants = prepared.constants
    # A link that the stimulus switches on fades too, but then the trials need not vary.
    fades = (pooled["rejection"].values == REASONS[Rejection.FADES]) & bool(
        pooled.get("trials_vary", False)
    )
    found = compare_links(
        measure(series, options, constants),
        design.numbers,
        spans=series.spans,
        levels=_levels(prepared, extraction, design),
        alpha=options.alpha,
        trusted=~fades,
        network=network,
        options=constants.compare,
        network_options=constants.network,
    )
    if found.status != Status.OK:
        raise InputError("the links of a condition cannot be fitted; give more trials")
    return to_host(found)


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

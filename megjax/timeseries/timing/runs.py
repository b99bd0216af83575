"""The timings of several runs: on one plan, and end to end as one recording."""

from collections.abc import Sequence

import numpy as np

from ...numerics import InputError
from .stimuli import Timing, laid_out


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

"""What a result says about the interference that was found in its recording."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...inverse import Interference
from ...numerics.errors import listed
from ...numerics.tracing import AnyArray
from ...timeseries.evoked.averages import baselined
from ...timeseries.timing.stimuli import Plan
from ..common.link_variables import Variables
from ..common.progress import Progress
from .corrections import Corrections

_CAUSES = {
    "overwhelming": "a field far stronger than the brain's",
    "stimulus": "an artefact that begins with the stimulus",
    "outside": "an artefact that follows the stimulus and comes from outside the head",
}


class Quality(NamedTuple):
    """What each search for interference found, and the `average` before any was removed.

    `unfitted` marks the noisy channels that were left out of SSS.
    """

    searches: list[Interference]
    average: AnyArray
    corrections: Corrections = Corrections()
    unfitted: Any = False
    lines: Sequence[float] = ()

    @property
    def noisy(self) -> np.ndarray:
        return np.asarray(np.any([found.noisy for found in self.searches], axis=0) | self.unfitted)

    @property
    def complete(self) -> bool:
        """The last search found nothing more."""
        return self.searches[-1].projector is None and bool(self.searches[-1].complete)

    @property
    def causes(self) -> list[str]:
        return [cause for found in self.searches for cause in found.causes]


def caution_about_quality(quality: Quality, names: Sequence[str], progress: Progress) -> None:
    if noisy := [names[row] for row in np.flatnonzero(quality.noisy).tolist()]:
        progress.caution(f"Left out as noisy or jumping, though not marked bad: {listed(noisy)}.")
    for cause, text in _CAUSES.items():
        if count := quality.causes.count(cause):
            progress.caution(
                f"Removed {count} field pattern{'s' * (count > 1)} of {text}; "
                f"--keep {cause} leaves that in."
            )
    if quality.lines:
        hertz = listed(list(dict.fromkeys(f"{line:.1f}" for line in quality.lines)))
        progress.caution(f"Removed narrow lines at {hertz} Hz; --keep lines leaves them in.")
    if not quality.complete:
        progress.caution(
            "The recording holds more interference than could be removed, so its sources are in "
            "doubt and no link counts as significant; mark bad channels and spans, or try --sss "
            "temporal."
        )


def quality_variables(quality: Quality, plan: Plan) -> Variables:
    """Return the channels that were left out and, if there was any, what else was removed."""
    variables: Variables = {"channel_noisy": ("channel", quality.noisy)}
    if quality.causes:
        patterns = np.vstack([found.patterns.T for found in quality.searches])
        variables["interference_pattern"] = (("interference", "channel"), patterns)
        variables["interference_cause"] = ("interference", quality.causes)
    if quality.lines:
        variables["line_frequency"] = ("line", list(quality.lines), {"units": "Hz"})
    done = quality.corrections
    if done.motion is not None:
        variables["head_time"] = ("head_time", done.motion.times, {"units": "s"})
        variables["head_shift"] = (("head_time", "xyz"), done.motion.shifts, {"units": "m"})
    corrected = done.sss != "off" or done.references or quality.lines
    if (corrected or quality.searches[0].projector is not None) and not plan.resting:
        before = np.asarray(baselined(quality.average, plan.times < 0))
        variables["uncleaned_average"] = (("channel", "time"), before)
    return variables

"""The errors and the cautions that the sources of a recording call for."""

from typing import Any

import numpy as np

from ...inverse import Sources
from ...numerics import InputError, Status
from ..common.progress import Progress
from .prepare import Prepared

_POOR_FIT = 0.7


class NoResponse(InputError):
    """The average holds nothing to fit."""


def no_response(prepared: Prepared) -> InputError:
    return NoResponse(
        f"the average of the {prepared.n_stimuli} stimuli shows no evoked response above the "
        "noise; check that the events are the right ones, record more stimuli, or name places "
        "with --source-mm"
    )


def check_found(prepared: Prepared, sources: Sources) -> None:
    """Refuse a fit that gave no distinct sources."""
    if sources.status == Status.NO_RESPONSE:
        raise no_response(prepared)
    if sources.status in (Status.DEGENERATE, Status.NOT_FINITE):
        raise InputError(
            f"the response does not hold {len(sources.positions) or 'any'} distinct sources; ask "
            "for fewer with --sources"
        )


def caution_about(
    sources: Sources, names: list[str], progress: Progress, first: int = 0, end: int | None = None
) -> None:
    """Caution against sources that are unlikely to be in the brain or to explain the response.

    Those from `first` to `end` were fitted.
    """

    def fitted(flags: Any) -> np.ndarray:
        return first + np.flatnonzero(np.asarray(flags)[first:end])

    for number in fitted(sources.on_edge):
        progress.caution(
            f"Source {names[number]} lies on the edge of the head and may be an artefact, as of "
            "the eyes or the stimulus, so none of its links counts as significant; check the head "
            "model, or leave that time out with --time-ms."
        )
    for number in fitted(sources.too_deep):
        progress.caution(
            f"Source {names[number]} lies {1e3 * sources.depth[number]:.0f} mm from the nearest "
            "electrode. So deep a dipole usually stands in for widespread activity; its place is "
            "in doubt, and none of its links counts as significant."
        )
    for number in fitted(~(sources.reliable | sources.on_edge | sources.too_deep)):
        progress.caution(
            f"Source {names[number]} may be {1e3 * sources.confidence_radius[number]:.0f} mm from "
            "where it was fitted, or not there at all, since it is weak, varies between trials, "
            "fits poorly or is stronger than cortex can be. None of its links counts as "
            "significant, and a path through it can pass for a link between the others; record "
            "more stimuli, or give an MRI's surfaces. "
            "If its response may differ between runs or conditions, analyse each alone."
        )
    for number in fitted(~np.asarray(sources.evoked)):
        progress.caution(
            f"Source {names[number]} has no response above the noise, and was found because it "
            "leads or follows the others. Its evoked peak, and the sign of its links, mean nothing."
        )
    if not sources.complete:
        progress.caution(
            "The response holds more than these sources, but no further dipole could be placed, so "
            "their places are in doubt and no link counts as significant; try a shorter window, "
            "with --time-ms."
        )
    if sources.gof < _POOR_FIT:
        progress.caution(
            f"The sources explain only {sources.gof:.0%} of the response; check the origin and "
            "the number of sources."
        )

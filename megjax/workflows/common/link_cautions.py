"""The cautions about links and their model."""

from functools import partial
from typing import Any

import numpy as np

from ...dynamics import Rejection
from ...numerics.errors import listed
from ...numerics.tracing import AnyArray
from .couplings import Couplings, Series
from .progress import Progress


def caution_about_delays(series: Series, found: Couplings, progress: Progress) -> None:
    """Warn of what makes delays and verdicts doubtful, which a sweep's cells hold too."""
    reach = found.measured.n_blocks / series.sfreq
    about = partial(_about, series, progress)
    if blur := float(np.asarray(found.measured.blur)):
        progress.caution(
            f"The series fill a band of only {1 / blur:.3g} Hz, which blurs every delay by "
            f"{1e3 * blur:.0f} ms, as their intervals show, and can hide a link; analyse "
            "unfiltered data, and read the band from the link's spectrum."
        )
    about(
        found.links.rejection == Rejection.FADES,
        "Found during the responses and not between them, so not significant: {}. Responses that "
        "change between trials do that, and so would a link that the stimulus switches on.",
    )
    about(
        _real(found) & (found.links.delay > 0.8 * reach),
        f"The delay lies near the longest lag that the model can see, {1e3 * reach:.0f} ms, for "
        "{}; raise --blocks (n_blocks= in Python).",
    )


def caution_about_links(
    series: Series, found: Couplings, variables: dict[str, Any], progress: Progress
) -> None:
    """Warn of the delays, and of what the result's `variables` show about the model."""
    tensor = variables["innovation_correlation"][1]
    about = partial(_about, series, progress)
    caution_about_delays(series, found, progress)
    about(
        ~variables["stable"][1] & np.isnan(found.links.delay),
        "Unstable although the whole model is stable, so that the impulse response grows and has "
        "no delay: {}.",
    )
    about(
        _real(found) & (variables["order_disagreement"][1] > 0.5),
        "Neighbouring orders disagree about {}; do not rely on the shape of the response.",
    )
    if variables["whiteness_p_value"][1] < 0.001 and np.abs(tensor[..., 1:]).max() > 0.05:
        progress.caution(
            "The innovations are not white, so the model misses some of the dynamics; try more "
            "--blocks or higher --orders."
        )


def _real(found: Couplings) -> AnyArray:
    return found.links.significant if found.tested else ~np.eye(len(found.links.delay), dtype=bool)


def _about(series: Series, progress: Progress, which: AnyArray, text: str) -> None:
    pairs = [f"{series.names[j]} to {series.names[i]}" for i, j in np.argwhere(which)]
    if pairs:
        progress.caution(text.format(listed(pairs, 4)))

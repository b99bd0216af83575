"""The sources of a response of which only some components were kept."""

import numpy as np
from scipy import optimize
from scipy.spatial import distance

from ...separation.remixing import Remix
from ..source_options import eeg_alone
from .response_fit import ResponseFit
from .sources import Sources, place_sources


def refit_sources(response: ResponseFit, sources: Sources, remix: Remix) -> Sources:
    """Fit `sources` to what a `remix` leaves of their response. A part leaves no less doubt."""
    error = response.options.model_error[eeg_alone(response.sensors)]
    doubts = np.sqrt(np.maximum(np.asarray(sources.confidence_radius) ** 2 - error**2, 0))
    part = response.remixed(remix.matrix, remix.response, sources.patterns)
    return place_sources(part, sources.positions, doubts=doubts)


def with_whole_fields(sources: Sources, whole: Sources) -> Sources:
    """Give `sources` the patterns that the same ones have in the `whole` data.

    A remix acts on those, so it is on them that the filters after it need their gains and nulls.
    """
    order = optimize.linear_sum_assignment(distance.cdist(sources.positions, whole.positions))[1]
    alike = np.sum(np.asarray(whole.directions)[order] * sources.directions, axis=1) >= 0
    return sources._replace(patterns=np.asarray(whole.patterns)[:, order] * np.where(alike, 1, -1))

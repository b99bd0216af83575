"""Fits and filters after a remix that has lost a part of each source's field."""

import numpy as np

import megjax as mj
from megjax.inverse.evoked.sources import (
    place_sources,
    refit_sources,
    search_sources,
    with_whole_fields,
)
from megjax.separation.kishida import Remix
from tests.helpers import relative_error
from tests.workflows.experiment import LINKS, SETUP, prepared


def test_a_remix_without_slow_activity_neither_moves_sources_nor_turns_their_fields():
    raw, truth = mj.simulate.recording(links=LINKS, **SETUP)
    found = prepared(raw)
    scene = found.summary, found.sensors, found.head
    whole, response = search_sources(*scene, 2, mj.inverse.SourceOptions())
    slow = np.linalg.eigh(found.summary.bands[0])[1][:, -4:]
    matrix = np.eye(40) - slow @ slow.T
    remix = Remix(matrix, 36, matrix @ found.summary.parts.mean(axis=0))

    def error(sources):
        return np.linalg.norm(sources.positions - truth["position"].values, axis=1).max()

    sources = refit_sources(response, whole, remix)
    unaware = response.remixed(remix._replace(matrix=np.eye(40)), whole.patterns)
    misplaced = place_sources(unaware, whole.positions, np.zeros(2))
    assert error(sources) < min(0.003, error(misplaced) / 2)

    turned = sources._replace(positions=sources.positions[::-1], directions=-whole.directions[::-1])
    patterns = with_whole_fields(turned, whole).patterns
    assert relative_error(patterns, -whole.patterns[:, ::-1]) < 1e-12

import numpy as np
import pytest

import megjax as mj
from benchmarks import accuracy_instruments as accuracy
from benchmarks import instrument_scenes as scenes


def test_the_optimised_array_beats_random_ones_and_keeps_its_constraints():
    figures = accuracy.opm_layout(n_sources=250, n_steps=100)
    assert figures["optimised (bits)"] > figures["best of 100 random (bits)"]
    assert figures["optimised (bits)"] > figures["best of 100 near the region (bits)"]
    assert figures["least separation (mm)"] >= 20 and figures["off the scalp (mm)"] < 0.1
    assert figures["status"] == mj.Status.OK


def test_sensors_that_cannot_be_kept_apart_are_flagged():
    sources = scenes.brain(250, 0.07)
    given = (scenes.scalp_points(), scenes.HEAD, sources, sources[:, 0] < 0)
    layout = mj.instruments.optimize_layout(*given, separation=0.08, n_steps=100)
    assert layout.status == mj.Status.DEGENERATE
    assert layout.positions[:, 2].min() > given[0][:, 2].min() - 0.015
    with pytest.raises(mj.InputError, match="millimetres"):
        mj.instruments.optimize_layout(*given[:2], 1e3 * sources, np.ones(250))

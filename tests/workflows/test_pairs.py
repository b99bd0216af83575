import numpy as np
import pytest

import megjax as mj
from megjax.workflows.analyze.routes import named_pairs
from tests.workflows.experiment import LINKS, SETUP

pytestmark = pytest.mark.slow


def test_planar_pairs_find_the_link_without_a_head_position(analyze):
    raw, truth = mj.simulate.recording(
        links=LINKS, **SETUP | {"system": "neuromag", "n_channels": None}
    )
    sensors = mj.io.sensors_from_info(raw.pick(["grad", "stim"]).info)
    raw.info["dev_head_t"] = None
    result = analyze(raw, route="sensor-pairs")
    assert result["significant"].values.tolist() == [[False, False], [True, False]]
    assert abs(result["delay"].values[1, 0] - 0.024) < 0.002
    pairs = named_pairs(sensors, result["source"].values.tolist())
    assert (
        np.linalg.norm(sensors.positions[pairs[:, 0]] - truth["position"].values, axis=1).max()
        < 0.06
    )

    names = [sensors.names[row].lower() for row in pairs[::-1, 1]]
    named = analyze(raw, route="sensor-pairs", pairs=names)
    assert named["delay"].values[0, 1] == pytest.approx(result["delay"].values[1, 0])
    with pytest.raises(mj.InputError, match="not in a pair"):
        analyze(raw, route="sensor-pairs", pairs=["MEG 9999", names[0]])

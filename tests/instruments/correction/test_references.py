import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN
from megjax import instruments
from megjax.forward import arrays
from tests.helpers import relative_error

RNG = np.random.default_rng(0)
REFERENCES = arrays.vector_sensors(RNG.normal([0, 0, 0.3], 0.05, (8, 3)), np.ones((8, 3)))
SENSORS = arrays.combine(REFERENCES, arrays.magnetometers(*arrays.helmet_sites(30)))


def test_regression_equals_least_squares_and_maps_the_lead_field_too():
    data = 1e-12 * RNG.standard_normal((54, 54)) @ RNG.standard_normal((54, 400)) + 1e-9
    found = instruments.regress_references(data, SENSORS, REFERENCES.names)
    centred = data - data.mean(axis=1, keepdims=True)
    weights = np.linalg.lstsq(centred[:24].T, centred[24:].T)[0].T
    assert relative_error(found.matrix, np.hstack([-weights, np.eye(30)])) < 1e-8
    assert found.sensors.names == SENSORS.names[24:]
    before, after = (mj.lead_field(s, HEAD, ORIGIN + 0.02)[:, 0] for s in (SENSORS, found.sensors))
    assert relative_error(after, found.matrix @ before) < 1e-10


@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_order_makes_a_distant_source_fall_off_one_power_faster(order):
    cleaned = instruments.synthetic_gradiometers(SENSORS, REFERENCES.names, order=order).sensors
    fields = instruments.coil_fields(cleaned, np.outer([20, 40], [0.6, 0, 0.8]), np.ones((2, 3)))
    near, far = np.linalg.norm(fields, axis=1)
    assert np.log2(near / far) == pytest.approx(3 + order, abs=0.1)


def test_unusable_references_are_refused():
    with pytest.raises(mj.InputError, match="do not measure all 3"):
        instruments.synthetic_gradiometers(SENSORS, REFERENCES.names[::3])
    with pytest.raises(mj.InputError, match="no channel 'REF'"):
        instruments.regress_references(np.ones((54, 99)), SENSORS, ["REF"])

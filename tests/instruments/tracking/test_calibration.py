import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import megjax as mj
from benchmarks import accuracy_instruments as accuracy
from megjax import instruments
from megjax.forward import arrays
from tests.helpers import relative_error

COILS, AXES = instruments.calibration_coils()


def test_the_phantom_has_31_evenly_spread_coils():
    assert COILS.shape == (31, 3) and pdist(COILS).min() > 0.03
    np.testing.assert_allclose(AXES.sum(axis=0), [0, 0, 1], atol=1e-12)


def test_planted_errors_are_recovered():
    figures = accuracy.calibration()
    assert figures["phantom (mm)"] < 1 and figures["channels failed"] == 0
    assert figures["places, RMS (mm)"] < 0.3
    assert figures["normals, RMS (degrees)"] < 0.2 and figures["gains, RMS (%)"] < 0.3


def test_gradiometers_a_reversed_channel_and_a_dead_one():
    sites = arrays.helmet_sites(20, origin=(0, 0, 0))
    nominal = arrays.combine(
        arrays.planar_gradiometers(*sites), arrays.axial_gradiometers(*sites, size=0.02)
    )
    spin = Rotation.from_rotvec(0.05 * nominal.orientations[0])
    points = nominal.points.copy()
    points[0] = spin.apply(points[0] - nominal.positions[0]) + nominal.positions[0]
    gains = np.r_[1.05, -1, 0, np.ones(57)]
    patterns = gains * instruments.coil_fields(nominal.replace(points=points), COILS, 1e-8 * AXES)
    found = instruments.calibrate_array(patterns, nominal, COILS, 1e-8 * AXES)
    assert np.flatnonzero(found.status).tolist() == [2]
    np.testing.assert_allclose(found.gains, gains, atol=1e-5)
    assert relative_error(found.sensors.positions, nominal.positions) < 1e-5
    assert relative_error(found.sensors.points[:40], points[:40]) < 1e-5
    again = instruments.coil_fields(found.sensors, COILS, 1e-8 * AXES)
    assert relative_error(again * (gains != 0), patterns) < 1e-5
    with pytest.raises(mj.InputError, match=r"pass \(coil, channel\)"):
        instruments.calibrate_array(patterns.T, nominal, COILS, AXES)
    with pytest.raises(mj.InputError, match="seven unknowns"):
        instruments.calibrate_array(patterns[:5], nominal, COILS[:5], AXES[:5])

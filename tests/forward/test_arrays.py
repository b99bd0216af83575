import jax.numpy as jnp
import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN
from megjax.forward import arrays
from megjax.forward.heads.torso import FreeSpace
from tests.helpers import relative_error

SITES = arrays.helmet_sites(10)
UNIFORM, SLOPE = np.array([1.0, -2, 3]), np.array([[1.0, 2, 0], [2, 3, -1], [0, -1, -4]])


def read(sensors, slope=0 * SLOPE):
    return np.asarray(sensors.measure(lambda points: UNIFORM + jnp.asarray(points) @ slope))


@pytest.mark.parametrize("size", [0, 0.02])
def test_a_uniform_field_gives_a_gradiometer_nothing(size):
    for sensors in (
        arrays.axial_gradiometers(*SITES, size=size),
        arrays.axial_gradiometers(*SITES, size=size, order=2),
        arrays.planar_gradiometers(*SITES, size=size),
        arrays.vector_sensors(*SITES, size=size, order=1),
    ):
        assert np.abs(read(sensors)).max() < 1e-12


def test_readings_of_a_linear_field_follow_their_closed_forms():
    positions, normals = SITES
    triplets = arrays.vector_sensors(*SITES, size=0.02)
    frames = triplets.orientations.reshape(10, 3, 3)
    assert relative_error(frames @ frames.mT, np.tile(np.eye(3), (10, 1, 1))) < 1e-12
    field = np.einsum("sak,sk->sa", frames, UNIFORM + positions @ SLOPE)
    slopes = np.einsum("sak,kj,sj->sa", frames, SLOPE, normals)
    for sensors, expected in [
        (triplets, field),
        (arrays.magnetometers(*SITES), field[:, 2]),
        (arrays.axial_gradiometers(*SITES), -0.05 * slopes[:, 2]),
        (arrays.planar_gradiometers(*SITES), slopes[:, :2]),
        (arrays.vector_sensors(*SITES, order=1), -0.05 * slopes),
        (arrays.opms(*SITES, n_axes=3, size=0.003), (field + 0.0065 * slopes)[:, [2, 0, 1]]),
    ]:
        assert relative_error(read(sensors, SLOPE), expected.ravel()) < 1e-12
    assert np.abs(read(arrays.axial_gradiometers(*SITES, order=2), SLOPE)).max() < 1e-12


def test_only_tangential_sensors_see_volume_currents_in_a_sphere():
    sensors, source = arrays.vector_sensors(*SITES), ORIGIN + [0.03, 0.01, 0.04]
    whole, primary = (mj.lead_field(sensors, head, source) for head in (HEAD, FreeSpace(ORIGIN)))
    assert relative_error(whole[2::3], primary[2::3]) < 1e-12
    assert min(relative_error(whole[axis::3], primary[axis::3]) for axis in (0, 1)) > 0.3


def test_combined_arrays_read_what_their_parts_do():
    parts = [arrays.opms(*SITES), arrays.planar_gradiometers(*SITES, size=0.01)]
    both = arrays.combine(*parts)
    assert both.kinds == parts[0].kinds + parts[1].kinds
    assert relative_error(read(both, SLOPE), np.hstack([read(p, SLOPE) for p in parts])) < 1e-12
    with pytest.raises(mj.InputError, match="prefix"):
        arrays.combine(parts[0], parts[0])


def test_millimetres_are_refused():
    with pytest.raises(mj.InputError, match="baseline is 50"):
        arrays.axial_gradiometers(*SITES, baseline=50)
    with pytest.raises(mj.InputError, match="millimetres"):
        arrays.opms(1e3 * SITES[0], SITES[1])

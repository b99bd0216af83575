import numpy as np
import pytest

import megjax as mj
from megjax.forward import arrays
from megjax.forward.heads.torso import FreeSpace, HalfSpace
from tests.helpers import relative_error

SITES = arrays.flat_sites(height=0.02)
PLACES = np.array([[-0.03, 0.02, -0.05], [0.04, -0.02, -0.07]])
VECTORS = arrays.vector_sensors(*SITES)


def test_free_space_follows_biot_and_savart():
    offsets, moment = VECTORS.positions - PLACES[0], np.array([1.0, 2, 3])
    field = 1e-7 * np.cross(moment, offsets) / np.linalg.norm(offsets, axis=1)[:, None] ** 3
    ours = mj.lead_field(VECTORS, FreeSpace([0, 0, -0.1]), PLACES)[:, 0] @ moment
    assert relative_error(ours, np.sum(field * VECTORS.orientations, axis=1)) < 1e-12


def test_a_half_space_is_the_limit_of_a_large_sphere():
    normal = np.array([0.06, 0, 1]) / np.hypot(0.06, 1)
    sphere = mj.Sphere(-1e4 * normal).gain(VECTORS)(PLACES)
    ours = mj.lead_field(VECTORS, HalfSpace([0, 0, 0], normal=2 * normal), PLACES)
    assert relative_error(ours, sphere) < 1e-4


@pytest.mark.parametrize("head", [FreeSpace([0, 0, -0.1]), HalfSpace([0, 0, 0])], ids=repr)
def test_two_heart_dipoles_are_recovered_from_the_normal_field(head):
    sensors, moments = arrays.magnetometers(*SITES), 1e-6 * np.array([[1, 0.5, 0], [-0.3, 1, 0]])
    field = np.einsum("csk,sk->c", mj.lead_field(sensors, head, PLACES), moments)
    fit = mj.fit_dipoles(field, sensors, head, n_dipoles=2)
    order = np.argsort(fit.positions[:, 0])
    assert fit.status == mj.Status.OK and np.abs(fit.positions[order] - PLACES).max() < 1e-5
    assert relative_error(fit.moments[order, :, 0], moments) < 1e-3


@pytest.mark.parametrize(
    ("origin", "positions", "message"),
    [(0.05, PLACES, "sensor lies"), (0, -PLACES, "source lies"), (0, 1e3 * PLACES, "millimetres")],
)
def test_impossible_geometry_is_refused(origin, positions, message):
    with pytest.raises(mj.InputError, match=message):
        mj.lead_field(VECTORS, HalfSpace([0, 0, origin]), positions)

import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN
from benchmarks.source_scenes import chapter_cases, helmet, radial_sensors
from megjax.forward import quadrupole_axes, quadrupole_lead_field
from megjax.simulate.patches import half_cylinder
from tests.helpers import relative_error

POSITION = ORIGIN + [0.03, -0.02, 0.05]


def test_the_radial_field_is_equation_3_of_the_chapter():
    sensors, tensor = radial_sensors(), np.random.default_rng(0).normal(size=(3, 3))
    x, s, n = sensors.positions - ORIGIN, POSITION - ORIGIN, sensors.orientations
    distances = np.linalg.norm(x - s, axis=1)
    twist = (tensor - tensor.T)[[2, 0, 1], [1, 2, 0]]
    expected = n @ twist / distances**3
    expected += 3 * np.einsum("ci,ij,cj->c", np.cross(n, s), tensor, x - s) / distances**5
    gain = quadrupole_lead_field(sensors, HEAD, POSITION, observable=False)
    assert relative_error(np.einsum("csij,ij->c", gain, tensor), 1e-7 * expected) < 1e-12


def test_seven_components_span_all_twelve_on_a_real_helmet():
    sensors = helmet("neuromag", 4)
    dipoles = 10 * np.asarray(mj.lead_field(sensors, HEAD, POSITION))[:, 0]
    observable = np.asarray(quadrupole_lead_field(sensors, HEAD, POSITION))[:, 0]
    full = np.asarray(quadrupole_lead_field(sensors, HEAD, POSITION, observable=False))[:, 0]
    for columns in ([dipoles, observable], [dipoles, observable, full.reshape(-1, 9)]):
        assert np.linalg.matrix_rank(np.hstack(columns), rtol=1e-9) == 7
    axes = np.asarray(quadrupole_axes(HEAD, POSITION))[0]
    assert relative_error(np.einsum("pij,qij->pq", axes, axes), np.eye(5)) < 1e-12
    assert relative_error(np.einsum("cij,qij->cq", full, axes), observable) < 1e-12


def test_the_error_against_a_patch_falls_with_the_square_of_its_size():
    sensors, errors = helmet("neuromag", 4), []
    for size in (0.004, 0.002):
        patch = half_cylinder(POSITION, radius=size, length=size)
        tensor = patch.moments.T @ (patch.positions - patch.centroid)
        field = mj.lead_field(sensors, HEAD, patch.centroid)[:, 0] @ patch.moments.sum(axis=0)
        gain = quadrupole_lead_field(sensors, HEAD, patch.centroid, observable=False)
        field += np.einsum("csij,ij->c", gain, tensor)
        errors.append(relative_error(field, patch.field(sensors, HEAD)))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_the_chapters_patch_has_its_stated_shape():
    (patch,) = chapter_cases()["i"]
    centre = ORIGIN + 0.07 * np.array([-np.sin(np.pi / 18), 0, np.cos(np.pi / 18)])
    assert patch.positions.shape == (30, 3)
    assert relative_error(patch.centroid - centre, [0, 0, 0.002565]) < 1e-3
    assert relative_error(np.ptp(patch.positions, axis=0)[:2], [0.01, 0.005]) < 1e-12
    with pytest.raises(mj.InputError, match="parallel"):
        half_cylinder(centre, axis=(0, 0, 2))

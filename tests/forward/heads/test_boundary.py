"""Boundary elements and the layered sphere, against MNE and against closed forms."""

import jax
import mne
import numpy as np
import pytest
from numpy.polynomial import legendre

import megjax as mj
from benchmarks import head_scenes as scenes
from benchmarks.instrument_scenes import ORIGIN, brain
from benchmarks.source_scenes import helmet
from megjax.forward.mesh import round_mesh
from megjax.forward.regions import unit_sphere
from megjax.forward.sensors import electrode
from tests.helpers import relative_error

ELECTRODES = mj.Sensors([*map(electrode, ORIGIN + 0.09 * unit_sphere(40))])


def ball(radius, count=162, centre=ORIGIN):
    mesh = round_mesh(count)
    return centre + radius * mesh.vertices, mesh.triangles


def centred(gain):
    return gain - gain.mean(axis=0)


@pytest.fixture(scope="module")
def shell():
    return mj.BoundaryElements([ball(0.085, 642)])


@pytest.mark.parametrize(("layers", "modality"), [(1, "meg"), (3, "both")])
def test_a_real_head_has_mnes_lead_fields(shared, layers, modality):
    person = scenes.sample(layers)
    positions = scenes.filled(person.skull, 40, np.random.default_rng(0))
    sensors = mj.io.sensors_from_info(person.info, modality=modality)
    head = mj.io.head_from_info(person.info, model="bem", modality=modality, **person.files)
    ours, theirs = mj.lead_field(sensors, head, positions), person.gain(positions, modality)
    for kind in set(sensors.kinds):
        rows = np.equal(sensors.kinds, kind)
        expected = centred(theirs[rows]) if kind == "eeg" else theirs[rows]
        assert relative_error(ours[rows], expected) < 2e-4


def test_a_round_skull_has_sarvass_field(shell):
    sensors, positions = helmet("neuromag", 5), brain(20, radius=0.06)
    expected = mj.lead_field(sensors, mj.Sphere(ORIGIN), positions)
    assert relative_error(mj.lead_field(sensors, shell, positions), expected) < 0.01


def test_three_round_layers_converge_on_the_layered_sphere():
    radii, sigmas, positions = np.array([0.8, 0.9, 1]), [0.3, 0.01, 0.3], brain(10, radius=0.05)
    exact = mj.LayeredSphere(ORIGIN, relative_radii=radii, conductivities=sigmas)
    expected, errors = centred(mj.lead_field(ELECTRODES, exact, positions)), []
    for count in 100, 400:
        head = mj.BoundaryElements([ball(0.09 * r, count) for r in radii], conductivities=sigmas)
        errors.append(relative_error(centred(mj.lead_field(ELECTRODES, head, positions)), expected))
    assert errors[1] < 0.06 and errors[1] < errors[0] / 2


def test_equal_layers_give_the_series_of_a_homogeneous_sphere():
    head = mj.LayeredSphere(ORIGIN, conductivities=[0.33] * 4)
    gain = mj.lead_field(ELECTRODES, head, ORIGIN + [0, 0, 0.06])[:, 0, 2]
    degrees = np.arange(120)
    terms = (2 * degrees + 1) * (0.06 / 0.09) ** (degrees - 1.0) * (degrees > 0)
    expected = legendre.legval(unit_sphere(40)[:, 2], terms) / (4 * np.pi * 0.33 * 0.09**2)
    assert relative_error(gain, expected) < 1e-4


def test_the_layered_sphere_is_mnes():
    cap = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(cap.ch_names, 100.0, "eeg").set_montage(cap)
    head = mj.io.head_from_info(info, model="layered-sphere")
    positions = brain(50, radius=0.07) - ORIGIN + head.origin
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": np.ones((50, 3))})
    sphere = mne.make_sphere_model(head.origin, float(head.radius))
    forward = mne.make_forward_solution(info, None, space, sphere)
    sensors = mj.io.sensors_from_info(info)
    gain = mj.lead_field(sensors, head, positions)
    assert relative_error(gain, mj.io.gain_from_forward(forward, sensors)[0]) < 0.005
    back = mj.io.to_mne_forward(gain, positions, sensors, info)
    assert relative_error(back["sol"]["data"], gain.reshape(64, -1)) < 1e-12


def test_fits_scans_and_images_take_boundary_elements(shell):
    sensors = helmet("neuromag", 5)
    grid = np.asarray(mj.forward.source_grid(sensors, shell, spacing=0.03))
    gain = mj.lead_field(sensors, shell, grid)
    chosen = np.linalg.norm(grid - ORIGIN - [0.03, 0, 0.03], axis=1).argmin()
    field = gain[:, chosen] @ np.array([0, 2e-8, 0])
    found = [
        mj.fit_dipoles(field, sensors, shell, n_grid=200).positions,
        mj.inverse.rap_music(field[:, None], gain, grid, n_sources=1, sensors=sensors).positions,
    ]
    assert np.abs(np.array(found) - grid[chosen]).max() < 1e-5


def test_scans_and_images_of_eeg_see_every_direction():
    head, grid, rng = mj.LayeredSphere(ORIGIN), brain(30, radius=0.07), np.random.default_rng(0)
    gain = np.asarray(mj.lead_field(ELECTRODES, head, grid))
    weakest = np.linalg.svd(gain[:, 7])[2][2]
    trials = np.outer(gain[:, 7] @ weakest, 1e-7 * np.sin(np.arange(100) / 5))
    trials = trials + 2e-7 * rng.normal(size=(20, *trials.shape))
    scan = mj.inverse.rap_music(trials.mean(axis=0), gain, grid, n_sources=1, sensors=ELECTRODES)
    assert scan.indices[0] == 7 and scan.gof > 0.99
    image = mj.inverse.images.event_related_sam(trials, ELECTRODES, gain)
    assert np.abs(image.pseudo_z).max(axis=1).argmax() == 7
    assert abs(image.orientations[7] @ weakest) > 0.999
    with pytest.raises(mj.InputError, match="magnetic sensors"):
        mj.explicit_sources(trials[0, :, 9], ELECTRODES, head, n_sources=1)


def test_a_head_that_is_bound_to_its_sensors_refuses_others(shell):
    sensors, place = helmet("neuromag", 5), ORIGIN + [0, 0, 0.05]
    bound, moved = shell.for_sensors(sensors), sensors.moved(translation=[0, 0, 0.004])
    expected = mj.lead_field(sensors, shell, place)
    assert relative_error(mj.lead_field(sensors, bound, place), expected) < 1e-12
    with pytest.raises(mj.InputError, match="original head"):
        mj.lead_field(moved, bound, place)
    assert np.isnan(jax.jit(mj.lead_field)(moved, bound, place)).all()


def dented():
    vertices, triangles = ball(0.08)
    vertices[0, 2] -= 0.17
    return vertices, triangles


@pytest.mark.parametrize(
    ("surfaces", "message"),
    [
        ([(ball(0.08)[0], ball(0.08)[1][1:])], "inner skull has a hole"),
        ([dented()], "inner skull crosses itself"),
        ([ball(0.08), ball(0.085, centre=ORIGIN + [0.01, 0, 0]), ball(0.1)], "crosses the outer"),
        ([ball(0.09), ball(0.085), ball(0.08)], "not inside the outer skull"),
        ([ball(80)], "metres"),
        ([ball(0.08), ball(0.09)], "there are 2 surfaces"),
    ],
)
def test_unsound_surfaces_are_named(surfaces, message):
    with pytest.raises(mj.InputError, match=message):
        mj.BoundaryElements(surfaces)


def test_sensors_and_sources_on_the_wrong_side_are_named(shell):
    sunk = helmet("neuromag", 5).moved(translation=[0, 0, -0.05])
    for sensors, place, message in [
        (sunk, ORIGIN, "lies inside the inner skull"),
        (helmet("neuromag", 5), ORIGIN + [0, 0, 0.09], "outside the inner skull"),
        (ELECTRODES, ORIGIN, "EEG needs a head with a skull and a scalp"),
    ]:
        with pytest.raises(mj.InputError, match=message):
            mj.lead_field(sensors, shell, place)

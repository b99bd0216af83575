import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN, brain, mne_forward, mne_gain
from benchmarks.source_scenes import centred_info, helmet, radial_sensors
from megjax.forward import Coil, source_grid
from tests.helpers import relative_error

POSITIONS = brain(40)


@pytest.mark.parametrize("system", ["neuromag", "ctf151"])
def test_matches_mne_in_either_precision(system):
    expected = mne_gain(mne_forward(centred_info(system), POSITIONS))
    assert relative_error(mj.lead_field(helmet(system), HEAD, POSITIONS), expected) < 1e-12
    with jax.enable_x64(False):
        assert relative_error(mj.lead_field(helmet(system), HEAD, POSITIONS), expected) < 1e-5


def test_a_head_that_a_float32_trace_has_met_stays_exact_in_float64():
    head, sensors = mj.Sphere([0, 0.01 / 3, 0.04]), radial_sensors()
    expected = mj.lead_field(sensors, mj.Sphere(head.origin.copy()), POSITIONS)
    with jax.enable_x64(False):
        traced = jax.jit(lambda positions: mj.lead_field(sensors, head, positions))
        traced.trace(POSITIONS)
    assert relative_error(mj.lead_field(sensors, head, POSITIONS), expected) < 1e-14


def test_matches_openmeeg(shared):
    folder = shared / "data" / "openmeeg"
    squids = np.loadtxt(folder / "Head1.squids", usecols=range(1, 7))
    dipoles = np.loadtxt(folder / "Head1.dip")
    sensors = mj.point_sensors(squids[:, :3], squids[:, 3:])
    gain = mj.lead_field(sensors, mj.Sphere([0, 0, 0]), dipoles[:, :3])
    field = np.einsum("csk,sk->cs", gain, dipoles[:, 3:])
    assert relative_error(field, np.loadtxt(folder / "meg_analytic.txt")) < 1e-6


def test_radial_field_is_that_of_biot_and_savart():
    sensors = radial_sensors()
    offsets = sensors.positions[:, None] - POSITIONS
    distances = np.linalg.norm(offsets, axis=2, keepdims=True)
    expected = 1e-7 * np.cross(offsets, sensors.orientations[:, None]) / distances**3
    for chunk_size in (7, 100):
        gain = mj.lead_field(sensors, HEAD, POSITIONS, chunk_size=chunk_size)
        assert relative_error(gain, expected) < 1e-12


def test_a_source_at_the_origin_is_silent_and_has_a_finite_gradient():
    def total(position):
        return mj.lead_field(radial_sensors(), HEAD, position)[:9].sum()

    assert not np.any(mj.lead_field(radial_sensors(), HEAD, ORIGIN))
    assert np.isfinite(jax.grad(total)(ORIGIN)).all()


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32 - 1), scale=st.floats(0.2, 5))
def test_rotation_translation_and_scale_act_as_physics_says(seed, scale):
    rng, sensors = np.random.default_rng(seed), helmet("neuromag")
    rotation, shift = Rotation.random(random_state=rng).as_matrix(), rng.uniform(-1, 1, 3)
    moved = sensors.moved(rotation=rotation, translation=shift)
    moved = moved.replace(points=scale * moved.points, positions=scale * moved.positions)
    head = mj.Sphere(scale * (rotation @ ORIGIN + shift))
    gain = mj.lead_field(moved, head, scale * (POSITIONS @ rotation.T + shift))
    expected = mj.lead_field(sensors, HEAD, POSITIONS) @ rotation.T / scale**2
    assert relative_error(gain, expected) < 1e-10


def test_measure_integrates_any_field_over_the_coils():
    sensors, uniform = helmet("neuromag"), np.array([1e-12, 2e-12, -3e-12])
    readings = np.asarray(sensors.measure(lambda points: uniform + 0 * points))
    planar = np.array(sensors.kinds) == "planar"
    assert relative_error(readings[~planar], sensors.orientations[~planar] @ uniform) < 1e-10
    assert np.abs(readings[planar]).max() < 1e-24


def test_coils_of_different_sizes_and_further_maps():
    rng = np.random.default_rng(0)
    coils = [
        Coil(*rng.normal(size=(2, count, 3)), rng.normal(size=count), np.zeros(3), np.ones(3))
        for count in (1, 4, 9, 4, 4)
    ]
    mixing, further = rng.normal(size=(3, 5)), rng.normal(size=(2, 3))
    sensors = mj.Sensors(coils, mixing=mixing, names=list("abc")).mapped(further, like=[2, 0])
    expected = [np.sum(coil.weights @ (coil.points**2 * coil.normals)) for coil in coils]
    assert relative_error(sensors.measure(np.square), further @ mixing @ expected) < 1e-12
    assert sensors.names == ("c", "a")


def test_a_grid_fills_the_ball_and_leaves_out_its_centre():
    grid = source_grid(helmet("ctf151"), mj.Sphere(ORIGIN, radius=0.0705), spacing=0.01)
    steps = np.mgrid[-8:9, -8:9, -8:9].reshape(3, -1).T
    lengths = np.linalg.norm(steps, axis=1)
    assert relative_error(grid, ORIGIN + 0.01 * steps[(lengths > 0) & (lengths < 7.05)]) < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: mj.lead_field(s, HEAD, 1e3 * POSITIONS), "millimetres"),
        (lambda s: mj.lead_field(s, mj.Sphere(1e3 * ORIGIN), POSITIONS), "millimetres"),
        (lambda s: mj.lead_field(s, HEAD, POSITIONS.T), "transpose"),
        (lambda s: mj.lead_field(s, HEAD, ORIGIN + [0, 0, 0.13]), "outside the sensors"),
        (lambda s: mj.lead_field(s, HEAD, [np.nan, 0, 0]), "NaN"),
        (lambda s: mj.lead_field(s, ORIGIN, POSITIONS), "mj.Sphere"),
        (lambda s: mj.lead_field(s.positions, HEAD, POSITIONS), "sensors_from_info"),
        (lambda s: mj.lead_field(s, mj.Sphere(ORIGIN, radius=90), POSITIONS), "radius"),
        (lambda s: mj.lead_field(s, HEAD, np.tile(ORIGIN, (2_000_001, 1))), "17.3 GB"),
        (lambda s: source_grid(s, HEAD, spacing=7), "metres"),
        (lambda s: source_grid(s, HEAD, spacing=1e-5), "over the limit.*GB"),
        (lambda s: mj.Sphere([0, 0]), "three coordinates"),
        (lambda s: mj.point_sensors(1e3 * s.positions, s.orientations), "millimetres"),
        (lambda s: mj.point_sensors(s.positions.T, s.orientations.T), "transpose"),
        (lambda s: mj.point_sensors(s.positions, s.orientations[1:]), "one for each"),
        (lambda s: mj.point_sensors(s.positions, 0 * s.orientations), "is zero"),
        (lambda s: mj.point_sensors(*np.ones((2, 5000, 3))), "over the limit.*GB"),
        (lambda s: s.mapped(np.eye(3)), "361 columns"),
    ],
)
def test_bad_calls_name_the_cause(call, message):
    with pytest.raises(mj.InputError, match=message):
        call(radial_sensors())

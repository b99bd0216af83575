import numpy as np
import pytest

import megjax as mj
from benchmarks import source_scenes as scenes
from benchmarks.instrument_scenes import HEAD, ORIGIN, brain
from megjax.forward.regions import unit_sphere
from megjax.io.results.convert import gain_from_forward
from tests.helpers import relative_error

BALL = ORIGIN + 0.085 * unit_sphere(500)


@pytest.fixture(scope="module")
def bem():
    return scenes.bem_scene(ico=3, step=4, n_sources=60)


@pytest.mark.parametrize("model", [mj.SingleShell, mj.OverlappingSpheres])
def test_a_spherical_surface_gives_sarvas(model):
    sensors, positions = scenes.helmet("neuromag", 4), brain(60, radius=0.065)
    expected = mj.lead_field(sensors, HEAD, positions)
    assert relative_error(mj.lead_field(sensors, model(BALL), positions), expected) < 1e-9
    displaced = model(BALL, origin=ORIGIN + [0.005, -0.004, 0.006])
    assert relative_error(mj.lead_field(sensors, displaced, positions), expected) < 3e-3


def test_the_shell_is_three_times_nearer_to_the_bem_than_the_sphere(bem):
    sensors, skull, forward = bem
    shell = mj.SingleShell(skull)
    heads = mj.Sphere(shell.origin), mj.OverlappingSpheres(skull), shell
    sphere, overlapping, single = (scenes.median_difference(x, sensors, forward) for x in heads)
    assert single < sphere / 3
    assert overlapping < sphere


def test_a_shell_serves_fits_and_keeps_noise_out_of_the_weakest_direction(bem):
    sensors, skull, _ = bem
    shell = mj.SingleShell(skull)
    truth, moment = shell.origin + [[0.04, 0.01, 0.04]], np.array([[1e-8, 3e-8, 0]])
    fit = mj.fit_dipoles(
        scenes.dipole_field(sensors, truth, moment, shell), sensors, shell, n_grid=200
    )
    assert scenes.errors_mm(fit.positions, truth) < 1e-4
    assert relative_error(fit.moments[..., 0], moment) < 1e-5

    truth, moment = ORIGIN + [[0, 0, 0.06]], np.array([[5e-8, 0, 0]])
    noise = 0.2 * sensors.typical_noise * np.random.default_rng(0).normal(size=len(sensors))
    fit = mj.fit_dipoles(
        scenes.dipole_field(sensors, truth, moment) + noise,
        sensors,
        mj.SingleShell(BALL),
        n_grid=200,
    )
    assert fit.status == mj.Status.OK
    assert relative_error(fit.moments[..., 0], moment) < 0.1


def test_a_bem_gain_serves_the_pair_search(bem):
    sensors, _, forward = bem
    gain, positions = gain_from_forward(forward, sensors)
    field = 1e-8 * (gain[:, 5, 0] + gain[:, 41, 1])
    scan = mj.inverse.scan_pairs(field, gain, positions, sensors=sensors, n_axes=3)
    assert scan.indices.tolist() == [5, 41]
    assert relative_error(scan.moments[..., 0], 1e-8 * np.eye(3)[:2]) < 1e-6


def test_half_a_head_shape_is_closed_smoothly_and_bounds_the_grid():
    axes, directions = np.array([0.072, 0.092, 0.082]), unit_sphere(240)
    head = mj.SingleShell(ORIGIN + axes * directions[directions[:, 2] > -0.2], origin=ORIGIN)
    grid = mj.forward.source_grid(scenes.helmet("neuromag", 4), head, spacing=0.008)
    reach = np.linalg.norm((grid - ORIGIN) / axes, axis=1)
    assert reach[grid[:, 2] > ORIGIN[2]].max() < 1.01
    assert len(grid) * 0.008**3 == pytest.approx(4 / 3 * np.pi * axes.prod(), rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.SingleShell(1e3 * BALL), "metres"),
        (lambda: mj.SingleShell(BALL[:5]), "at least 10"),
        (lambda: mj.SingleShell(BALL, degree=0), "degree"),
        (lambda: mj.OverlappingSpheres(BALL, origin=[0.2, 0, 0]), "origin inside"),
        (
            lambda: mj.lead_field(
                scenes.radial_sensors(), mj.SingleShell(2 * BALL - ORIGIN), ORIGIN
            ),
            "inside the head",
        ),
    ],
)
def test_bad_surfaces_are_refused(call, message):
    with pytest.raises(mj.InputError, match=message):
        call()

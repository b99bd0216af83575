"""What a plain call refuses is a status under ``jit``; a gradient is true, or asking raises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN
from megjax import dynamics, instruments, inverse
from megjax.forward.sensors import electrode
from megjax.inverse import images
from megjax.numerics.gradients import no_gradient
from tests.helpers import relative_error
from tests.kernels.forward import DIRECTIONS, SURFACE, boundary_elements
from tests.kernels.inverse import SENSORS, TRUTH, field
from tests.kernels.series import SERIES

HEADS = {
    "sphere": lambda: HEAD,
    "layered sphere": lambda: mj.LayeredSphere(ORIGIN),
    "overlapping spheres": lambda: mj.OverlappingSpheres(SURFACE),
    "single shell": lambda: mj.SingleShell(SURFACE, degree=2),
    "boundary elements": lambda: boundary_elements(0.085),
    "half-space": lambda: mj.forward.HalfSpace(ORIGIN + [0, 0, 0.06]),
}
ABOVE = mj.point_sensors(ORIGIN + 0.12 * DIRECTIONS[:7], DIRECTIONS[:7])
INSIDE = ORIGIN + [0.01, 0.02, 0.05]
PLACES = np.array([INSIDE, ORIGIN + [0, 0, 0.2], 1e3 * INSIDE])  # then in the air, and in mm
BOUNDS = [mj.Status.OK, mj.Status.OUT_OF_BOUNDS, mj.Status.OUT_OF_BOUNDS]


@pytest.mark.parametrize("kind", HEADS)
def test_a_source_outside_any_head_is_out_of_bounds(kind):
    head = HEADS[kind]()

    def status(place, head):
        return mj.lead_field(ABOVE, head, place, return_status=True)[1]

    assert jax.jit(jax.vmap(status, (0, None)))(PLACES, head).tolist() == BOUNDS
    for place in PLACES[1:]:
        with pytest.raises(mj.InputError):
            status(place, head)
    inside, *outside = mj.forward.signed_distance(ABOVE, head, PLACES)
    assert inside < 0 < min(outside)


def test_the_signed_distance_to_an_ellipsoid_is_that_along_its_normal():
    radii = np.array([0.07, 0.09, 0.08])
    normals = DIRECTIONS / radii / np.linalg.norm(DIRECTIONS / radii, axis=1, keepdims=True)
    for gap in -0.005, 0.005:
        places = ORIGIN + DIRECTIONS * radii + gap * normals
        found = mj.forward.signed_distance(ABOVE, mj.SingleShell(SURFACE), places)
        assert np.abs(found - gap).max() < 3e-4


def test_so_is_a_misfit_and_a_fit_whose_head_is_in_millimetres():
    data = field(1, 2)
    misfit = jax.vmap(lambda x: inverse.dipole_misfit(data, SENSORS, HEAD, x, return_status=True))
    assert misfit(PLACES)[1].tolist() == BOUNDS
    fit = jax.jit(lambda x: mj.fit_dipoles(data, SENSORS, mj.Sphere(x), n_grid=60).status)
    assert [fit(ORIGIN), fit(1e3 * ORIGIN + 1)] == BOUNDS[:2]


GAIN = 1e-6 * np.random.default_rng(0).normal(size=(60, 4, 3))
DATA = np.ones((60, 1)) * 1e-13


def misfit(noise_cov):
    given = DATA, SENSORS, HEAD, TRUTH
    return inverse.dipole_misfit(*given, noise_cov=noise_cov, return_status=True)[1]


def sss(origin):
    return instruments.sss(DATA, SENSORS, origin, inner=1, outer=0, return_status=True)[1]


# A status as a function of one value, with a good value and one that is refused.
VALUES = {
    "lopsided covariance": (misfit, np.eye(60), np.eye(60) + 0.1 * np.eye(60, k=1)),
    "negative variance": (misfit, np.ones(60), np.append(-1.0, np.ones(59))),
    "snr": (lambda x: images.minimum_norm(DATA, SENSORS, GAIN, snr=x).status, 3.0, -3.0),
    "origin": (sss, ORIGIN + 0.01, ORIGIN + 3),
    "lag": (lambda x: mj.sobi(SERIES, x).status, np.array([1, 2]), np.array([1, 5000])),
}


@pytest.mark.parametrize("name", VALUES)
def test_a_refused_value_is_never_ok(name):
    status, good, bad = VALUES[name]
    with pytest.raises(mj.InputError):
        status(bad)
    compiled = jax.jit(status)
    assert compiled(good) == mj.Status.OK and compiled(bad) != mj.Status.OK


@pytest.mark.parametrize(
    "kernel",
    [
        mj.joint_diagonalize,
        lambda x: mj.correlations(x[0], [0]),
        lambda x: mj.timeseries.whitener(x[0]),
        lambda x: mj.fit_dipoles(np.resize(x, 60), SENSORS, HEAD),
    ],
)
def test_complex_numbers_are_refused(kernel):
    with pytest.raises(mj.InputError, match="is complex"):
        kernel(np.array([[[2, 1j], [-1j, 2]], [[1, 3j], [-3j, 1]]]))


def test_float32_says_where_a_covariance_has_lost_its_weak_directions():
    mixing = np.array([[1, 0.5, 0.2], [-0.3, 1, 0.4], [0.6, 0.1, 1]])
    covariances = [np.cov(mixing * [size, 1, 1] @ SERIES) for size in (10, 1e3)]

    def statuses(covariance):
        space = inverse.signal_space(covariance, rank=3, return_status=True)
        filters = inverse.source_filters(mixing[:, :2], covariance, return_status=True)
        return {int(x) for x in (mj.timeseries.whitener(covariance).status, space[1], filters[1])}

    assert [statuses(x) for x in covariances] == [{mj.Status.OK}] * 2
    with jax.enable_x64(False):
        assert [statuses(x.copy()) for x in covariances] == [{mj.Status.OK}, {mj.Status.IMPRECISE}]


def test_given_places_are_checked_under_jit():
    data = field(1, 1) * np.sin(np.arange(1000.0) ** 2) + 1e-14 * np.cos(
        np.arange(6e4) ** 2
    ).reshape(60, -1)
    timing = mj.timeseries.stimulus_timing(np.arange(0, 990, 20), data.shape, sfreq=20.0)
    statistics, options = (
        mj.timeseries.evoked_statistics(data, timing),
        inverse.SourceOptions(n_points=60),
    )

    def status(statistics, places):
        return inverse.given_sources(statistics, places, SENSORS, HEAD, options=options).status

    close = TRUTH[0] + np.outer([0, 0.005], [1, 0, 0])
    with pytest.raises(mj.InputError, match="5 mm apart"):
        jax.eval_shape(lambda x: status(x, close), statistics)
    compiled = jax.jit(status)
    assert [compiled(statistics, x) for x in (TRUTH, close)] == [mj.Status.OK, mj.Status.DEGENERATE]


def test_only_a_gradient_that_reaches_a_refused_field_raises():
    @no_gradient("low")
    def banded(x):
        return dynamics.Estimate(x**2, jax.lax.stop_gradient(x), x**3)

    def mapped(name):
        return jax.jit(lambda x: getattr(jax.lax.map(banded, x), name).sum())

    assert jax.grad(mapped("value"))(jnp.arange(3.0)).tolist() == [0, 2, 4]
    assert jax.hessian(lambda x: banded(x).high)(2.0) == 12
    slopes = jax.vmap(jax.jacfwd(banded))(jnp.ones(1))
    assert slopes.value == 2 and np.isnan(slopes.low)
    with pytest.raises(mj.InputError, match="no gradient for banded: low"):
        jax.grad(mapped("low"))(jnp.arange(3.0))


def test_coils_follow_their_channels_positions_and_orientations():
    """The oracle is a rigid motion of the whole array, about an axis across every coil's normal."""
    sites = ORIGIN + 0.12 * DIRECTIONS[:7] * [1, 0, 1]
    sensors = mj.forward.arrays.axial_gradiometers(sites, sites - ORIGIN)
    turn = np.array([[0.96, 0, 0.28], [0, 1, 0], [-0.28, 0, 0.96]])
    moved = sensors.moved(rotation=turn, translation=[0, 0.01, 0.01])
    followed = sensors.replace(positions=moved.positions, orientations=moved.orientations)
    assert relative_error(followed.points, moved.points) < 1e-12
    assert relative_error(followed.normals, moved.normals) < 1e-12

    @jax.jit
    def reading(sensors):
        return 1e6 * mj.lead_field(sensors, HEAD, INSIDE).sum()

    slopes, change = jax.grad(reading)(sensors), 1e-6 * DIRECTIONS[7:14]
    for name in "positions", "orientations":
        value = getattr(sensors, name)
        ends = [reading(sensors.replace(**{name: value + x})) for x in (change, -change)]
        assert np.sum(getattr(slopes, name) * change) / (ends[0] - ends[1]) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "make_head",
    [
        lambda skull: mj.LayeredSphere(ORIGIN, conductivities=(0.33, 1.0, skull, 0.33)),
        lambda skull: boundary_elements(0.078, 0.084, 0.09, conductivities=(0.3, skull, 0.3)),
    ],
    ids=["layered sphere", "boundary elements"],
)
def test_the_gradient_in_the_skulls_conductivity_is_that_of_plain_heads(make_head):
    cap = mj.Sensors([*map(electrode, ORIGIN + 0.09 * DIRECTIONS)])

    def potentials(skull):
        return mj.lead_field(cap, make_head(skull), INSIDE)

    slopes = jax.jit(lambda x: jax.jvp(potentials, (x,), (jnp.ones_like(x),)))
    expected = potentials(0.01), (potentials(0.0101) - potentials(0.0099)) / 0.0002
    for x64 in True, False:
        with jax.enable_x64(x64):
            assert max(map(relative_error, slopes(0.01), expected)) < 3e-3

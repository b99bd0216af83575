import jax
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import megjax as mj
from benchmarks import source_scenes as scenes
from benchmarks.instrument_scenes import HEAD, ORIGIN
from benchmarks.source_scenes import dipole_field, errors_mm
from megjax.inverse import bootstrap_dipoles, dipole_confidence, select_dipoles
from tests.helpers import relative_error

SENSORS = scenes.helmet("neuromag", 4)
PAIR = ORIGIN + np.array([[0.05, 0, 0.03], [-0.05, 0, 0.03]])
MOMENTS = np.array([[0, 5e-8, 0], [0, 5e-8, 0]])


def noisy(field, level=1.0, seed=0):
    noise = np.random.default_rng(seed).standard_normal(field.shape)
    return field + level * (noise.T * SENSORS.typical_noise).T


def quick_fit(field):
    """In hundreds of fits of one dipole, a fine grid would take nearly all of the time."""
    return mj.fit_dipoles(field, SENSORS, HEAD, n_grid=60)


@pytest.fixture(scope="module")
def single():
    """A noisy field of one dipole, and its fit."""
    field = noisy(dipole_field(SENSORS, PAIR[:1], MOMENTS[:1]))
    return field, mj.fit_dipoles(field, SENSORS, HEAD)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("name", "baseline", "time", "position", "moment", "gof"),
    [
        ("vectorview/left_auditory-ave.fif", 0, 0.08, (51.1, 14.1, 68.5), 63.1, 76.1),
        ("ctf/somatosensory-ave.fif", -0.004, 0.0544, (-26.6, -9.5, 115.6), 9.0, 76.9),
    ],
)
def test_real_averages_land_on_mnes_fits(shared, x64, name, baseline, time, position, moment, gof):
    evoked = mne.read_evokeds(shared / "data" / name, 0, baseline=(None, baseline))
    sensors = mj.io.sensors_from_info(evoked.info)
    field = evoked.get_data(list(sensors.names))[:, np.abs(evoked.times - time).argmin()]
    with jax.enable_x64(x64):
        fit = jax.device_get(mj.fit_dipoles(field, sensors, HEAD))
    assert np.linalg.norm(1e3 * fit.positions - position) < 1
    assert 1e9 * np.linalg.norm(fit.moments) == pytest.approx(moment, rel=0.02)
    assert 100 * fit.gof == pytest.approx(gof, abs=0.3)


def test_a_projected_rank_deficient_fit_matches_mne_whatever_the_covariances_order():
    rng, info = np.random.default_rng(1), scenes.centred_info("neuromag", 4)
    samples = noisy(np.zeros((77, 2000))) + np.outer(
        noisy(np.zeros(77), 3, 1), rng.normal(size=2000)
    )
    field = dipole_field(SENSORS, PAIR[:1], MOMENTS[:1]) + samples[:, 0]
    evoked = mne.EvokedArray(field[:, None], info)
    evoked.add_proj(mne.compute_proj_evoked(mne.EvokedArray(samples, info), n_mag=1, n_grad=1))
    order, values = rng.permutation(77), np.cov(samples)
    names = [info.ch_names[row] for row in order]
    covariance = mne.Covariance(values[np.ix_(order, order)], names, [], [], 2000)
    sphere = mne.make_sphere_model(ORIGIN, None)
    # At its default tolerance MNE can stop 0.4 mm short of the optimum.
    expected, _ = mne.fit_dipole(
        evoked.apply_proj(), covariance, sphere, accuracy="accurate", tol=1e-6
    )
    sensors = mj.io.sensors_from_info(evoked.info)
    for data, noise in (
        (field, covariance),
        (evoked.data, values),
        (1e-13 * field, 1e-26 * values),
    ):
        fit = mj.fit_dipoles(data, sensors, HEAD, noise_cov=noise)
        assert errors_mm(fit.positions, expected.pos) < 0.2
        assert 100 * float(fit.gof) == pytest.approx(expected.gof[0], abs=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_two_synchronous_sources_are_both_found(sign):
    field = noisy(dipole_field(SENSORS, PAIR, MOMENTS * [[1], [sign]]), 0.1)
    fit = mj.fit_dipoles(field, SENSORS, HEAD, n_dipoles=2)
    assert fit.status == mj.Status.OK and errors_mm(fit.positions, PAIR).max() < 1


def test_random_synchronous_pairs_are_recovered_exactly():
    rng = np.random.default_rng(2)
    for _ in range(15):
        truth, moments = scenes.random_dipoles(rng, 2)
        fit = mj.fit_dipoles(dipole_field(SENSORS, truth, moments), SENSORS, HEAD, n_dipoles=2)
        assert errors_mm(fit.positions, truth).max() < 1e-4
        assert relative_error(fit.moments.sum(axis=(0, 2)), moments.sum(axis=0)) < 1e-5


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32 - 1), exponent=st.integers(-13, 13))
def test_a_fit_follows_rotation_translation_scale_and_channel_order(single, seed, exponent):
    field, fit = single
    rng, scale = np.random.default_rng(seed), 10.0**exponent
    rotation, shift = Rotation.random(random_state=rng).as_matrix(), rng.uniform(-1, 1, 3)
    order = np.random.default_rng(0).permutation(77)  # Each order is compiled anew.
    moved = SENSORS.moved(rotation=rotation, translation=shift).mapped(
        np.eye(77)[order], like=order
    )
    # The original labels keep the compiled code; the covariance carries the weights.
    options = {"noise_cov": moved.typical_noise**2}
    moved = moved.replace(names=SENSORS.names, kinds=SENSORS.kinds)
    other = mj.fit_dipoles(
        scale * field[order], moved, mj.Sphere(rotation @ ORIGIN + shift), **options
    )
    assert errors_mm(other.positions, fit.positions @ rotation.T + shift) < 1e-3
    assert relative_error(other.moments[0], scale * rotation @ fit.moments[0]) < 1e-4


def test_float32_takes_data_scaled_by_1e_minus_13(single):
    field, fit = single
    with jax.enable_x64(False):
        noise = (1e-13 * SENSORS.typical_noise) ** 2
        small = jax.device_get(mj.fit_dipoles(1e-13 * field, SENSORS, HEAD, noise_cov=noise))
    assert errors_mm(small.positions, fit.positions) < 0.05
    assert relative_error(small.moments, 1e-13 * fit.moments) < 1e-3


def test_a_moving_fit_follows_its_source_and_survives_bad_samples():
    path = PAIR[0] + np.linspace(0, 1, 5)[:, None] * [-0.03, 0, 0.02]
    fields = np.array(mj.lead_field(SENSORS, HEAD, path)[..., 1]) * 1e-8
    fields[:, 1], fields[3, 2] = 0, np.nan
    fit = mj.inverse.fit_moving_dipoles(fields, SENSORS, HEAD)
    assert [mj.Status(int(x)).name for x in fit.status] == [
        "OK",
        "DEGENERATE",
        "NOT_FINITE",
        "OK",
        "OK",
    ]
    assert errors_mm(fit.positions, path[:, None])[[0, 3, 4]].max() < 1e-4
    assert "NOT_FINITE" in fit._repr_html_()


def test_fixed_mirrored_dipoles_over_more_samples_than_channels():
    moments = MOMENTS[..., None] * np.sin(np.arange(100) * [[0.1], [0.23]])[:, None]
    field = noisy(dipole_field(SENSORS, PAIR, moments))
    fit = mj.fit_dipoles(field, SENSORS, HEAD, n_dipoles=2, orientation="fixed", mirror=True)
    assert fit.status == mj.Status.OK and errors_mm(fit.positions, PAIR).max() < 1
    assert relative_error(fit.positions[0] * np.array([-1, 1, 1]), fit.positions[1]) < 1e-12
    assert np.linalg.matrix_rank(fit.moments, rtol=1e-9).tolist() == [1, 1]
    assert relative_error(np.sum(fit.moments, axis=0), moments.sum(axis=0)) < 0.15


def test_a_tied_dipole_takes_the_best_place_within_its_radius(single):
    field, free = single
    anchor = PAIR[:1] + [0, 0.012, 0.005]
    held, tied, loose = (
        mj.fit_dipoles(field, SENSORS, HEAD, start=anchor, within=r) for r in (0, 0.005, 0.05)
    )
    assert (
        errors_mm(held.positions, anchor) < 1e-9
        and errors_mm(loose.positions, free.positions) < 1e-3
    )
    assert tied.status == mj.Status.OK and errors_mm(tied.positions, anchor) == pytest.approx(5)
    for direction in mj.forward.regions.unit_sphere(100):
        assert (
            mj.inverse.dipole_misfit(field, SENSORS, HEAD, anchor + 0.005 * direction)
            >= 1 - tied.gof
        )


def test_a_source_beyond_the_region_is_reported():
    outside = ORIGIN + 0.97 * (
        SENSORS.positions[np.linalg.norm(SENSORS.positions - ORIGIN, axis=1).argmax()] - ORIGIN
    )
    fit = mj.fit_dipoles(dipole_field(SENSORS, outside, np.array([[1e-8, 0, 1e-8]])), SENSORS, HEAD)
    assert fit.status == mj.Status.OUT_OF_BOUNDS


def test_new_values_compile_nothing(single, caplog):
    with jax.log_compiles():
        mj.fit_dipoles(
            2 * single[0], SENSORS.moved(translation=[0, 0, 1e-3]), mj.Sphere(ORIGIN + 1e-3)
        )
    assert not caplog.records


def test_the_number_of_dipoles_is_chosen():
    for count in (1, 2):
        field = noisy(dipole_field(SENSORS, PAIR[:count], MOMENTS[:count]), 0.5)
        fit = select_dipoles(field, SENSORS, HEAD, max_dipoles=2)
        assert errors_mm(fit.positions, PAIR[:count]).max() < 5
    assert len(select_dipoles(field, SENSORS, HEAD, max_dipoles=2, min_gain=0.9).positions) == 1


def test_linearised_regions_hold_the_truth_95_times_in_100():
    field, held = dipole_field(SENSORS, PAIR[:1], MOMENTS[:1]), []
    for seed in range(200):
        data = noisy(field, seed=seed)
        regions = dipole_confidence(quick_fit(data), data, SENSORS, HEAD)
        held.append(regions.contains(PAIR[:1]))
    assert 0.9 <= np.mean(held) <= 0.99
    assert f"{1e9 * float(regions.volume[0]):.1f}" in regions._repr_html_()


def test_samples_of_the_brains_noise_make_the_regions_hold_the_truth():
    rng, field = np.random.default_rng(0), dipole_field(SENSORS, PAIR[:1], MOMENTS[:1])
    gain = mj.lead_field(SENSORS, HEAD, PAIR[0] + 0.01 * rng.normal(size=(30, 3)))
    noise = noisy(3e-10 * np.reshape(gain, (len(field), -1)) @ rng.normal(size=(90, 500)), 0.01)
    held = []
    for data in field + noise.T[300:]:
        given = quick_fit(data), data, SENSORS, HEAD
        regions = dipole_confidence(*given), dipole_confidence(*given, noise=noise[:, :300])
        held.append([region.contains(PAIR[:1])[0] for region in regions])
    assert np.mean(held, axis=0)[0] < 0.5 and 0.9 <= np.mean(held, axis=0)[1] <= 0.99


def test_the_bootstrap_agrees_with_the_linearised_region():
    field = dipole_field(SENSORS, PAIR[:1], MOMENTS[:1])
    trials = noisy(np.tile(field[:, None], 100), 5).T[..., None]
    fit = mj.fit_dipoles(trials.mean(axis=0), SENSORS, HEAD)
    resampled = bootstrap_dipoles(fit, trials, SENSORS, HEAD, n_resamples=400)
    linearised = dipole_confidence(fit, trials.mean(axis=0), SENSORS, HEAD)
    assert relative_error(resampled.covariance, linearised.covariance) < 0.35
    # The region must hold the errors of new experiments, which it has not seen.
    fresh = [quick_fit(noisy(field, 0.5, seed)) for seed in range(1, 301)]
    errors = np.array([other.positions for other in fresh]) - PAIR[:1]
    assert 0.88 <= np.mean(resampled.contains(fit.positions + errors)) <= 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": np.ones((1000, 77))}, "1000 rows but sensors has 77 channels"),
        ({"field": np.ones((77, 0))}, "shape"),
        ({"n_dipoles": 0}, "positive integer"),
        ({"n_dipoles": 16}, "cannot determine"),
        ({"n_dipoles": 3, "mirror": True}, "even number"),
        ({"orientation": "free"}, "'rotating' or 'fixed'"),
        ({"start": 1e3 * PAIR[:1]}, "millimetres"),
        ({"start": PAIR}, "at most 1"),
        ({"within": 0.01}, "pass them as start"),
        ({"start": PAIR[:1], "within": 5}, "metres"),
        ({"noise_cov": np.eye(80)}, "77 channels"),
        ({"noise_cov": np.zeros((77, 77))}, "is zero"),
        ({"noise_cov": np.tri(77)}, "not symmetric"),
        ({"noise_cov": mne.Covariance(np.eye(2), ["a", "b"], [], [], 9)}, "lacks 77"),
        ({"n_grid": 10**7}, "over the limit"),
        ({"head": mj.Sphere([0, 0, 40])}, "millimetres"),
    ],
)
def test_bad_calls_name_the_cause(options, message):
    with pytest.raises(mj.InputError, match=message):
        mj.fit_dipoles(**{"field": np.ones(77), "sensors": SENSORS, "head": HEAD} | options)

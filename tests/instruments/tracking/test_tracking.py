import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import megjax as mj
from benchmarks import accuracy_instruments as accuracy
from benchmarks import instrument_scenes as scenes
from benchmarks.instrument_scenes import COIL_HZ, HEAD_COILS, ORIGIN
from megjax import instruments
from megjax.forward import arrays
from megjax.instruments.tracking.pose import fit_pose
from tests.helpers import relative_error

N_WINDOWS = 12


@pytest.fixture(scope="module")
def device():
    return scenes.make_sensors("ctf275", "device")


@pytest.fixture(scope="module")
def recording(device):
    poses = scenes.wandering_poses(N_WINDOWS)
    return scenes.driven_coils(device, poses, 40, 600.0), poses


def test_a_coils_field_is_that_of_a_small_current_loop():
    sensors = arrays.vector_sensors(*arrays.helmet_sites(5))
    angles = 2 * np.pi * np.arange(64) / 64
    rim = 1e-4 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    offsets = sensors.positions[:, None] - ORIGIN - rim
    pieces = np.cross(np.cross([0, 0, 2 * np.pi / 64], rim), offsets)
    field = 1e-7 * np.sum(pieces / np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3, axis=1)
    ours = instruments.coil_fields(sensors, ORIGIN, [0, 0, np.pi * 1e-8])[0]
    assert relative_error(ours, np.sum(field * sensors.orientations, axis=1)) < 1e-5


def test_the_rigid_fit_equals_scipys():
    rng = np.random.default_rng(0)
    points, targets = rng.standard_normal((2, 5, 3))
    theirs = Rotation.align_vectors(targets - targets.mean(0), points - points.mean(0))[0]
    assert relative_error(jax.jit(fit_pose)(points, targets).rotation, theirs.as_matrix()) < 1e-10


def test_planted_poses_and_moments_are_recovered(device, recording):
    data, poses = recording
    track = instruments.track_head(data, device, 600.0, COIL_HZ, HEAD_COILS, mains=60)
    assert not track.status.any() and track.misfit.max() < 2e-4
    assert np.abs(track.pose.translation - poses.translation).max() < 2e-4
    assert np.abs(track.pose.rotation - poses.rotation).max() < 3e-3
    np.testing.assert_allclose(np.linalg.norm(track.coils.moments, axis=-1), 1e-8, rtol=0.02)
    np.testing.assert_allclose(track.times, (np.arange(N_WINDOWS) * 40 + 19.5) / 600)


def test_a_lost_head_is_flagged_and_not_corrected(device, recording):
    data = recording[0].copy()
    data[:, 80:120] = 1e-14 * np.random.default_rng(0).standard_normal((len(device), 40))
    track = instruments.track_head(data, device, 600.0, COIL_HZ, HEAD_COILS, mains=60)
    assert np.flatnonzero(track.status).tolist() == [2]
    with pytest.raises(mj.InputError, match="lost in 1 of 12 windows"):
        instruments.correct_motion(data, device, track, ORIGIN)
    swapped = instruments.track_head(data, device, 600.0, COIL_HZ, HEAD_COILS[[1, 0, 2]], mains=60)
    assert swapped.status.all()


@pytest.mark.slow
def test_correction_brings_a_source_back_within_a_millimetre():
    figures = accuracy.head_motion(N_WINDOWS)
    assert figures["uncorrected, worst (mm)"] > 24
    assert figures["corrected, worst (mm)"] < 1


def test_each_sample_is_corrected_by_its_own_window():
    device = arrays.magnetometers(*arrays.helmet_sites(40, origin=(0, 0, 0)))
    poses = scenes.wandering_poses(4)
    corrected = instruments.correct_motion(np.ones((40, 11)), device, poses, ORIGIN, inner=3).data
    changes = np.flatnonzero(np.abs(np.diff(corrected)).max(axis=0) > 1e-9) + 1
    assert changes.tolist() == [2, 5, 8]
    np.testing.assert_allclose(corrected[:, :2], 1)


def test_the_artemis_phantom_agrees_with_mne(shared):
    figures = accuracy.artemis(shared)
    assert max(figures.values()) < 2 and figures["windows lost"] == 0


@pytest.mark.parametrize(
    ("frequencies", "digitized", "options", "message"),
    [
        (COIL_HZ[:2], HEAD_COILS[:2], {}, "three or more"),
        (COIL_HZ, 1e3 * HEAD_COILS, {}, "pass metres"),
        ([90, 120, 210], HEAD_COILS, {"mains": 60}, "longer window"),
        (COIL_HZ, HEAD_COILS, {"window": 67}, "hold no window"),
    ],
)
def test_bad_input_is_explained(device, recording, frequencies, digitized, options, message):
    with pytest.raises(mj.InputError, match=message):
        instruments.track_head(recording[0], device, 600.0, frequencies, digitized, **options)

import itertools

import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks import source_scenes as scenes
from benchmarks.instrument_scenes import HEAD, ORIGIN, brain, mne_forward
from megjax.inverse import rap_music, scan_pairs
from tests.helpers import relative_error

SENSORS = scenes.helmet("neuromag", 4)
GRID = np.vstack([brain(59), ORIGIN])
CHOSEN = [7, 48]


@pytest.fixture(scope="module")
def scene():
    """The gain, and a noisy field of two partly correlated sources."""
    rng, gain = np.random.default_rng(0), np.asarray(mj.lead_field(SENSORS, HEAD, GRID))
    waves = np.array([[1, 0], [0.6, 0.8]]) @ rng.normal(size=(2, 20))
    moments = 1e-6 * np.cross(GRID[CHOSEN] - ORIGIN, [0.2, 1, 0.1])[..., None] * waves[:, None]
    noise = 0.3 * SENSORS.typical_noise[:, None] * rng.normal(size=(77, 20))
    return gain, np.einsum("csk,skt->ct", gain[:, CHOSEN], moments) + noise, moments


@pytest.mark.parametrize("criterion", ["least-squares", "determinant"])
def test_pair_costs_equal_those_of_a_plain_loop(scene, criterion):
    gain, field, moments = scene
    data, white = (
        field / SENSORS.typical_noise[:, None],
        gain / SENSORS.typical_noise[:, None, None],
    )
    signal = np.linalg.svd(data)[0][:, :2]
    costs = np.full((59, 59), np.inf)
    for i, j in itertools.combinations(range(59), 2):
        columns = np.hstack(
            [np.linalg.svd(white[:, k], full_matrices=False)[0][:, :2] for k in (i, j)]
        )
        if criterion == "determinant":
            both = np.hstack([signal, columns])
            costs[i, j] = np.linalg.det(both.T @ both) / np.linalg.det(columns.T @ columns)
        else:
            costs[i, j] = np.linalg.lstsq(columns, data)[1].sum() / np.sum(data**2)
    scan = scan_pairs(field, gain, GRID, sensors=SENSORS, criterion=criterion, block_size=16)
    assert relative_error(scan.cost[:59], np.minimum(costs, costs.T).min(axis=1)) < 1e-8
    assert scan.indices.tolist() == CHOSEN and scan.status == mj.Status.OK
    assert relative_error(scan.moments, moments) < 0.15

    synchronous = np.einsum("csk,sk->c", gain[:, CHOSEN], moments[..., 0])[:, None] * np.ones(20)
    scan = scan_pairs(synchronous, gain, GRID, sensors=SENSORS, criterion=criterion, block_size=16)
    assert scan.indices.tolist() == CHOSEN


def test_rap_music_finds_what_mnes_does(scene):
    gain, field, moments = scene
    info = scenes.centred_info("neuromag", 4)
    forward, noise = mne_forward(info, GRID[:59]), mne.make_ad_hoc_cov(info)
    theirs = mne.beamformer.rap_music(mne.EvokedArray(field, info), forward, noise, n_dipoles=2)
    scan = rap_music(field, gain, GRID, n_sources=2, sensors=SENSORS, noise_cov=noise)
    assert scenes.errors_mm(scan.positions, [dipole.pos[0] for dipole in theirs]).max() < 1e-6
    assert sorted(scan.indices.tolist()) == CHOSEN
    assert relative_error(scan.moments[np.argsort(scan.indices)], moments) < 0.15
    assert "peak moment" in scan._repr_html_()


def test_bad_calls_name_the_cause(scene):
    gain, field, _ = scene
    for call, message in [
        (lambda: scan_pairs(field, gain, GRID[1:]), "59 positions"),
        (lambda: scan_pairs(field.T, gain, GRID), "20 rows but gain has 77"),
        (lambda: scan_pairs(field, gain, GRID, criterion="music"), "criterion"),
        (lambda: scan_pairs(field, gain[:, :1], GRID[:1]), "two grid points"),
        (lambda: rap_music(field[:, 0], gain, GRID, n_sources=2), "scan_pairs"),
    ]:
        with pytest.raises(mj.InputError, match=message):
            call()

"""Separation in float32, of data whose directions differ greatly in size."""

import jax
import mne
import numpy as np
import pytest
from scipy import signal

import megjax as mj
from tests.helpers import relative_error


def in_float32(data):
    with jax.enable_x64(False):
        return jax.device_get(mj.sobi(data.astype(np.float32), range(1, 9)))


def matches(found, truth):
    """Return each true series' best correlation with one that was found."""
    return np.abs(np.corrcoef(truth, found)[: len(truth), len(truth) :]).max(axis=1)


@pytest.mark.parametrize("size", [300, 1000])
def test_one_large_source_hides_no_other(size):
    rng = np.random.default_rng(0)
    filters = (signal.butter(2, [x, x + 0.04], "band") for x in np.linspace(0.05, 0.6, 6))
    sources = np.array([signal.lfilter(*x, rng.standard_normal(20_000)) for x in filters])
    data = 1e-13 * rng.standard_normal((6, 6)) * [size, 1, 1, 1, 1, 1] @ sources
    for parts in in_float32(data), mj.sobi(data, range(1, 9)):
        assert parts.rank == 6 and parts.status == mj.Status.OK
        assert matches(np.float64(parts.unmixing) @ data, sources).min() > 0.999


def test_a_measured_helmet_keeps_its_rank_and_its_components(shared):
    path = shared / "data/vectorview/test_move_anon_erm_raw.fif"
    data = mne.io.read_raw_fif(path, allow_maxshield="yes").get_data("mag")
    data = np.float64(np.float32(data))
    single, double = in_float32(data), mj.sobi(data, range(1, 9))
    assert single.rank == double.rank == 102 and single.status == mj.Status.OK
    assert np.sum(matches(np.float64(single.unmixing) @ data, double.unmixing @ data) > 0.99) >= 85


def test_weights_are_repeats_and_a_warm_start_stays_at_its_optimum():
    matrices = np.random.default_rng(0).standard_normal((3, 4, 4))
    weighted = mj.joint_diagonalize(matrices, weights=[2, 1, 0], tolerance=1e-14)
    repeated = mj.joint_diagonalize(matrices[[0, 0, 1]], start=weighted.rotation, tolerance=1e-14)
    assert relative_error(repeated.rotation, weighted.rotation) < 1e-6
    assert repeated.cost == pytest.approx(float(weighted.cost))
    assert repeated.n_steps < weighted.n_steps

import warnings

import mne
import numpy as np
import pytest
from pyriemann.geometry.ajd import rjd
from scipy import signal, stats

import megjax as mj
from megjax.separation import distribution_matrix, evoked_components
from megjax.separation.kishida import lag_set
from tests.helpers import relative_error


def off_diagonal(rotation, matrices):
    rotated = np.asarray(rotation) @ matrices @ np.asarray(rotation).T
    return np.sum((rotated * (1 - np.eye(len(rotation)))) ** 2) / np.sum(matrices**2)


def commuting(noise, seed=0):
    rng = np.random.default_rng(seed)
    basis = stats.ortho_group.rvs(12, random_state=seed)
    matrices = basis.T * rng.standard_normal((6, 1, 12)) @ basis + noise * rng.standard_normal(
        (6, 12, 12)
    )
    return basis, 1e-26 * (matrices + matrices.mT)


def test_commuting_matrices_are_diagonalised_exactly():
    basis, matrices = commuting(0)
    found = mj.joint_diagonalize(matrices)
    assert found.status == mj.Status.OK
    assert off_diagonal(found.rotation, matrices) < 1e-24
    assert np.abs(found.rotation @ basis.T).max(axis=1).min() > 1 - 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_the_cost_is_as_low_as_jacobi_rotations_reach(seed):
    _, matrices = commuting(0.15, seed)
    found = mj.joint_diagonalize(matrices)
    with warnings.catch_warnings(action="ignore"):
        theirs = rjd(matrices * 1e26)[0].T
    assert relative_error(found.rotation @ found.rotation.T, np.eye(12)) < 1e-14
    assert found.cost == pytest.approx(off_diagonal(found.rotation, matrices))
    assert found.cost < off_diagonal(theirs, matrices) * (1 + 1e-6)


def test_failures_are_status_values():
    matrices = commuting(0.15)[1]
    assert mj.joint_diagonalize(matrices * np.nan).status == mj.Status.NOT_FINITE
    assert mj.joint_diagonalize(matrices, max_steps=2).status == mj.Status.NOT_CONVERGED
    assert mj.joint_diagonalize(0 * matrices).cost == 0


def test_lag_sets():
    assert mj.fractional_lags(250, 7).tolist() == [250, 125, 83, 62, 50, 41, 35]
    assert lag_set("consecutive", 250, 3).tolist() == [1, 2, 3]
    assert lag_set("multiples", 62.5, 3).tolist() == [62, 125, 188]
    with pytest.raises(mj.InputError, match="samples, not seconds"):
        mj.fractional_lags(0.2, 7)


@pytest.fixture(scope="module")
def mixture():
    """Four sources on eight channels of two units; the last has an evoked response."""
    rng = np.random.default_rng(0)
    sources = np.array(
        [signal.lfilter([1], [1, -a], rng.standard_normal(20000)) for a in (0.95, 0.7, -0.6, 0.2)]
    )
    sources[3] += np.tile(np.sin(np.arange(100) / 2) * np.hanning(100), 200)
    mixing = rng.standard_normal((8, 4)) * np.repeat([1e-13, 1e-11], 4)[:, None]
    return sources, mixing @ sources


def test_sobi_separates_rank_deficient_data(mixture):
    sources, data = mixture
    parts = mj.sobi(data, range(1, 8))
    assert parts.rank == 4 and parts.status == mj.Status.OK
    assert not parts.mixing[:, 4:].any() and not parts.unmixing[4:].any()
    components = np.asarray(parts.unmixing @ data)
    assert np.abs(np.corrcoef(components[:4], sources)[:4, 4:]).max(axis=0).min() > 0.998
    assert relative_error(parts.mixing @ components, data) < 1e-9
    spread = np.abs(distribution_matrix(parts, mj.sobi(data, range(2, 9))))[:4, :4]
    assert spread.max(axis=0).min() > 0.98


def test_the_distribution_matrix_is_the_correlation_of_the_components(mixture):
    """The second separation is turned at random, so the matrix is no permutation."""
    data, turn = mixture[1], np.eye(8)
    turn[:4, :4] = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    old, new = mj.sobi(data, range(1, 8)), mj.sobi(data, range(2, 9))
    new = new._replace(mixing=new.mixing @ turn.T, unmixing=turn @ new.unmixing)
    rows = [np.asarray(parts.unmixing @ data)[:4] for parts in (new, old)]
    expected = np.corrcoef(*rows)[:4, 4:]
    assert relative_error(expected.T, expected) > 0.5
    assert relative_error(distribution_matrix(old, new)[:4, :4], expected) < 1e-6


def test_the_evoked_component_is_chosen(mixture):
    sources, data = mixture
    parts = mj.sobi(data, range(1, 8))
    choice = evoked_components(parts, data.reshape(8, 200, 100).transpose(1, 0, 2))
    (chosen,) = np.flatnonzero(choice.selected)
    assert abs(np.corrcoef(parts.unmixing[chosen] @ data, sources[3])[0, 1]) > 0.99


def test_sobi_finds_the_foetal_heartbeat(shared):
    data = np.loadtxt(shared / "data/series/FOETAL_ECG.dat")[:, 1:].T
    components = np.asarray(mj.sobi(data, range(1, 101)).unmixing) @ (
        data - data.mean(axis=1, keepdims=True)
    )
    beats = [
        80 + np.correlate(x**2 - 1, x**2 - 1, "full")[len(x) + 79 : len(x) + 210].argmax()
        for x in components
    ]
    assert sum(abs(beat - 112) <= 2 for beat in beats) == 2
    assert sum(abs(beat - 186) <= 4 for beat in beats) >= 2


def test_sobi_decorrelates_real_eeg(shared):
    data = mne.io.read_raw_eeglab(shared / "data/eeglab/eeglab_data.set").get_data()
    parts = mj.sobi(data, range(1, 33))
    assert parts.status == mj.Status.OK and parts.rank == 32
    assert relative_error(np.cov(parts.unmixing @ data, ddof=0), np.eye(32)) < 1e-8
    assert parts.cost < 0.05

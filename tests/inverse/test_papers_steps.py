"""The steps that Kishida's papers have and the routes do not."""

import jax
import numpy as np
import pytest

import megjax as mj
from benchmarks import source_scenes as scenes
from benchmarks.instrument_scenes import HEAD, brain
from megjax import dynamics, inverse
from tests.dynamics.systems import CHAIN, CHAIN_NOISE
from tests.helpers import relative_error

SENSORS = scenes.helmet("ctf151")


@pytest.fixture(scope="module")
def grid():
    points = brain(9000)
    return np.asarray(mj.lead_field(SENSORS, HEAD, points)), points


def five_dipoles(gain, points, seed, own):
    """Return their grid points and their field. Each course is a common one plus `own` of noise."""
    rng = np.random.default_rng(seed)
    places, moments = scenes.random_dipoles(rng, 5)
    rows = np.linalg.norm(places[:, None] - points, axis=-1).argmin(axis=1)
    courses = rng.standard_normal(200) + own * rng.standard_normal((5, 200))
    return rows, np.einsum("csk,sk->cs", gain[:, rows], moments) @ courses


@pytest.mark.parametrize("criterion", ["least-squares", "determinant"])
@pytest.mark.slow
def test_five_correlated_dipoles_land_on_their_points(grid, criterion):
    for seed in range(3):
        rows, field = five_dipoles(*grid, seed, own=0.3)  # correlations of 0.92
        space = inverse.signal_space(field @ field.T, rank=5)
        scan = inverse.scan_dipoles(space, *grid, n_sources=5, criterion=criterion)
        assert sorted(scan.indices) == sorted(rows) and scan.status == mj.Status.OK
        patterns = inverse.dipole_patterns(scan, SENSORS, HEAD)
        assert relative_error(inverse.source_filters(patterns), np.linalg.pinv(patterns)) < 1e-8
        assert relative_error(patterns @ inverse.source_filters(patterns) @ field, field) < 1e-6


def test_a_start_serves_synchronous_dipoles(grid):
    rows, field = five_dipoles(*grid, 0, own=0)
    scan = inverse.scan_dipoles(field[:, 0], *grid, n_sources=5, start=grid[1][rows] + 0.001)
    assert sorted(scan.indices) == sorted(rows)


def test_the_determinants_map_is_the_papers_cost_over_that_of_the_lead_fields():
    rng = np.random.default_rng(0)
    gain, field = rng.standard_normal((20, 12, 2)), rng.standard_normal((20, 3))
    scan = inverse.scan_dipoles(field, gain, brain(12), n_sources=3, criterion="determinant")

    def cost(points):
        fields = gain[:, points].reshape(20, -1)
        both = np.hstack([np.linalg.qr(field)[0], fields])
        return np.linalg.det(both.T @ both) / np.linalg.det(fields.T @ fields)

    others = scan.indices[1:].tolist()
    free = np.setdiff1d(range(12), others)
    expected = [cost([point, *others]) / cost(others) for point in free]
    assert relative_error(scan.cost[0, free], expected) < 1e-6


def test_a_pairs_filter_is_its_first_principal_component():
    sensors = scenes.helmet("neuromag")
    pairs, data = inverse.planar_pairs(sensors), np.random.default_rng(0).normal(size=(306, 50))
    series = np.asarray(inverse.pair_filters(np.cov(data), pairs)) @ data
    largest = [np.linalg.eigvalsh(np.cov(data[pair]))[-1] for pair in pairs]
    assert len(pairs) == 102 and relative_error(series.var(axis=1, ddof=1), largest) < 1e-12


def test_pseudo_correlations_are_those_of_many_copies():
    average = np.random.default_rng(0).standard_normal((3, 25))
    copies = mj.correlations(np.tile(average, 2000), range(25))
    assert relative_error(mj.timeseries.pseudo_correlations(average), copies) < 1e-3


def test_the_closed_loop_of_an_autoregression_is_the_inverse_of_its_polynomial():
    cycles = np.array([0, 0.1, 0.37])
    turns = np.exp(-2j * np.pi * np.outer(cycles, np.arange(1, len(CHAIN) + 1)))
    expected = np.linalg.inv(np.eye(3) - np.tensordot(turns, CHAIN, 1))
    found = jax.device_get(dynamics.closed_loop(dynamics.var_model(CHAIN, CHAIN_NOISE), cycles))
    assert relative_error(np.moveaxis(found, -1, 0), expected) < 1e-12

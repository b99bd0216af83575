"""From statistics and a head to a link's response, as one function under JAX's transforms."""

import dataclasses
import functools
import re

import jax
import mne
import numpy as np
import pytest

import megjax as mj
from megjax import dynamics, inverse, timeseries
from megjax.numerics import lapack
from tests.helpers import relative_error
from tests.kernels.sides import lower_for_cuda
from tests.workflows.experiment import LINKS, SETUP

pytestmark = pytest.mark.slow

SFREQ, N_BLOCKS, PEAK = SETUP["sfreq"], 25, 12


@functools.cache
def recording(seed):
    raw, truth = mj.simulate.recording(links=LINKS, seed=seed, **SETUP)
    return raw, truth, mj.io.sensors_from_info(raw.info)


def statistics_of(seed):
    raw, _, sensors = recording(seed)
    data, onsets = raw.get_data("meg"), mne.find_events(raw)[:, 0]
    timing = timeseries.stimulus_timing(
        onsets, data.shape, sfreq=SFREQ, lowpass=raw.info["lowpass"]
    )
    data = timeseries.clean(data, timing, mains=50.01).data
    return timeseries.evoked_statistics(data, timing, n_lags=4 * N_BLOCKS)


def response(statistics, head):
    raw, _, sensors = recording(0)
    sources = inverse.find_sources(statistics, sensors, head, n_sources=2)
    filters = inverse.band_filters(statistics, sources, sensors, head)
    measured = dynamics.measure_correlations(
        inverse.source_correlations(statistics, filters),
        sfreq=SFREQ,
        lowpass=raw.info["lowpass"],
        n_samples=statistics.n_samples,
        n_blocks=N_BLOCKS,
    )
    model = dynamics.identify_correlations(dynamics.remove_noise(measured, filters.noise))
    link = mj.impulse_responses(model, 2 * N_BLOCKS)[1, 0]
    return link[PEAK], (link, sources.positions, sources.status)


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@pytest.fixture(scope="module")
def ten():
    """Ten recordings' statistics and heads, the program that maps over them, and what it gives."""
    statistics = stack([statistics_of(seed) for seed in range(10)])
    heads = stack([mj.Sphere(recording(0)[1].attrs["origin"])] * 10)
    program = jax.jit(jax.vmap(jax.value_and_grad(response, (0, 1), has_aux=True)))
    return statistics, heads, program, program(statistics, heads)


def test_vmap_finds_the_sources_and_the_link_of_ten_recordings(ten):
    (_, (links, positions, status)), _ = ten[3]
    assert not status.any() and len(np.unique(links[:, PEAK])) == 10
    for seed in range(10):
        truth = recording(seed)[1]
        assert np.linalg.norm(positions[seed] - truth["position"].values, axis=1).max() < 0.003
        assert relative_error(links[seed], truth["impulse_response"].values[1, 0, :50]) < 0.3


def test_the_statistics_alone_give_nearly_what_the_series_do(ten):
    (_, (links, positions, _)), _ = ten[3]
    result = mj.analyze(recording(0)[0], mains=50, n_resamples=0, progress=False)
    assert np.abs(positions[0] - result["position"].values).max() < 1e-5
    assert relative_error(links[0], result["impulse_response"].values[1, 0, :50]) < 0.03


def test_the_gradient_agrees_with_differences(ten):
    """Three recordings move their head, and the others move some statistics toward the next's."""
    statistics, heads, program, (_, slope) = ten
    moved = {"evoked": [3, 7], "groups": [4, 7], "bands": [5, 8], "lagged": [6, 9]}

    def toward(name):
        chosen = np.isin(range(10), moved.get(name, []))
        part = getattr(statistics, name)
        return jax.tree.map(lambda x: ((np.roll(x, 1, axis=0) - x).T * chosen).T, part)

    changes = {name: toward(name) for name in [*moved, "n_steps"]}
    axes = jax.tree.map(lambda _: 0.1 * np.eye(10, 3), heads)
    change = dataclasses.replace(statistics, **changes), axes

    def at(step):
        return program(*jax.tree.map(lambda x, y: x + step * y, (statistics, heads), change))[0][0]

    products = jax.tree.leaves(jax.tree.map(np.multiply, slope, change))
    found = sum(x.reshape(10, -1).sum(axis=1) for x in products)
    errors = found / ((at(1e-5) - at(-1e-5)) / 2e-5) - 1
    assert np.abs(errors).max() < 0.01


def test_the_whole_of_it_lowers_for_cuda(ten):
    lower_for_cuda(ten[2], *ten[:2])


@pytest.mark.skipif(not lapack._can_deadlock(), reason="this JAX batches LAPACK safely")
def test_it_gives_lapack_one_recording_at_a_time(ten):
    """Two of them at once can deadlock, in some runs only."""
    calls = re.findall(
        r"@(lapack_\w+)\(.*?: \(tensor<([\dx]+)x[fc]", ten[2].lower(*ten[:2]).as_text()
    )
    assert calls and not {call for call in calls if call[1].startswith("10x")}


def test_float32_gives_the_same_link(ten):
    (_, (links, positions, _)), _ = ten[3]
    with jax.enable_x64(False):
        head = mj.Sphere(recording(0)[1].attrs["origin"].copy())
        link, places, status = response(statistics_of(0), head)[1]
    assert link.dtype == np.float32 and status == mj.Status.OK
    assert np.abs(places - positions[0]).max() < 1e-4 and relative_error(link, links[0]) < 0.02

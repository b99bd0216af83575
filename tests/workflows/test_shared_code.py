"""Recordings of one kind share their compiled code, and the padding for that changes no number."""

import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks.harness import compilations
from megjax import dynamics, timeseries
from megjax.forward.dead_channels import with_dead_channels
from megjax.numerics.padding import padded_length, padded_series
from megjax.timeseries.timing.stimuli import round_interval
from tests.helpers import relative_error
from tests.workflows.experiment import LINKS, only_cautions


@pytest.mark.slow
def test_further_people_compile_nothing(raw, analyze, clean, check):
    for bads, seconds in ([3], 70), ([0, 17, 39], 67):
        person = raw.copy().crop(0, seconds)
        person.info["bads"] = [raw.ch_names[row] for row in bads]
        with compilations() as traces:
            result = analyze(person)
        check(result)
        assert list(result["channel"].values) == list(mj.io.sensors_from_info(person.info).names)
    assert not traces


def test_series_of_another_length_and_order_compile_nothing():
    orders = []
    for links, n_times in (LINKS, 12_000), ([], 20_111), (LINKS, 9_000):
        series = mj.simulate.coupled_series(links, n_times=n_times, sfreq=250.0)
        with compilations() as traces:
            result = only_cautions(mj.connect, series, sfreq=250.0, n_resamples=200, progress=False)
        assert not orders or not traces
        orders.append(int(result["model_order"]))
    assert len(set(orders)) > 1


def test_dead_channels_read_zero_and_leave_the_others_alone(raw):
    vector = np.random.default_rng(0).standard_normal((1, 40))
    data = {"nrow": 1, "ncol": 40, "row_names": None, "col_names": raw.ch_names[:40]}
    raw.add_proj(mne.Projection(data=data | {"data": vector})).apply_proj()
    raw.info["bads"] = raw.ch_names[5:7]
    good, live = mj.io.sensors_from_info(raw.info), ~np.isin(np.arange(40), [5, 6])
    whole = with_dead_channels(good, raw.ch_names[:40], np.cumsum(live) - 1)
    head, place = mj.Sphere([0, 0, 0.045]), [0.03, 0.01, 0.08]
    gain = np.asarray(mj.lead_field(whole, head, place))
    assert not gain[~live].any() and (whole.live == live).all()
    assert relative_error(gain[live], mj.lead_field(good, head, place)) < 1e-13


def test_padded_series_give_the_same_links_and_tests():
    series = mj.simulate.coupled_series(LINKS, n_times=12_000, sfreq=250.0)
    series[0] += series[0].std() * np.sin(2 * np.pi * 0.3037 * np.arange(12_000))
    found = []
    for data in series, padded_series(series):
        measured = dynamics.measure_series(data, sfreq=250.0, spans=[[0, 12_000]])
        model = dynamics.identify_correlations(measured)
        found.append(dynamics.assess_links(measured, model, n_resamples=200))
    for name in "responses", "p_value":
        assert relative_error(*(getattr(one, name)[1, 0] for one in found)) < 1e-8
    assert relative_error(*(one.intervals.responses for one in found)) < 1e-8


def test_a_sinusoid_is_removed_from_padded_series():
    noise = np.random.default_rng(0).standard_normal((2, 12_000))
    data = padded_series(noise + np.sin(0.2345 * np.arange(12_000) + [[0], [1]]))
    cleaned = np.asarray(timeseries.remove_periodic(data, spans=[[0, 12_000]]))
    assert relative_error(cleaned[:, :12_000], noise) < 0.05 and not cleaned[:, 12_000:].any()


@pytest.mark.parametrize("n_series", [2, 9])
def test_a_padded_length_is_its_own_and_wastes_little_on_many_series(n_series):
    for n_times in np.geomspace(9, 1e8, 200).astype(int):
        length = padded_length(n_times, n_series)
        assert n_times <= length == padded_length(length, n_series)
        assert length <= 1.25 * n_times or (n_series < 9 and length <= 2**20)


@pytest.mark.parametrize(("low", "high", "usual"), [(400, 600, 500), (500, 600, 550)])
def test_jittered_stimuli_give_everyone_one_length_of_response(low, high, usual):
    people = np.random.default_rng(0).integers(low, high, (20, 300))
    assert {round_interval(intervals, 1000.0) for intervals in people} == {usual}

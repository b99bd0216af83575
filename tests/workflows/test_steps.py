"""`analyze` is its public steps, and takes their constants."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import mne
import numpy as np
import pytest

import megjax as mj
from megjax import dynamics, inverse, timeseries
from megjax.workflows.analyze.extraction import extract_series
from megjax.workflows.analyze.routes import beamformer
from megjax.workflows.analyze.runs import prepare_runs
from megjax.workflows.common import stream
from megjax.workflows.common.progress import Progress
from tests.helpers import relative_error

pytestmark = pytest.mark.slow

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "7-the-default-route-step-by-step.ipynb"


def run_steps(raw):
    """Run the notebook's cells that are tagged as steps, and return their variables."""
    names = {"raw": raw, "n_resamples": 100, "mj": mj, "mne": mne}
    names |= {"dynamics": dynamics, "inverse": inverse, "timeseries": timeseries}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if "step" in cell["metadata"].get("tags", ()):
            exec("".join(cell["source"]), names)
    return names


@pytest.fixture(scope="module")
def steps(experiment):
    return run_steps(experiment[0])


def test_the_notebooks_steps_equal_analyze(steps, clean):
    sources, found = steps["sources"], steps["found"]
    other = ~np.eye(clean.sizes["source"], dtype=bool)
    for name, values in ("position", sources.positions), ("orientation", sources.directions):
        assert relative_error(values, clean[name]) < 1e-8, name
    links = {
        "impulse_response": found.responses,
        "impulse_response_low": found.intervals.responses[0],
        "delay": found.delay,
        "delay_high": found.intervals.delay[1],
        "p_value": found.p_value,
        "gain_low": found.network.gain_low,
        "significant": found.significant,
    }
    for name, values in links.items():
        assert relative_error(values[other], clean[name].values[other]) < 1e-8, name


def test_the_responses_are_the_averages_of_the_series(steps):
    whole = np.asarray(inverse.source_series(steps["cleaned"], steps["filters"]))
    samples = steps["onsets"][1:-1, None] + np.round(steps["statistics"].times * steps["sfreq"])
    mean = whole[:, samples.astype(int)].mean(axis=1)
    assert relative_error(np.diff(steps["waveforms"]), np.diff(mean)) < 0.05


def test_constants_change_the_answer_and_are_recorded(raw, analyze, clean):
    assert "options" not in clean.attrs
    strict = analyze(raw, options=[dynamics.NetworkOptions(lagging=1e3)])
    assert not strict["significant"].any()
    assert json.loads(strict.attrs["options"]) == {"NetworkOptions.lagging": 1e3}
    with pytest.raises(mj.InputError, match="holds a dict .* one each of TimingOptions"):
        analyze(raw, options={"opposite": 1})
    with pytest.raises(mj.InputError, match="holds a SourceOptions that cannot be used"):
        mj.connect(np.zeros((2, 999)), sfreq=1, options=inverse.SourceOptions())


def test_a_longer_recording_reads_no_more_values_back(raw, monkeypatch):
    """A pass that fetched anything at each block would make an accelerator wait for the host."""
    kind, fetched = type(jax.numpy.zeros(())), []
    value, convert = kind._value, np.asarray

    def asarray(array, *args, **kwargs):
        fetched.append(isinstance(array, kind))
        return convert(array, *args, **kwargs)

    def count(recording):
        fetched.clear()
        prepared = prepare_runs(recording, mj.Settings(), Progress())
        extraction = beamformer(prepared, mj.Settings(n_sources=2), Progress())
        extract_series(prepared, extraction)
        return sum(fetched)

    monkeypatch.setattr(stream, "_CACHE_BYTES", 0)
    monkeypatch.setattr(kind, "_value", property(lambda x: fetched.append(1) or value.fget(x)))
    monkeypatch.setattr(np, "asarray", asarray)
    short = raw.copy().crop(0, 60)
    count(raw), count(short)  # Tracing converts arrays too, so both shapes are compiled first.
    assert 0 < count(raw) == count(short)


def test_no_response_is_a_status(steps):
    statistics = steps["statistics"]
    evoked = replace(statistics.evoked, responses=0 * statistics.evoked.responses)
    silent = replace(statistics, evoked=evoked)
    sources = inverse.find_sources(silent, steps["sensors"], steps["head"])
    assert sources.status == mj.Status.NO_RESPONSE and not len(sources.positions)
    with pytest.raises(mj.InputError, match="no sources to filter for"):
        inverse.band_filters(silent, sources, steps["sensors"], steps["head"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("timeseries.clean(raw, timing)", "not an array"),
        ("timeseries.clean(data.T, timing)", r"pass \(channel, time\)"),
        ("timeseries.clean(data[:, 4096:8192], timing, start=4096)", "pass level="),
        ("timeseries.evoked_statistics(cleaned[:, :4096], timing)", "pass average="),
        ("timeseries.stimulus_timing(onsets / sfreq, data.shape, sfreq=sfreq)", "whole numbers"),
        ("timeseries.stimulus_timing(onsets + 10**6, data.shape, sfreq=sfreq)", "first_samp"),
        ("timeseries.fluctuations(cleaned, timing, statistics.average.T)", "average has shape"),
        ("inverse.find_sources(statistics.average, sensors, head)", "evoked_statistics"),
        ("jax.jit(inverse.find_sources)(statistics, sensors, head)", "pass n_sources"),
        ("inverse.lag_sums(cleaned, timing, statistics.average, sources)", "band_filters"),
        ("inverse.add_linked_sources(statistics, filters, sources, sensors, head)", "lag_sums"),
        ("inverse.add_linked_sources(statistics, sums, filters, sensors, head)", "find_sources"),
        ("jax.jit(inverse.add_linked_sources)(statistics, sums, sources, sensors, head)", "jit"),
        ("inverse.source_series(fluctuations[1:], filters)", "40 channels"),
        ("inverse.source_responses(statistics.average.T, filters)", "40 channels"),
        ("inverse.source_correlations(statistics, filters)", "n_lags"),
        ("dynamics.remove_variation(series, timing, statistics.average)", "responses has shape"),
        (
            "dynamics.remove_variation(fluctuations[:2], timing, statistics.average)",
            "of the same series",
        ),
        ("dynamics.control_links(filters, series, timing, waveforms)", "assess_links"),
        ("dynamics.white_noise(series, [0.1, 0.1, 0.1])", "one share for all"),
        ("dynamics.white_noise(series, 20)", "from 0 to below 1"),
        ("dynamics.remove_variation(series, onsets, waveforms)", "stimulus_timing"),
        ("dynamics.measure_series(series.T, sfreq=sfreq)", "series"),
        ("dynamics.remove_noise(measured, filters)", r"\.noise"),
        ("dynamics.fit_network(series)", "measure_series"),
        ("dynamics.remove_other_tissue(measured, model)", "fit_network"),
        ("dynamics.assess_links(model, measured)", "measure_series, then"),
        ("dynamics.assess_links(measured, model, n_resamples=5)", "cannot test"),
    ],
)
def test_a_step_that_is_misused_names_the_remedy(steps, call, message):
    with pytest.raises(mj.InputError, match=message):
        eval(call, steps | {"jax": jax})

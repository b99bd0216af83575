"""Ordinary data that invite a link which is not there."""

import jax
import jax.numpy as jnp
import mne
import numpy as np
import pytest
from scipy import signal

import megjax as mj
from benchmarks import false_links, measured_links
from benchmarks.false_links import N_TIMES, ONE_WAY, ROWS, SFREQ, run
from megjax import dynamics, timeseries
from megjax.io.recordings.recording import as_recording
from megjax.timeseries.cleaning.lines import level_lines
from megjax.timeseries.timing.spans import extent
from tests.helpers import relative_error


@pytest.mark.parametrize("name", ROWS)
def test_no_link_is_false(name):
    """The validation bounds the rates, in the rows ``series-*``."""
    result, truth = run(ROWS[name], 0)
    assert not result["significant"].values[~truth].any()


@pytest.mark.parametrize("name", ["conditions", "overlapping_epochs", "periodic_drive"])
def test_a_real_link_is_kept(name):
    result, truth = run(lambda seed: getattr(false_links, name)(seed, ONE_WAY), 0)
    assert (result["significant"].values == truth).all()
    assert abs(result["delay"].values[1, 0] - 0.03) < 0.002


@pytest.mark.parametrize("name", ["alpha-band", "beta-band"])
def test_a_narrow_band_widens_the_delay_and_says_so(name):
    link = run(ROWS[name], 0)[0].isel(target=1, source=0)
    assert "fill a band of only" in link.attrs["cautions"]
    assert link["delay_low"] < 0.02 and link["delay_high"] > 0.04


def test_a_line_that_wanders_is_levelled_by_one_filter():
    data = np.random.default_rng(0).normal(size=(2, N_TIMES))
    assert np.allclose(dynamics.measure_series(data, sfreq=SFREQ).series, data, atol=0.03)
    steps = 2 * np.pi * 100 / SFREQ + 0.03 * np.random.default_rng(1).normal(size=N_TIMES)
    data[0] += np.sin(np.cumsum(steps))
    levelled = np.asarray(dynamics.measure_series(data, sfreq=SFREQ).series)
    before, after = (signal.welch(x, SFREQ, nperseg=250)[1] * SFREQ / 2 for x in (data, levelled))
    assert before[0].max() > 30 and after.max() < 2.5
    # Only a filter that all three rows share keeps one of them the sum of the others.
    rows = jnp.vstack([data, data.sum(axis=0)])
    three = jax.jit(level_lines)(
        rows, extent(jnp.ones(N_TIMES, bool)), dynamics.MeasureOptions().prominence
    )
    assert relative_error(three[0], rows[0]) > 0.1
    assert relative_error(three[2], three[0] + three[1]) < 1e-6
    assert relative_error(three[1], data[1]) > 0.01


def test_overlapping_conditions_are_removed_by_least_squares():
    rng, n_times = np.random.default_rng(0), 3000
    onsets = np.cumsum(rng.integers(12, 30, 130))
    kinds, data = rng.choice(["a", "b", "c"], len(onsets)), rng.normal(size=(2, n_times)) / 1e9
    spans = np.array([[0, 1000], [1100, n_times]])
    timing = timeseries.stimulus_timing(onsets, data.shape, sfreq=100.0, spans=spans)
    design, lags = np.zeros((n_times, 3, timing.plan.length)), np.arange(timing.plan.length)
    for onset, kind in zip(onsets, kinds, strict=True):
        design[onset + timing.plan.first + lags, "abc".index(kind), lags] = 1
    design = design.reshape(n_times, -1)
    design[1000:1100] = 0
    expected = data - (design @ np.linalg.lstsq(design, data.T)[0]).T
    assert (
        relative_error(timeseries.remove_conditions(data, timing, onsets, kinds), expected) < 1e-8
    )
    with pytest.raises(mj.InputError, match="a label for each event"):
        timeseries.remove_conditions(data, timing, onsets, kinds[1:])


def test_sinusoids_go_and_the_rest_stays():
    data = 1e-13 * false_links.series((), 0)[0]
    assert np.array_equal(timeseries.remove_periodic(data), data)
    angles = 2 * np.pi * np.outer([4.03, 50.01], np.arange(N_TIMES) / SFREQ)
    lines = 1e-13 * np.array([[30, 1], [-2, 5]]) @ np.sin(angles + 1)
    assert relative_error(timeseries.remove_periodic(data + lines), data) < 0.1


@pytest.mark.parametrize("baseline", [None, (None, 0)])
def test_overlapping_epochs_are_the_raw_data_again(baseline):
    rng = np.random.default_rng(0)
    raw = mne.io.RawArray(rng.normal(size=(2, 6000)), mne.create_info(2, SFREQ, "eeg"))
    onsets = 200 + np.cumsum(rng.integers(45, 56, 100))
    events = np.c_[onsets, np.zeros(100, int), np.ones(100, int)]
    epochs = mne.Epochs(raw, events, None, -0.2, 0.5, baseline).drop([60])
    found = as_recording(epochs, [0, 1])
    # The response to the stimulus that was dropped is left out.
    assert len(found.spans) == 2 and len(found.onsets) == 99
    for (start, stop), shift in zip(found.spans, onsets[[0, -1]], strict=True):
        shift -= found.onsets[0 if start == 0 else -1]
        difference = found.read(start, stop) - raw.get_data()[:, start + shift : stop + shift]
        assert np.ptp(difference, axis=1).max() < 1e-10
        assert not start + shift <= onsets[60] + 10 < stop + shift
    assert np.array_equal(np.diff(found.onsets[:60]), np.diff(onsets[:60]))

    made_up = mne.EpochsArray(rng.normal(size=(20, 2, 100)), raw.info)
    assert not as_recording(made_up, [0, 1]).continuous


@pytest.mark.slow
def test_a_retinal_cell_drives_its_thalamic_neuron(shared):
    counts = measured_links.spike_counts(shared / "data", "19960918_002_grating-000")
    result = measured_links.connect(counts, 1000.0)
    assert result["significant"].values.tolist() == [[False, False], [True, False]]
    assert abs(result["delay"].values[1, 0] - 0.0025) <= 0.0005


def test_noise_that_is_given_leaves_the_links_their_gain():
    links = [mj.simulate.Link(0, 1, 0.012, 0.004, 0.9), mj.simulate.Link(1, 2, 0.02, 0.005, 0.9)]
    given = {"n_series": 3, "sfreq": 250.0}
    data = mj.simulate.coupled_series(links, n_times=12_000, **given)
    truth = mj.simulate.link_responses(links, n_lags=32, **given)
    data += 0.5 * data.std(axis=1, keepdims=True) * np.random.default_rng(1).normal(size=data.shape)
    settings = {"sfreq": 250.0, "n_blocks": 16, "n_resamples": 200, "progress": False}
    plain, told = (mj.connect(data, noise=noise, **settings) for noise in (None, 0.2))
    assert (told["significant"].values == truth.any(axis=-1)).all() and told.attrs["noise"] == 0.2
    errors = [np.linalg.norm(x["impulse_response"].values - truth) for x in (plain, told)]
    assert errors[1] < 0.8 * errors[0]
    with pytest.raises(mj.InputError, match="series 1 has room for white noise of 0.[34]"):
        mj.connect(data, noise=0.9, **settings)


@pytest.mark.parametrize("direct", [[], [mj.simulate.Link(1, 2, 0.052, 0.004, 0.5)]])
def test_a_very_noisy_driver_explains_a_link_at_the_difference_of_its_delays_alone(direct):
    links = [mj.simulate.Link(0, 1, 0.012, 0.004, 1.5), mj.simulate.Link(0, 2, 0.032, 0.004, 1.5)]
    data, truth = false_links.series(links + direct, 0, 3)
    data[0] += 2 * np.random.default_rng(1).normal(size=N_TIMES)
    settings = {"sfreq": SFREQ, "n_blocks": 20, "n_resamples": 200, "progress": False}
    result = mj.connect(data, noise=[0.6, 0, 0], **settings)
    assert result["significant"].values[1, 0] and not result["significant"].values[~truth].any()
    if direct:
        assert result["significant"].values[2, 1] and abs(result["delay"][2, 1] - 0.052) < 0.002
    else:
        assert result["rejection"].values[2, 1] == "a third source explains it"

"""Sources that show by their links, and not by their response."""

import mne
import numpy as np
import pytest
from scipy import signal

import megjax as mj
from benchmarks.scenes import planted
from benchmarks.validate.score import score_recording
from benchmarks.validation import judge
from megjax import inverse, timeseries
from megjax.inverse.ongoing.linked import cells
from tests.helpers import relative_error
from tests.workflows.experiment import LINKS, SETUP


@pytest.mark.slow
def test_a_hidden_driver_is_placed_and_explains_the_false_link(analyze):
    raw, truth = mj.simulate.recording(links=[], troubles="hidden", **SETUP)
    result = analyze(raw)
    assert result["evoked"].values.tolist() == [True, True, False] and result["reliable"].all()
    assert np.linalg.norm(result["position"].values[2] - truth["driver_position"].values) < 0.003
    assert np.argwhere(result["significant"].values).tolist() == [[0, 2], [1, 2]]
    assert np.abs(result["delay"].values[:2, 2] - [0.008, 0.028]).max() < 0.002
    assert "S3 has no response" in result.attrs["cautions"]
    away = np.linalg.norm(result["linked_position"] - truth["driver_position"].values, axis=1)
    evidence = result["linked_evidence"].values
    # The map's top is broad, and its points are about 13 mm apart.
    assert evidence[away.argmin()] > max(2, 0.8 * evidence.max()) and away[evidence.argmax()] < 0.02

    for option in {"n_sources": 2}, {"options": inverse.SourceOptions(linked=False)}:
        assert analyze(raw, **option)["evoked"].values.tolist() == [True, True]


@pytest.mark.slow
def test_a_published_route_calls_no_link_significant_beside_a_hidden_driver(analyze):
    raw = mj.simulate.recording(links=[], troubles="hidden", **SETUP)[0]
    result = analyze(raw, route="honest")
    assert result["p_value"].values[1, 0] <= 0.05 and not result["significant"].any()
    assert result["rejection"].values[1, 0] == "a source is left out"
    assert "use the beamformer route" in result.attrs["cautions"]


def only_the_first_responds(links):
    raw, truth = mj.simulate.recording(links=links, evoked=0, **SETUP)
    sensors, head = mj.io.sensors_from_info(raw.info), mj.Sphere(truth.attrs["origin"])
    gain = mj.lead_field(sensors, head, truth["position"].values)[:, 0]
    wave = 30e-9 * np.exp(-0.5 * ((np.arange(40) - 12) / 3) ** 2)
    for onset in mne.find_events(raw)[:, 0]:
        raw._data[:40, onset : onset + 40] += np.outer(gain @ truth["orientation"].values[0], wave)
    return raw, truth


@pytest.mark.parametrize("links", [[], LINKS])
@pytest.mark.slow
def test_a_source_without_a_response_that_changes_no_verdict_is_not_listed(analyze, links):
    assert analyze(only_the_first_responds(links)[0]).sizes["source"] == 1


@pytest.mark.slow
def test_the_sources_of_the_response_stay_where_it_puts_them(analyze):
    raw = mj.simulate.recording(links=[], troubles="hidden", **SETUP)[0]
    alone = analyze(raw, options=inverse.SourceOptions(linked=False))
    assert np.array_equal(analyze(raw)["position"].values[:2], alone["position"].values)


@pytest.mark.slow
def test_two_sources_in_measured_eeg_are_found_alone_with_their_link(analyze, shared):
    raw, truth = planted.plant(planted.measured("eegmmidb"), 0, 15.0)
    figures = score_recording(analyze(raw), truth)
    assert figures["exact"] and figures["within 6 mm and 4 ms"] and figures["gain held"] == 1


@pytest.mark.slow
def test_activity_that_crosses_a_patch_is_no_source(analyze):
    troubles = ["patches", "rhythmic", "mains"]
    raw, truth = mj.simulate.recording(links=LINKS, troubles=troubles, **SETUP)
    result = analyze(raw)
    assert result.sizes["source"] == 2
    assert (result["significant"].values == truth["significant"].values).all()


@pytest.mark.slow
def test_with_everyday_troubles_the_answer_is_right(analyze):
    raw, truth = mj.simulate.recording(links=LINKS, troubles="everyday", **SETUP)
    outcome = judge(analyze(raw), truth)
    assert outcome.n_found == outcome.reliable == 2 and outcome.worst < 0.007
    assert outcome.exact


@pytest.fixture(scope="module")
def delayed():
    """A series, a copy 20 ms later, and a mixture of the series and noise."""
    rng = np.random.default_rng(0)
    series, noise = rng.standard_normal((2, 16 * 4096))
    data = np.array([series, np.roll(series, 10), series + noise])
    timing = timeseries.stimulus_timing(np.arange(50, 65000, 125), data.shape, sfreq=500.0)
    rows = np.tile(np.eye(1, 3), (len(timing.plan.cycles), 1, 1))
    return data, timing, np.ones((3, 125)) / 1e6, inverse.BandFilters(rows, None, None, None)


def test_the_sums_are_scipys_imaginary_cross_spectrum(delayed):
    data, timing = delayed[:2]
    sums, (width, bands) = inverse.lag_sums(*delayed), cells(timing.plan)
    found = sums.cross.sum(axis=0)[..., 0] / sums.power[:, 0]
    taps, segments = [1, -timing.plan.pole], {"nperseg": 512, "noverlap": 0, "detrend": False}
    flat = signal.lfilter(taps, 1, data) * (np.arange(data.shape[1]) % 512 > 0)
    spectra = signal.csd(flat[0], flat, window="boxcar", **segments)[1][:, :256]
    spectra /= np.abs(signal.freqz(taps, worN=256)[1]) ** 2
    spectra = spectra[:, 1 : 1 + width * len(bands)].reshape(3, -1, width).sum(axis=-1)
    expected = spectra.imag / spectra[0].real
    assert relative_error(found / found.max(), expected / expected.max()) < 1e-4
    assert np.abs(found[::2]).max() < 0.1 * np.abs(found[1]).max()


def test_the_sums_of_pieces_add_up(delayed):
    data, *rest = delayed
    whole = inverse.lag_sums(data, *rest)
    pieces = sum(inverse.lag_sums(data[:, x : x + 32768], *rest, start=x) for x in (0, 32768))
    for name in "cross", "power", "counts":
        assert relative_error(getattr(pieces, name), getattr(whole, name)) < 1e-10

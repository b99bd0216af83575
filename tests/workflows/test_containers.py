"""`connect` gives the same links whatever holds the series."""

import mne
import numpy as np
import pytest
from scipy import io

import megjax as mj
from tests.helpers import call_command, relative_error
from tests.io.vendor_files import fieldtrip_raw

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SFREQ, LINK = 250.0, mj.simulate.Link(0, 1, 0.03, 0.008)
ONE_WAY = [[False, False], [True, False]]


def connect(data, **options):
    return mj.connect(data, **{"n_resamples": 0, "progress": False} | options)


def assert_same_links(result, expected, tolerance=1e-9):
    assert relative_error(result["impulse_response"], expected["impulse_response"]) < tolerance


@pytest.fixture(scope="module")
def series():
    return mj.simulate.coupled_series([LINK], n_times=30000, sfreq=SFREQ)


@pytest.fixture(scope="module")
def trials(series):
    """200 trials of 75 to 150 samples, with a response in both series that is no link."""
    lengths = np.random.default_rng(0).integers(75, 151, 200)
    response = 5 * np.exp(-0.5 * ((np.arange(150) - np.array([[50], [30]])) / 3) ** 2)
    return [(series[:, 150 * k :][:, :150] + response)[:, :n] for k, n in enumerate(lengths)]


@pytest.fixture(scope="module")
def listed(trials):
    return connect(trials, sfreq=SFREQ, n_resamples=200)


def test_trials_of_unequal_length_as_a_list_or_a_generator(trials, listed):
    assert listed["significant"].values.tolist() == ONE_WAY
    assert abs(listed["delay"][1, 0] - 0.03) < 0.002
    assert listed["source_average"].values.argmax(axis=1).tolist() == [50, 30]
    generator = (trial for trial in trials)
    assert_same_links(connect(generator, sfreq=SFREQ), listed)
    with pytest.raises(mj.InputError, match="a generator can be read only once"):
        connect(generator, sfreq=SFREQ)
    with pytest.raises(mj.InputError, match=r"trial 2 has shape \(1, "):
        connect([trials[0], trials[1][:1]], sfreq=SFREQ)


def test_fieldtrips_trials_keep_their_names_rate_and_times(trials, listed, tmp_path):
    codes = np.r_[np.ones(200), 2][:, None]
    data = fieldtrip_raw([*trials, trials[0]], ["SI", "SII"], SFREQ, [-0.16] * 201, trialinfo=codes)
    io.savemat(tmp_path / "ft.mat", {"data": data})
    arguments = "--event", 1, "--resamples", 0, "--quiet", "--out", tmp_path
    assert call_command("connect", tmp_path / "ft.mat", *arguments) == 0
    result = mj.io.load_result(tmp_path)
    assert result["source"].values.tolist() == ["SI", "SII"] and result.attrs["sfreq"] == SFREQ
    assert_same_links(result, listed)
    assert "peaks before its stimulus (SII at -40.0 ms)" in result.attrs["cautions"]


def test_source_estimates_and_their_label_time_courses(trials, listed):
    estimates = [mne.SourceEstimate(trial, [[3], [8]], 0, 1 / SFREQ, "s") for trial in trials]
    result = connect(iter(estimates))
    assert result["source"].values.tolist() == ["lh 3", "rh 8"] and result.attrs["sfreq"] == SFREQ
    assert_same_links(result, listed)
    labels = [
        mne.Label([k], hemi=x, name=f"SI-{x}", subject="s") for k, x in [(3, "lh"), (8, "rh")]
    ]
    courses = mne.extract_label_time_course(estimates, labels, None, "mean", return_generator=True)
    result = connect(courses, sfreq=SFREQ, names=labels)
    assert result["source"].values.tolist() == ["SI-lh", "SI-rh"]
    assert_same_links(result, listed)
    whole = mne.SourceEstimate(np.zeros((400, 9)), [np.arange(200)] * 2, 0, 1 / SFREQ)
    with pytest.raises(mj.InputError, match="400 points.*extract_label_time_course"):
        connect(whole)


@pytest.mark.parametrize(
    "options", [{}, {"index": "time"}, {"time_format": "timedelta"}, {"time_format": "datetime"}]
)
def test_a_data_frames_time_is_no_series(series, tmp_path, options):
    raw = mne.io.RawArray(1e-5 * series[:, :12000], mne.create_info(["C3", "C4"], SFREQ, "eeg"))
    raw.set_meas_date(1.6e9).to_data_frame().to_csv(tmp_path / "t.csv", index=False)
    result = connect(raw.to_data_frame(**options))
    assert result["source"].values.tolist() == ["C3", "C4"] and result.attrs["sfreq"] == SFREQ
    assert_same_links(result, connect(tmp_path / "t.csv"), 1e-6)


@pytest.mark.slow
def test_an_atlas_of_68_regions_is_analysed():
    link = mj.simulate.Link(5, 40, 0.008, 0.001)
    data = mj.simulate.coupled_series([link], n_series=68, n_times=6000, sfreq=SFREQ)
    result = connect(data, sfreq=SFREQ, n_blocks=3, orders=[72])
    assert np.nanargmax(result["granger"].values) == 40 * 68 + 5
    assert abs(result["delay"][40, 5] - 0.008) < 0.002
    with pytest.raises(mj.InputError, match="151 series are over the limit of 150.* GB"):
        connect(np.zeros((151, 200)), sfreq=SFREQ)


def test_bands_do_not_depend_on_how_many_targets_are_computed_at_once(trials, listed, monkeypatch):
    monkeypatch.setattr("megjax.dynamics.inference.assessment._BLOCK_BYTES", 1)
    result = connect(trials, sfreq=SFREQ, n_resamples=200)
    for name in "impulse_response_low", "magnitude_high", "phase_low", "delay_high":
        assert relative_error(result[name].fillna(0), listed[name].fillna(0)) < 1e-9


def test_projectors_are_applied_unless_they_leave_the_channels_dependent(series):
    third = mj.simulate.coupled_series([], n_times=12000, sfreq=SFREQ, seed=1)[:1]
    data = 1e-5 * np.vstack([series[:, :12000], third])
    raw = mne.io.RawArray(data, mne.create_info(["C3", "C4", "Cz"], SFREQ, "eeg"))
    raw.set_eeg_reference(projection=True)
    expected = connect(raw.copy().apply_proj(), columns=["C3", "C4"])
    assert_same_links(connect(raw, columns=["C3", "C4"]), expected, 1e-6)
    assert not raw.proj
    raw.pick(["C3", "C4"]).del_proj()
    expected = connect(raw)
    result = connect(raw.set_eeg_reference(projection=True))
    assert_same_links(result, expected)
    assert "projectors were not applied" in result.attrs["cautions"]

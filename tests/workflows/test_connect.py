import mne
import numpy as np
import pandas as pd
import pytest
from scipy import io

import megjax as mj
from tests.helpers import call_command, relative_error

Link = mj.simulate.Link
LINK = Link(0, 1, 0.03, 0.008)
SFREQ = 250.0


def series(links, seed=0, n_series=2):
    return mj.simulate.coupled_series(
        links, n_series=n_series, n_times=12000, sfreq=SFREQ, seed=seed
    )


def connect(data, **options):
    return mj.connect(data, **{"sfreq": SFREQ, "n_resamples": 200, "progress": False} | options)


@pytest.fixture(scope="module")
def coupled():
    return series([LINK])


@pytest.fixture(scope="module")
def clean(coupled):
    return connect(coupled)


def test_an_uncoupled_pair_has_no_link_and_a_band_holds_the_truth():
    """The validation has the rates, in ``series-unlinked`` and ``series-one-link``."""
    assert not connect(series([], 0))["significant"].any()
    truth = mj.simulate.link_responses([LINK], n_series=2, n_lags=32, sfreq=SFREQ)[1, 0]
    link = connect(series([LINK], 0)).isel(target=1, source=0, lag=truth.argmax())
    assert link["significant"]
    assert link["impulse_response_low"] <= truth.max() <= link["impulse_response_high"]


@pytest.mark.parametrize(
    "mixing", [[[1, 0.6], [0.4, 1]], [[1, 0.5], [-0.5, 1]], [[1, 0], [0.9, 1]]]
)
def test_an_instantaneous_mixture_is_no_link(mixing):
    coupled = 0
    for seed in range(4):
        sources = series([], seed)
        sources[0] = np.diff(sources[0], prepend=0)
        result = connect(mixing @ sources)
        assert not result["significant"].any()
        coupled += bool(result["coupled"].any())
    assert coupled <= 1


@pytest.mark.parametrize(
    "second", [Link(1, 2, 0.02, 0.005, 0.9), Link(0, 2, 0.04, 0.005, 0.9)], ids=["chain", "fork"]
)
def test_a_path_through_a_noisy_series_is_no_link(second):
    links = [Link(0, 1, 0.012, 0.004, 0.9), second]
    expected = mj.simulate.link_responses(links, n_series=3, n_lags=32, sfreq=SFREQ).any(axis=-1)
    noise = np.random.default_rng(100).standard_normal((3, 12000))
    result = connect(series(links, 0, n_series=3) + 0.5 * noise, n_blocks=16)
    assert ((result["p_value"] <= 0.05) == result["significant"]).all()
    assert (result["significant"].values == expected).all()
    # The indirect path couples its ends, so the comparison of networks must decide.
    assert result["coupled"].values[2, 1 - second.source]


def test_the_table_names_a_rival_that_fits_as_well(clean):
    rival = np.array([["", "b → a"], ["", ""]])
    assert "fits as well" not in repr(clean)
    assert "b → a fits as well" in repr(clean.assign(rival=(("target", "source"), rival)))


def test_responses_are_in_the_columns_own_units(coupled, clean):
    scaled = connect(coupled * [[1e-13], [1e3]] + [[1e-12], [7]])
    assert (
        relative_error(scaled["impulse_response"][1, 0], 1e16 * clean["impulse_response"][1, 0])
        < 1e-6
    )
    for name in "p_value", "delay", "granger", "dtf":
        assert relative_error(scaled[name].fillna(0), clean[name].fillna(0)) < 1e-6


def test_every_kind_of_input_gives_the_same_links(coupled, clean, tmp_path):
    frame = pd.DataFrame({"b": coupled[1], "noise": 0.0, "a": coupled[0]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    np.save(tmp_path / "t.npy", coupled.T)
    io.savemat(tmp_path / "t.mat", {"x": coupled})
    for result in (
        connect(frame, columns=["A", "b"]),
        connect(tmp_path / "t.csv", columns=["a", "b"]),
        connect(tmp_path / "t.npy"),
        connect(tmp_path / "t.mat"),
    ):
        assert relative_error(result["impulse_response"], clean["impulse_response"]) < 1e-9
    raw = mne.io.RawArray(1e-5 * coupled, mne.create_info(["C3", "C4"], SFREQ, "eeg"))
    assert relative_error(connect(raw)["impulse_response"], clean["impulse_response"]) < 0.1


def test_trials_lose_their_evoked_response(coupled, clean):
    evoked = 5 * np.exp(-0.5 * ((np.arange(120) - np.array([[50], [30]])) / 3) ** 2)
    result = connect(coupled.reshape(2, 100, 120).transpose(1, 0, 2) + evoked)
    assert (result["significant"] == clean["significant"]).all()
    assert relative_error(result["impulse_response"][1, 0], clean["impulse_response"][1, 0]) < 0.15
    assert result["prediction_error"][1, 0] > 1


def test_late_links_widen_the_model_or_raise_a_caution():
    data = series([Link(0, 1, 0.088, 0.006)])
    result = connect(data, n_resamples=0)
    assert result.attrs["n_blocks"] > 26 and abs(result["delay"][1, 0] - 0.088) < 0.002
    with pytest.warns(UserWarning, match="near the longest lag"):
        connect(series([Link(0, 1, 0.056, 0.004)]), n_blocks=16)


def test_poor_models_raise_cautions(coupled):
    with pytest.warns(UserWarning, match="not white"):
        connect(coupled, orders=[2], n_resamples=0)


def test_mixing_leaves_the_picture_of_a_link(coupled, clean):
    mixed = connect(coupled + [[0], [0.5]] * coupled[0])
    assert abs(mixed["innovation_correlation"].values[1, 0, 0]) < 0.1
    assert relative_error(mixed["impulse_response"][1, 0], clean["impulse_response"][1, 0]) < 0.3


def test_the_var_baseline_finds_the_same_link(coupled, clean):
    result = connect(coupled, method="var")
    assert (result["significant"] == clean["significant"]).all()
    assert abs(result["granger"][1, 0] / clean["granger"][1, 0] - 1) < 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[:, :50], r"\(a, b, c\) are too short"),
        (lambda x: x * [[1], [0], [1]] + 3, "column b is constant"),
        (lambda x: np.array([x[0], x[1], x[0] - 2 * x[1]]), "column c is collinear with a, b"),
        (
            lambda x: np.where(np.arange(500) == 41, [[0], [np.nan], [0]], x),
            "column b holds NaN.* 42",
        ),
        (lambda x: x.T, r"pass \(series, time\)"),
    ],
)
def test_series_that_cannot_be_identified_are_named(change, message):
    with pytest.raises(mj.InputError, match=message):
        connect(change(np.random.default_rng(0).standard_normal((3, 500))), names="abc")


def test_names_stay_text_in_the_report_and_the_file(coupled, tmp_path):
    names = ["<script>alert(1)</script>", r"=$\nope$ é"]
    pd.DataFrame(coupled.T, columns=names).to_csv(tmp_path / "t.csv", index=False)
    arguments = "connect", tmp_path / "t.csv", "--out", tmp_path, "--resamples", 200
    assert "--sfreq" in call_command(*arguments)
    assert call_command(*arguments, "--sfreq", SFREQ) == 0
    report, result = (
        (tmp_path / "report.html").read_text(encoding="utf-8"),
        mj.io.load_result(tmp_path),
    )
    assert result["source"].values.tolist() == names
    for page in report, result._repr_html_():
        assert names[0] not in page and "&lt;script&gt;alert(1)" in page


@pytest.mark.slow
def test_the_dryer_has_its_known_response(shared, tmp_path):
    path = shared / "data/series/dryer.dat"
    assert call_command("connect", path, "--sfreq", 12.5, "--out", tmp_path) == 0
    result, spread = mj.io.load_result(tmp_path), np.loadtxt(path).std(axis=0)
    response = result["impulse_response"].values[1, 0] * spread[0] / spread[1]
    assert np.abs(response[3:8] / [0.12, 0.23, 0.26, 0.24, 0.20] - 1).max() < 0.15
    assert response.argmax() == 5 and np.abs(response[:3]).max() < 0.02
    assert result["significant"].values.tolist() == [[False, False], [True, False]]


@pytest.mark.filterwarnings("ignore")
def test_real_eeg_gives_a_stable_model_and_averages(shared):
    path = shared / "data/eeglab/eeglab_data.set"
    names = mne.io.read_raw_eeglab(path).ch_names
    result = connect(path, sfreq=None, columns=[names[3], names[-2]], event="square")
    assert result.attrs["sfreq"] == 128 and np.isfinite(result["impulse_response_high"]).all()
    assert np.abs(np.linalg.eigvals(result["model_transition"])).max() < 1
    assert 5e-6 < np.abs(result["source_average"]).max() < 1e-4

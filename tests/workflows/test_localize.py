import mne
import numpy as np
import pytest
from click.testing import CliRunner

import megjax as mj
from benchmarks import source_scenes as scenes
from benchmarks.instrument_scenes import ORIGIN, make_info
from megjax.cli import app
from tests.helpers import relative_error

TRUTH = ORIGIN + np.array([[0.05, 0.01, 0.04]])
OPTIONS = {"window": (0.09, 0.11), "origin": ORIGIN, "n_sources": 1}


@pytest.fixture
def evoked():
    """A 50 nAm response at 100 ms on large offsets, with one flat channel."""
    rng, sensors = np.random.default_rng(0), scenes.helmet("neuromag", 4)
    times = np.arange(-60, 120) / 600
    pattern = scenes.dipole_field(sensors, TRUTH, np.array([[1e-8, -5e-8, 0]]))
    data = np.outer(pattern, np.exp(-(((times - 0.1) / 0.02) ** 2)))
    data += sensors.typical_noise[:, None] * (
        0.3 * rng.normal(size=data.shape) + 50 * rng.normal(size=(77, 1))
    )
    data[5] = 0
    average = mne.EvokedArray(data, scenes.centred_info("neuromag", 4), -0.1, "<b>tone</b>")
    average.info["subject_info"] = {"last_name": "Lovelace"}
    return average


def run(*arguments):
    return CliRunner().invoke(app, ["localize", *map(str, arguments)], catch_exceptions=False)


def test_the_command_writes_a_result_a_report_and_a_dipole_file(evoked, tmp_path):
    path, out = tmp_path / "tone é-ave.fif", tmp_path / "out"
    mne.write_evokeds(path, [mne.EvokedArray(0 * evoked.data, evoked.info, -0.1, "rest"), evoked])
    arguments = [path, "--time-ms", 90, 110, "--origin-mm", 0, 0, 40, "--sources", 1, "--out", out]
    with pytest.raises(mj.InputError, match="1: 'rest', 2: .*--condition"):
        run(*arguments)
    assert not out.exists()
    with pytest.warns(UserWarning, match=f"flat or not finite: {evoked.ch_names[5]}"):
        assert "Goodness of fit" in run(*arguments, "--condition", 2).output

    result = mj.io.load_result(out)
    longest = np.linalg.norm(result["confidence_axes"][0, :, 0])
    assert scenes.errors_mm(result["position"], TRUTH) < 1e3 * longest < 2
    assert result["reliable"] and result["confidence_radius"] == longest + 0.01
    assert 1e9 * result["peak_moment"].item() == pytest.approx(51, rel=0.05)
    dipole = mne.read_dipole(out / "dipoles.dip")
    assert relative_error(dipole.pos[:1], result["position"]) < 1e-3
    assert relative_error(dipole.ori.T * dipole.amplitude, result["moment"][0]) < 1e-3
    report = (out / "report.html").read_text()
    assert "Field maps" in report and "Lovelace" not in report and "<b>tone" not in report
    with pytest.raises(mj.InputError, match="--overwrite"):
        run(*arguments, "--condition", 2)


@pytest.mark.filterwarnings("ignore:Left out")
def test_the_baseline_matters_and_the_average_is_left_alone(evoked):
    before = evoked.copy()
    given = mj.localize(evoked, baseline=(-0.05, 0), **OPTIONS)
    assert scenes.errors_mm(given["position"], TRUTH) < 2
    with pytest.warns(UserWarning, match="explain only"):
        mj.localize(evoked, baseline=False, **OPTIONS)
    assert np.array_equal(evoked.data, before.data) and evoked.info["bads"] == []


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (90, 110)}, "milliseconds"),
        ({"window": (0.11, 0.09)}, "start and then its end"),
        ({"baseline": (-1, 0)}, "--baseline-ms"),
        ({"origin": None}, "--origin-mm"),
        ({"origin": (0, 0, 40)}, "millimetres"),
        ({"condition": "light"}, "is not one of the conditions"),
        ({"noise_cov": "absent-cov.fif"}, "does not exist"),
        ({"head": mj.Sphere(ORIGIN)}, "leave out origin"),
    ],
)
def test_bad_calls_name_the_cause(evoked, options, message):
    with pytest.raises(mj.InputError, match=message):
        mj.localize(evoked, **OPTIONS | options)


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_dipole_that_fits_the_brains_noise_is_not_reliable(evoked):
    """The baseline shows that noise, which a small residual does not."""
    rng, sensors = np.random.default_rng(0), scenes.helmet("neuromag", 4)
    places = TRUTH + 0.012 * rng.normal(size=(30, 3))
    gain = np.asarray(mj.lead_field(sensors, mj.Sphere(ORIGIN), places)).reshape(77, -1)
    evoked.data = 1e-9 * gain @ rng.normal(size=(90, 180))
    with pytest.warns(UserWarning, match="Do not rely on the place of S1"):
        result = mj.localize(evoked, **OPTIONS | {"window": (0.1, 0.1)})
    assert result["gof"] > 0.7 and not result["reliable"]


@pytest.mark.slow
def test_the_real_auditory_response_has_a_source_in_each_auditory_cortex(shared):
    path = shared / "data" / "vectorview" / "left_auditory-ave.fif"
    rap_music = 1e-3 * np.array([[44, 16, 68], [-56, 8, 64]])
    for count in (2, None):
        result = mj.localize(path, window=(0.06, 0.14), n_sources=count)
        assert scenes.errors_mm(result["position"], rap_music).max() < 12
        assert result["gof"] > 0.9


def test_every_file_that_is_no_average_gets_one_sentence(shared):
    for path in sorted((shared / "data").glob("*/*")):
        if "-ave.fif" not in path.name:
            with pytest.raises(mj.InputError, match=r"^[^\n]*; give an average[^\n]*$"):
                mj.localize(path, **OPTIONS)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_cortex_is_as_strong_as_data_of_another_unit(evoked):
    evoked.data *= 700
    result = mj.localize(evoked, **OPTIONS, progress=False)
    assert not result["reliable"] and "stronger than cortex can be" in result.attrs["cautions"]


def test_a_covariance_of_two_runs_after_sss_leaves_the_source_in_place():
    rng, covariances, responses = np.random.default_rng(0), [], []
    for shift in 0, 0.005:
        info = make_info("neuromag", 250.0)
        info["dev_head_t"]["trans"][2, 3] += shift
        sensors = mj.io.sensors_from_info(info)
        places = ORIGIN + rng.uniform([-0.04, -0.04, 0], 0.04, (200, 3))
        noise = np.reshape(mj.lead_field(sensors, mj.Sphere(ORIGIN), places), (306, -1))
        noise = 1e-9 * noise @ rng.normal(size=(600, 3000))
        noise += 0.3 * sensors.typical_noise[:, None] * rng.normal(size=noise.shape)
        field = scenes.dipole_field(sensors, TRUTH, np.array([[1e-8, -5e-8, 0]]))
        raw = mne.io.RawArray(np.column_stack([field, noise]), info)
        raw = mne.preprocessing.maxwell_filter(raw, origin=ORIGIN)
        covariances.append(np.cov(raw.get_data()[:, 1:]))
        responses.append(raw.get_data()[:, :1])
    covariance = mne.Covariance(np.mean(covariances, axis=0), raw.ch_names, [], [], 6000)
    average = mne.EvokedArray(np.mean(responses, axis=0), raw.info)
    settings = OPTIONS | {"window": (0, 0), "baseline": False, "progress": False}
    result = mj.localize(average, noise_cov=covariance, **settings)
    assert scenes.errors_mm(result["position"], TRUTH) < 5


def test_kit_data_that_were_saved_without_their_markers_are_refused(shared, tmp_path):
    mne.io.read_raw_kit(shared / "data/kit/test.sqd").save(tmp_path / "a_raw.fif")
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    with pytest.raises(mj.InputError, match="only the identity.*head_frame"):
        mj.localize(mne.EvokedArray(raw.get_data(), raw.info), **OPTIONS | {"window": (0, 0)})

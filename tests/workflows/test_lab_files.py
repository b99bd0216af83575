"""`analyze` and `localize` on recordings as labs have them, against the plain recording."""

import mne
import mne_bids
import numpy as np
import pytest
from mne.io.constants import FIFF
from scipy import io

import megjax as mj
from tests.helpers import call_command, relative_error
from tests.io.vendor_files import cell, fieldtrip_grad, fieldtrip_raw

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def quick(analyze):
    return lambda recording, **options: analyze(recording, n_resamples=0, **options)


@pytest.fixture(scope="module")
def average(experiment):
    raw = experiment[0]
    return mne.Epochs(raw, mne.find_events(raw), None, -0.05, 0.15, None).average()


def localize(evoked, **options):
    return mj.localize(evoked, window=(0.014, 0.026), n_sources=1, progress=False, **options)


def assert_same(result, expected, metres=1e-6):
    assert np.abs(result["position"].values - expected["position"].values).max() < metres
    if "peak_latency" in expected:
        assert np.abs(result["peak_latency"].values - expected["peak_latency"].values).max() < 1e-9


def with_line(raw, change):
    onsets = mne.find_events(raw)[:, 0] - raw.first_samp
    wide = np.zeros(raw.n_times)
    wide[onsets[:, None] + np.arange(20)] = 1
    raw._data[-1] = change(wide)
    return raw


@pytest.mark.parametrize(
    ("change", "event"),
    [
        (lambda on: 5 - 5 * on, None),
        (lambda on: on - 32768, 1),
        (lambda on: 3 * on + 0.02 * np.random.default_rng(0).standard_normal(len(on)), None),
        (lambda on: on + 256 * (np.abs(np.linspace(-1, 1, len(on))) < 0.3), 1),
    ],
    ids=["pulled down", "sign bit", "analogue", "held bit"],
)
def test_the_triggers_convention_moves_no_peak(raw, quick, clean, change, event):
    result = quick(with_line(raw, change), event=event)
    assert_same(result, clean)
    assert result.attrs["n_stimuli"] == 300 and not result.attrs["cautions"]


def test_a_response_before_its_stimulus_raises_a_caution_and_a_delay_mends_it(raw, quick, clean):
    with_line(raw, lambda on: np.roll(on, 18))
    assert "peaks before its stimulus (S1 at -1" in quick(raw).attrs["cautions"]
    mended = quick(raw, stim_delay=-0.036)
    assert_same(mended, clean)
    assert mended.attrs["stim_delay"] == -0.036 and not mended.attrs["cautions"]


def test_the_command_takes_a_mask_and_reports_the_stimuli(raw, clean, tmp_path):
    flicker = 512 * np.random.default_rng(0).integers(0, 2, raw.n_times)
    raw._data[-1, 60:6000:250] = 2
    raw._data[-1] += flicker
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    arguments = "analyze", tmp_path / "a_raw.fif", "--out", tmp_path, "--resamples", 0, "--quiet"
    assert "--stim-mask" in call_command(*arguments)
    assert call_command(*arguments, "--stim-mask", "0xFF", "--event", 1) == 0
    result = mj.io.load_result(tmp_path)
    assert_same(result, clean, 1e-5)
    assert result["event_count"].to_series().to_dict() == {"1": 300, "2": 24}
    assert result["event_used"].values.tolist() == [True, False]
    assert np.allclose(result["event_interval"].sel(statistic="median"), [0.25, 0.5])
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"300 stimuli from trigger channel {raw.ch_names[-1]}: 1." in report
    assert "Trigger line" in report


def test_a_bids_runs_events_and_bad_channels_are_used(raw, quick, tmp_path):
    events, bad = mne.find_events(raw), raw.ch_names[5]
    marked = raw.copy()
    marked.info["bads"] = [bad]
    expected = quick(marked)
    raw._data[-1] = np.roll(raw._data[-1], -10)  # The triggers come 20 ms early.
    raw._data[5] *= 1e3
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    run = mne_bids.BIDSPath("01", task="sef", root=tmp_path / "set", datatype="meg")
    stored = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    run = mne_bids.write_raw_bids(stored, run, events, {"shock": 1}, verbose="error")
    mne_bids.mark_channels(run, ch_names=bad, status="bad", verbose="error")
    raw.save(run.fpath, fmt="double", overwrite=True)
    for source in run, run.fpath:
        result = quick(source, event="shock")
        assert_same(result, expected, 1e-5)
        assert bad not in result["channel"].values and "events.tsv" in result.attrs["events"]


@pytest.mark.slow
def test_fieldtrips_structures_give_the_sources_of_the_same_data(raw, average, quick, tmp_path):
    epochs = mne.Epochs(raw, mne.find_events(raw), None, -0.05, 0.198, None, "meg", preload=True)
    grad, origin = fieldtrip_grad(epochs.info, "ctf151", "ctf"), (0, 0, 0.045)
    for channel in *epochs.info["chs"], *(average := average.copy()).info["chs"]:
        channel["coil_type"] = FIFF.FIFFV_COIL_CTF_GRAD
    with epochs.info._unlock():  # The structure names no low-pass, so both show their own.
        epochs.info["lowpass"] = 250.0
    starts = np.full(len(epochs), epochs.tmin)
    trials = fieldtrip_raw(epochs.get_data(), epochs.ch_names, 500.0, starts, grad=grad)
    timelock = {"avg": average.data, "time": average.times, "label": cell(average.ch_names)}
    path = tmp_path / "ft.mat"
    io.savemat(path, {"data": trials, "tl": timelock | {"grad": grad}})
    assert_same(quick(path, origin=origin), quick(epochs, origin=origin), 3e-4)
    assert_same(localize(path, origin=origin), localize(average, origin=origin), 1e-4)


@pytest.mark.slow
def test_an_opms_field_correction_is_applied_as_mne_applies_it(raw, quick):
    for channel in raw.info["chs"][:-1]:
        channel["coil_type"] = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    normals = np.array([channel["loc"][9:] for channel in raw.info["chs"][:-1]])
    raw._data[:-1] += 1e-10 * normals @ np.random.default_rng(0).standard_normal((3, raw.n_times))
    raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info))
    result = quick(raw, n_sources=2)
    assert result.attrs["rank"] == 37 and not raw.proj
    assert_same(result, quick(raw.apply_proj(), n_sources=2))


def test_an_averages_projectors_are_applied_from_a_path_and_from_an_object(average, tmp_path):
    evoked, vector = average.copy(), np.random.default_rng(0).standard_normal((1, 40))
    data = {"nrow": 1, "ncol": 40, "row_names": None, "col_names": evoked.ch_names}
    evoked.add_proj(
        [mne.Projection(data=data | {"data": vector / np.linalg.norm(vector)}, desc="a")]
    )
    evoked.data += 2e-12 * vector.T * (evoked.times > 0)
    evoked.save(tmp_path / "a-ave.fif")
    expected = localize(evoked.copy().apply_proj())
    assert_same(expected, localize(average), 2e-3)
    assert_same(localize(evoked), expected)
    assert_same(localize(tmp_path / "a-ave.fif"), expected, 1e-5)
    assert not evoked.proj


def test_the_auditory_average_with_its_projectors_inactive(shared, tmp_path):
    evoked = mne.read_evokeds(shared / "data/vectorview/left_auditory-ave.fif", 0)
    for projector in evoked.info["projs"]:
        projector["active"] = False
    first = evoked.info["projs"][0]["data"]
    weights = dict(zip(first["col_names"], first["data"][0], strict=True))
    evoked.data += 2e-12 * np.outer([weights.get(x, 0) for x in evoked.ch_names], evoked.times > 0)
    evoked.save(tmp_path / "a-ave.fif")
    for source in evoked, tmp_path / "a-ave.fif":
        result = mj.localize(source, window=(0.08, 0.08), n_sources=1, origin=(0, 0, 0.04))
        assert np.linalg.norm(result["position"].values - [0.0511, 0.0141, 0.0685]) < 1e-3


@pytest.mark.parametrize(("factor", "unit"), [(1e15, "fT"), (1e12, "pT")])
def test_data_in_other_units_are_refused(raw, average, quick, factor, unit):
    raw._data[:-1] *= factor
    with pytest.raises(mj.InputError, match=f"probably in {unit}; scale the data to T"):
        quick(raw)
    with pytest.raises(mj.InputError, match=f"probably in {unit}; scale the data to T"):
        localize(mne.EvokedArray(factor * average.data, average.info, average.tmin))


def test_a_simulations_identity_is_refused_unless_it_is_said_to_be_meant(
    raw, average, quick, clean
):
    evoked, expected = average.copy(), localize(average)
    for info in raw.info, evoked.info:
        for channel in info["chs"][:40]:
            channel["loc"][:3] += info["dev_head_t"]["trans"][:3, 3]
        info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for run, recording, known in (quick, raw, clean), (localize, evoked, expected):
        with pytest.raises(mj.InputError, match="only the identity"):
            run(recording)
        result = run(recording, head_frame=True)
        assert_same(result, known)
        assert result.attrs["head_frame"] and "identity" not in result.attrs["cautions"]


@pytest.mark.parametrize("baseline", [(None, 0), (None, -0.0205), (0.1, None), (None, None)])
def test_a_baseline_with_an_open_end_is_mnes(average, baseline):
    expected = localize(average.copy().apply_baseline(baseline), baseline=False)
    assert relative_error(localize(average, baseline=baseline)["field"], expected["field"]) < 1e-9

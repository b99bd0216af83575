import shutil

import mne
import mne_bids
import numpy as np
import pytest

import megjax as mj
from megjax.io.recordings.opening import open_recording
from megjax.io.recordings.recording import as_recording
from tests.io import vendor_files as write

ONSETS = 50 + 100 * np.arange(10)


@pytest.fixture
def run(tmp_path):
    """A run whose events come 20 ms after its triggers, and whose second channel is marked bad."""
    data = np.zeros((4, 1100))
    data[3, ONSETS] = np.tile([1, 2], 5)
    info = mne.create_info(["A", "B", "C", "STI101"], 500.0, ["mag"] * 3 + ["stim"])
    info["line_freq"] = 50
    info.set_meas_date(1.6e9)
    mne.io.RawArray(data, info, first_samp=777).save(tmp_path / "a_raw.fif")
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    path = mne_bids.BIDSPath("01", task="sef", run=1, root=tmp_path / "set", datatype="meg")
    events = mne.find_events(raw, shortest_event=1) + [10, 0, 0]
    path = mne_bids.write_raw_bids(raw, path, events, {"left": 1, "right": 2}, verbose="error")
    mne_bids.mark_channels(path, ch_names="B", status="bad", verbose="error")
    raw.save(path.fpath, overwrite=True)  # Only the side files know of the events and the channel.
    return path


def side_file(run, suffix):
    return run.copy().update(suffix=suffix, extension=".tsv").fpath


def onsets(source, **options):
    return as_recording(open_recording(source), [0], **options).onsets.tolist()


def test_the_side_files_overrule_the_recording(run, tmp_path, monkeypatch):
    flat = shutil.copytree(run.directory, tmp_path / "flat") / run.fpath.name
    monkeypatch.chdir(run.directory)
    partial = mne_bids.BIDSPath("01", task="sef", run=1, root=run.root)
    opened = mne_bids.read_raw_bids(run, verbose="error")
    for source in run, partial, run.fpath, run.fpath.name, flat, opened:
        assert open_recording(source).info["bads"] == ["B"]
        assert onsets(source, event="left") == onsets(source, event=1) == list(ONSETS[::2] + 10)
    assert onsets(run, event=1, stim_channel="STI101") == list(ONSETS[::2])
    with pytest.raises(mj.InputError, match=r"_events.tsv has several kinds of event: left \(5"):
        onsets(run)


def test_a_table_without_values_has_no_codes_and_one_without_rows_no_events(run):
    file = side_file(run, "events")
    file.write_text("onset\tduration\ttrial_type\n0.2\t0\tleft\n0.4\t0\tright\n")
    assert onsets(run, event="right") == [200]
    with pytest.raises(mj.InputError, match="no event 1, only left"):
        onsets(run, event=1)
    file.write_text("onset\tduration\ttrial_type\n")
    assert onsets(run, event=1) == list(ONSETS[::2])


def test_the_recordings_own_bad_spans_stay(run):
    raw = mne.io.read_raw_fif(run.fpath, preload=True)
    raw.set_annotations(mne.Annotations(0.5, 0.1, "BAD_jump")).save(run.fpath, overwrite=True)
    spans = as_recording(open_recording(run), [0], event=1).spans
    assert spans.tolist() == [[0, 250], [300, 1100]]


def test_a_split_run_has_one_table_of_events(tmp_path):
    raw = mne.io.RawArray(np.zeros((4, 120000)), mne.create_info(4, 1000.0, "mag"))
    path = mne_bids.BIDSPath("01", task="a", root=tmp_path, datatype="meg").mkdir()
    path.update(suffix="meg", extension=".fif")
    raw.save(path.fpath, split_size="2MB", split_naming="bids")
    side_file(path, "events").write_text("onset\tduration\ttrial_type\n119\t0\ttone\n")
    assert onsets(path.copy().update(split="01")) == onsets(path) == [119000]


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        ("events", "\n0.", "\n100.", "on another clock"),
        ("channels", "\tbad\t", "\tnoisy\t", "write good, bad or n/a"),
        ("channels", "\nC\t", "\nD\t", "channels that the recording lacks, D"),
    ],
)
def test_tables_that_would_be_misread_are_refused(run, suffix, old, new, message):
    file = side_file(run, suffix)
    text = file.read_text(encoding="utf-8-sig").replace(old, new)
    file.write_text(text.replace("\n1.", "\n101.") if "100" in new else text, encoding="utf-8")
    with pytest.raises(mj.InputError, match=message):
        onsets(run, event=1)


@pytest.mark.parametrize(("old", "new"), [("trial_type", "Trial Type"), ("\t", ";"), (".", ",")])
def test_a_table_that_a_spreadsheet_has_saved_gives_the_same_events(run, old, new):
    file = side_file(run, "events")
    file.write_text(file.read_text(encoding="utf-8-sig").replace(old, new), encoding="utf-16")
    assert onsets(run, event="left") == list(ONSETS[::2] + 10)


@pytest.mark.filterwarnings("ignore")
def test_kit_keeps_its_head_position_and_trigger_in_a_data_set(tmp_path):
    lines = np.zeros((8, 400))
    lines[1, 50:62] = 4.5
    mrk, elp, hsp = write.write_kit_side_files(tmp_path, "a", 0.02)
    raw = mne.io.read_raw_kit(write.write_kit(tmp_path / "a.con", lines), mrk, elp, hsp)
    raw.info["line_freq"] = 50
    path = mne_bids.BIDSPath("01", task="sef", run=1, root=tmp_path / "set")
    path = mne_bids.write_raw_bids(raw, path, verbose="error")
    found = open_recording(path).info
    assert found["dev_head_t"] == raw.info["dev_head_t"] and found["line_freq"] == 50
    assert onsets(path, event=2) == [50]


def test_4d_keeps_its_head_position_in_a_data_set(shared, tmp_path):
    folder = shared / "data/bti/4Dsim"
    raw = mne.io.read_raw_bti(*(folder / name for name in ("c,rfDC", "config", "hs_file")))
    raw.info["line_freq"] = 50
    path = mne_bids.BIDSPath("01", task="sim", root=tmp_path)
    path = mne_bids.write_raw_bids(raw, path, np.array([[100, 0, 4]]), {"a": 4}, verbose="error")
    for source in path, path.fpath / "c,rfDC":
        assert open_recording(source).info["dev_head_t"] == raw.info["dev_head_t"]
        assert onsets(source) == [100]

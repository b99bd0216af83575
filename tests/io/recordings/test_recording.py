import os
import shutil
from unittest import mock

import mne
import numpy as np
import pytest

import megjax as mj
from megjax.io.events.stimuli import StimulusOptions
from megjax.io.recordings.containers import open_series
from megjax.io.recordings.opening import open_recording
from megjax.io.recordings.recording import as_recording
from tests.helpers import call_command


def with_triggers(values):
    return mne.io.RawArray(
        np.array([values], float), mne.create_info(["STI"], 100, "stim"), first_samp=50
    )


def test_a_code_that_rises_in_two_steps_is_one_event():
    values = np.zeros(100)
    values[10:15], values[40:45] = 3, [1, 3, 3, 3, 2]
    found = as_recording(with_triggers(values), [0])
    assert found.onsets.tolist() == [10, 40] and found.events == "trigger channel STI: 3"


def test_bad_spans_and_joins_part_the_recording():
    raw = with_triggers(np.zeros(100))
    raw.set_annotations(
        mne.Annotations([0.1, 0.15, 0.5], [0.1, 0.15, 0.1], ["BAD_a", "bad b", "tone"])
    )
    recording = as_recording(mne.concatenate_raws([raw, with_triggers(np.zeros(50))]), [0])
    assert recording.spans.tolist() == [[0, 10], [30, 100], [100, 150]]
    assert recording.onsets.tolist() == [50]
    assert (
        recording.good(8, 12).tolist() == [True, True, False, False]
        and recording.good(99, 101).all()
    )


def test_series_are_read_once():
    data = np.random.default_rng(0).normal(size=(2, 500))
    raw = mne.io.RawArray(data, mne.create_info(2, 100.0))
    with mock.patch.object(raw, "get_data", wraps=raw.get_data) as reader:
        recording = open_series(raw, None, None, None, StimulusOptions())
        recording.read(0, 500)[:] = 0
        assert np.array_equal(recording.read(10, 20), data[:, 10:20])
    assert reader.call_count == 1


def test_kit_finds_its_companions_in_any_letter_case(shared, tmp_path):
    folder = shared / "data/kit"
    names = {"mrk": "test_mrk.sqd", "elp": "test_elp.txt", "hsp": "test_hsp.txt"}
    expected = mne.io.read_raw_kit(
        folder / "test.sqd", **{key: folder / name for key, name in names.items()}
    )
    shutil.copy(folder / "test.sqd", tmp_path / "TEST.SQD")
    assert open_recording(tmp_path / "TEST.SQD").info["dev_head_t"] is None
    for name in names.values():
        shutil.copy(folder / name, tmp_path / name.upper())
    found = open_recording(tmp_path / "TEST.SQD").info["dev_head_t"]["trans"]
    assert np.abs(found - expected.info["dev_head_t"]["trans"]).max() < 1e-9


@pytest.mark.parametrize("name", ["run 1.ds", "run 1.ds/run 1.meg4", "RUN.DS"])
def test_a_ctf_folder_goes_to_mnes_reader(tmp_path, monkeypatch, name):
    folder = tmp_path / name.split("/")[0]
    folder.mkdir()
    (folder / "run 1.meg4").touch()
    with pytest.raises(mj.InputError, match="MNE cannot read.*res4"):
        open_recording(tmp_path / name)
    monkeypatch.setattr(mne.io, "read_raw_ctf", lambda path, **_: [path.suffix, *os.listdir(path)])
    assert open_recording(tmp_path / name) == [".ds", "run 1.meg4"]


@pytest.mark.parametrize("name", ["empty_raw.fif", "empty.sqd", "empty.xyz"])
def test_damaged_files_get_one_sentence(tmp_path, name):
    (tmp_path / name).write_bytes(b"x" * 10)
    with pytest.raises(mj.InputError, match=f"{name}.*; give"):
        open_recording(tmp_path / name)


@pytest.mark.filterwarnings("ignore")
def test_no_public_file_has_enough_stimuli_and_each_says_why(shared, tmp_path):
    for path in sorted((shared / "data").glob("*/*")):
        message = call_command(
            "analyze", path, "--out", tmp_path / "out", "--origin-mm", 0, 0, 40, "--quiet"
        )
        assert message.startswith("Error: ") and "; " in message and "\n" not in message, path
    assert not (tmp_path / "out").exists()

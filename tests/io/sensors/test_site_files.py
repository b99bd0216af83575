"""Head positions, fine calibrations and cross-talk files, against MNE's readers."""

import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks import instrument_recordings as recordings
from benchmarks.instrument_scenes import make_info
from megjax.io.sensors.checks import had_sss

ROWS = recordings.sinking(np.array([2.0, 3.5, 6.0]))


@pytest.fixture(scope="module")
def raw():
    return mne.io.RawArray(np.zeros((306, 600)), make_info("neuromag", 100.0), first_samp=200)


@pytest.fixture
def text(tmp_path):
    mne.chpi.write_head_pos(tmp_path / "plain.pos", ROWS)
    return (tmp_path / "plain.pos").read_text()


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda text: text.partition("\n")[2].encode("utf-8-sig"),
        lambda text: text.replace(".", ",").encode(),
        lambda text: f"Run one\n{text}# the end".encode(),
    ],
)
def test_head_positions_are_read_however_they_were_saved(raw, text, tmp_path, save):
    (tmp_path / "a.pos").write_bytes(save(text))
    times, pose = mj.io.read_head_positions(tmp_path / "a.pos", raw)
    translations, rotations, _ = mne.chpi.head_pos_to_trans_rot_t(ROWS)
    assert times.tolist() == [0, 1.5, 4]
    assert np.abs(pose.rotation - rotations).max() < 1e-4
    assert np.abs(pose.translation - translations).max() < 1e-5


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS[::-1], "do not rise after 6 s"),
        (ROWS + 100 * np.eye(10)[0], "on the scanner's clock"),
        (ROWS * np.repeat([1, 1000, 1], [4, 3, 3]), "give it in metres"),
        (ROWS[:, :7], "rows of ten numbers"),
    ],
)
def test_wrong_head_positions_are_refused(raw, rows, message):
    with pytest.raises(mj.InputError, match=message):
        mj.io.read_head_positions(rows, raw)


def test_a_file_of_another_kind_or_scanner_is_refused(raw, text, tmp_path):
    (tmp_path / "a.pos").write_text(text)
    with pytest.raises(mj.InputError, match="a.pos.*give a fine calibration"):
        mj.io.sensors_from_info(raw.info, calibration=tmp_path / "a.pos")
    recordings.write_cross_talk(tmp_path / "ct.fif", raw.ch_names[2:])
    with pytest.raises(mj.InputError, match="lacks 2 of the channels"):
        mj.io.read_cross_talk(tmp_path / "ct.fif", raw.ch_names)
    raw.save(tmp_path / "a_raw.fif")
    with pytest.raises(mj.InputError, match="is no cross-talk file"):
        mj.io.read_cross_talk(tmp_path / "a_raw.fif", raw.ch_names)


def test_a_scanners_own_files_are_understood(shared):
    folder = shared / "data/vectorview"
    assert had_sss(mne.io.read_info(folder / "sample_audvis_trunc_raw_sss.fif"))
    info = mne.io.read_info(folder / "test-ave.fif.gz")
    assert not had_sss(info)
    path = shared / "data/anatomy/test_move_anon_raw.pos"
    raw = mne.io.RawArray(np.zeros((1, 300)), mne.create_info(1, 10.0), first_samp=90)
    expected = mne.chpi.read_head_pos(path)
    assert np.array_equal(mj.io.read_head_positions(path, raw).pose.translation, expected[:, 4:7])

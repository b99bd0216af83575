import re
import shutil

import mne
import numpy as np
import pytest

import megjax as mj
from megjax.io.notes import notes_of
from megjax.io.recordings.averages import open_average, open_covariance
from megjax.io.recordings.opening import open_recording
from megjax.io.recordings.recording import as_recording
from megjax.io.sensors.checks import head_position, working_info
from megjax.io.vendors.fif import without_later_parts
from tests.io import vendor_files as write


def events(source, **options):
    found = as_recording(open_recording(source), [0], **options).stimuli
    return list(zip(found.samples.tolist(), found.labels.astype(int).tolist(), strict=True))


def spans(source):
    return as_recording(open_recording(source), [0], any_events=True).spans.tolist()


def height(path, **options):
    return open_recording(path, **options).info["dev_head_t"]["trans"][2, 3]


@pytest.fixture
def kit_lines():
    lines = np.zeros((8, 400))
    lines[0, 50:62] = lines[1, 150:203] = lines[0, 300:312] = 4.5
    return lines


@pytest.mark.parametrize("active_low", [[], [1], range(8)])
def test_kit_pulses_are_timed_at_their_start(tmp_path, kit_lines, active_low):
    kit_lines[list(active_low)] = 4.5 - kit_lines[list(active_low)]
    path = write.write_kit(tmp_path / "a.con", kit_lines)
    for source in path, mne.io.read_raw_kit(path):
        assert events(source, event=1) == [(50, 1), (150, 2), (300, 1)]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("kit/test.sqd", [(269, 1), (1552, 1)]),
        ("kit_folder/test_as-raw.con", [(91, 2)]),
        (
            "kit_folder/Example_RICOH160-1_10021-export_anonymyze.con",
            [(446, 2), (1077, 4), (1079, 6), (1579, 2)],
        ),
    ],
)
def test_measured_kit_triggers(shared, name, expected):
    for source in shared / "data" / name, mne.io.read_raw_kit(shared / "data" / name):
        assert events(source, event=expected[0][1]) == expected


def test_kit_side_files_count_by_their_name_or_when_given(tmp_path, kit_lines):
    paths = {x: write.write_kit(tmp_path / f"{x}.con", kit_lines) for x in ("s1", "s1_b", "s10")}
    own = write.write_kit_side_files(tmp_path, "s1", 0.02)
    assert abs(height(paths["s1"]) + 0.02) < 1e-6 and abs(height(paths["s1_b"]) + 0.02) < 1e-6
    assert not notes_of(open_recording(paths["s1"]).info).cautions
    assert "taken from s1.mrk" in notes_of(open_recording(paths["s1_b"]).info).cautions[0]
    with pytest.raises(mj.InputError, match="s10.con has no single set.*--side-file"):
        mj.io.sensors_from_info(open_recording(paths["s10"]).info)
    assert abs(height(paths["s10"], side_files=own) + 0.02) < 1e-6
    write.write_kit(tmp_path / "s1_b_mrk.sqd", kit_lines, markers=write.COILS + [0, 0, 0.03])
    assert abs(height(paths["s1_b"]) + 0.03) < 1e-6 and abs(height(paths["s1"]) + 0.02) < 1e-6
    with pytest.raises(mj.InputError, match="needs one or two files of markers"):
        open_recording(paths["s10"], side_files=own[0])
    with pytest.raises(mj.InputError, match="marker coils' places"):
        open_recording(tmp_path / "s1_b_mrk.sqd")
    write.write_kit(own[0], kit_lines, markers=write.COILS[::-1])
    with pytest.raises(mj.InputError, match="from their digitised places"):
        head_position(open_recording(paths["s1"]).info)
    write.write_kit(own[0], kit_lines, markers=0 * write.COILS)
    with pytest.raises(mj.InputError, match="no measured coil"):
        head_position(open_recording(paths["s1"]).info)


def test_a_ricoh_file_keeps_its_own_coregistration_beside_another_persons(shared):
    folder = shared / "data/kit_folder"
    path = folder / "Example_RICOH160-1_10021-export_anonymyze.con"
    assert open_recording(path).info["dev_head_t"] == mne.io.read_raw_kit(path).info["dev_head_t"]
    assert open_recording(folder / "test_as-raw.con").info["dev_head_t"] is None
    files = {kind: folder / f"MQKIT_125.{kind}" for kind in ("mrk", "elp", "hsp")}
    expected = mne.io.read_raw_kit(folder / "MQKIT_125_2sec.con", **files).info["dev_head_t"]
    assert open_recording(folder / "MQKIT_125_2sec.con").info["dev_head_t"] == expected


def test_the_identity_is_no_head_position_unless_it_is_said_to_be(tmp_path, kit_lines):
    mne.io.read_raw_kit(write.write_kit(tmp_path / "a.con", kit_lines)).save(tmp_path / "a_raw.fif")
    info = open_recording(tmp_path / "a_raw.fif").info
    with pytest.warns(UserWarning, match="transform is the identity"):
        mj.io.sensors_from_info(info)
    with pytest.raises(mj.InputError, match="only the identity.*--head-frame"):
        mj.io.sensors_from_info(working_info(info))
    assert len(mj.io.sensors_from_info(working_info(info, head_frame=True))) == 4
    for channel in info["chs"][:4]:
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    with pytest.raises(mj.InputError, match="only the identity.*head_frame"):
        mj.io.sensors_from_info(working_info(info))
    info["dev_head_t"]["trans"][2, 3] = 0.04
    with pytest.raises(mj.InputError, match="head position of its own"):
        working_info(info, head_frame=True)


def test_ctf_trials_are_joined_only_where_the_clock_runs_on(tmp_path):
    clock = 1000 + 20 * np.arange(400).reshape(4, 100) + [[0], [0], [900], [900]]
    path = write.write_ctf(tmp_path / "a.ds", {"UPPT001": 0 * clock, "SCLK01-177": clock})
    assert spans(path) == [[0, 200], [200, 400]]
    raw = mne.io.read_raw_ctf(path)
    mne.io.RawArray(raw.get_data(), mne.create_info(raw.ch_names, 100)).save(tmp_path / "a_raw.fif")
    assert spans(tmp_path / "a_raw.fif") == [[0, 200], [200, 400]]
    unclocked = write.write_ctf(tmp_path / "b.ds", {"UPPT001": 0 * clock})
    assert spans(mne.io.read_raw_ctf(unclocked).crop(0.5)) == [
        [0, 50],
        [50, 150],
        [150, 250],
        [250, 350],
    ]
    (path / "bad.segments").write_text("4\t0.2\t0.3\n")
    assert spans(path) == [[0, 200], [200, 320], [330, 400]]
    classes = {"Average": "+0", "BAD": "+1"}
    (path / "ClassFile.cls").write_text(
        "".join(
            f"CLASSGROUPID:\n3\nNAME:\n{name}\nCOMMENT:\n\nNUMBER OF TRIALS:\n1\n"
            f"LIST OF TRIALS:\nTRIAL NUMBER\n      {trial}\n\n\n"
            for name, trial in classes.items()
        )
    )
    assert spans(path) == [[0, 100], [200, 320], [330, 400]]


def test_ctfs_standard_coil_places_are_no_head_position(tmp_path):
    path = write.write_ctf(tmp_path / "a.ds", {"UPPT001": np.zeros((1, 100))})
    write.write_ctf_coils(path, lifted=1.5)
    assert height(path) == mne.io.read_raw_ctf(path).info["dev_head_t"]["trans"][2, 3]
    write.write_ctf_coils(path, lifted=0)
    assert mne.io.read_raw_ctf(path).info["dev_head_t"] is not None
    with pytest.raises(mj.InputError, match="CTF's standard places"):
        head_position(open_recording(path).info)


def test_an_eeglab_boundary_is_a_break_that_drops_nothing(tmp_path):
    marks = [("tone", 21.0, 0.0), ("boundary", 101.5, 80.0), ("boundary", 202.5, np.nan)]
    path = write.write_eeglab(tmp_path / "a.set", 300, marks)
    found = as_recording(open_recording(path), [0])
    assert found.spans.tolist() == [[0, 101], [101, 202], [202, 300]]
    assert found.onsets.tolist() == [20]


def test_eeglabs_numbers_are_codes(tmp_path):
    path = write.write_eeglab(tmp_path / "a.set", 300, [(7.0, 21.0, 0.0), (1.0, 61.0, 0.0)])
    raw = open_recording(path)
    assert as_recording(raw, [0], event=7).onsets.tolist() == [20]
    epochs = mne.Epochs(raw, [[20, 0, 1], [60, 0, 2]], {"7.0": 1, "1.0": 2}, -0.1, 0.1)
    assert as_recording(epochs, [0], event=1).stimuli.chosen.tolist() == [False, True]


def test_a_new_segment_is_a_break_and_no_stimulus(tmp_path):
    marks = [("New Segment", "", 1), ("Stimulus", "S  1", 31), ("New Segment", "", 121)]
    path = write.write_brainvision(tmp_path / "a.vhdr", 200, marks)
    for ending, event in (".vhdr", None), (".eeg", 1), (".vmrk", "S  1"):
        found = as_recording(open_recording(path.with_suffix(ending)), [0], event=event)
        assert found.spans.tolist() == [[0, 120], [120, 200]] and found.onsets.tolist() == [30]


def test_edf_pauses_rates_and_code_pages(tmp_path):
    with pytest.raises(mj.InputError, match="paused for 7 s"):
        open_recording(write.write_edf(tmp_path / "a.edf", [0, 1, 9]))
    path = write.write_edf(tmp_path / "b.edf", [0, 1, 2], (100, 20), "tön")
    found = as_recording(open_recording(path), [0, 1], event="tön")
    fast, slow = found.read(37, 180)
    assert found.onsets.tolist() == [50, 150, 250] and np.abs(slow - fast).max() < 1e-3 * fast.max()


def test_a_pause_of_a_biosemi_recording_is_a_break(tmp_path):
    status = np.full(400, 2**20 + 0xFF00)
    status[:100] += 2**16
    status[200:300] += 2**16
    for onset in range(15, 400, 30):
        status[onset : onset + 3] += 5
    found = as_recording(open_recording(write.write_bdf(tmp_path / "a.bdf", status)), [0], event=5)
    assert found.spans.tolist() == [[0, 200], [200, 400]]
    assert found.onsets.tolist() == list(range(15, 400, 30))


def test_fils_opms(tmp_path):
    trigger = 0.01 * np.random.default_rng(0).standard_normal(600)
    trigger[100:120] += 3.3
    trigger[400:420] += 3.3
    path = write.write_fil(tmp_path, trigger, fiducials=False)
    assert events(path) == [(100, 3), (400, 3)]
    with pytest.raises(mj.InputError, match="no _coordsystem.json.*--head-frame"):
        mj.io.sensors_from_info(open_recording(path).info)
    write.write_fil(tmp_path, trigger)
    (tmp_path / path.name.replace("meg.bin", "events.tsv")).write_text("onset\tvalue\n0.13\t7\n")
    info = open_recording(path).info
    assert len(mj.io.sensors_from_info(info)) == 4 and "position: G4" in notes_of(info).cautions[0]
    assert events(path) == [(130, 7)]


def test_4d_opens_with_the_files_of_its_own_folder(shared, tmp_path, monkeypatch):
    folder = shared / "data/bti/4Dsim"
    expected = mne.io.read_raw_bti(folder / "c,rfDC")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hs_file").write_text("another person's")
    for source in folder / "c,rfDC", folder:
        raw = open_recording(source)
        assert np.array_equal(raw.get_data(), expected.get_data())
        assert raw.info["dev_head_t"] == expected.info["dev_head_t"]
    (tmp_path / "alone").mkdir()
    path = shutil.copy(folder / "c,rfDC", tmp_path / "alone")
    with pytest.raises(mj.InputError, match="no file config"):
        open_recording(path)
    with pytest.raises(mj.InputError, match="no hs_file"):
        mj.io.sensors_from_info(open_recording(path, side_files=folder / "config").info)


def test_artemis_takes_no_digitisation_of_another_name(shared):
    (path,), (shape,) = ((shared / "data/artemis").glob(x) for x in ("*.bin", "*.pos"))
    assert open_recording(path).info["dev_head_t"] is None
    expected = mne.io.read_raw_artemis123(path, pos_fname=shape).info["dev_head_t"]
    assert open_recording(path, side_files=[shape]).info["dev_head_t"] == expected


@pytest.fixture
def raw():
    info = mne.create_info(4, 1000.0, "mag")
    return mne.io.RawArray(np.random.default_rng(0).standard_normal((4, 170000)), info)


@pytest.mark.parametrize("ending", ["_raw.fif", "-epo.fif"])
def test_a_split_file_is_one_recording_and_names_a_missing_part(tmp_path, raw, ending):
    whole = raw if "raw" in ending else mne.make_fixed_length_epochs(raw, preload=True)
    whole.save(tmp_path / f"x{ending}", split_size="2MB")
    first, parts = tmp_path / f"x{ending}", sorted(tmp_path.iterdir())
    assert len(parts) == 3 and without_later_parts(parts) == [first]
    assert open_recording(first).get_data().size == raw.get_data().size
    if "raw" in ending:
        with pytest.raises(mj.InputError, match="later part of x_raw.fif"):
            open_recording(parts[1])
    parts[0].unlink()
    with pytest.raises(mj.InputError, match=f"the part {parts[0].name} is missing"):
        open_recording(first)
    assert without_later_parts(parts[1:]) == [first]


def test_numbered_runs_are_no_parts(tmp_path, raw):
    paths = [tmp_path / name for name in ("x_raw.fif", "x_raw-1.fif")]
    for path in paths:
        raw.crop(0, 1).save(path)
    assert without_later_parts(paths) == paths


def test_errors_keep_their_cause(tmp_path, raw):
    average = mne.EvokedArray(raw.get_data(stop=50), raw.info)
    with average.info._unlock():
        average.info["maxshield"] = True
    average.save(tmp_path / "shielded-ave.fif")
    mne.make_ad_hoc_cov(raw.info).save(tmp_path / "a-cov.fif")
    raw.crop(0, 1).save(tmp_path / "a_raw.fif")
    mne.io.RawArray(average.data, average.info).save(tmp_path / "shielded_raw.fif")
    (tmp_path / "empty_raw.fif").touch()
    (tmp_path / "notes.txt").write_text("1 2\n3 4\n")
    write.write_brainvision(tmp_path / "a.vhdr", 10, []).with_suffix(".eeg").unlink()
    for reader, name, cause in [
        (open_average, "shielded-ave.fif", "MaxShield.*apply MaxFilter"),
        (open_recording, "shielded-ave.fif", "is an average"),
        (open_average, "a_raw.fif", "holds continuous data"),
        (open_average, "shielded_raw.fif", "holds continuous data"),
        (open_covariance, "a_raw.fif", "holds continuous data"),
        (open_recording, "a-cov.fif", "holds a noise covariance"),
        (open_recording, "empty_raw.fif", "is empty"),
        (open_recording, "notes.txt", "no format of recordings"),
        (open_recording, "a.vhdr", "a.eeg.*put the missing file"),
        (open_average, "a.vhdr", "neither a FIF nor a FieldTrip file"),
    ]:
        with pytest.raises(mj.InputError) as refusal:
            reader(tmp_path / name)
        assert re.search(f"{name}.*{cause}", str(refusal.value)), refusal.value


@pytest.mark.parametrize("ending", ["_raw.fif", "-epo.fif", "-ave.fif"])
def test_a_file_that_is_cut_short_is_not_taken_for_something_else(tmp_path, raw, ending):
    raw.crop(0, 10).info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    epochs = mne.make_fixed_length_epochs(raw, preload=True)
    path = tmp_path / f"a{ending}"
    {"_raw.fif": raw, "-epo.fif": epochs, "-ave.fif": epochs.average()}[ending].save(path)
    whole = path.read_bytes()
    for length in 300, 900, 1500, len(whole) // 2:
        path.write_bytes(whole[:length])
        with pytest.raises(mj.InputError, match="cut short"):
            (open_average if "ave" in ending else open_recording)(path)


def test_a_recording_that_was_not_closed_opens_with_a_caution(tmp_path, raw):
    raw.crop(0, 2.999).save(path := tmp_path / "a_raw.fif")
    assert not notes_of(open_recording(path).info).cautions
    path.write_bytes(path.read_bytes()[:-56])  # the ends of two blocks, and of the file
    found = open_recording(path)
    assert found.n_times == 3000 and "not closed" in notes_of(found.info).cautions[0]

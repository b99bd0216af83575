"""Events land on the recording's one clock, or are refused."""

import mne
import numpy as np
import pytest

import megjax as mj
from megjax.io.recordings.opening import open_recording
from megjax.io.recordings.recording import as_recording

SFREQ, ONSETS = 250.0, 100 + 370 * np.arange(40)


@pytest.fixture
def raw():
    return mne.io.RawArray(np.zeros((1, 15000)), mne.create_info(1, SFREQ, "eeg"))


def table(*rows, header="onset duration trial_type value"):
    return "\n".join("\t".join(map(str, row)) for row in [header.split(), *rows])


def saved_run(folder, raw, text, task="a", events="a"):
    raw.save(folder / f"sub-1_task-{task}_meg.fif")
    (folder / f"sub-1_task-{events}_events.tsv").write_text(text)
    return open_recording(folder / f"sub-1_task-{task}_meg.fif")


@pytest.mark.parametrize("date", [None, 1.6e9])
def test_a_cropped_recordings_own_annotations_are_on_its_clock(raw, tmp_path, date):
    raw.set_meas_date(date).set_annotations(mne.Annotations(ONSETS / SFREQ, 0, "tone")).crop(0.152)
    raw.annotations.save(tmp_path / "a-annot.fif")
    for given in None, raw.annotations, tmp_path / "a-annot.fif":
        assert as_recording(raw, [0], stim_events=given).onsets.tolist() == list(ONSETS - 38)


def test_annotations_that_fit_two_clocks_are_refused(raw):
    with pytest.raises(mj.InputError, match="may count from the first sample or from 0.152 s"):
        as_recording(raw.crop(0.152), [0], stim_events=mne.Annotations(ONSETS / SFREQ, 0, "a"))


def test_events_outside_the_recording_show_a_wrong_clock(raw, tmp_path):
    counted = np.column_stack([(ONSETS + 400) * 256 // 250, 0 * ONSETS, ONSETS**0])
    with pytest.raises(mj.InputError, match="1 of the 40 events .* on another clock"):
        as_recording(raw, [0], stim_events=counted)
    run = saved_run(tmp_path, raw, table(*[(x / SFREQ + 6, 0, "a", 1) for x in ONSETS]))
    with pytest.raises(mj.InputError, match="3 of the 40 events .* on another clock"):
        as_recording(run, [0], any_events=True)


def test_an_event_without_a_type_is_known_by_its_value(raw, tmp_path):
    rows = [(x / SFREQ, 0, "n/a" if k % 4 else "tone", 5) for k, x in enumerate(ONSETS)]
    run = saved_run(tmp_path, raw, table(*rows))
    for event in None, 5, "tone":
        assert as_recording(run, [0], event=event).onsets.tolist() == list(ONSETS)


@pytest.mark.parametrize("name", ["bad_outcome", "badge", "edge_left", "boundary_cross"])
@pytest.mark.parametrize("duration", [0, 0.2])
def test_a_condition_may_have_any_name(raw, name, duration):
    raw.set_annotations(mne.Annotations(ONSETS / SFREQ, duration, [name, "good"] * 20))
    named, pooled = as_recording(raw, [0], event=name), as_recording(raw, [0], any_events=True)
    assert named.onsets.tolist() == list(ONSETS[::2]) and len(pooled.onsets) == 40
    assert named.spans.tolist() == pooled.spans.tolist() == [[0, 15000]]


@pytest.mark.parametrize("name", ["BAD_muscle", "bad blink", "Bad Interval/Userdefined"])
def test_a_bad_span_in_a_list_of_events_is_left_out(raw, tmp_path, name):
    rows = [(x / SFREQ, 0, "a", 1) for x in ONSETS]
    (tmp_path / "a.tsv").write_text(table(*rows, (10, 20, name, "n/a")))
    found = as_recording(raw, [0], stim_events=tmp_path / "a.tsv")
    assert found.spans.tolist() == [[0, 2500], [7500, 15000]] and len(found.onsets) == 40


def test_a_run_inherits_events_only_from_less_specific_names(raw, tmp_path):
    text = table(*[(x / SFREQ, 0, "a", 1) for x in ONSETS])
    (folder := tmp_path / "sub-1/meg").mkdir(parents=True)
    assert not len(as_recording(saved_run(folder, raw, text, events="a_acq-other"), [0]).onsets)
    (tmp_path / "task-a_events.tsv").write_text(text)
    assert len(as_recording(open_recording(folder / "sub-1_task-a_meg.fif"), [0]).onsets) == 40


def test_rows_without_an_onset_are_named(raw, tmp_path):
    rows = [("" if k in (3, 5) else x / SFREQ, 0, "ab"[k % 2], 1) for k, x in enumerate(ONSETS)]
    (tmp_path / "a.tsv").write_text(table(*rows))
    with pytest.raises(mj.InputError, match="no onset in the rows 5, 7"):
        as_recording(raw, [0], stim_events=tmp_path / "a.tsv", event="b")
    found = as_recording(raw, [0], stim_events=tmp_path / "a.tsv", event="a")
    assert found.onsets.tolist() == list(ONSETS[::2]) and "rows 5, 7" in found.cautions[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ","), ("|", ".")])
def test_a_spreadsheets_events_are_the_clean_files(raw, tmp_path, encoding, separator, mark):
    rows = [(x / SFREQ, 0.1, "tôn haut", 1) for x in ONSETS]
    text = table(
        *rows[:9], ("",) * 4, *rows[9:], ("",) * 4, header="Onset Duration Trial_Type value"
    )
    text = f"Run 1\t\t\t\n\n{text}".replace(".", mark).replace("\t", separator)
    (tmp_path / "a.csv").write_text(text, encoding=encoding, newline="\r\n")
    found = as_recording(raw, [0], stim_events=tmp_path / "a.csv", event="tôn haut")
    assert found.onsets.tolist() == list(ONSETS)


def test_onsets_that_mne_bids_writes_late_are_refused(tmp_path):
    line = np.isin(np.arange(15000), ONSETS)[None]
    mne.io.RawArray(line, mne.create_info(["STI101"], SFREQ, "stim"), first_samp=31).save(
        tmp_path / "a_raw.fif"
    )
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    run = saved_run(tmp_path, raw, table(*[((x + 31) / SFREQ, 0, "a", 1) for x in ONSETS]))
    with pytest.raises(mj.InputError, match="0.124 s after the pulses.*another clock"):
        as_recording(run, [0])
    assert as_recording(run, [0], stim_channel="STI101").onsets.tolist() == list(ONSETS)

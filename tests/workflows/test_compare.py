import xml.etree.ElementTree as ET

import mne
import numpy as np
import pandas as pd
import pytest

import megjax as mj
from benchmarks.studies import CONDITIONS
from tests.helpers import call_command
from tests.workflows.experiment import only_cautions, person

pytestmark = pytest.mark.slow

FORWARD = [[False, False], [True, False]]


def recording(row, **design):
    return person().run([x for x in CONDITIONS[row][:2] if x], n_stimuli=300, **design)


def compare(raw, **options):
    return only_cautions(mj.compare, raw, progress=False, **{"n_resamples": 100} | options)


def test_the_command_finds_a_gain_and_writes_what_a_paper_needs(tmp_path):
    recording("gain").save(tmp_path / "a_raw.fif")
    out = tmp_path / "out"
    flags = "--event 1 --event 2 --resamples 100 --figures svg --out"
    assert call_command("compare", tmp_path / "a_raw.fif", *flags.split(), out) == 0
    result = mj.io.load_result(out)
    assert result["different"].values.tolist() == FORWARD
    assert np.allclose(result["condition_gain"][:, 1, 0], [0.7, 0.4], atol=0.1)
    assert result["condition_trials"].values.tolist() == [150, 150]
    row = pd.read_csv(out / "differences.tsv", sep="\t").iloc[0]
    assert row["contrast"] == "2 minus 1" and row["source"] == "S1"
    assert row["gain_difference_low"] < -0.3 < row["gain_difference_high"] < 0
    texts = list(ET.parse(out / "figure-network.svg").getroot().itertext())
    assert f"{1e3 * result['delay'].values[1, 0]:.1f} ms" in texts
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "conditions 1 (150 trials" in report and "100 resamples" in report


@pytest.mark.parametrize("row", ["responses", "noise", "fluctuation"])
def test_other_changes_do_not_pass_for_one_of_coupling(row):
    result = compare(recording(row, block=10), events={"a": 1, "b": 2})
    assert result["condition_significant"].sum() == 4 and not result["different"].any()


def test_windows_are_compared():
    result = compare(recording("windows"), windows=[(0, 0.125), (0.125, 0.25)])
    assert result["condition"].values.tolist() == ["0 to 125 ms", "125 to 250 ms"]
    assert result["different"].values.tolist() == FORWARD
    assert result["gain_difference"][0, 1, 0] < -0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "only one condition"),
        ({"events": [1, 1]}, "given twice"),
        ({"events": [1, 3]}, "no event 3"),
        ({"events": [1, [1, 2]]}, "share trials"),
        ({"events": [1, 2], "event": 1}, "leave out event"),
        ({"windows": [(0, 0.1), (0.05, 0.2)]}, "windows overlap"),
        ({"event": 1, "windows": [(0, 100), (100, 200)]}, "no samples .* in seconds"),
        ({"events": [1, 2], "n_resamples": 0}, "not tested"),
    ],
)
def test_conditions_that_cannot_be_compared_are_refused(options, message):
    with pytest.raises(mj.InputError, match=message):
        compare(recording("equal"), **options)


def test_the_samples_of_a_trial_end_with_the_next_event_of_any_kind():
    from megjax.io.recordings.recording import as_recording
    from megjax.workflows.compare.design import _extents

    raw = mne.io.RawArray(np.zeros((1, 2000)), mne.create_info(1, 100.0, "eeg"))
    raw.set_annotations(mne.Annotations([1, 2, 2.4, 3, 10], 0, list("aabaa")))
    chosen = as_recording(raw, [0], event="a")
    assert np.ravel(_extents(chosen, [])).tolist() == [100, 200, 300, 1000, 200, 240, 500, 1200]
    assert _extents(chosen, [(-0.2, 0), (0, 1.5)])[1][1].tolist() == [180, 280, 450, 1150]

"""Several runs, and sources that the user names, on recordings from MNE's forward model."""

import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks.studies import DRIVEN
from benchmarks.study_scenes import Condition
from tests.helpers import call_command, relative_error
from tests.workflows.experiment import person, three_runs

pytestmark = pytest.mark.slow

BOTH = [[False, True], [True, False]]
OFF = np.array([[0.003, 0.004, 0], [0, -0.003, 0.004]])


def test_the_pooled_sensors_read_the_mean_of_the_runs():
    raws, known = three_runs()
    raws[1].info["bads"] = raws[1].ch_names[:2]
    sensors = [mj.io.sensors_from_info(raw.info) for raw in raws]
    maps = [np.eye(40)[:, 40 - len(own) :] * x for own, x in zip(sensors, (3, 2, 1), strict=True)]
    summed = mj.forward.sensors.summed_sensors(sensors, maps, sensors[0].names)
    head = mj.Sphere([0, 0, 0.045])
    fields = [mj.lead_field(own, head, known.positions) for own in (summed, *sensors)]
    expected = sum(np.tensordot(x, y, 1) for x, y in zip(maps, fields[1:], strict=True))
    assert relative_error(fields[0], expected) < 1e-12


def test_runs_keep_their_own_head_positions_channels_and_responses(tmp_path):
    raws, known = three_runs()
    raws[1]._data[5] += 1e-11 * np.random.default_rng(0).standard_normal(raws[1].n_times)
    paths = [tmp_path / f"{number}_raw.fif" for number in range(3)]
    for raw, path in zip(raws, paths, strict=True):
        raw.save(path)
    with pytest.warns(UserWarning, match=f"Run 2: Left out as noisy.* {raws[1].ch_names[5]}"):
        assert call_command("analyze", *paths, "--out", tmp_path, "--resamples", 100) == 0
    result = mj.io.load_result(tmp_path)
    assert np.linalg.norm(result["position"] - known.positions, axis=1).max() < 0.002
    assert result["significant"].values.tolist() == BOTH
    assert abs(result["impulse_response"][1, 0, 10:21].sum() - 0.7) < 0.12
    assert np.argwhere(~result["run_channel_used"].values).tolist() == [[1, 5]]
    assert np.allclose(np.linalg.norm(result["run_shift"], axis=1), [0, 0.01, 0.01], atol=1e-6)
    assert result.attrs["n_stimuli"] == result.sizes["stimulus"] == 900
    assert "in 3 runs" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (lambda raw: raw.resample(250), {}, "run 2 .*low-pass differs|sampling rate"),
        (
            lambda raw: mne.Epochs(raw, mne.find_events(raw), tmin=-0.02, tmax=0.2),
            {},
            "data and epochs",
        ),
        (lambda raw: raw.pick("meg"), {}, r"in run 2 \(RawArray\), the recording has no events"),
        (lambda raw: raw, {"route": "honest"}, "sources of one run"),
        (lambda raw: raw, {"movement": "a.pos"}, "movement belongs to one run"),
        (lambda raw: raw, {"event": [1, 7]}, "no run has the event 7"),
        (None, {}, "those of run 1; give each run once"),
    ],
)
def test_runs_that_do_not_belong_together_are_refused(analyze, second, options, message):
    raws = three_runs()[0]
    with pytest.raises(mj.InputError, match=message):
        analyze([raws[0], second(raws[1]) if second else raws[0]], **options)


def test_rest_gives_the_true_links_from_places_that_are_5_mm_off(tmp_path):
    known = person()
    known.run(n_stimuli=300, rest=True).save(tmp_path / "a_raw.fif")
    places = (known.positions + OFF)[::-1]
    flags = [x for row in 1e3 * places for x in ("--source-mm", ",".join(map(str, row)))]
    flags += ["--out", tmp_path, "--resamples", 100]
    assert call_command("analyze", tmp_path / "a_raw.fif", *flags) == 0
    result = mj.io.load_result(tmp_path)
    assert np.allclose(result["position"], places) and "average" not in result
    assert result["significant"].values.tolist() == BOTH and not result["evoked"].any()
    assert np.allclose(result["delay"].values[[0, 1], [1, 0]], [0.03, 0.008], atol=0.001)
    cosines = np.sum(result["orientation"].values * known.directions[1::-1], axis=1)
    assert np.abs(cosines).min() > 0.98


def test_a_driver_that_is_not_named_makes_no_link(analyze):
    known = person(n_sources=3)
    raw = known.run([Condition(DRIVEN)], n_stimuli=300, rest=True)
    named = dict(zip(["left", "right"], known.positions[:2] + OFF, strict=True))
    result = analyze(raw, positions=named)
    assert result["source"].values.tolist() == ["left", "right"] and not result["significant"].any()
    assert np.linalg.norm(result["other_position"][0] - known.positions[2]) < 0.008
    shown = analyze(raw, positions=named, also_found=True)
    assert np.argwhere(shown["significant"].values).tolist() == [[0, 2], [1, 2]]
    blind = analyze(raw, positions=named, options=mj.inverse.SourceOptions(linked=False))
    assert blind["significant"][1, 0]


def test_given_places_stand_beside_those_that_are_found(analyze, experiment):
    raw, truth = experiment
    places = [truth["position"].values[1], [0, -0.01, 0.05]]
    result = analyze(raw, positions=places, also_found=True)
    assert result["given"].values.tolist() == [True, True, False]
    assert result["reliable"].values.tolist() == result["evoked"].values.tolist() == [1, 0, 1]
    assert np.argwhere(result["significant"].values).tolist() == [[0, 2]]
    assert "activity at S2 does not stand out" in result.attrs["cautions"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": [[50, 10, 90]]}, "outside the head; .* millimetres"),
        ({"positions": [[0.05, 0, 0.09], [0.05, 0.004, 0.09]]}, "4 mm apart"),
        ({"positions": [0.05, 0, 0.09], "directions": [0, 0, 0]}, "none of zeros"),
        ({"positions": [0.05, 0, 0.09], "n_sources": 2}, "add --also-found"),
        ({"frame": "mni"}, "go with given places"),
        ({"figures": "png"}, "choose one of svg, pdf"),
    ],
)
def test_bad_places_are_refused_before_the_data_are_read(analyze, raw, options, message):
    with pytest.raises(mj.InputError, match=message):
        analyze(raw, **options)

"""SSS, head movement and reference channels within `analyze`."""

import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks import instrument_recordings as recordings
from megjax.io.recordings.opening import open_recording
from megjax.io.sensors.head_positions import recorded_positions
from megjax.workflows.common import stream
from megjax.workflows.settings import Constants
from tests.helpers import relative_error
from tests.io import vendor_files as write
from tests.workflows.experiment import COILS, FEW_TERMS, LINKS, SETUP, prepared

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def moving():
    return recordings.moving_recording(links=LINKS, **SETUP)


@pytest.fixture(scope="module")
def with_coils():
    return recordings.moving_recording(coils=COILS, links=LINKS, **SETUP)


def test_plain_data_get_no_correction(clean):
    assert [clean.attrs[name] for name in ("sss", "movement", "references")] == ["off", "off", 0]


def test_sss_with_movement_is_mnes_and_is_not_applied_twice(moving):
    raw, truth, rows = moving
    ours = prepared(raw, sss="spatial", movement=rows)
    mean = ours.geometry.info["dev_head_t"]
    assert np.abs(mean["trans"][:3, 3] - rows[:, 4:7].mean(axis=0)).max() < 1e-4
    terms = {"origin": truth.origin, "int_order": 4, "ext_order": 1, "mc_interp": "zero"}
    theirs = mne.preprocessing.maxwell_filter(raw, head_pos=rows, destination=mean, **terms)
    once = prepared(theirs, sss="temporal", movement=rows)
    assert once.quality.corrections.sss == "off"
    assert "has had SSS already" in once.stream.progress.cautions[0]
    assert relative_error(ours.average, once.average) < 0.01
    assert relative_error(prepared(raw, sss="spatial").average, once.average) > 0.05


def test_coils_give_the_mean_pose_where_sss_cannot_be_used(with_coils, analyze, check):
    raw, truth, rows = with_coils
    result = analyze(raw)
    check(result)
    assert (result.attrs["movement"], result.attrs["sss"]) == ("coils", "off")
    assert "Without SSS only that mean" in result.attrs["cautions"]
    assert not result["channel_noisy"].any()
    turns = mne.transforms.quat_to_rot(rows[:, 1:4])
    centres = np.einsum("pi,pij->pj", result.attrs["origin"] - rows[:, 4:7], turns)
    found = result["head_shift"].sel(head_time=rows[:, 0] + 1, method="nearest").values
    assert np.abs(found - (centres - centres.mean(axis=0))).max() < 3e-4
    ignored = analyze(raw, movement="off", n_resamples=0)["position"].values
    assert np.linalg.norm(ignored - truth["position"].values, axis=1).min() > 0.007


def test_coils_that_are_off_are_not_followed(raw, with_coils):
    raw.info = with_coils[0].info.copy()
    assert prepared(raw).quality.corrections.motion is None
    with pytest.raises(mj.InputError, match="fewer than three head coils are driven"):
        prepared(raw, movement="coils")


def test_temporal_sss_removes_a_nearby_artefact_in_every_pass_alike(raw, monkeypatch):
    def power(found):
        return np.trace(found.summary.bands.sum(axis=0))

    brain = power(prepared(raw, sss="spatial"))
    pattern = recordings.nearby_pattern(mj.io.sensors_from_info(raw.info))
    raw._data[:-1] += 1000 * np.outer(pattern, np.random.default_rng(0).normal(size=raw.n_times))
    # Among so few channels, the nearest to the artefact would be left out as noisy.
    spatial, temporal = (prepared(raw, ("channels",), sss=x) for x in ("spatial", "temporal"))
    assert power(spatial) > 10 * brain and 0.7 * brain < power(temporal) < 1.1 * brain
    monkeypatch.setattr(stream, "_CACHE_BYTES", 0)
    again = prepared(raw, ("channels",), sss="temporal")
    assert not again.stream.kept and np.array_equal(again.average, temporal.average)


def test_a_bad_channel_is_left_out_before_sss_spreads_it():
    raw, truth = mj.simulate.recording(links=LINKS, troubles=["channels", "room"], **SETUP)
    found = prepared(raw, sss="spatial")
    bad = np.isin(found.sensors.names, truth["bad_channel"])
    assert (found.quality.noisy == bad).all() and not np.asarray(found.average)[bad].any()


def test_references_are_regressed_out_of_the_data_and_the_lead_fields(raw, clean):
    loud, average = recordings.with_references(raw), prepared(raw).average
    found = prepared(loud)
    assert found.quality.corrections.references == 3
    assert relative_error(found.average, average) < 0.05
    assert relative_error(prepared(loud, references=False).average, average) > 0.3
    assert prepared(recordings.with_references(raw, size=1e-14)).quality.corrections.references == 0

    # MNE's forward model of the references, taken as channels of their own.
    info = loud.info.copy()
    for channel in info["chs"][-3:]:
        channel["kind"] = mne.io.constants.FIFF.FIFFV_MEG_CH
    places, origin = clean["position"].values, clean.attrs["origin"]
    gain = recordings.scenes.mne_gain(recordings.scenes.mne_forward(info, places, origin))
    expected = np.tensordot(found.stream.recording.projection[1], gain, 1)
    ours = mj.lead_field(found.sensors, mj.Sphere(origin), places)
    assert relative_error(ours, expected) < 1e-5 < 1e-3 < relative_error(ours, gain[:40])


def test_the_command_takes_the_files_and_the_report_names_them(
    moving, check, tmp_path, monkeypatch
):
    from megjax.cli import app

    raw, _, rows = moving
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Constants.__new__, "__defaults__", Constants(corrections=FEW_TERMS))
    raw.save("a_raw.fif")
    mne.chpi.write_head_pos("a.pos", rows)
    recordings.write_cross_talk("ct.fif", raw.ch_names[:-1])
    line = "analyze a_raw.fif --out . --quiet --resamples 100 --movement a.pos --cross-talk ct.fif"
    app([*line.split(), "--no-references"], standalone_mode=False)
    result = mj.io.load_result(tmp_path)
    check(result)
    assert result.attrs["sss"] == "spatial" and result.attrs["rank"] <= 24
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "cross-talk of ct.fif" in report and "from a.pos; corrected by SSS" in report
    assert "Head movement" in report and "The average before and after" in report


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sss": True}, "choose one of auto, off, spatial, temporal"),
        ({"sss": "spatial"}, "40 good channels cannot determine the 95 harmonics"),
        ({"sss": "off", "cross_talk": "ct.fif"}, "which is turned off"),
        ({"movement": False}, "give auto, off, coils or a .pos file"),
        ({"movement": "absent.pos"}, "absent.pos"),
        ({"calibration": "absent.dat"}, "absent.dat"),
    ],
)
def test_misuse_names_the_remedy(raw, analyze, options, message):
    with pytest.raises(mj.InputError, match=message):
        analyze(raw, **options)


def test_sss_drops_projectors_that_wait_and_refuses_those_applied(raw):
    data = {"nrow": 1, "ncol": 40, "row_names": None, "col_names": raw.ch_names[:40]}
    expected = prepared(raw, sss="spatial").average
    raw.add_proj(mne.Projection(data=data | {"data": np.ones((1, 40)) / np.sqrt(40)}))
    assert np.array_equal(prepared(raw, sss="spatial").average, expected)
    with pytest.raises(mj.InputError, match="projectors have been applied"):
        prepared(raw.apply_proj(), sss="spatial")


def test_ctfs_own_record_of_the_coils_is_followed(moving):
    raw, _, rows = moving
    raw, landmarks = raw.copy(), np.array([[-0.07, 0, 0], [0, 0.09, 0], [0.07, 0, 0]])
    in_device = mne.transforms.apply_trans(
        np.linalg.inv(raw.info["dev_head_t"]["trans"]), landmarks
    )
    points = [{"r": x, "ident": k, "kind": 1, "coord_frame": 0} for k, x in enumerate(in_device, 1)]
    with raw.info._unlock():  # as MNE reads CTF's first measurement
        raw.info["hpi_results"] = [{"dig_points": points, "coord_trans": raw.info["dev_head_t"]}]
    translations, rotations, times = mne.chpi.head_pos_to_trans_rot_t(rows)
    # CTF's axes are turned by 45°, and start 19 cm below MNE's.
    to_ctf = mne.transforms.rotation(z=-np.pi / 4) @ mne.transforms.translation(z=-0.19)
    coils = mne.transforms.apply_trans(
        to_ctf, (landmarks[[1, 0, 2]] - translations[:, None]) @ rotations
    )
    lines = coils.reshape(-1, 9)[np.searchsorted(times, raw.times, "right") - 1].T
    info = mne.create_info(
        [f"HLC00{k}{axis}-1" for k in "123" for axis in "123"], raw.info["sfreq"]
    )
    raw.add_channels([mne.io.RawArray(lines, info)], force_update_info=True)
    found, given = (prepared(raw, movement=x).quality.corrections.motion for x in ("auto", rows))
    assert (
        found.source == "coils"
        and np.abs(found.poses.translation - given.poses.translation).max() < 1e-3
    )


def test_kits_own_record_of_the_coils_is_followed(tmp_path):
    lines = np.zeros((8, 4000))
    lines[0] = 4.5 * (np.arange(4000) % 500 // 50 == 1)
    lifts = 0.02 + 0.002 * np.arange(6)
    path = write.write_kit(
        tmp_path / "a.con", lines, track=write.COILS + lifts[:, None, None] * [0, 0, 1]
    )
    write.write_kit_side_files(tmp_path, "a", 0.02)
    raw = open_recording(path)
    raw.rename_channels({raw.ch_names[4]: "MISC 064"})
    assert np.abs(recorded_positions(raw, 0.25)[:, 6] + lifts).max() < 1e-4


def test_a_data_sets_site_files_serve_sss(raw, tmp_path):
    raw.save(tmp_path / "sub-1_task-a_meg.fif")
    files = {
        "calibration": tmp_path / "sub-1_acq-calibration_meg.dat",
        "cross_talk": tmp_path / "sub-1_acq-crosstalk_meg.fif",
    }
    recordings.write_cross_talk(files["cross_talk"], raw.ch_names[:-1])
    table = recordings.fine_calibration(raw.info)
    files["calibration"].write_text(
        "".join(
            f"{name} {' '.join(map(str, [*place, *gain]))}\n"
            for name, place, gain in zip(*table.values(), strict=True)
        )
    )
    path = tmp_path / "sub-1_task-a_meg.fif"
    assert prepared(path).quality.corrections.sss == "off"
    assert np.array_equal(prepared(path, sss="spatial").average, prepared(path, **files).average)


def test_shielded_data_without_sss_are_refused(raw, analyze):
    with raw.info._unlock():
        raw.info["maxshield"] = True
    for workflow in analyze, mj.connect:
        with pytest.raises(mj.InputError, match="MaxShield.*until SSS"):
            workflow(raw)


def test_mains_that_are_only_stated_are_not_removed():
    rng, quiet = np.random.default_rng(0), []
    for _ in range(20):
        data = rng.normal(size=(306, 20)) @ rng.normal(size=(20, 4096)) + rng.normal(
            size=(306, 4096)
        )
        quiet.append(mj.timeseries.find_mains(data, sfreq=600.0) == 0)
    assert all(quiet)
    raw = mj.simulate.recording(**SETUP | {"mains": 0.0})[0]
    raw.info["line_freq"] = 60.0
    assert prepared(raw).stream.mains == 0

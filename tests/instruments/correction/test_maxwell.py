"""Temporal SSS, the site's files and movement compensation, against MNE's `maxwell_filter`."""

import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks import instrument_recordings as recordings
from benchmarks import instrument_scenes as scenes
from benchmarks.instrument_scenes import HEAD, ORIGIN
from megjax.instruments import Movement, Pose, maxwell_filter
from tests.helpers import relative_error

SFREQ, N_TIMES = 200.0, 2100
PLACES = scenes.brain(12, 0.06)


@pytest.fixture(scope="module")
def raw():
    sensors = scenes.make_sensors("neuromag")
    data = recordings.disturbed(sensors, np.asarray(mj.lead_field(sensors, HEAD, PLACES)), N_TIMES)
    raw = mne.io.RawArray(data, scenes.make_info("neuromag", SFREQ), first_samp=400)
    mne.channels.fix_mag_coil_types(raw.info)
    return raw


def error(ours, theirs):
    """The worse of the two kinds of sensor."""
    planar = np.equal(ours.sensors.kinds, "planar")
    theirs = theirs.get_data("meg")
    return max(relative_error(ours.data[rows], theirs[rows]) for rows in (planar, ~planar))


def theirs(raw, **options):
    return mne.preprocessing.maxwell_filter(raw, origin=ORIGIN, **options)


def test_temporal_sss_is_mnes_and_removes_a_nearby_artefact(raw):
    given = raw.get_data(), mj.io.sensors_from_info(raw.info), ORIGIN
    ours = maxwell_filter(*given, sfreq=SFREQ, duration=4)
    assert error(ours, theirs(raw, st_duration=4)) < 1e-6
    assert np.std(ours.data) < 0.3 * np.std(maxwell_filter(*given).data)


@pytest.mark.parametrize("n_imbalances", [1, 3])
def test_the_sites_files_and_a_bad_channel_are_treated_as_by_mne(raw, tmp_path, n_imbalances):
    raw, files = raw.copy(), {x: tmp_path / x for x in ("sss_cal.dat", "ct_sparse.fif")}
    whole = mj.io.sensors_from_info(raw.info)
    table = recordings.fine_calibration(raw.info, n_imbalances)
    mne.preprocessing.write_fine_calibration(files["sss_cal.dat"], table)
    recordings.write_cross_talk(files["ct_sparse.fif"], raw.ch_names)
    raw.info["bads"] = raw.ch_names[7:9]
    sensors = mj.io.sensors_from_info(raw.info, calibration=files["sss_cal.dat"])
    matrix = mj.io.read_cross_talk(files["ct_sparse.fif"], sensors.names)
    data = raw.get_data(list(sensors.names))
    ours = maxwell_filter(data, sensors, ORIGIN, cross_talk=matrix, target=whole)
    expected = theirs(raw, calibration=files["sss_cal.dat"], cross_talk=files["ct_sparse.fif"])
    assert error(ours, expected) < 1e-6
    assert error(maxwell_filter(raw.get_data(), whole, ORIGIN), expected) > 0.02


@pytest.mark.parametrize("duration", [None, 4])
def test_movement_compensation_is_mnes(raw, duration):
    rows = recordings.sinking(raw.first_time + np.array([0.5, 3, 3.1, 9]))
    ours = maxwell_filter(
        raw.get_data(),
        mj.io.sensors_from_info(raw.info, frame="device"),
        ORIGIN,
        sfreq=SFREQ,
        duration=duration,
        movement=mj.io.read_head_positions(rows, raw),
    )
    expected = theirs(raw, head_pos=rows, st_duration=duration)
    assert error(ours, expected) < 1e-6


def test_the_lead_fields_get_the_filter_of_the_data():
    sensors = scenes.make_sensors("neuromag")
    moments = np.random.default_rng(0).standard_normal((len(PLACES), 3, N_TIMES))
    field = np.tensordot(mj.lead_field(sensors, HEAD, PLACES), moments)
    data, filtered = maxwell_filter(field, sensors, ORIGIN)
    assert (
        relative_error(np.tensordot(mj.lead_field(filtered, HEAD, PLACES), moments), data) < 1e-10
    )


def moving(times, shifts=0.0):
    pose = Pose(np.tile(np.eye(3), (len(times), 1, 1)), np.tile(ORIGIN + shifts, (len(times), 1)))
    return {"sfreq": SFREQ, "movement": Movement(np.array(times), pose)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 4}, "sfreq is None; pass the sampling rate"),
        ({"sfreq": SFREQ, "duration": 1}, "at least 3.06 s, or noise alone"),
        ({"sfreq": SFREQ, "duration": 4000}, "at most the data's 10.5 s"),
        ({"correlation": 98}, "pass a limit up to 1"),
        ({"inner": 17}, "306 good channels cannot determine"),
        ({"cross_talk": np.eye(3)}, "a row and a column for each"),
        ({"sfreq": SFREQ, "movement": np.zeros((3, 10))}, "read_head_positions"),
        (moving([1, 1.0001]), "do not rise"),
        (moving([50, 60]), "after the data's end"),
        (moving([0, 1], 40), "shifts in metres"),
    ],
)
def test_bad_input_is_refused(raw, options, message):
    with pytest.raises(mj.InputError, match=message):
        maxwell_filter(raw.get_data(), scenes.make_sensors("neuromag"), ORIGIN, **options)

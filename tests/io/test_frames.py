"""Places reach the head frame from a frame that is known, or are refused."""

import json

import mne
import numpy as np
import pytest

import megjax as mj
from megjax.io.anatomy.subject import template_anatomy
from megjax.io.anatomy.surfaces import read_trans
from megjax.io.anatomy.template import fit_template, template_surface
from megjax.io.recordings.opening import open_recording
from megjax.io.sensors.electrodes import place_electrodes

KNOWN = mne.channels.get_builtin_montages()
CAP = mne.channels.make_standard_montage(
    "colin27_1020" if "colin27_1020" in KNOWN else "standard_1020"
)
NAMES = CAP.ch_names[:60]
TO_MNI = mne.transforms.Transform("head", "mri", np.linalg.inv(read_trans("fsaverage")))


def in_head():
    points = mne.channels.transform_to_head(CAP).get_positions()
    return np.array([*map(points["ch_pos"].get, NAMES), *map(points.get, ("nasion", "lpa", "rpa"))])


def to_nose(points):
    return points[:, [1, 0, 2]] * [1, -1, 1]


def saved_run(folder, system, points, landmarks):
    mne.io.RawArray(np.zeros((60, 100)), mne.create_info(NAMES, 100, "eeg")).save(
        folder / "sub-1_task-a_eeg.fif"
    )
    rows = ["\t".join([name, *map(str, 1e3 * x)]) for name, x in zip(NAMES, points, strict=False)]
    (folder / "sub-1_space-x_electrodes.tsv").write_text("\n".join(["name\tx\ty\tz", *rows]))
    fields = {"EEGCoordinateSystem": system, "EEGCoordinateUnits": "mm"}
    if landmarks:
        places = dict(zip(("NAS", "LPA", "RPA"), (1e3 * points[-3:]).tolist(), strict=True))
        fields |= {
            "AnatomicalLandmarkCoordinates": places,
            "AnatomicalLandmarkCoordinateSystem": system,
        }
    (folder / "sub-1_space-x_coordsystem.json").write_text(json.dumps(fields))
    return open_recording(folder / "sub-1_task-a_eeg.fif").info


def electrodes(info):
    return np.asarray(mj.io.sensors_from_info(info).positions)


@pytest.mark.parametrize(
    ("system", "landmarks"), [("Other", True), ("CTF", False), ("EEGLAB", True)]
)
def test_electrodes_with_x_to_the_nose(tmp_path, system, landmarks):
    info = saved_run(tmp_path, system, to_nose(in_head()) + 0.03 * landmarks, landmarks)
    assert np.abs(electrodes(info) - in_head()[:-3]).max() < 1e-6


def test_electrodes_of_an_unknown_frame_are_refused_unless_a_cap_is_named(tmp_path):
    info = saved_run(tmp_path, "Other", to_nose(in_head()), False)
    with pytest.raises(mj.InputError, match="system Other.*landmarks"):
        electrodes(info)
    assert np.abs(electrodes(place_electrodes(info, CAP)[0]) - in_head()[:-3]).max() < 1e-6


@pytest.mark.parametrize("system", ["fsaverage", "MNI152NLin2009cAsym"])
def test_electrodes_on_the_template_are_right_in_both_frames(tmp_path, system):
    scalp = template_surface("head").vertices
    cap = mne.transforms.apply_trans(TO_MNI, in_head())
    mni = scalp[np.linalg.norm(scalp - cap[:, None], axis=2).argmin(axis=1)]
    info = saved_run(tmp_path, system, mni, False)
    assert np.abs(mne.transforms.apply_trans(TO_MNI, electrodes(info)) - mni[:-3]).max() < 1e-6
    back = mne.transforms.apply_trans(template_anatomy(fit_template(info)).to_mni, electrodes(info))
    assert np.linalg.norm(back - mni[:-3], axis=1).max() < 0.003


@pytest.mark.filterwarnings("ignore:Fiducial point")
def test_a_montage_of_an_unknown_frame_is_not_taken_for_the_heads():
    cap = mne.channels.make_dig_montage(dict(zip(NAMES, to_nose(in_head()), strict=False)))
    info = mne.create_info(NAMES, 100, "eeg")
    with pytest.raises(mj.InputError, match="frame unknown, and lacks the landmarks"):
        place_electrodes(info, cap)
    with pytest.raises(mj.InputError, match="turned or mirrored"):
        electrodes(info.set_montage(cap))


def test_electrodes_that_mne_bids_leaves_on_the_template_come_into_the_head():
    mni = mne.transforms.apply_trans(TO_MNI, in_head()[:-3])
    cap = mne.channels.make_dig_montage(dict(zip(NAMES, mni, strict=True)), coord_frame="head")
    info = mne.create_info(NAMES, 100, "eeg").set_montage(cap)
    del info["dig"][:3]  # MNE has made up landmarks.
    for point in info["dig"]:
        point["coord_frame"] = mne.io.constants.FIFF.FIFFV_MNE_COORD_MNI_TAL
    assert np.abs(electrodes(info) - in_head()[:-3]).max() < 1e-6

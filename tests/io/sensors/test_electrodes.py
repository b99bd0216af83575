import mne
import numpy as np
import pytest

import megjax as mj
from megjax.io.sensors.electrodes import place_electrodes

CAP = mne.channels.make_standard_montage("biosemi32")


def placed():
    return mne.create_info(CAP.ch_names, 100.0, "eeg").set_montage(CAP)


def test_channels_that_are_not_over_the_brain_are_left_out():
    info = placed()
    others = {"Fp1": "VEOG", "Fp2": "EOG right", "O1": "ECG1", "O2": "EEG LOC-Ref"}
    mne.rename_channels(info, others)
    info["chs"][5]["loc"][:] = np.nan
    with pytest.warns(UserWarning) as caught:
        sensors = mj.io.sensors_from_info(info)
    assert set(info.ch_names) - set(sensors.names) == {*others.values(), info.ch_names[5]}
    assert "VEOG" in str(caught[0].message) and "lack of a position" in str(caught[1].message)
    assert not info["bads"]


def test_positions_are_taken_by_name_with_a_caution():
    names = [f"EEG {name.upper()}-REF" for name in CAP.ch_names]
    info = mne.create_info(names, 100.0, "eeg")
    expected = np.array([channel["loc"][:3] for channel in placed()["chs"]])
    for montage, tolerance in ("biosemi32", 1e-6), (None, 0.05):
        found, (caution,) = place_electrodes(info, montage)
        places = np.array([channel["loc"][:3] for channel in found["chs"]])
        assert "not measured" in caution and np.abs(places - expected).max() < tolerance


def test_what_cannot_be_placed_is_named():
    huge = placed()
    for channel in huge["chs"]:
        channel["loc"][:3] *= 1e3
    numbered = mne.create_info([f"{row}{k}" for row in "ABC" for k in range(1, 33)], 100.0, "eeg")
    for info, montage, message in [
        (huge, None, "not in metres"),
        (numbered, None, "name the cap with --montage"),
        (placed(), "bonnet", "there is no montage"),
    ]:
        with pytest.raises(mj.InputError, match=message):
            place_electrodes(info, montage)
    with pytest.raises(mj.InputError, match="no MEG channels"):
        mj.io.sensors_from_info(placed(), modality="both")

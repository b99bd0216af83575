import numpy as np
import pytest
from scipy import io

import megjax as mj
from benchmarks.source_scenes import centred_info
from megjax.io.recordings.averages import open_average
from megjax.io.recordings.opening import open_recording
from megjax.io.recordings.recording import as_recording
from megjax.io.sensors.checks import working_info
from tests.helpers import relative_error
from tests.io.vendor_files import cell, fieldtrip_grad, fieldtrip_raw

TRIALS = np.random.default_rng(0).standard_normal((5, 3, 40))
NAMES = ["Fz", "Cz", "STI101"]


def saved(folder, **variables):
    io.savemat(folder / "ft.mat", variables)
    return folder / "ft.mat"


def test_a_table_holds_the_trials_and_not_the_sample_numbers(tmp_path):
    timelock = {"trial": TRIALS, "time": np.arange(40) / 250, "label": cell(NAMES)}
    raw = fieldtrip_raw(TRIALS, NAMES, 250.0)
    for variables in {"data": raw}, raw, {"tl": timelock | {"dimord": "rpt_chan_time"}}:
        table = mj.io.read_table(saved(tmp_path, **variables))
        assert np.array_equal(table.data, TRIALS[:, :2])
        assert table.names == ("Fz", "Cz") and table.sfreq == 250
    path = saved(tmp_path, a=raw, b=fieldtrip_raw(TRIALS[:1], NAMES, 100.0))
    with pytest.raises(mj.InputError, match="several FieldTrip structures: a, b.*--variable"):
        mj.io.read_table(path)
    assert np.array_equal(mj.io.read_table(path, variable="b", columns=["cz"]).data, TRIALS[0, [1]])
    with pytest.raises(mj.InputError, match="sampled at 250 Hz"):
        mj.io.read_table(path, variable="a", sfreq=300)
    with pytest.raises(mj.InputError, match="is an average"):
        mj.io.read_table(
            saved(tmp_path, tl={"avg": TRIALS[0], "time": [0, 1], "label": cell(NAMES)})
        )


def test_trials_of_unequal_times_are_kept_whole(tmp_path):
    data = np.random.default_rng(1).standard_normal((9, 3, 40))
    trials, starts = [data[0, :, 4:], data[1, :, :30], *data[2:]], [-0.024, *[-0.04] * 8]
    raw = fieldtrip_raw(trials, NAMES, 250.0, starts, trialinfo=[[7.0, 0.3]] * 8 + [[9, 0.4]])
    epochs = open_recording(saved(tmp_path, data=raw))
    assert epochs.get_channel_types() == ["eeg", "eeg", "stim"] and epochs.tmin == -0.04
    found = as_recording(epochs, [0, 1], event=7)
    assert found.onsets.tolist() == list(range(10, 320, 40))
    for (start, stop), trial in zip(found.spans, trials[:8], strict=True):
        assert np.array_equal(found.read(start, stop), trial[:2])


@pytest.mark.parametrize(("system", "kind"), [("neuromag", "neuromag306"), ("ctf151", "ctf151")])
def test_the_sensors_have_the_fields_of_the_original_ones(tmp_path, system, kind):
    info = centred_info(system, 4)
    grad = fieldtrip_grad(info, kind, system.removesuffix("151"))
    per_cm = np.where(np.equal(info.get_channel_types(), "grad"), 0.01, 1)[:, None]
    field = 1e-13 * np.random.default_rng(0).standard_normal((len(per_cm), 20))
    timelock = {"avg": per_cm * field, "time": np.arange(-5, 15) / 500, "label": grad["label"]}
    average = open_average(saved(tmp_path, tone=timelock | {"grad": grad}), "tone")
    assert relative_error(average.data, field) < 1e-12 and average.tmin == -0.01
    ours, theirs = (
        mj.io.sensors_from_info(x).measure(lambda at: np.cross([1.0, 2, 3], at) * at[..., :1])
        for x in (working_info(average.info), info)
    )
    assert relative_error(ours, theirs) < 1e-3
    for change, reason in [
        ({"coordsys": "dewar"}, "in the frame dewar"),
        ({"tra": grad["tra"] + 0.01}, "mix several sensors"),
    ]:
        average = open_average(saved(tmp_path, tone=timelock | {"grad": grad | change}))
        with pytest.raises(mj.InputError, match=f"{reason}.*info of the original"):
            mj.io.sensors_from_info(average.info)

import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN, brain
from benchmarks.source_scenes import FSAVERAGE, centred_info
from megjax.forward.heads.surface import fit_sphere
from tests.helpers import relative_error

POSITIONS = brain(10, radius=0.04)
RECORDINGS = [
    "vectorview/left_auditory-ave.fif",
    "vectorview/test-ave.fif.gz",
    "ctf/somatosensory-ave.fif",
    "bti/exported4D_linux_raw.fif",
    "kit/test.sqd",
    "neuromag122/neuromag122_test_file-raw.fif",
    "artemis/Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s.bin",
]


@pytest.mark.parametrize("name", RECORDINGS)
def test_every_system_matches_mne(shared, name):
    path = shared / "data" / name
    if "artemis" in name:
        info = mne.io.read_raw_artemis123(path, add_head_trans=False).info
    else:
        info = mne.io.read_info(path) if ".fif" in name else mne.io.read_raw_kit(path).info
    if name.startswith(("neuromag122", "artemis", "kit")):
        info["dev_head_t"] = mne.transforms.Transform("meg", "head")
        centre = fit_sphere(mj.io.sensors_from_info(info).positions)
        info["dev_head_t"]["trans"][:3, 3] = ORIGIN - centre
    info["bads"] += [info.ch_names[mne.pick_types(info, meg=True, ref_meg=False)[3]]]
    sensors = mj.io.sensors_from_info(info)
    good = mne.pick_types(info, meg=True, ref_meg=False)
    assert list(sensors.names) == [info.ch_names[pick] for pick in good]

    space = mne.setup_volume_source_space(pos={"rr": POSITIONS, "nn": np.eye(3)[[2] * 10]})
    sphere = mne.make_sphere_model(ORIGIN, head_radius=None)
    forward = mne.make_forward_solution(
        info, None, space, sphere, eeg=False, ignore_ref="kit" in name
    )
    expected = forward["sol"]["data"][[forward.ch_names.index(name) for name in sensors.names]]
    fields = mne.EvokedArray(expected, mne.create_info(list(sensors.names), 1.0, "mag"))
    for projector in info["projs"]:
        if projector["active"]:
            projector["active"] = False
            fields.add_proj(projector)
    gain = mj.lead_field(sensors, HEAD, POSITIONS).reshape(len(sensors), -1)
    assert relative_error(gain, fields.apply_proj().data) < 1e-6


def test_compensated_data_without_their_references_are_refused(shared):
    (evoked, *_) = mne.read_evokeds(shared / "data" / "ctf" / "somatosensory-ave.fif")
    evoked.pick(mne.pick_types(evoked.info, meg=True, ref_meg=False))
    with pytest.raises(mj.InputError, match="reference channels were dropped"):
        mj.io.sensors_from_info(evoked.info)


def test_only_active_projectors_count():
    evoked = mne.EvokedArray(
        np.random.default_rng(0).normal(size=(77, 9)), centred_info("neuromag", 4)
    )
    evoked.add_proj(mne.compute_proj_evoked(evoked, n_mag=1, n_grad=2))
    assert mj.io.sensors_from_info(evoked.info).projector is None
    before = evoked.data.copy()
    projector = mj.io.sensors_from_info(evoked.apply_proj().info).projector
    assert relative_error(projector @ before, evoked.data) < 1e-10


def test_what_cannot_be_modelled_is_named():
    with pytest.raises(mj.InputError, match="no MEG channels"):
        mj.io.sensors_from_info(mne.create_info(3, 100.0, "misc"))
    info = centred_info("ctf151").copy()
    info["chs"][2]["loc"][:] = np.nan
    with pytest.raises(mj.InputError, match=f"{info.ch_names[2]} has no position"):
        mj.io.sensors_from_info(info)
    info["dev_head_t"], info["bads"] = None, [info.ch_names[2]]
    with pytest.raises(mj.InputError, match="no device-to-head transform"):
        mj.io.sensors_from_info(info)
    assert len(mj.io.sensors_from_info(info, frame="device")) == info["nchan"] - 1


def test_heads_come_from_the_head_shape(shared):
    info = mne.io.read_info(shared / "data" / "vectorview" / "test-ave.fif.gz")
    expected = mne.bem.fit_sphere_to_headshape(info, dig_kinds=("extra", "eeg"), units="m")[1]
    for model, kind in [
        ("sphere", mj.Sphere),
        ("overlapping-spheres", mj.OverlappingSpheres),
        ("single-shell", mj.SingleShell),
    ]:
        head = mj.io.head_from_info(info, model=model)
        assert type(head) is kind and np.linalg.norm(head.origin - expected) < 1e-3


def test_heads_come_from_an_inner_skull_or_say_what_is_missing():
    info = centred_info("ctf151")
    files = {
        "surface": FSAVERAGE / "fsaverage-inner_skull-bem.fif",
        "trans": FSAVERAGE / "fsaverage-trans.fif",
    }
    head = mj.io.head_from_info(info, model="single-shell", **files)
    in_mri = mne.transforms.apply_trans(mne.read_trans(files["trans"]), head.origin)
    assert (
        relative_error(in_mri, fit_sphere(mne.read_bem_surfaces(files["surface"])[0]["rr"])) < 1e-4
    )
    for options, message in [
        ({}, "--origin-mm"),
        ({"model": "single-shell", "origin": ORIGIN}, "needs a digitised head shape"),
        ({"model": "cube"}, "choose one of"),
        ({"model": "bem"}, "needs the surfaces"),
        ({"surface": files["surface"]}, "--trans"),
        ({"surface": files["trans"], "trans": files["trans"]}, "inner skull"),
    ]:
        with pytest.raises(mj.InputError, match=message):
            mj.io.head_from_info(info, **options)

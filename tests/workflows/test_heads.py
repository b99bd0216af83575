"""The choice of head, EEG, and the anatomy in results."""

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans

import megjax as mj
from benchmarks import head_scenes as scenes
from benchmarks.instrument_scenes import make_info
from benchmarks.scenes import lifelike
from benchmarks.scoring import score
from megjax.forward.mesh import round_mesh
from megjax.io.anatomy.surfaces import read_trans
from megjax.io.anatomy.template import TEMPLATE_FOLDER, template_layers, template_surface
from megjax.workflows.common.geometry import find_geometry
from megjax.workflows.common.progress import Progress
from tests.helpers import call_command

TRANS = mne.read_trans(TEMPLATE_FOLDER / "fsaverage-trans.fif")
TO_HEAD = read_trans(TRANS)
SOURCE = np.array([-0.04, -0.02, 0.045])  # in the MRI's frame


def surfaces(count=3):
    return [
        {"id": key, "rr": mesh.vertices, "tris": mesh.triangles, "sigma": sigma}
        for key, mesh, sigma in zip((1, 3, 4), template_layers(), (0.3, 0.006, 0.3), strict=True)
    ][:count]


def person(scale=(1, 1, 1)):
    """Every third Vectorview channel, around fsaverage's head with its axes scaled."""
    info = mne.pick_info(make_info("neuromag"), range(2, 306, 3))
    info["dev_head_t"]["trans"][:3, 3] = [0, 0.015, 0.06]
    (points, _, _, landmarks), pose, _ = scenes.digitised_scalp(np.random.default_rng(0), 150, 1e-3)
    points = points @ pose.rotation.T + pose.translation
    points, landmarks = (apply_trans(TO_HEAD, x * scale) for x in (points, landmarks))
    named = dict(zip(("lpa", "nasion", "rpa"), landmarks, strict=True))
    return info.set_montage(mne.channels.make_dig_montage(hsp=points, coord_frame="head", **named))


def geometry(info, **options):
    notes = Progress(warns=False)
    return find_geometry(info, mj.Settings(**options), notes), notes.cautions


def average(info, gain):
    return mne.EvokedArray(
        np.outer(np.asarray(gain)[:, 0] @ [1e-8, 2e-8, 0], [0, 1]), info, -1 / info["sfreq"]
    )


def localize(evoked, **options):
    window = (evoked.times[1],) * 2
    return mj.localize(evoked, window=window, n_sources=1, progress=False, **options)


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """A FreeSurfer subject with fsaverage's surfaces, two regions, and MNI 10 mm to its right."""
    folder = tmp_path_factory.mktemp("subjects") / "one"
    (folder / "mri" / "transforms").mkdir(parents=True)
    (folder / "bem").mkdir()
    skull = template_layers()[0]
    mne.write_surface(folder / "bem" / "inner_skull.surf", 1e3 * skull.vertices, skull.triangles)
    affine = np.array([[-4.0, 0, 0, 128], [0, 0, 4, -128], [0, -4, 0, 128], [0, 0, 0, 1]])
    places = apply_trans(affine, np.moveaxis(np.indices((64,) * 3), 0, -1)) / 1e3
    labels = np.zeros((64,) * 3, np.int32)
    for side, label in (1, 1022), (-1, 2022):
        labels[np.linalg.norm(places - SOURCE * [side, 1, 1], axis=-1) < 0.015] = label
    brightness = 100 * (np.linalg.norm(places - [0, -0.02, 0.01], axis=-1) < 0.08) + labels / 20
    for name, values in ("aparc+aseg", labels), ("T1", brightness.astype(np.uint8)):
        nibabel.save(nibabel.MGHImage(values, affine), folder / "mri" / f"{name}.mgz")
    rows = "Linear_Transform =\n1 0 0 10\n0 1 0 0\n0 0 1 0;\n"
    (folder / "mri" / "transforms" / "talairach.xfm").write_text(rows)
    return folder


def test_the_default_is_the_best_head_that_the_inputs_allow():
    info, files = person(), {"surface": surfaces(1), "trans": TRANS}
    simulated = mj.simulate.recording(n_stimuli=2)[0].info
    for recording, options, expected in [
        (info, files, "bem"),
        (info, {}, "template"),
        (simulated, {}, "sphere"),
        (info, {"origin": (0, 0.01, 0.05)}, "sphere"),
        (info, {"head": "sphere", **files}, "sphere"),
    ]:
        found, cautions = geometry(recording, **options)
        assert found.settings["head_model"] == expected and not cautions
    assert "leave it out" in geometry(info, origin=(0, 0.01, 0.05), **files)[1][0]


def test_the_template_takes_a_persons_size_and_gives_mni_coordinates():
    scale = np.array([0.9, 0.96, 0.93])
    found, _ = geometry(person(scale))
    places = template_surface("inner_skull-bem").vertices[:100]
    mni = found.place_variables(apply_trans(TO_HEAD, places * scale))["mni_position"][1]
    assert np.linalg.norm(mni - places, axis=1).mean() < 0.002
    assert 0.0008 < found.settings["template_residual"] < 0.002  # the noise, and near strays


def test_an_inner_skull_alone_gives_mni_coordinates():
    smaller = [surfaces(1)[0] | {"rr": 0.92 * template_layers()[0].vertices}]
    found, _ = geometry(person([0.92] * 3), head="sphere", surface=smaller, trans=TRANS)
    mni = found.place_variables(apply_trans(TO_HEAD, 0.92 * SOURCE[None]))["mni_position"][1]
    assert np.linalg.norm(mni - SOURCE) < 0.001


def test_a_subject_gives_surfaces_mni_coordinates_regions_and_slices(subject, tmp_path, capsys):
    info, place = person(), apply_trans(TO_HEAD, SOURCE)
    head = mj.io.head_from_info(info, model="bem", surface=surfaces(1), trans=TRANS)
    evoked = average(info, mj.lead_field(mj.io.sensors_from_info(info), head, place))
    evoked.save(tmp_path / "one-ave.fif")
    flags = ["--subject", "one", "--subjects-dir", subject.parent, "--trans", "fsaverage"]
    flags += ["--sources", 1, "--time-ms", *[1e3 * evoked.times[1]] * 2, "--out", tmp_path]
    assert call_command("localize", tmp_path / "one-ave.fif", *flags) == 0
    result = mj.io.load_result(tmp_path)
    assert result.attrs["head_model"] == "bem" and result["region"] == "ctx-lh-postcentral"
    assert np.abs(result["mni_position"].values - SOURCE - [0.01, 0, 0]).max() < 1e-4
    assert "-30, -20, 45" in capsys.readouterr().out
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "On the MRI" in report and str(subject) not in report


def test_fsaverage_names_regions_through_the_template_and_from_its_surfaces(tmp_path):
    folder = tmp_path / "fsaverage"
    (folder / "surf").mkdir(parents=True)
    (folder / "label").mkdir()
    ball, colours = round_mesh(200), np.array([[9, 0, 0, 0], [0, 9, 0, 0]])
    for side, sign in ("lh", 1), ("rh", -1):
        vertices = 1e3 * SOURCE * [sign, 1, 1] + 12 * ball.vertices
        mne.write_surface(folder / "surf" / f"{side}.white", vertices, ball.triangles)
        labels, names = (ball.vertices[:, 1] > 0).astype(int), ["postcentral", "precentral"]
        nibabel.freesurfer.write_annot(
            folder / "label" / f"{side}.aparc.annot", labels, colours, names
        )
    found, _ = geometry(person(), subject=folder)
    places = apply_trans(TO_HEAD, SOURCE + [[0, 0.01, 0], [0.08, -0.01, 0], [0, 0, -0.04]])
    expected = ["ctx-lh-precentral", "ctx-rh-postcentral", "none nearby"]
    assert found.place_variables(places)["region"][1] == expected


def test_a_subjects_skull_may_be_mnes_file(tmp_path):
    (tmp_path / "one/bem").mkdir(parents=True)
    options = {"subject": tmp_path / "one", "trans": "fsaverage"}
    assert "one has no skull" in geometry(person(), **options)[1][0]
    skull = surfaces(1)[0]
    skull |= {"np": len(skull["rr"]), "ntri": len(skull["tris"]), "coord_frame": 5}
    mne.write_bem_surfaces(tmp_path / "one/bem/one-1280-bem.fif", [skull])
    found, cautions = geometry(person(), **options)
    assert found.settings["head_model"] == "bem" and not cautions


@pytest.mark.slow
def test_the_radius_holds_a_source_that_the_template_misplaces(shared):
    raw, truth = lifelike.simulate(lifelike.SCENARIOS["chain306"], ["anatomy"], 41)
    result = mj.analyze(raw, n_resamples=0, progress=False)
    errors = np.linalg.norm(result["position"].values - truth["positions"], axis=1)
    assert errors.max() > 0.01 and (errors < result["confidence_radius"]).all()
    assert result["mni_position"].attrs["space"] == "MNI305" and "MNI305 (mm)" in repr(result)


def moved(info, shift):
    info["dev_head_t"]["trans"][:3, 3] += shift
    return info


def altered(matrix):
    return {"surface": surfaces(1), "trans": mne.Transform("head", "mri", matrix)}


@pytest.mark.parametrize(
    ("shift", "options", "message"),
    [
        (0, altered(TO_HEAD), "wrong direction"),
        (0, altered(TRANS["trans"] * [1, 1, 1, 1e3]), "looks like millimetres"),
        (0, altered(TRANS["trans"] * [-1, 1, 1, 1]), "mirrors it"),
        (0, altered(TRANS["trans"] + np.diag([0.04], 3)), "misses the surfaces"),
        (
            0,
            {"surface": [surfaces(1)[0] | {"tris": surfaces()[0]["tris"][2:]}], "trans": TRANS},
            "hole",
        ),
        (0, {"surface": surfaces()[2:], "trans": TRANS}, "none of the surfaces is an inner skull"),
        (0, {"origin": (0, 0, 0.5)}, "far from the helmet"),
        (0, {"origin": (0, 0, -0.06)}, "from the helmet's centre"),
        (0, {"subject": "nobody", "trans": TRANS}, "no FreeSurfer subject"),
        (0, {"modality": "eeg"}, "no EEG channels"),
        ([0, 0, -0.045], {"head": "sphere"}, "inside the digitised head"),
    ],
)
def test_impossible_geometry_is_named_before_the_data_are_read(shift, options, message):
    info = moved(person(), shift)
    raw = mne.io.RawArray(np.full((info["nchan"], 10), np.nan), info)
    with pytest.raises(mj.InputError, match=message) as caught:
        mj.analyze(raw, **options)
    assert "; " in str(caught.value) and ". " not in str(caught.value)


@pytest.mark.slow
def test_the_default_head_places_sources_under_a_real_skull(shared):
    real = scenes.sample(1)
    places, moments = scenes.cortical_dipoles(np.random.default_rng(1), real.skull, 5)
    fields = 2e-8 * np.einsum("csk,sk->sc", real.gain(places, "meg"), moments)
    info, errors = mne.pick_info(real.info, mne.pick_types(real.info, meg=True)), []
    for place, field in zip(places, fields, strict=True):
        result = localize(mne.EvokedArray(field[:, None] * [0, 1], info, -0.002))
        errors.append(np.linalg.norm(result["position"].values - place))
    assert result.attrs["head_model"] == "template" and np.median(errors) < 0.003


@pytest.mark.slow
def test_meg_and_eeg_with_any_reference_join_in_one_fit(shared):
    real = scenes.sample(3)
    place = scenes.cortical_dipoles(np.random.default_rng(0), real.skull, 1)[0]
    gain = real.gain(place, "both")
    gain[306:] -= gain[320]
    with pytest.warns(UserWarning, match="flat"):  # the reference itself
        result = localize(average(real.info, gain), modality="both", **real.files)
    assert result.sizes["channel"] == 365 and np.abs(result["position"].values - place).max() < 1e-4
    assert np.abs(1e8 * result["moment"].values.ravel() - [1, 2, 0]).max() < 0.01


def test_the_measured_median_nerve_response_is_where_mne_puts_it(shared):
    evoked = mne.read_evokeds(shared / "data" / "eeg_sep" / "median_nerve-ave.fif", 0)
    result = mj.localize(evoked, window=(0.0298,) * 2, baseline=(-0.05, -0.005), n_sources=1)
    evoked.apply_baseline((None, -0.005)).set_eeg_reference(projection=True).crop(0.0298, 0.0298)
    sphere = mne.make_sphere_model(result.attrs["origin"], result.attrs["head_radius"])
    theirs = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(evoked.info), sphere)[0]
    assert np.linalg.norm(result["position"].values - theirs.pos) < 5e-4
    assert result["peak_moment"].item() == pytest.approx(theirs.amplitude[0], rel=0.02)


@pytest.mark.slow
def test_a_measured_eeg_recording_runs_and_says_what_is_in_doubt(shared):
    path = shared / "data" / "eeglab" / "eeglab_data.set"
    with pytest.warns(UserWarning):
        result = mj.analyze(path, event="square", n_resamples=200, progress=False)
    assert result.attrs["head_model"] == "layered-sphere" and result.sizes["channel"] == 30
    assert result.sizes["source"] > 1 and result["chance_p_value"].min() < 0.05
    assert not result["reliable"].any() and not result["significant"].any()
    for words in "EOG1, EOG2", "idealised", "widespread activity":
        assert words in result.attrs["cautions"]


@pytest.mark.slow
def test_eeg_from_mnes_three_layers_gives_its_sources_and_links(shared):
    real = scenes.sample(3)
    raw, truth = scenes.eeg_recording(real, 0, [mj.simulate.Link(0, 1, 0.03, 0.005)])
    for options, millimetres in (real.files, 2), ({}, 10):
        with pytest.warns(UserWarning, match="flat"):
            result = mj.analyze(raw, n_resamples=200, progress=False, **options)
        figures = score(result, truth)
        assert figures["sources"] == 2 and figures["mm"] < millimetres and figures["verdicts"]
        assert figures["error"] < 0.35 and (result["peak_amplitude"] > 18e-9).all()

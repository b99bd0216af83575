import mne
import numpy as np
import pytest

import megjax as mj
from megjax.forward.mesh import round_mesh
from megjax.io.anatomy.places import resolve_places
from megjax.io.anatomy.subject import Anatomy

POINTS = np.array([[0.04, 0.0, 0.05], [0.05, 0.0, 0.05], [0.07, 0.0, 0.05]])
TO_MRI = mne.transforms.translation(0, -0.02, -0.04)
TO_MNI = mne.transforms.rotation(0, 0, np.pi / 2) @ TO_MRI
REGIONS = POINTS, np.array(["ctx-rh-postcentral"] * 3, object)
ANATOMY = Anatomy([], [], TO_MRI, TO_MNI, "talairach", regions=REGIONS)


def label(subject):
    return mne.Label(range(3), POINTS, hemi="rh", name="hand-rh", subject=subject)


def test_mni_coordinates_and_directions_come_into_the_head_frame():
    found = resolve_places({"a": [0, 0.05, 0.05]}, [0, 1, 0], "mni", ANATOMY)
    assert found.names == ["a"] and np.allclose(found.positions, [[0.05, 0.02, 0.09]])
    assert np.allclose(found.directions, [[1, 0, 0]])


def test_labels_files_and_regions_are_their_middle_points(tmp_path):
    label("s").save(tmp_path / "x-rh.label")
    given = [label("s"), tmp_path / "x-rh.label", "postcentral-rh", "ctx-rh-postcentral", [0, 0, 1]]
    found = resolve_places(given, None, "head", ANATOMY)
    assert found.names == ["hand-rh", "x-rh", "postcentral-rh", "ctx-rh-postcentral", "S5"]
    assert np.allclose(found.positions[:4], [0.05, 0.02, 0.09])
    template = resolve_places(label("fsaverage"), None, "head", ANATOMY).positions
    assert np.allclose(mne.transforms.apply_trans(TO_MNI, template), POINTS[1])


def test_a_label_file_is_of_the_subject_that_its_header_names(tmp_path):
    for subject in "fsaverage", "other":
        comment = f"!ascii label  , from subject {subject} vox2ras=TkReg"
        mne.Label(range(3), POINTS, hemi="rh", comment=comment).save(
            tmp_path / f"{subject}-rh.label"
        )
    own = ANATOMY._replace(folder=tmp_path / "s")
    found = resolve_places(tmp_path / "fsaverage-rh.label", None, "head", own).positions
    assert np.allclose(mne.transforms.apply_trans(TO_MNI, found), POINTS[1])
    with pytest.raises(mj.InputError, match="of the subject other, but the head is that of s"):
        resolve_places(tmp_path / "other-rh.label", None, "head", own)


def test_grown_labels_are_where_their_vertices_are(tmp_path):
    ball, own = round_mesh(642), ANATOMY._replace(folder=tmp_path / "s")
    (tmp_path / "s/surf").mkdir(parents=True)
    mne.write_surface(tmp_path / "s/surf/lh.white", 50 * ball.vertices, ball.triangles)
    (grown,) = mne.grow_labels("s", 7, 9, 0, subjects_dir=tmp_path)
    for given in grown, mne.Label(grown.vertices, hemi="lh", name="bare"):
        found = resolve_places(given, None, "head", own).positions
        assert np.allclose(
            mne.transforms.apply_trans(TO_MRI, found), 0.05 * ball.vertices[7], atol=1e-6
        )


@pytest.mark.parametrize(
    ("positions", "frame", "anatomy", "message"),
    [
        ([], "head", None, "list of places is empty"),
        ([[0, 1]], "head", None, "three finite numbers"),
        ([[0, 0, np.nan]], "head", None, "three finite numbers"),
        (POINTS, "mri", None, "choose one of head, mni"),
        (POINTS, "mni", None, "MNI305 coordinates need anatomy"),
        ("hand", "head", None, "needs a parcellation"),
        ("hand", "head", ANATOMY, "no region 'hand'; choose from ctx-rh"),
        ([label("s"), label("s")], "head", ANATOMY, "two places are named hand-rh"),
        (label("s"), "head", ANATOMY._replace(to_mni=TO_MRI), "but the head is that of fsaverage"),
    ],
)
def test_bad_places_are_refused(positions, frame, anatomy, message):
    with pytest.raises(mj.InputError, match=message):
        resolve_places(positions, None, frame, anatomy)

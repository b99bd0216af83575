import mne
import numpy as np
import pytest

import megjax as mj
from megjax.io.anatomy import Anatomy
from megjax.io.places import resolve_places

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


@pytest.mark.parametrize(
    ("positions", "frame", "anatomy", "message"),
    [
        ([], "head", None, "list of places is empty"),
        ([[0, 1]], "head", None, "three finite numbers"),
        ([[0, 0, np.nan]], "head", None, "three finite numbers"),
        (POINTS, "mri", None, "choose one of head, mni"),
        (POINTS, "mni", None, "MNI coordinates need anatomy"),
        ("hand", "head", None, "needs a parcellation"),
        ("hand", "head", ANATOMY, "no region 'hand'; choose from ctx-rh"),
        ([label("s"), label("s")], "head", ANATOMY, "two places are named hand-rh"),
        (label("s"), "head", ANATOMY._replace(to_mni=TO_MRI), "but the head is the template"),
    ],
)
def test_bad_places_are_refused(positions, frame, anatomy, message):
    with pytest.raises(mj.InputError, match=message):
        resolve_places(positions, None, frame, anatomy)

import mne
import numpy as np
import pytest
from scipy.optimize import least_squares

import megjax as mj
from benchmarks.head_scenes import digitised_scalp, pose_error, unit
from megjax.io.anatomy.template import TEMPLATE_FOLDER


def test_a_planted_pose_is_recovered_and_strays_are_ignored():
    arguments, planted, stray = digitised_scalp(np.random.default_rng(0), 2000)
    fit = mj.instruments.coregister(*arguments)
    assert fit.status == mj.Status.OK and pose_error(fit.pose, planted) < 1e-3
    assert 0.0017 < fit.residual < 0.0024
    # A stray may be thrown along the scalp, where nothing can tell it from a good point.
    assert fit.stray[stray].mean() > 0.5 and fit.stray[~stray].mean() < 0.01


def test_a_recording_is_coregistered_from_files():
    (points, _, markers, _), planted, _ = digitised_scalp(np.random.default_rng(9), 2000)
    named = dict(zip(("lpa", "nasion", "rpa"), markers, strict=True))
    info = mne.create_info(1, 100.0, "mag")
    info.set_montage(mne.channels.make_dig_montage(hsp=points, coord_frame="head", **named))
    files = [TEMPLATE_FOLDER / f"fsaverage-{name}.fif" for name in ("head", "fiducials")]
    trans, _ = mj.io.trans_from_info(info, *files)
    assert (trans.from_str, trans.to_str) == ("head", "MRI (surface RAS)")
    found = mj.instruments.Pose(trans["trans"][:3, :3], trans["trans"][:3, 3])
    assert pose_error(found, planted) < 1e-3


def test_the_points_of_another_shape_are_no_fit():
    (points, *rest), _, _ = digitised_scalp(np.random.default_rng(0))
    swollen = points + 0.4 * (points - points.mean(axis=0))
    assert mj.instruments.coregister(swollen, *rest).status == mj.Status.DEGENERATE
    with pytest.raises(mj.InputError, match="pass metres"):
        mj.instruments.coregister(1e3 * points, *rest)


def test_markers_are_nearest_to_their_rays_and_hidden_ones_are_flagged():
    rng = np.random.default_rng(0)
    cameras, truth = rng.normal(size=(4, 3)), 0.1 * rng.normal(size=(3, 3))
    rays = unit(truth[:, None] - cameras + 1e-3 * rng.normal(size=(3, 4, 3)))
    rays[1, 0], rays[2, 1:] = np.nan, np.nan
    found = mj.instruments.locate_markers(cameras, 3 * rays)
    for marker in 0, 1:
        best = least_squares(
            lambda x, k=marker: np.cross(x - cameras[k:], rays[k, k:]).ravel(), np.zeros(3)
        )
        assert np.abs(found.positions[marker] - best.x).max() < 1e-8
        assert found.residual[marker] == pytest.approx(np.sqrt(2 * best.cost / (4 - marker)))
    assert found.status.tolist() == [mj.Status.OK, mj.Status.OK, mj.Status.DEGENERATE]
    assert np.isnan(found.positions[2]).all()

import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks import instrument_scenes as scenes
from megjax.inverse import images


def test_an_image_becomes_the_estimate_that_mne_makes():
    info = mne.pick_info(scenes.make_info("ctf151"), range(0, 150, 5))
    forward, sensors = scenes.mne_forward(info, scenes.brain(20)), mj.io.sensors_from_info(info)
    field = 1e-13 * np.random.default_rng(0).standard_normal((30, 4))
    evoked, noise = mne.EvokedArray(field, info, tmin=-0.1), mne.make_ad_hoc_cov(info)
    operator = mne.minimum_norm.make_inverse_operator(info, forward, noise, depth=None)
    image = images.minimum_norm(field, sensors, scenes.mne_gain(forward))
    for values, orientation, space in [
        (image.amplitude, None, None),
        (image.moments, "vector", forward),
    ]:
        theirs = mne.minimum_norm.apply_inverse(evoked, operator, 1 / 9, "MNE", orientation)
        ours = mj.io.to_mne_source_estimate(values, source_space=space, sfreq=600, tmin=-0.1)
        assert type(ours) is type(theirs) and ours.get_peak() == theirs.get_peak()
        assert np.linalg.norm((ours - theirs).data) < 1e-6 * np.linalg.norm(theirs.data)
    for values, message in [
        (image, "one of its parts"),
        (image.dspm, "sfreq"),
        ([1, 2], "2 sources"),
    ]:
        with pytest.raises(mj.InputError, match=message):
            mj.io.to_mne_source_estimate(values, source_space=forward)

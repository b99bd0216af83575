import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, brain, mne_forward
from benchmarks.source_scenes import centred_info, helmet
from megjax.inverse import DipoleFit
from megjax.io.results.convert import gain_from_forward
from tests.helpers import relative_error


def test_mnes_inverses_accept_our_forward_and_agree_with_their_own(tmp_path):
    info, sensors, positions = centred_info("neuromag", 4), helmet("neuromag", 4), brain(60)
    gain = np.asarray(mj.lead_field(sensors, HEAD, positions))
    ours = mj.io.to_mne_forward(gain, positions, sensors, info)
    ours.save(tmp_path / "ours-fwd.fif")
    evoked, noise = mne.EvokedArray(1e-8 * gain[:, 17], info), mne.make_ad_hoc_cov(info)
    images = [
        mne.minimum_norm.apply_inverse(
            evoked, mne.minimum_norm.make_inverse_operator(info, forward, noise)
        ).data
        for forward in (
            mne_forward(info, positions),
            ours,
            mne.read_forward_solution(tmp_path / "ours-fwd.fif"),
        )
    ]
    assert relative_error(images[1], images[0]) < 1e-8
    assert relative_error(images[2], images[0]) < 1e-5
    for forward in (ours, mne.convert_forward_solution(ours, surf_ori=True)):
        back, places = gain_from_forward(forward, sensors)
        assert relative_error(back, gain) < 1e-6 and relative_error(places, positions) < 1e-12
    with pytest.raises(mj.InputError, match="gain has shape"):
        mj.io.to_mne_forward(gain[:, 1:], positions, sensors, info)


def test_fits_become_mne_dipoles():
    rng = np.random.default_rng(0)
    positions, moments, times = brain(2), 1e-8 * rng.normal(size=(2, 3, 4)), np.arange(4) / 100
    still = DipoleFit(positions, moments, np.array(0.9), np.array(0))
    moving = DipoleFit(
        np.stack([positions] * 4),
        moments.transpose(2, 0, 1)[..., None],
        np.full(4, 0.9),
        np.zeros(4),
    )
    for fit in (still, moving):
        second = mj.io.to_mne_dipoles(fit, times=times)[1]
        assert relative_error(second.pos, [positions[1]] * 4) < 1e-12
        assert relative_error(second.ori.T * second.amplitude, moments[1]) < 1e-12
        assert second.gof.tolist() == [90] * 4 and np.array_equal(second.times, times)
    with pytest.raises(mj.InputError, match="4 samples"):
        mj.io.to_mne_dipoles(still)

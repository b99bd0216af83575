import numpy as np
import pytest
from scipy import linalg

import megjax as mj
from benchmarks import accuracy_instruments as accuracy
from megjax.forward import arrays
from megjax.inverse import images
from tests.helpers import relative_error

RNG = np.random.default_rng(0)
SENSORS = arrays.magnetometers(*arrays.helmet_sites(12))
GAIN = 1e-5 * RNG.standard_normal((12, 3, 2))
TRIALS = 1e-13 * RNG.standard_normal((12, 12)) @ RNG.standard_normal((5, 12, 40))


def test_minimum_norm_and_dspm_equal_mnes():
    assert max(accuracy.minimum_norm_against_mne(250).values()) < 1e-8


def test_a_source_that_the_prior_hides_is_found_again():
    figures = accuracy.hidden_source()
    assert figures["hidden source over the peak, no prior"] == 1
    assert figures["hidden source over the peak, fMRI prior"] < 0.7
    assert figures["only the hidden source present"]
    assert figures["regional moment over the true one"] == pytest.approx(1, abs=0.05)


def test_regional_sources_are_least_squares_with_their_noise():
    found = images.regional_sources(TRIALS[0], SENSORS, GAIN, noise_cov=np.full(12, 9e-28))
    inverse = np.linalg.pinv(GAIN.reshape(12, -1)).reshape(3, 2, 12)
    assert relative_error(found.moments, inverse @ TRIALS[0]) < 1e-10
    assert relative_error(found.noise, 3e-14 * np.linalg.norm(inverse, axis=(1, 2))) < 1e-10


def test_beamformers_agree_with_mnes_lcmv():
    figures = accuracy.beamformers_against_mne(600)
    assert max(figures["pseudo-t against MNE"], figures["event-related against MNE"]) < 1e-8
    assert not any(value for name, value in figures.items() if name.endswith("(mm)"))
    assert figures["eigenspace waveform's error"] < figures["event-related waveform's error"] < 0.3


def test_the_eigenspace_filter_follows_its_definition():
    rows = np.hstack(TRIALS - TRIALS.mean(axis=-1, keepdims=True))
    covariance = rows @ rows.T
    strongest = linalg.eigh(covariance)[1][:, -4:]
    filters = np.linalg.solve(covariance, GAIN[..., 0])
    filters = strongest @ strongest.T @ filters / np.sum(filters * GAIN[..., 0], axis=0)
    found = images.eigenspace_beamformer(TRIALS, SENSORS, GAIN[..., 0], n_signals=4, regularize=0)
    assert relative_error(found.moments, filters.T @ TRIALS.mean(axis=0)) < 1e-8


def test_a_silent_source_gets_zero():
    gain = np.pad(GAIN, ((0, 0), (0, 1), (0, 1)))
    for values in (
        images.minimum_norm(TRIALS[0], SENSORS, gain, depth=0.8).dspm,
        images.event_related_sam(TRIALS, SENSORS, gain).moments,
    ):
        assert np.isfinite(values).all() and values[:3].all() and not values[3].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: images.minimum_norm(TRIALS[0], SENSORS, GAIN.T), "from mj.lead_field"),
        (lambda: images.minimum_norm(TRIALS[0], SENSORS, GAIN, prior=[1, -1, 1]), "variances"),
        (lambda: images.regional_sources(TRIALS[0], SENSORS, np.tile(GAIN, (9, 1))), "a few"),
        (lambda: images.event_related_sam(TRIALS[0], SENSORS, GAIN), r"\(trial, 12, time\)"),
        (lambda: images.event_related_sam(TRIALS[..., :2], SENSORS, GAIN, regularize=0), "0.05"),
        (lambda: images.eigenspace_beamformer(TRIALS, SENSORS, GAIN, n_signals=13), "1 to 12"),
        (
            lambda: images.sam(TRIALS, SENSORS, GAIN, sfreq=100, active=(0, 60), control=(0, 0.1)),
            "pass seconds",
        ),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(mj.InputError, match=message):
        call()

import numpy as np
import pytest
from mne.time_frequency import tfr_array_morlet
from scipy import signal

from megjax import InputError
from megjax.timeseries import rhythms
from megjax.timeseries.bands import analytic_signal
from tests.helpers import relative_error

SFREQ = 250.0
TIMES = np.arange(750) / SFREQ - 1
NOISE = np.random.default_rng(0).standard_normal((3, 2, 750))


def test_morlet_power_equals_mnes():
    frequencies, cycles = np.array([6.0, 11.0, 23.0]), np.array([2.0, 5.0, 7.0])
    theirs = tfr_array_morlet(1e-13 * NOISE, SFREQ, frequencies, n_cycles=cycles, output="power")
    ours = rhythms.spectral_power(1e-13 * NOISE, SFREQ, frequencies, n_cycles=cycles)
    assert relative_error(ours, theirs) < 1e-10


def test_fourier_power_equals_scipys():
    hann = signal.get_window("hann", 50)
    transform = signal.ShortTimeFFT(hann, 1, SFREQ)
    theirs = 2 * transform.spectrogram(NOISE, p0=0, p1=750)[..., 2:5, :] / (hann @ hann)
    ours = rhythms.spectral_power(NOISE, SFREQ, transform.f[2:5], method="fourier", window=0.2)
    assert relative_error(ours, theirs) < 1e-10


@pytest.mark.parametrize("method", ["morlet", "fourier"])
def test_planted_modulation_is_recovered_under_a_varying_evoked_response(method):
    rng = np.random.default_rng(1)
    power = 1 - 0.6 * ((TIMES > 0) & (TIMES < 0.8)) + 0.5 * (TIMES >= 0.8)
    rhythm = np.sqrt(power) * np.cos(2 * np.pi * (20 * TIMES + rng.random((200, 1))))
    evoked = 9 * np.exp(-(((TIMES - 0.4) / 0.05) ** 2)) * np.sin(2 * np.pi * 20 * TIMES)
    trials = 1e-9 * (rhythm + rng.uniform(0.3, 1.7, (200, 1)) * evoked)
    found = rhythms.erd_ers(trials, SFREQ, [20], baseline=(-1, -0.2), tmin=-1, method=method)
    change = np.interp([-0.5, 0.2, 1.4], found.times, found.change[0])
    np.testing.assert_allclose(change, [0, -0.6, 0.5], atol=0.03)
    assert found.change[0, 350] < -0.6
    assert found.valid[0, 30:-30].all() and not found.valid[0, [0, -1]].any()


def test_the_analytic_signal_equals_scipys():
    butterworth = signal.butter(4, (16, 32), "bandpass", fs=SFREQ, output="sos")
    padded = np.pad(NOISE - NOISE.mean(-1, keepdims=True), [(0, 0), (0, 0), (500, 500)])
    theirs = signal.hilbert(signal.sosfiltfilt(butterworth, padded))[..., 500:-500]
    assert relative_error(analytic_signal(NOISE, SFREQ, (16, 32)), theirs) < 1e-3


def test_planted_locking_is_found_whatever_the_amplitudes():
    first = np.cos(2 * np.pi * 20 * TIMES)
    second = 1e-13 * np.cos(2 * np.pi * (20 * TIMES + 5 * np.maximum(TIMES - 0.5, 0)) + 1)
    index = rhythms.synchronization_index(first, second, SFREQ, band=(12, 36), window=0.1)
    # Phases that drift apart at 5 Hz give a sinc of the window's 25 samples.
    np.testing.assert_allclose(index[np.array([200, 560])], [1, np.sinc(0.5)], atol=0.005)


def test_planted_latencies_are_recovered():
    rates, latencies = np.array([2, 3.3, 5, 7.9, 12.5, 17]), np.array([0.02, 0.055, 0.12])
    phases = 2 * np.pi * rates[:, None, None] * (TIMES + 1 - latencies[:, None])
    found = rhythms.phase_latency(1e-13 * np.exp(3 * np.cos(phases)), SFREQ, rates)
    np.testing.assert_allclose(found.latency, latencies, atol=1e-4)
    assert found.residual.max() < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rhythms.spectral_power(NOISE, SFREQ, [200]), "below 125"),
        (lambda: rhythms.spectral_power(NOISE.T, SFREQ, [10]), "too short"),
        (lambda: rhythms.erd_ers(NOISE, SFREQ, [10], baseline=(-500, 0)), "pass seconds"),
        (lambda: rhythms.erd_ers(NOISE, SFREQ, [10], baseline=(0, 0.1)), "too near"),
        (lambda: rhythms.erd_ers(NOISE[:1], SFREQ, [10], baseline=(0, 1)), "two or more"),
        (lambda: rhythms.phase_latency(NOISE, SFREQ, [3, 2, 5]), "rising"),
        (lambda: rhythms.synchronization_index(*NOISE[0], SFREQ, band=(30, 20)), "low, high"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()

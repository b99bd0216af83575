import numpy as np
from scipy import signal

from megjax.timeseries import find_mains, remove_mains, whitener
from megjax.timeseries.evoked.averages import evoked_rank
from megjax.timeseries.evoked.covariances import band_sums
from tests.helpers import relative_error


def test_a_drifting_line_is_measured_and_removed():
    rng, times = np.random.default_rng(0), np.arange(8192) / 1000
    clean = 1e-13 * rng.standard_normal((6, len(times))) + 1e-11
    phases = 2 * np.pi * 50.13 * times
    hum = (
        1e-12
        * rng.standard_normal((6, 1))
        * (1 + times / 20)
        * (np.sin(phases) + np.cos(3 * phases))
    )
    frequency = find_mains(clean + hum, sfreq=1000.0, prominence=(100, 0))
    assert abs(frequency - 50.13) < 0.006
    assert find_mains(clean, sfreq=1000.0, prominence=(4, 0)) == 0
    left = remove_mains(clean + hum, frequency, sfreq=1000.0) - clean
    assert np.std(left) < 0.07 * 1e-13


def test_the_whitener_finds_the_rank_of_stored_data_in_mixed_units():
    rng = np.random.default_rng(0)
    units = np.repeat([1e-13, 1e-11], 10)[:, None]
    data = (units * (rng.standard_normal((20, 14)) @ rng.standard_normal((14, 5000)))).astype("f4")
    covariance = np.cov(data.astype(float))
    white = whitener(covariance)
    assert white.rank == 14
    expected = np.diag(np.arange(20) < 14).astype(float)
    assert relative_error(white.matrix @ covariance @ white.matrix.T, expected) < 1e-9
    assert relative_error(white.inverse @ white.inverse.T, covariance) < 1e-9
    assert whitener(covariance, rank=5).rank == 5


def test_band_covariances_match_welch():
    data = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((2, 2**15)))
    edges = (256, 2048, 8192)
    sums = band_sums(data, np.arange(2**15) > 0, 0.95, edges)
    cycles, density = signal.welch(data[0], nperseg=2048)
    for band, low, high in zip(sums, edges, edges[1:], strict=False):
        inside = (cycles >= low / 2**15) & (cycles < high / 2**15)
        assert abs(band[0, 0] / 2**15 / (density[inside].sum() / 2048) - 1) < 0.05


def test_the_rank_of_a_response_is_counted_against_noise():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((20, 30, 100))
    response = 0.1 * rng.standard_normal((30, 2)) @ rng.standard_normal((2, 100))
    assert evoked_rank(noise, np.eye(30)) == 0
    assert evoked_rank(noise + 2 * response, np.eye(30)) == 2

import numpy as np

from megjax.timeseries import find_mains, remove_mains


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

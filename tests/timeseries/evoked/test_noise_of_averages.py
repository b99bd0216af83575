import numpy as np
from scipy import signal

from megjax.timeseries.evoked.averages import evoked_rank
from megjax.timeseries.evoked.covariances import band_sums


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

import numpy as np
import pytest
from matplotlib.figure import Figure

import megjax as mj
from benchmarks.instrument_scenes import brain
from benchmarks.source_scenes import helmet
from megjax.inverse import Confidence, DipoleFit, Optimum, Scan
from megjax.viz import sources

POSITIONS = np.array([[0.05, 0.01, 0.07], [-0.04, 0.02, 0.09]])
FIT = DipoleFit(POSITIONS, -1e-9 * np.arange(4) * np.eye(3)[:2, :, None], 0.9, 0)


def test_sources_and_their_regions_are_drawn_in_millimetres():
    regions = Confidence(POSITIONS, None, np.tile(np.diag([0.005, 0.002, 0.001]), (2, 1, 1)), None)
    axes = sources.plot_sources(FIT, Figure().subplots(1, 3), truth=POSITIONS, confidence=regions)
    for ax, plane in zip(axes, ([0, 1], [0, 2], [1, 2]), strict=True):
        assert np.allclose(ax.collections[1].get_offsets(), 1e3 * POSITIONS[1, plane])
        assert "(mm)" in ax.get_xlabel() and "(mm)" in ax.get_ylabel()
    assert np.allclose([axes[1].patches[0].width, axes[1].patches[0].height], [10, 2])
    with pytest.raises(mj.InputError, match="three"):
        sources.plot_sources(FIT, Figure().subplots())


@pytest.mark.parametrize(("kind", "unit"), [(None, "fT"), ("planar", "magnitude (fT/cm)")])
def test_a_map_peaks_on_the_side_of_its_largest_channel(kind, unit):
    sensors = helmet("neuromag")
    pattern = 1e-12 * np.exp(-np.sum((sensors.positions - [0.1, 0, 0.08]) ** 2, axis=1) / 0.002)
    ax = sources.plot_field(pattern, sensors, Figure().subplots(), kind=kind)
    image = ax.images[0].get_array()
    row, column = np.array(np.unravel_index(image.argmax(), image.shape)) / image.shape
    assert column > 0.7 and 0.4 < row < 0.6
    assert ax.images[0].colorbar.ax.get_ylabel() == unit


def test_a_few_channels_are_drawn_as_dots():
    sensors = mj.point_sensors([[0, 0, 0.1], [0.02, 0, 0.1]], [[0, 0, 1]] * 2)
    ax = sources.plot_field([1e-13, -2e-13], sensors, Figure().subplots())
    assert np.allclose(ax.collections[0].get_array(), [100, -200])


def test_moments_scans_and_descents():
    ax = sources.plot_moments(FIT, Figure().subplots(), times=np.arange(4) / 100)
    assert np.allclose(ax.lines[0].get_xydata(), np.arange(4)[:, None] * [10, 1])
    cost = np.linspace(0.1, 1, 30)
    axes = sources.plot_scan(Scan(*FIT, None, cost), brain(30), Figure().subplots(1, 3))
    assert np.allclose(axes[0].collections[-1].get_array(), cost[::-1])
    ax = sources.plot_descent(
        Optimum(None, 0.1, None, cost.reshape(3, 10), None), Figure().subplots()
    )
    assert len(ax.lines) == 3 and ax.get_yscale() == "log"

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import megjax as mj
from megjax import instruments
from megjax.timeseries.rhythms import ErdErs
from megjax.viz.images import plot_erd_ers, plot_image
from megjax.viz.instruments import plot_current_arrows, plot_head_track, plot_layout
from megjax.viz.sweeps import plot_sweep


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def test_a_track_shows_the_heads_shift_and_where_it_was_lost(ax):
    shifts = np.outer([0, 1, 2], [0, 0, 0.004])
    pose = instruments.Pose(np.tile(np.eye(3), (3, 1, 1)), shifts)
    track = instruments.HeadTrack(np.arange(3.0), pose, None, None, np.array([0, 3, 0]))
    assert plot_head_track(track, ax) is ax
    np.testing.assert_allclose(ax.lines[2].get_ydata(), [0, np.nan, -8])
    assert ax.lines[3].get_xdata().tolist() == [1]


def test_a_layout_is_drawn_in_degrees_from_the_top(ax):
    plot_layout([[0, 0, 0.14], [-0.1, 0, 0.04]], ax, origin=(0, 0, 0.04), region=[[0, 0.01, 0.05]])
    region, sensors = (points.get_offsets() for points in ax.collections)
    np.testing.assert_allclose([*region, *sensors], [[0, 45], [0, 0], [-90, 0]], atol=1e-9)


def test_arrows_point_as_the_map_says(ax):
    edge, arrows = np.linspace(-0.1, 0.1, 3), np.zeros((3, 3, 2, 2))
    arrows[:, :, 1, 1] = 1e-10
    plot_current_arrows(instruments.FieldMap(edge, edge, arrows[:, :, 1], arrows), ax, sample=1)
    assert not ax.collections[-1].U.any() and (ax.collections[-1].V == 1).all()
    assert ax.get_xlim() == (-100, 100)


def test_an_images_strongest_source_is_in_front():
    axes = plot_image([1, -3, 2], 0.01 * np.eye(3), Figure().subplots(1, 3))
    assert axes[0].collections[0].get_offsets()[-1].tolist() == [0, 10]
    with pytest.raises(mj.InputError, match="one sample"):
        plot_image(np.ones((3, 2)), np.eye(3))


def test_erd_is_drawn_in_per_cent_where_it_is_valid(ax):
    result = ErdErs(np.full((2, 2, 3), -0.3), np.tri(2, 3, dtype=bool), [10, 20], np.arange(3))
    drawn = plot_erd_ers(result, ax, source=1).collections[0].get_array()
    np.testing.assert_allclose(drawn.compressed(), 3 * [-30])


def test_a_sweeps_medians_are_in_milliseconds(ax):
    delays = [[0.01, 0.02, 0.06], [np.nan, 0.03, np.nan]]
    values = xr.DataArray(delays, {"route": ["$a", "b$"], "n": [1, 2, 3]}, attrs={"units": "s"})
    np.testing.assert_allclose(plot_sweep(values, "route", ax).lines[0].get_ydata(), [20, 30])

"""The results that the first release wrote open whole, and can still be drawn and handed on."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import signal

import megjax as mj
from megjax.viz.reports.sweep import stability_tables
from tests.helpers import relative_error

FORMATS = Path(__file__).parents[2] / "formats"
DIGESTS = {
    "analyze-honest": "a938b98134f8a73a",
    "compare": "0e16ad9ea4ef2254",
    "connect": "08bccdfa90531a0e",
    "group": "8e8d5617d2575f08",
    "localize": "81246b5e014e4db5",
    "sweep": "bd785c4e8ba540be",
}


def load(name):
    return mj.io.load_result(FORMATS / f"{name}-1.nc")


def draw(plot, *args, panels=1, **options):
    figure = Figure()
    axes = plot(*args, figure.subplots(1, panels), **options)
    assert any(ax.has_data() for ax in figure.axes)
    return axes


@pytest.mark.parametrize("name", DIGESTS)
def test_a_released_result_opens_whole_and_unchanged(name, tmp_path):
    path = FORMATS / f"{name}-1.nc"
    assert hashlib.sha256(path.read_bytes()).hexdigest().startswith(DIGESTS[name])
    result, stored = load(name), xr.load_dataset(path, decode_timedelta=False)
    xr.testing.assert_identical(xr.Dataset(result.data_vars, result.coords, result.attrs), stored)
    mj.io.save_result(result, tmp_path)
    xr.testing.assert_identical(mj.io.load_result(tmp_path), result)
    row = result["recording" if name == "sweep" else "source"].values[0]
    assert str(row) in repr(result) and "<table" in result._repr_html_()


@pytest.mark.parametrize("name", ["analyze-honest", "connect"])
def test_released_links_are_drawn_and_exported(name):
    result = load(name)
    known = result["impulse_response"].values[1, 0]
    link = {"source": 0, "target": 1}
    ax = draw(mj.viz.plot_impulse_response, result, **link)
    assert any(np.array_equal(line.get_ydata(), known) for line in ax.lines)
    draw(mj.viz.plot_bode, result, panels=2, **link)
    draw(mj.viz.plot_measures, result, **link)
    for plot in mj.viz.plot_links, mj.viz.plot_orders, mj.viz.plot_innovations:
        draw(plot, result)
    system = mj.io.to_dlti(result, reduced=False, **link)
    assert relative_error(signal.dimpulse(system, n=len(known))[1][0][:, 0], known) < 1e-9
    assert mj.io.to_dlti(result, **link).dt == 1 / result.attrs["sfreq"]


def test_released_sources_are_drawn_and_exported():
    analyzed, localized = load("analyze-honest"), load("localize")
    draw(mj.viz.plot_average, analyzed)
    draw(mj.viz.plot_waveforms, analyzed)
    draw(mj.viz.plot_moments, localized)
    for result in analyzed, localized:
        drawn = draw(mj.viz.plot_sources, result, panels=3)[0].collections[0].get_offsets()
        assert relative_error(drawn[0], 1e3 * result["position"].values[0, :2]) < 1e-12
    dipole = mj.io.to_mne_dipoles(localized)[1]
    assert relative_error(dipole.ori.T * dipole.amplitude, localized["moment"][1]) < 1e-12


def test_a_released_sweep_is_drawn_and_tabulated():
    result = load("sweep")
    delays = result["delay"].sel(source="S1", target="S2")
    medians = draw(mj.viz.plot_sweep, delays, "n_blocks").lines[0].get_ydata()
    assert relative_error(medians, 1e3 * delays.values.ravel()) < 1e-12
    assert any("S1 to S2" in table.to_string() for table in stability_tables(result).values())

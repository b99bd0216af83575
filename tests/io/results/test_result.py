import errno
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import megjax as mj
from megjax.io.files.output import write_files
from megjax.io.results.result import FORMAT_VERSION, make_result

FORMATS = Path(__file__).parents[2] / "formats"


@pytest.fixture
def result():
    variables = {"position": (("source", "xyz"), [[0.01, 0.02, 0.0625]], {"units": "m"})}
    return make_result(
        "localize", variables, {"source": ["é <b>"]}, {"a": None, "b": True, "c": ["x"]}
    )


def test_a_result_comes_back_as_it_was_saved(result, tmp_path):
    mj.io.save_result(result, tmp_path / "new folder")
    xr.testing.assert_identical(mj.io.load_result(tmp_path / "new folder"), result)
    assert "62.5" in repr(result) and "&lt;b&gt;" in result._repr_html_()
    with pytest.raises(mj.InputError, match="overwrite"):
        mj.io.save_result(result, tmp_path / "new folder/result.nc")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_loads_whole(version):
    path = FORMATS / f"analyze-{version}.nc"
    result = mj.io.load_result(path)
    xr.testing.assert_equal(
        xr.Dataset(dict(result.variables)).set_coords(result.coords), xr.load_dataset(path)
    )
    assert result.attrs["format_version"] == version
    assert result["significant"].values.tolist() == [[False, False], [True, False]]
    assert abs(result["delay"].values[1, 0] - 0.024) < 0.002
    assert np.abs(result["position"].values[0] - [-0.050, 0.010, 0.092]).max() < 0.003
    assert mj.io.to_dlti(result, source="S1", target="S2").dt == 1 / result.attrs["sfreq"]


def test_other_files_are_refused(result, tmp_path):
    (tmp_path / "text.nc").write_text("no")
    mj.io.save_result(result.assign_attrs(format_version=99), tmp_path / "future.nc")
    for name, message in (
        ("text", "not a netCDF"),
        ("future", "upgrade"),
        ("none", "does not exist"),
    ):
        with pytest.raises(mj.InputError, match=message):
            mj.io.load_result(tmp_path / f"{name}.nc")


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()], ids=repr)
def test_a_full_disk_or_an_interrupt_leaves_the_old_files(tmp_path, failure):
    def fail(path):
        path.write_text("half")
        raise failure

    (tmp_path / "a").write_text("old")
    with pytest.raises(type(failure)):
        write_files(tmp_path, {"a": lambda path: path.write_text("new"), "b": fail}, overwrite=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


def test_a_result_is_written_on_a_dask_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    result = mj.io.load_result(FORMATS / "connect-1.nc")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        client.submit(mj.io.save_result, result, tmp_path).result()
    assert mj.io.load_result(tmp_path).identical(result)

import json
import shutil
from unittest import mock

import numpy as np
import pytest

import megjax as mj
from benchmarks.study_scenes import write_study
from megjax.sweeps.commands import study
from tests.helpers import call_command
from tests.workflows.experiment import SETUP

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:.*(is left out|no MNI305 positions)")
def test_a_bids_folder_gives_a_group_and_resumes_to_the_same_numbers(tmp_path):
    delays = write_study(tmp_path / "bids", range(4), damaged=1, troubles=(), **SETUP)
    (tmp_path / "a.toml").write_text('bids = "bids"\nresamples = 100\n')
    out, calls = tmp_path / "out", []

    def interrupted(*args, **options):
        calls.append(args)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return mj.analyze(*args, **options)

    with mock.patch.object(study, "analyze", interrupted):
        assert call_command("sweep", tmp_path / "a.toml", "--out", out) != 0
        assert call_command("sweep", tmp_path / "a.toml", "--out", out) == 0
    assert len(calls) == 5 and not (out / "chunks").exists()
    result = mj.io.load_result(out)
    assert result["left_out"].values.tolist() == ["sub-02"]
    assert "cut short" in result["left_out_reason"].item() in result.attrs["cautions"]
    assert result["significant"].values.tolist() == [[False, False], [True, False]]
    assert abs(result["delay"][1, 0] - np.mean([delays[x] for x in result["person"].values])) < 1e-3
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"

    whole = [mj.analyze(*calls[x], n_resamples=100, progress=False) for x in (0, 3, 4)]
    again = mj.group(dict(zip(result["person"].values, whole, strict=True)), progress=False)
    assert again["impulse_response"].equals(result["impulse_response"])

    assert "exists; choose another" in call_command("sweep", tmp_path / "a.toml", "--out", out)
    root = tmp_path / "bids"
    assert "the data set itself" in call_command("sweep", root, "--out", root, "--overwrite")
    shutil.rmtree(root / "sub-04")
    assert call_command("sweep", tmp_path / "a.toml", "--out", out, "--overwrite") == 0
    assert (out / "sub-03/result.nc").exists() and not list((out / "sub-04").iterdir())
    for name in "sub-01", "sub-03":
        shutil.rmtree(root / name)
    assert "every person failed" in call_command("sweep", root, "--out", tmp_path / "other")

"""One sweep of 10,000 cells gives the same numbers wherever it runs and however it is stopped."""

import logging
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import megjax as mj
from megjax.workflows.sweep.checkpoint import Checkpoint
from tests.workflows.sweep import ten_thousand


@pytest.fixture(scope="module")
def reference():
    return ten_thousand.run()


def assert_same(result, reference):
    assert result["failed"].size == 10_000 and not result["failed"].any()
    for name in ("weights", "largest"):
        np.testing.assert_allclose(result[name], reference[name], rtol=1e-10, atol=1e-13)


def run_program(*arguments, devices=1):
    flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}"}
    command = [sys.executable, ten_thousand.__file__, *map(str, arguments)]
    environment = os.environ | flags | {"JAX_PLATFORMS": "cpu"}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_one_device_equals_numpy(reference):
    ridge, width = (ten_thousand.GRID[name][:, None, None] for name in ("ridge", "width"))
    for size in (3, 5):
        gram = np.exp(-((np.subtract.outer(range(size), range(size)) / width) ** 2))
        weights = np.linalg.solve(gram + ridge[:, None] * np.eye(size), ten_thousand.TARGET[:size])
        found = reference["weights"].sel(size=size).values
        np.testing.assert_allclose(found[..., :size], weights, rtol=1e-9, atol=1e-12)
        assert np.isnan(found[..., size:]).all()


def test_four_host_devices(reference, tmp_path):
    done = run_program(tmp_path / "a.nc", devices=4)
    assert done.stdout.split() == ["4"], done.stderr
    assert_same(mj.io.load_result(tmp_path / "a.nc"), reference)


def test_a_killed_run_resumes(reference, tmp_path):
    out, folder = tmp_path / "a.nc", tmp_path / "chunks"
    assert run_program(out, folder, 11).returncode == -signal.SIGKILL
    kept = {path: path.stat().st_ino for path in folder.glob("chunk-*")}
    assert len(kept) == 11 and not out.exists()
    done = run_program(out, folder, devices=2)
    assert done.returncode == 0, done.stderr
    assert_same(mj.io.load_result(out), reference)
    assert kept == {path: path.stat().st_ino for path in kept}
    assert not list(folder.glob(".*"))


def chunks_run(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_two_workers_by_address(reference, client):
    before = chunks_run(client)
    assert_same(ten_thousand.run(client=client.scheduler.address), reference)
    after = chunks_run(client)
    assert len(after) == 2 and all(after[worker] > before[worker] for worker in after)


def test_enclosed_arrays_stay_in_float64_on_workers(client):
    third = jnp.ones(1) / 3
    result = mj.sweep(lambda x: x * third[0], {"x": [1.0]}, client=client, progress=False)
    assert result["value"].item() == 1 / 3


def test_workers_do_not_preallocate_a_gpu(client):
    def preallocates(x):
        return float(os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE") != "false")

    result = mj.sweep(preallocates, {"x": [0, 1]}, jit=False, client=client, progress=False)
    assert result["value"].values.tolist() == [0, 0]


def test_a_killed_worker(reference, client, tmp_path, monkeypatch):
    victims = list(client.run(os.getpid).values())[:1]
    before, save = set(client.nthreads()), Checkpoint.save

    def save_and_kill(self, number, chunk):
        save(self, number, chunk)
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(Checkpoint, "save", save_and_kill)
    assert_same(ten_thousand.run(client=client, checkpoint=tmp_path, chunk_size=25), reference)
    assert len(before - set(client.nthreads())) == 1


def test_a_cell_that_kills_its_workers_fails_alone(client, tmp_path):
    def fragile(x):
        return os._exit(1) if x == 2 else x

    with pytest.warns(UserWarning, match="1 of 3 cells failed.*died"):
        result = mj.sweep(fragile, {"x": [0, 1, 2]}, jit=False, client=client, checkpoint=tmp_path)
    np.testing.assert_array_equal(result["value"], [0, 1, np.nan])
    assert len(list(tmp_path.glob("chunk-*"))) == 2


@pytest.mark.skipif(not shutil.which("bash"), reason="the example is a bash script")
def test_the_slurm_example_gives_each_worker_its_tasks_memory():
    limits = pytest.importorskip("distributed.worker_memory")
    page = (Path(__file__).parents[3] / "docs/sweeps.md").read_text(encoding="utf-8")
    cpus, gigabytes = map(int, re.search(r"per-task=(\d+) --mem-per-cpu=(\d+)G", page).groups())
    job = f"SLURM_CPUS_PER_TASK={cpus}; SLURM_MEM_PER_CPU={1024 * gigabytes}; "
    command = job + re.search(r"srun (dask worker.*?) &", page, re.DOTALL).expand(r"echo \1")
    words = subprocess.check_output(["bash", "-c", command], text=True).split()
    with mock.patch("distributed.system.MEMORY_LIMIT", 2**40):
        found = limits.parse_memory_limit(
            words[words.index("--memory-limit") + 1], 1, cpus, logger=logging.getLogger()
        )
    assert found == cpus * gigabytes * 2**30


def test_a_bad_address_is_explained():
    with pytest.raises(mj.InputError, match="no Dask scheduler answers"):
        mj.sweep(lambda x: x, {"x": [1]}, client="", progress=False)

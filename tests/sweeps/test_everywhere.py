"""One sweep of 10,000 cells gives the same numbers wherever it runs and however it is stopped."""

import importlib
import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax as mj
from megjax.sweeps.cluster import own_devices, run_tasks
from megjax.sweeps.functions.store import Store
from tests.sweeps import ten_thousand

pytestmark = pytest.mark.slow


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
    assert done.stdout.split() == ["4", "10000"], done.stderr
    assert_same(mj.io.load_result(tmp_path / "a.nc"), reference)


def test_a_killed_run_resumes(reference, tmp_path):
    out, folder = tmp_path / "a.nc", tmp_path / "chunks"
    assert run_program(out, folder, 11).returncode == -signal.SIGKILL
    running = mj.io.load_result(folder)
    kept = running["cell_done"].values
    assert 3000 < kept.sum() < 4000 and not out.exists()
    np.testing.assert_allclose(running["largest"].values[kept], reference["largest"].values[kept])
    done = run_program(out, folder, devices=2)
    assert done.stdout.split() == ["2", str(np.sum(~kept))], done.stderr
    assert_same(mj.io.load_result(out), reference)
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


def test_workers_share_the_cache_and_take_their_own_devices_without_preallocating(client):
    ten_thousand.run(client=client)
    cache = jax.config.values["jax_compilation_cache_dir"]

    def settings():
        found = jax.config.values["jax_compilation_cache_dir"]
        return found, os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE")

    def devices(x):
        return {"ids": np.array([device.id for device in own_devices()])}

    assert set(client.run(settings).values()) == {(cache, "false")}
    chunks = dict(run_tasks(devices, range(40), client))
    assert {tuple(chunk["ids"]) for chunk in chunks.values()} == {(0,), (1,)}


@pytest.mark.parametrize(
    ("body", "jit"),
    [
        ("{} * x", True),
        ("{} * x", False),
        ("{} * float(x)", True),
        ("jnp.where(x == 37, {}, x)", True),
    ],
)
def test_workers_with_old_code_are_refused(client, tmp_path, monkeypatch, body, jit):
    name = f"helper_{uuid4().hex}"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    client.run(lambda folder=str(tmp_path): sys.path.append(folder))

    def run(gain):
        text = f"import jax.numpy as jnp\ndef f(x):\n    return {body.format(gain)}"
        (tmp_path / f"{name}.py").write_text(text)
        helper = importlib.reload(importlib.import_module(name))
        with warnings.catch_warnings(action="ignore"):
            result = mj.sweep(helper.f, {"x": range(100)}, jit=jit, client=client, progress=False)
        assert result["value"].values.tolist() == [helper.f(x) for x in range(100)]

    run(2)
    with pytest.raises(mj.InputError, match=r"worker and this process differ.*client.restart\(\)"):
        run(300)


def test_one_stream_of_random_numbers_is_not_copied_to_each_worker(client):
    inputs = {"rng": np.random.default_rng(0)}
    with pytest.raises(mj.InputError, match="changes from call to call"):
        mj.sweep(
            lambda x, rng: rng.random(), {"x": range(9)}, inputs=inputs, jit=False, client=client
        )


def test_a_killed_worker(reference, client, tmp_path, monkeypatch):
    victims = list(client.run(os.getpid).values())[:1]
    before, save = set(client.nthreads()), Store.put

    def save_and_kill(self, cells, chunk):
        save(self, cells, chunk)
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(Store, "put", save_and_kill)
    assert_same(ten_thousand.run(client=client, checkpoint=tmp_path, chunk_size=25), reference)
    assert len(before - set(client.nthreads())) == 1


def test_a_cell_that_kills_its_workers_fails_alone(client, tmp_path):
    def fragile(x):
        return os._exit(1) if x == 2 else x

    with pytest.warns(UserWarning, match="1 of 3 cells failed.*died"):
        result = mj.sweep(fragile, {"x": [0, 1, 2]}, jit=False, client=client, checkpoint=tmp_path)
    np.testing.assert_array_equal(result["value"], [0, 1, np.nan])
    assert mj.io.load_result(tmp_path)["cell_done"].values.tolist() == [True, True, False]


@pytest.mark.skipif(not shutil.which("bash"), reason="the example is a bash script")
def test_the_slurm_example_gives_each_worker_its_tasks_memory():
    limits = pytest.importorskip("distributed.worker_memory")
    page = (Path(__file__).parents[2] / "docs/sweeps.md").read_text(encoding="utf-8")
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

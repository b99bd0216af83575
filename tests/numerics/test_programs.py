"""Compiled kernels that are kept between processes."""

import os
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

from megjax.numerics import in_float64, kernel, programs
from megjax.numerics.compiler import quick_flags, quick_options
from megjax.numerics.programs import _written

SCRIPT = """
import sys
from typing import NamedTuple
import jax, jax.numpy as jnp, numpy as np
import megjax as mj
from megjax.numerics import kernel

class Pair(NamedTuple):
    factor: jax.Array
    total: jax.Array

@kernel()
def inner(x):
    return x.sum()

@kernel("power")
def outer(x, power, *, scale=1.0):
    print("traced")
    return Pair(scale * jnp.linalg.cholesky(x) ** power, inner(x) + inner(np.ones(2)))

@kernel()
def of_a_foreign_class(pair):
    print('foreign')
    return pair.total.sum()

mj.use_cache(sys.argv[1])
x = 4 * np.eye(2)
for found in (outer(x, 1), outer(x, power=2), outer(x, 3, scale=2.0), outer(4 * np.eye(3), 1)):
    print(float(found.factor[0, 0]), float(found.total))
with jax.enable_x64(True):
    print(outer(x, 1).total.dtype)
print(float(of_a_foreign_class(Pair(x, x))))
"""
ANSWERS = "2.0 10.0 4.0 10.0 16.0 10.0 2.0 14.0 float64 foreign 8.0"


def run(folder, keep="1"):
    """Return how many programs a new process traced."""
    command = [sys.executable, "-c", SCRIPT, str(folder)]
    wanted = os.environ | {"MEGJAX_KEEP_PROGRAMS": keep}
    done = subprocess.run(command, capture_output=True, text=True, env=wanted)
    assert done.returncode == 0, done.stderr
    assert done.stdout.replace("traced", "").split() == ANSWERS.split()
    return done.stdout.count("traced")


def test_a_second_process_traces_nothing_and_a_damaged_program_is_made_again(tmp_path):
    stale, other = (tmp_path / "programs" / name for name in (32 * "a", "notes"))
    for folder in stale, other:
        folder.mkdir(parents=True)
        os.utime(folder, (0, 0))
    assert run(tmp_path, keep="0") == 5  # JAX's own programs cannot be written again.
    assert run(tmp_path) == 5 and run(tmp_path) == 0
    assert other.exists() and not stale.exists()
    files = sorted(tmp_path.glob("programs/*/*"))
    assert len(files) == 5
    files[0].write_bytes(b"")
    damaged = np.frombuffer(files[1].read_bytes(), np.uint8).copy()
    damaged[len(damaged) // 2] ^= 1
    files[1].write_bytes(damaged.tobytes())
    assert run(tmp_path) == 2


def test_a_program_that_cannot_be_stored_still_runs(tmp_path):
    failure = jax.errors.JaxRuntimeError("UNIMPLEMENTED: `LessThan` is not serializable.")
    with mock.patch("jax.experimental.serialize_executable.serialize", side_effect=failure):
        assert _written(abs, tmp_path / "a") is abs and not any(tmp_path.iterdir())


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file") == 5


@kernel()
def doubled(x):
    return 2 * x


@kernel(brief=True)
def halved(x):
    return x / 2


@pytest.fixture
def compilations(monkeypatch):
    """The options of each compilation ahead of time, in a process that has set nothing."""
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr(programs, "_folder", [])
    build = jax.stages.Lowered.compile
    with mock.patch.object(jax.stages.Lowered, "compile", autospec=True, side_effect=build) as spy:
        yield lambda: [call.args[1] for call in spy.call_args_list]


@pytest.mark.skipif(not quick_options(), reason="no options are known for this release of XLA")
def test_a_workflow_compiles_a_kernel_once_and_in_a_hurry(compilations):
    x = np.arange(3.0)
    workflow = in_float64(lambda: (doubled(x), doubled(x), jax.jit(lambda y: y + doubled(x))(x)))
    np.testing.assert_array_equal(workflow(), [2 * x, 2 * x, 3 * x])
    assert compilations() == [quick_options()]


@pytest.mark.skipif(not quick_options(), reason="no options are known for this release of XLA")
@pytest.mark.parametrize("size, flags", [(2, ""), (3, quick_flags())], ids=["Python", "command"])
def test_a_workflow_does_not_optimise_a_brief_kernel(compilations, monkeypatch, size, flags):
    monkeypatch.setenv("XLA_FLAGS", flags)
    np.testing.assert_array_equal(in_float64(halved)(np.ones(size)), 0.5)
    np.testing.assert_array_equal(halved(np.ones(size)), 0.5)
    assert compilations() == [quick_options() | {"xla_backend_optimization_level": 0}]


def test_a_direct_call_and_a_users_flags_are_left_to_jax(compilations, monkeypatch):
    np.testing.assert_array_equal(doubled(np.ones(4)), 2)
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    np.testing.assert_array_equal(in_float64(doubled)(np.ones(5)), 2)
    assert compilations() == []

"""Compiled code that is kept between processes, and the options that a workflow compiles with."""

import os
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

from megjax.numerics import in_float64, kernel
from megjax.numerics.compiler import much_work, quick_flags, quick_options

MODULE = """
from megjax.numerics import kernel

@kernel()
def scaled(x):
    return {} * x
"""
SCRIPT = """
import pathlib, sys
import megjax as mj, megjax.numerics
from edited import scaled

module = pathlib.Path("edited.py")
module.write_text(module.read_text().replace("2 * x", "30 * x"))
mj.use_cache(sys.argv[1])
print(mj.numerics.in_float64(scaled)(1.0))
"""


def run(folder, cache):
    (folder / "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py", str(cache)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return float(done.stdout)


def test_an_edit_after_the_import_leaves_no_stale_code_and_the_files_are_jaxs_own(tmp_path):
    (tmp_path / "edited.py").write_text(MODULE.format(2))
    assert [run(tmp_path, tmp_path / "cache") for _ in range(2)] == [2, 30]
    kept = [name for name in os.listdir(tmp_path / "cache") if not name.startswith(".")]
    assert kept and all(name.endswith(("-cache", "-atime")) for name in kept)


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "edited.py").write_text(MODULE.format(4))
    assert run(tmp_path, tmp_path / "edited.py") == 4


def compiled_with(call):
    """The options of each program of `twice` that `call` has compiled."""
    from jax._src import compiler

    build, options = compiler.compile_or_get_cached, []

    def spy(backend, module, devices, compile_options, *rest, **named):
        if "twice" in str(module.operation.attributes["sym_name"]):
            options.append(dict(compile_options.env_option_overrides))
        return build(backend, module, devices, compile_options, *rest, **named)

    with mock.patch.object(compiler, "compile_or_get_cached", spy):
        np.testing.assert_array_equal(call(), 2)
    return options


def twice(x):
    return 2 * x


@pytest.mark.skipif(not quick_options(), reason="no options are known for this release of XLA")
@pytest.mark.parametrize("flags, brief", [("", False), (quick_flags(), True)])
def test_a_workflow_compiles_a_kernel_once_and_in_a_hurry(monkeypatch, flags, brief):
    monkeypatch.setenv("XLA_FLAGS", flags)
    own, x = kernel(brief=brief)(twice), np.ones(3)
    workflow = in_float64(lambda: (own(x), own(x), jax.jit(lambda y: y * own(x))(x)))
    level = {"xla_backend_optimization_level": 0 if brief else 1}
    assert compiled_with(workflow) == [quick_options() | level]


@pytest.mark.skipif(not quick_options(), reason="no options are known for this release of XLA")
def test_a_brief_kernel_is_optimised_for_much_work(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    workflow = in_float64(kernel(brief=True)(twice))
    with much_work(True):
        assert compiled_with(lambda: workflow(np.ones(6))) == [quick_options(1)]


def test_a_direct_call_and_a_users_flags_are_left_to_jax(monkeypatch):
    own = kernel()(twice)
    assert compiled_with(lambda: own(np.ones(4))) == [{}]
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert compiled_with(lambda: in_float64(own)(np.ones(5))) == [{}]

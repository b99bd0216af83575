import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from collections import Counter
from dataclasses import fields
from pathlib import Path

import grimp
import pytest

import megjax as mj
from megjax.cli import app
from megjax.workflows.flags import ANALYZE
from tests.kernels.calls import KERNEL_MODULES
from tests.kernels.test_transforms import TABLES

ROOT = Path(__file__).parents[1]
# These run on the host: their values decide the shapes of what they return.
HOST = {
    "planar_pairs",
    *("calibration_coils", "find_interference", "fractional_lags", "select_dipoles"),
    *("add_linked_sources", "linked_map", "shared_timing", "source_grid", "stimulus_timing"),
}


def test_importing_changes_nothing_and_loads_no_host_library():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import megjax as mj
mj.lead_field, mj.sobi, mj.fit_dipoles, mj.identify, mj.explicit_sources, mj.instruments.sss
assert before == (dict(jax.config.values), dict(os.environ))
assert not {"mne", "matplotlib"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert len(jax.devices("cpu")) == 3
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def public(module):
    return {name: getattr(module, name) for name in module.__all__}


def test_every_public_kernel_is_in_the_transform_test():
    covered = {
        name.split(".")[-1]
        for table in TABLES
        for case in table.CASES.values()
        for name in case.covers
    }
    kernels = {
        name
        for module in KERNEL_MODULES
        for name, value in public(importlib.import_module(f"megjax.{module}")).items()
        if callable(value) and not inspect.isclass(value)
    }
    assert kernels - covered == HOST


def test_every_setting_has_a_flag():
    assert {flag.target for flag in ANALYZE} == {field.name for field in fields(mj.Settings)}


def test_no_file_imports_itself_by_way_of_others():
    """The linter compares siblings, and would miss a circle through a folder's ``__init__``."""
    graph = grimp.build_graph("megjax", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len([*graphlib.TopologicalSorter(imports).static_order()]) == len(imports) > 100


def test_no_folder_holds_more_than_fifteen_files():
    counts = Counter(path.parent for path in (ROOT / "megjax").rglob("[!_]*.py"))
    assert max(counts.values()) <= 15, counts.most_common(1)


def test_kernels_call_lapack_through_the_guard():
    direct = re.compile(r"(jnp|jax\.scipy)\.linalg\.(?!norm|cross)\w+|from jax\.scipy\.linalg")
    files = [
        path
        for path in (ROOT / "megjax").rglob("*.py")
        if path.stem not in ("lapack", "least_squares")
    ]
    assert files and not [
        path.name for path in files if direct.search(path.read_text(encoding="utf-8"))
    ]


def test_workflows_use_no_scipy_and_no_linear_algebra():
    algebra = re.compile(r"scipy|linalg|lapack|einsum|matmul|tensordot|\.dot\(|\bfft\b| @=? ")
    files = [x for name in ("workflows", "sweeps") for x in (ROOT / "megjax" / name).rglob("*.py")]
    assert files and not [x.name for x in files if algebra.search(x.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("command", app.commands)
def test_the_commands_page_names_every_flag(command):
    page = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    flags = [flag for option in app.commands[command].params for flag in option.opts]
    assert not [
        flag for flag in flags if flag.startswith("--") and not re.search(rf"{flag}[` ]", page)
    ]

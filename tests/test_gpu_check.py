"""The check of a GPU, in the small form that needs none."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.gpu_check import jobs
from tests.kernels.test_transforms import CASES

pytestmark = pytest.mark.slow


def check(out, *flags):
    command = [sys.executable, "-m", "benchmarks.gpu_check", "--workers", "1", "--out", out, *flags]
    where = {"cwd": Path(__file__).parents[1], "env": os.environ | {"JAX_PLATFORMS": "cpu"}}
    return subprocess.run(command, capture_output=True, text=True, **where)


def test_the_small_form_writes_one_table_and_claims_no_gpu_figure(tmp_path):
    done = check(tmp_path / "check.md", "--small")
    assert done.returncode == 0, done.stdout + done.stderr
    report = (tmp_path / "check.md").read_text(encoding="utf-8")
    assert "no GPU figure" in report and report.count("| right |") == 4


def test_without_a_gpu_it_says_so_and_writes_nothing(tmp_path):
    done = check(tmp_path / "check.md")
    assert done.returncode and "finds no GPU" in done.stderr and not any(tmp_path.iterdir())


def test_it_has_every_row_of_the_transform_test():
    assert set(CASES.values()) < set(jobs.KERNELS.values())

"""Run every kernel and workflow on the GPU and on the CPU, and write one table of the two.

The two sides are separate processes. They compile at the same time, and are then timed in turn.
"""

import argparse
import fnmatch
import multiprocessing
import os
import sys
import time
from collections import deque
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.gpu_check import worker
from benchmarks.gpu_check.jobs import KERNELS, WORKFLOWS

SMALL = ["small: sphere", "small: riccati"]
WORKFLOW_TOLERANCE = 0.01  # A separation's components of noise turn with the rounding.
HEADER = """| job | precision | outcome | difference | first (s) | warm (s) | CPU (s) | ratio | MB |
|---|---|---|---|---|---|---|---|---|"""


class Run(NamedTuple):
    """A job's first call, and the process that can repeat it."""

    answer: np.ndarray
    seconds: float
    n_bytes: int
    process: ProcessPoolExecutor


def first_calls(process, waiting, runs, deadline):
    """Take jobs until none is left. A failure is an outcome, and does not end the check."""
    while time.monotonic() < deadline:
        try:
            job = waiting.popleft()
        except IndexError:
            return
        try:
            runs[job] = Run(*process.submit(worker.first_call, *job).result(), process)
        except Exception as error:
            runs[job] = f"FAILED: {error!r:.200}".replace("|", "/")


def row(job, runs, cpu_runs):
    """Return a job's line of the table, and whether its answer is the CPU's in float64."""
    name, precision = job
    three = [runs.get(job), cpu_runs.get(job), cpu_runs.get((name, "float64"))]
    for run in three:
        if not isinstance(run, Run):
            return f"| {name} | {precision} | {run or 'NOT RUN in the time'} |" + " |" * 6, False
    own, cpu, reference = three
    difference = np.inf
    if own.answer.shape == reference.answer.shape:
        difference = np.linalg.norm(own.answer - reference.answer)
        difference /= np.linalg.norm(reference.answer)
    right = difference <= (
        WORKFLOW_TOLERANCE if name in WORKFLOWS else getattr(KERNELS[name], precision)
    )
    warm, cpu_warm = (run.process.submit(worker.warm_call, *job).result() for run in (own, cpu))
    figures = own.seconds, warm, cpu_warm, cpu_warm / warm, own.n_bytes / 1e6
    cells = name, precision, "right" if right else "DIFFERS", f"{difference:.0e}"
    return "| " + " | ".join([*cells, *(f"{x:.3g}" for x in figures)]) + " |", right


def arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    add = parser.add_argument
    add("jobs", nargs="*", help="patterns for the jobs' names; all by default")
    add("--out", type=Path, default=Path("gpu-check.md"))
    add("--small", action="store_true", help="two small kernels; without a GPU, a CPU stands in")
    add("--seconds", type=float, default=300, help="after which no further job is begun")
    add("--workers", type=int, default=max(1, min(8, os.cpu_count() // 2)), help="on each side")
    return parser.parse_args()


def main():
    asked, began = arguments(), time.monotonic()
    patterns = asked.jobs or (SMALL if asked.small else ["*"])
    # Workflows always compute in float64. They take longest, so they begin.
    every = [(name, "float64") for name in WORKFLOWS]
    every += [(name, precision) for name in KERNELS for precision in ("float64", "float32")]
    if not (jobs := [job for job in every if any(fnmatch.fnmatch(job[0], x) for x in patterns)]):
        return "no job has such a name"

    with ExitStack() as stack:

        def processes(on_cpu):
            given = 1, multiprocessing.get_context("spawn"), worker.start, (on_cpu,)
            return [stack.enter_context(ProcessPoolExecutor(*given)) for _ in range(asked.workers)]

        sides = processes(False), processes(True)
        platform, kind = sides[0][0].submit(worker.device).result()
        if platform == "cpu" and not asked.small:
            return 'JAX finds no GPU, so nothing was run; install "jax[cuda13]", or try --small'
        runs = {}, {}
        with ThreadPoolExecutor(2 * asked.workers) as threads:
            for side, own in zip(sides, runs, strict=True):
                waiting = deque(jobs)
                for process in side:
                    threads.submit(first_calls, process, waiting, own, began + asked.seconds)
        lines, right = zip(*(row(job, *runs) for job in jobs), strict=True)

    device = "no GPU: a CPU stands in, so this holds no GPU figure" if platform == "cpu" else kind
    report = (
        f"megjax {version('megjax')}, JAX {version('jax')}, {os.cpu_count()} cores; {device}.\n"
        f"{sum(right)} of {len(jobs)} are right, in {time.monotonic() - began:.0f} s.\n\n"
        "The difference is relative, from the CPU's float64. The ratio is the CPU's warm time over "
        f"the device's.\nFirst calls share the machine.\n\n{HEADER}\n" + "\n".join(lines) + "\n"
    )
    asked.out.write_text(report, encoding="utf-8")
    print(report, end="")
    return int(not all(right))


if __name__ == "__main__":
    sys.exit(main())

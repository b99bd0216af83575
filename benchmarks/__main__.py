"""Run the speed benchmarks on JAX's default device, each job in a process of its own."""

import argparse
import os
import subprocess
import sys

import jax
import mne
import numpy as np

from benchmarks import instruments, series, sources, whole
from benchmarks.harness import best_time, peak_memory, timed

JOBS = sources.JOBS | series.JOBS | instruments.JOBS


def product_rate(dtype):
    """Return the device's floating-point operations a second in a large matrix product."""
    matrix = jax.device_put(np.ones((2048, 2048), dtype))
    product = jax.jit(lambda a: jax.numpy.matmul(a, a, precision="highest"))
    return 2 * 2048**3 / best_time(lambda: product(matrix), budget=2)[0]


def run(name):
    """Print one job's figures, and return whether its answers were right."""
    jax.config.update("jax_enable_x64", True)
    mne.set_log_level("ERROR")
    job, rows = JOBS[name](), []
    for dtype in np.float64, np.float32:
        with jax.enable_x64(dtype is np.float64):
            call = job.ours(dtype)
            with peak_memory() as peak:
                first, _ = timed(call)
            warm, answer = best_time(call)
            share = (
                f", {job.flops / warm / product_rate(dtype):.0%} of the product rate"
                if job.flops
                else ""
            )
        rows.append((dtype, first, warm, peak[0], share, jax.tree.map(np.asarray, answer)))
    # The peer's first call may compile too, so it is timed again unless that takes minutes.
    peer, theirs = timed(job.peer)
    if peer < 30:
        peer = min(peer, best_time(job.peer)[0])
    print(
        f"{job.name}, against {job.peer_name} ({peer:.3g} s)"
        + f"; reach {job.reach}x" * bool(job.reach)
    )
    right = True
    for dtype, first, warm, peak, share, answer in rows:
        passed, text = job.check(answer, theirs)
        right &= bool(passed)
        print(
            f"  {dtype.__name__}: {peer / warm:.3g}x, run {warm:.3g} s, "
            f"compile {first - warm:.1f} s, peak {peak / 1e6:.0f} MB{share}; "
            f"{'right' if passed else 'WRONG'}: {text}",
            flush=True,
        )
    return right


def main():
    names = [*JOBS, *whole.JOBS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(names)}; all by default"
    )
    parser.add_argument(
        "--here", action="store_true", help="stay in this process, as for a profiler"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(names):
        parser.error(f"there is no job {min(unknown)}")
    if arguments.here:
        return not all(run(job) if job in JOBS else whole.JOBS[job]() for job in arguments.jobs)
    describe = (
        "import jax; print('JAX', jax.__version__, 'on', jax.devices()[0].device_kind, end='')"
    )
    subprocess.run([sys.executable, "-c", describe], check=True)
    print(f", with {os.cpu_count()} cores. Ratios are the peer's time over ours.", flush=True)
    command = [sys.executable, "-m", "benchmarks", "--here"]
    codes = [subprocess.run([*command, job]).returncode for job in arguments.jobs or names]
    return any(codes)


if __name__ == "__main__":
    sys.exit(int(main()))

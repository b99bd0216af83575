"""Run the speed benchmarks on JAX's default device, each job in a process of its own."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import jax
import mne
import numpy as np

from benchmarks import instruments, network, series, sharing, sources, sweeps, whole
from benchmarks.harness import best_time, peak_memory, timed
from megjax.numerics import on_cpu

JOBS = sources.JOBS | series.JOBS | instruments.JOBS
OTHERS = whole.JOBS | sharing.JOBS | network.JOBS | sweeps.JOBS


def product_rate(dtype):
    """Return the device's floating-point operations a second in a large matrix product."""
    matrix = jax.device_put(np.ones((2048, 2048), dtype))
    product = jax.jit(lambda a: jax.numpy.matmul(a, a, precision="highest"))
    return 2 * 2048**3 / best_time(lambda: product(matrix), budget=2)[0]


def numbers(answer):
    """Return an answer's real numbers; counts and statuses are left out."""
    leaves = map(np.asarray, jax.tree.leaves(answer))
    return [leaf for leaf in leaves if leaf.dtype.kind == "f"]


def on_the_cpu(name):
    """Return a job's answer in float64, from a process that has no other device."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "benchmarks", name, "--answer", f"{folder}/a.npz"]
        subprocess.run(command, check=True, env=os.environ | {"JAX_PLATFORMS": "cpu"})
        with np.load(f"{folder}/a.npz") as stored:
            return list(stored.values())


def difference(answer, reference):
    pairs = zip(numbers(answer), reference, strict=True)
    return max(np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in pairs if y.any())


def peer_times(call):
    """Return the first call's seconds, the best, and the answer. A long call is made once."""
    first, answer = timed(call)
    return first, min(first, best_time(call)[0]) if first < 15 else first, answer


def run(name, against_cpu):
    """Print one job's figures, and return whether its answers were right."""
    job, rows = JOBS[name](), []
    for dtype in np.float64, np.float32:
        with jax.enable_x64(dtype is np.float64):
            call = job.ours(dtype)
            with peak_memory() as peak:
                first, _ = timed(call)
            warm, answer = best_time(call)
            more = f", peak {peak[0] / 1e6:.0f} MB"
            if job.flops:
                more += f", {job.flops / warm / product_rate(dtype):.0%} of a large product's speed"
        rows.append((dtype, first, warm, more, jax.tree.map(np.asarray, answer)))
    peer_first, peer, theirs = peer_times(job.peer)
    usual = job.usual and timed(job.usual)[0]
    print(
        f"{job.name}, against {job.peer_name} ({peer:.3g} s, at first {peer_first:.3g} s"
        + (f", with its defaults {usual:.3g} s)" if usual else ")")
        + f"; aim {job.reach}x" * bool(job.reach)
        + f"; {job.note}" * bool(job.note)
    )
    right, reference = True, on_the_cpu(name) if against_cpu else None
    for dtype, first, warm, more, answer in rows:
        passed, text = job.check(answer, theirs)
        right &= bool(passed)
        if reference is not None:
            text += f"; {difference(answer, reference):.0e} from the CPU's float64"
        print(
            f"  {dtype.__name__}: warm {peer / warm:.3g}x ({warm:.3g} s), "
            f"first call {peer_first / first:.2g}x ({first:.2g} s)"
            + (f", {usual / warm:.3g}x its defaults" if usual else "")
            + f"{more}; {'right' if passed else 'WRONG'}: {text}",
            flush=True,
        )
    return right


def machine():
    """Describe the device and the libraries, from a process that then gives the device back."""
    ask = "import jax; print(jax.device_count(), 'x', jax.devices()[0].device_kind, end='')"
    device, info = subprocess.check_output([sys.executable, "-c", ask], text=True), "/proc/cpuinfo"
    lines = Path(info).read_text().splitlines() if Path(info).exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    libraries = ", ".join(f"{x} {version(x)}" for x in ("megjax", "jax", "mne", "numpy"))
    return (
        f"{libraries}; on {device}; {os.cpu_count()} cores of {[*names, platform.machine()][0]}.\n"
        "Ratios are the peer's time over ours.\n"
    )


def main():
    names = [*JOBS, *OTHERS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(names)}; all by default")
    add("--out", type=Path, help="also write all that is printed into this file")
    add("--against-cpu", action="store_true", help="compare with a CPU, as on any other device")
    add("--here", action="store_true", help="stay in this process, as for a profiler")
    add("--answer", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if unknown := set(asked.jobs) - set(names):
        parser.error(f"there is no job {min(unknown)}")
    jax.config.update("jax_enable_x64", True)
    mne.set_log_level("ERROR")
    if asked.answer:
        np.savez(asked.answer, *numbers(JOBS[asked.jobs[0]]().ours(np.float64)()))
        return False
    if asked.here:
        return not all(
            run(job, asked.against_cpu or not on_cpu()) if job in JOBS else OTHERS[job]()
            for job in asked.jobs
        )
    command = [sys.executable, "-m", "benchmarks", "--here", *["--against-cpu"] * asked.against_cpu]
    print(report := machine(), end="", flush=True)
    failed = False
    for job in asked.jobs or names:
        done = subprocess.run([*command, job], stdout=subprocess.PIPE, text=True)
        print(text := done.stdout + f"{job} FAILED\n" * bool(done.returncode), end="", flush=True)
        report, failed = report + text, failed or bool(done.returncode)
        if asked.out:
            asked.out.write_text(report, encoding="utf-8")
    return failed


if __name__ == "__main__":
    sys.exit(int(main()))

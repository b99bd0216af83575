"""Whole runs of ``megjax analyze``: beside MNE and statsmodels, ten times as long, and resampling.

The recording has 306 channels, 150 s, and a chain of three sources. Set ``MEGJAX_RECORDING`` to a
FIF file to time another of that kind, whose head is centred on (0, 0, 50) mm.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import mne
import numpy as np

import megjax as mj
from benchmarks.harness import best_time

Link = mj.simulate.Link


def chain_file(folder):
    """Return the recording's path and its origin in millimetres."""
    if given := os.environ.get("MEGJAX_RECORDING"):
        return Path(given), (0, 0, 50)
    raw, truth = mj.simulate.recording(
        system="neuromag",
        n_channels=None,
        sfreq=1000,
        rate=2,
        n_stimuli=300,
        jitter=0.2,
        positions=[[-0.050, 0.010, 0.092], [-0.055, 0.010, 0.055], [0.048, 0.008, 0.094]],
        links=[Link(0, 1, 0.012, 0.002), Link(1, 2, 0.025)],
        n_background=200,
        mains=50,
    )
    raw.save(folder / "chain_raw.fif", verbose="error")
    return folder / "chain_raw.fif", 1e3 * truth.attrs["origin"]


def process(*arguments, cache=None):
    """Return the seconds and the peak gigabytes of one Python process."""
    environment = os.environ | ({"JAX_COMPILATION_CACHE_DIR": str(cache)} if cache else {})
    # A child's own high-water mark starts at its parent's, so a small go-between reports it.
    measure = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", measure, sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    peak = int(subprocess.check_output(command, env=environment))
    return time.perf_counter() - start, peak / (1e9 if sys.platform == "darwin" else 1e6)


def analyze_twice(path, origin, folder, *options, cache=None):
    """Return the first run's seconds, the second's, its peak memory, and whether it was right."""
    command = (
        "-m",
        "megjax",
        "analyze",
        path,
        "--origin-mm",
        *origin,
        "--out",
        folder,
        "--overwrite",
        "--quiet",
    )
    first, _ = process(*command, *options, cache=cache)
    second, peak = process(*command, *options, cache=cache)
    result = mj.io.load_result(folder)
    delays = result["delay"].values[result["significant"].values]
    return (
        first,
        second,
        peak,
        len(delays) == 2 and np.abs(np.sort(delays) - [0.012, 0.025]).max() < 0.002,
    )


def whole_run():
    with tempfile.TemporaryDirectory() as scratch:
        path, origin = chain_file(Path(scratch))
        first, second, peak, right = analyze_twice(
            path, origin, Path(scratch), cache=Path(scratch, "cache")
        )
        peer, peer_peak = process("-m", "benchmarks.peer_pipeline", path, *origin)
    print(
        f"megjax analyze, whole process, against MNE and statsmodels "
        f"({peer:.3g} s, {peer_peak:.1f} GB); reach 3x\n"
        f"  float64: {peer / second:.3g}x, second run {second:.3g} s, first run {first:.3g} s, "
        f"peak {peak:.1f} GB; {'right' if right else 'WRONG'}: both links and no other"
    )
    return right


def long_run():
    with tempfile.TemporaryDirectory() as scratch:
        path, origin = chain_file(Path(scratch))
        # Copies repeat their noise, which would be counted as sources.
        given = origin, Path(scratch), "--sources", 3
        _, short, _, _ = analyze_twice(path, *given)
        raw = mne.io.read_raw_fif(path, verbose="error")
        copies = [raw.copy() for _ in range(10)]
        mne.concatenate_raws(copies, verbose="error").save(
            Path(scratch, "long_raw.fif"), verbose="error"
        )
        _, long, peak, _ = analyze_twice(Path(scratch, "long_raw.fif"), *given)
    print(
        "megjax analyze, ten copies of the recording end to end\n"
        f"  float64: {long / short:.3g} times as long ({long:.3g} s), peak {peak:.1f} GB"
    )
    return True


def resampling():
    warnings.simplefilter("ignore")
    raw, _ = mj.simulate.recording(
        links=[Link(0, 1, 0.03), Link(1, 0, 0.005, 0.0015, -0.3)], n_background=200
    )
    with tempfile.TemporaryDirectory() as scratch:
        raw.save(Path(scratch, "a_raw.fif"), verbose="error")
        print("a thousand resamples of two sources, 64 channels and 100 s")
        for name, out in ("mj.analyze, warm", None), ("the same with its report", scratch):
            options = {"out": out, "overwrite": True, "progress": False}
            calls = [
                lambda n=n, o=options: mj.analyze(Path(scratch, "a_raw.fif"), n_resamples=n, **o)
                for n in (0, 1000)
            ]
            without, whole = (call() and best_time(call, budget=5)[0] for call in calls)
            print(
                f"  {name}: {without:.2f} s without, and {whole / without - 1:.0%} more with them"
            )
    return True


JOBS = {"analyze": whole_run, "long": long_run, "resampling": resampling}

"""Whole runs of ``megjax analyze``: beside MNE and statsmodels, and ten times as long.

The recordings have 306 channels, 150 s, and a chain of three sources. To time two others of that
kind, list their FIF files in ``MEGJAX_RECORDING`` as in ``PATH``. A JSON file beside each then
holds its ``origin`` and ``positions``.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np

import megjax as mj

Link = mj.simulate.Link
CHAIN = {
    "system": "neuromag",
    "n_channels": None,
    "sfreq": 1000,
    "rate": 2,
    "n_stimuli": 300,
    "jitter": 0.2,
    "positions": [[-0.050, 0.010, 0.092], [-0.055, 0.010, 0.055], [0.048, 0.008, 0.094]],
    "links": [Link(0, 1, 0.012, 0.002), Link(1, 2, 0.025)],
    "n_background": 200,
    "mains": 50,
}


def chain_file(folder, person=0):
    """Return a recording's path and its truth. The second has bad channels, and is shorter."""
    if given := os.environ.get("MEGJAX_RECORDING"):
        path = Path(given.split(os.pathsep)[-person])
        raw, truth = mne.io.read_raw_fif(path), json.loads(path.with_suffix(".json").read_text())
    else:
        raw, known = mj.simulate.recording(seed=person, **CHAIN)
        truth = {"origin": known.attrs["origin"], "positions": known["position"].values}
    if person:
        raw.crop(0, 0.9 * raw.times[-1]).info["bads"] = raw.ch_names[5:300:100]
    raw.save(path := folder / f"{person}_raw.fif", verbose="error")
    return path, truth


def process(*arguments, cache=None):
    """Return the seconds, the peak gigabytes and the output of one Python process."""
    environment = os.environ | ({"JAX_COMPILATION_CACHE_DIR": str(cache)} if cache else {})
    # A child's own high-water mark starts at its parent's, so a small go-between reports it.
    measure = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", measure, sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    *lines, peak = subprocess.check_output(command, env=environment).splitlines()
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return time.perf_counter() - start, int(peak) / unit, lines


def judged(truth, positions, delays, significant=None):
    """Say whether the sources are within 5 mm and the two delays within 2 ms, and how far."""
    gaps = np.linalg.norm(np.array(truth["positions"])[:, None] - positions, axis=-1)
    order, worst = gaps.argmin(axis=1), 1e3 * gaps.min(axis=1).max()
    found = 1e3 * np.array(delays)[order[1:], order[:-1]]
    right = worst < 5 and np.abs(found - [12, 25]).max() < 2
    if significant is not None:
        right &= significant.sum() == 2 == significant[order[1:], order[:-1]].sum()
    text = f"sources within {worst:.1f} mm, delays {found[0]:.1f} and {found[1]:.1f} ms"
    return right, f"{'right' if right else 'WRONG'}: {text}"


def ours(path, truth, *options):
    """Return the seconds, the gigabytes and the verdict of the command, with its own cache."""
    origin, folder = 1e3 * np.array(truth["origin"]), path.parent
    flags = "--origin-mm", *origin, "--out", folder, "--overwrite", "--quiet", *options
    seconds, peak, _ = process("-m", "megjax", "analyze", path, *flags, cache=folder / "cache")
    result = mj.io.load_result(folder)
    found = (result[name].values for name in ("position", "delay", "significant"))
    return seconds, peak, judged(truth, *found)


def whole_run():
    print("megjax analyze, whole process, against MNE and statsmodels, which test no link")
    rows = {"the first run ever": 1.5, "the same file again": 3}, {"the next person": 3}
    right = True
    with tempfile.TemporaryDirectory() as scratch:
        for person, aims in enumerate(rows):
            path, truth = chain_file(Path(scratch), person)
            origin = 1e3 * np.array(truth["origin"])
            peer, peak, lines = process("-m", "benchmarks.peer_pipeline", path, *origin)
            verdict = judged(truth, *json.loads(lines[-1]).values())[1]
            print(f"  the peer: {peer:.3g} s, peak {peak:.1f} GB; {verdict}")
            for name, aim in aims.items():
                seconds, peak, (passed, verdict) = ours(path, truth)
                right &= passed
                print(
                    f"  {name}: {peer / seconds:.3g}x (aim {aim}x), {seconds:.3g} s, "
                    f"peak {peak:.2f} GB; {verdict}"
                )
    return right


def long_run():
    with tempfile.TemporaryDirectory() as scratch:
        path, truth = chain_file(Path(scratch))
        raw, long_path = mne.io.read_raw_fif(path), Path(scratch, "long_raw.fif")
        mne.concatenate_raws([raw.copy() for _ in range(10)]).save(long_path)
        # Copies repeat their noise, which would be counted as sources. Each file is run twice.
        runs = [ours(file, truth, "--sources", 3) for file in (path, path, long_path, long_path)]
    (short, *_), (long, peak, _) = runs[1::2]
    print(
        "megjax analyze, ten copies of the recording end to end\n"
        f"  float64: {long / short:.3g} times as long ({long:.3g} s), peak {peak:.1f} GB"
    )
    return True


JOBS = {"analyze": whole_run, "long": long_run}

"""Run the validation and print its table. A second call does only the runs that are missing.

The outcomes are kept in a folder that is named after the code, so no table mixes two versions.
"""

import argparse
import fnmatch
import hashlib
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from tqdm import tqdm

import megjax as mj
from benchmarks.scenes import DATA
from benchmarks.validate.bounds import broken_bounds
from benchmarks.validate.rows import ROWS
from benchmarks.validate.worker import run_one, start_worker


def code_digest():
    digest = hashlib.sha256()
    for folder in Path(mj.__file__).parent, Path(__file__).parents[1]:
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def summary(outcomes):
    """Add the figures up, but for those whose names begin with "worst" or "median"."""
    cells = []
    for key in dict.fromkeys(key for outcome in outcomes for key in outcome):
        values = np.hstack([outcome[key] for outcome in outcomes if key in outcome])
        total = {"worst": np.max, "median": np.median}.get(key.split()[0], np.sum)(values)
        cells.append(f"{key} {round(total, 2):g}")
    return "; ".join(cells)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validate", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", default=["*"], help=f"patterns for any of {', '.join(ROWS)}")
    add("--quick", action="store_true", help="a subset that takes about half an hour on two cores")
    add("--first-seed", type=int, default=40_001)
    add("--runs", type=int, help="of each row that has seeds")
    add("--workers", type=int, default=min(os.cpu_count(), 8))
    add("--out", type=Path, default=Path("validation-output"))
    asked = parser.parse_args()
    names = [*dict.fromkeys(name for x in asked.rows for name in fnmatch.filter(ROWS, x))]
    if not names:
        parser.error("no row has such a name")
    if not DATA.is_dir() and (absent := [name for name in names if ROWS[name].needs_data]):
        print(f"Without the public data in MEGJAX_SHARED, {len(absent)} rows are left out.")
        names = [name for name in names if name not in absent]

    folder, files = asked.out / code_digest(), {}
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        row = ROWS[name]
        count = asked.runs if asked.runs and row.seeded else row.quick if asked.quick else row.count
        seeds = range(first := asked.first_seed * row.seeded, first + count)
        files[name] = {seed: folder / f"{name}_{seed}.json" for seed in seeds}
    missing = [
        (x, seed, path) for x in names for seed, path in files[x].items() if not path.exists()
    ]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(asked.workers, context, start_worker) as pool:
        for job in tqdm([pool.submit(run_one, *job) for job in missing], disable=None):
            job.result()

    print("| row | runs | outcome |\n|---|---|---|")
    faults = []
    for name, paths in files.items():
        outcomes = [json.loads(path.read_text()) for path in paths.values()]
        faults += [f"{name}: a run failed" for outcome in outcomes if "failed" in outcome]
        faults += broken_bounds(name, outcomes)
        print(f"| `{name}` | {len(outcomes)} | {summary(outcomes)} |")
    print("\n" + "\n".join(faults or ["Every rate holds."]))
    return bool(faults)


if __name__ == "__main__":
    sys.exit(int(main()))

"""Every route on recordings with known sources and links.

``python -m benchmarks.accuracy_routes FOLDER [ROUTE ...]`` analyses each ``SCENARIO_SEED_raw.fif``
in the folder. The JSON file beside it holds ``origin``, ``sfreq``, ``positions`` and
``impulse_responses``. Only the origin is given to `analyze`. Each row is the worst of the seeds.
"""

import itertools
import json
import sys
import warnings
from pathlib import Path

import numpy as np

import megjax as mj
from benchmarks.scoring import score

COLUMNS = {"mm": ".1f", "peak ms": ".1f", "error": ".2f", "return error": ".2f", "absent": ".2f"}


def figures(path, route):
    truth = json.loads(path.with_suffix(".json").read_text())
    try:
        return score(mj.analyze(path, origin=truth["origin"], route=route, progress=False), truth)
    except mj.InputError as error:
        print(f"{path.name}: {error}", file=sys.stderr)
        return {}


def main(folder, routes):
    warnings.simplefilter("ignore")
    print(
        "| scenario | route | count right |", " | ".join(COLUMNS), "| median error | links right |"
    )
    files = sorted(Path(folder).glob("*_raw.fif"))
    for scenario, group in itertools.groupby(files, lambda path: path.name.split("_")[0]):
        paths = list(group)
        for route in routes or ("beamformer", "honest", "separate-first"):
            runs = [figures(path, route) for path in paths]
            counted = [run for run in runs if "verdicts" in run]
            cells = [
                format(max(values), style)
                if (values := [run[name] for run in counted if name in run])
                else ""
                for name, style in COLUMNS.items()
            ]
            errors = [run["error"] for run in counted if "error" in run]
            cells += [
                f"{np.median(errors):.2f}" if errors else "",
                f"{sum(run['verdicts'] for run in counted)}/{len(runs)}",
            ]
            print(
                f"| {scenario} | {route} | {len(counted)}/{len(runs)} |",
                " | ".join(cells),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])

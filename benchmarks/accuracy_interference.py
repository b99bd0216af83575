"""`analyze` on simulated recordings with interference, given only the origin.

``python -m benchmarks.accuracy_interference [FIRST_SEED [SEEDS]]`` prints a row for each trouble.
"""

import sys
import warnings

import numpy as np

import megjax as mj
from benchmarks.scoring import score
from benchmarks.troubles import TROUBLES, with_trouble
from megjax.inverse.interference_options import CAUSES


def figures(raw, truth, keep=()):
    known = {
        "positions": truth["position"].values,
        "impulse_responses": truth["impulse_response"].values,
        "sfreq": truth.attrs["sfreq"],
    }
    options = {"options": mj.inverse.InterferenceOptions(keep=keep), "n_resamples": 200}
    try:
        result = mj.analyze(raw, origin=truth.attrs["origin"], progress=False, **options)
    except mj.InputError:
        return False, np.nan
    found = score(result, known)
    return found.get("verdicts", False) and found["mm"] < 3, found["mm"]


def main(first=1000, count=10):
    warnings.simplefilter("ignore")
    runs = {name: [] for name in ("none", *TROUBLES)}
    for seed in range(first, first + count):
        clean, truth = mj.simulate.recording(seed=seed)
        for name, rows in runs.items():
            raw = clean if name == "none" else with_trouble(clean, name, seed)
            rows.append((*figures(raw, truth), figures(raw, truth, CAUSES)[0]))
    print("| trouble | right | worst position (mm) | right when left in |")
    for name, rows in runs.items():
        right, errors, kept = np.transpose(rows)
        print(f"| {name} | {right.sum():.0f} | {errors.max():.1f} | {kept.sum():.0f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

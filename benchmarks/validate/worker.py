"""What each process of the validation does."""

import json
import sys
import traceback
import warnings

import mne
import numpy as np

import megjax as mj
from benchmarks.validate.rows import ROWS
from megjax.cli import process
from megjax.numerics.compiler import make_room


def start_worker():
    process.start_quickly()
    mj.use_cache()
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")


def run_one(name, seed, path):
    """Write one run's outcome, whole or not at all. A failure counts, and is shown."""
    make_room()
    try:
        outcome = {key: np.asarray(x, float).tolist() for key, x in ROWS[name].run(seed).items()}
    except Exception:
        print(f"{name}, seed {seed}:\n{traceback.format_exc()}", file=sys.stderr)
        outcome = {"failed": 1}
    path.with_suffix(".part").write_text(json.dumps(outcome))
    path.with_suffix(".part").replace(path)

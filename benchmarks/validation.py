"""`analyze`, with no option, on simulated recordings with the troubles of measured MEG.

``python -m benchmarks.validation FIRST_SEED SEEDS [ROW ...]`` prints the table in Markdown, and
each run's outcome on standard error. ``docs/simulation.md`` explains the rows and the columns.
"""

import argparse
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

import megjax as mj
from megjax.cli import process
from megjax.workflows.simulate.troubles import NAMES

SAME = 0.02  # metres within which a source that was found stands for a true one
SEEDS_A_PROCESS = 5  # Compiled code is never unmapped, and Linux limits a process's maps.
CHAIN = {
    "system": "neuromag",
    "n_channels": None,
    "sfreq": 1000.0,
    "rate": 2.0,
    "n_stimuli": 300,
    "jitter": 0.15,
    "mains": 50.0,
    "positions": [(-0.042, 0.004, 0.097), (-0.058, 0.006, 0.060), (0.056, -0.004, 0.066)],
    "links": [mj.simulate.Link(0, 1, 0.015), mj.simulate.Link(1, 2, 0.022)],
    "n_background": 100,
    "troubles": ["anatomy", "everyday"],
}
ROWS = {
    "none": {},
    **{name: {"troubles": name} for name in (*NAMES, "everyday")},
    "huge-shock": {"troubles": {"shock": 3000}},
    "locked-line": {"troubles": "lines", "lines": [35.003]},
    "varying-unlinked": {"troubles": ["varying", "faint"], "links": [], "evoked": 50e-9},
    "hidden-unlinked": {"troubles": "hidden", "links": []},
    "chain-skull": CHAIN,
    "chain-shape": CHAIN,
    "opm": {"system": "opm", "troubles": {"room": 20}},
    "no-response": {"evoked": 0.0, "troubles": "everyday"},
}
COLUMNS = (
    *("recording", "runs", "right count", "worst position (mm)", "exactly the true links"),
    *("with a false link", "`reliable`", "worst `reliable` (mm)", "within the radius"),
)


class Outcome(NamedTuple):
    """One run. `reliable` and `held` count true sources; the errors are in metres."""

    n_true: int
    n_found: int = 0
    worst: float = np.nan
    exact: bool = False
    false_links: int = 0
    reliable: int = 0
    worst_reliable: float = np.nan
    held: int = 0


def judge(result, truth, responds=True):
    """Compare a result, or None if `analyze` refused, with the truth.

    Sources are paired so that their distances add up least. A link is false unless both its ends
    stand for true sources that have it.
    """
    known = truth["position"].values[: None if responds else 0]
    if result is None:
        return Outcome(len(known), exact=not responds)
    significant, reliable = result["significant"].values, result["reliable"].values
    distances = np.linalg.norm(known[:, None] - result["position"].values, axis=-1)
    true, found = linear_sum_assignment(distances)
    paired = distances[true, found]
    errors = distances.min(axis=0, initial=np.inf)
    errors[found] = paired
    near = paired < SAME
    real = np.zeros_like(significant)
    links = truth["significant"].values
    real[np.ix_(found[near], found[near])] = links[np.ix_(true[near], true[near])]
    return Outcome(
        len(known),
        len(errors),
        max(paired, default=np.nan),
        bool((significant == real).all() and real.sum() == responds * links.sum()),
        int((significant & ~real).sum()),
        int(reliable[found[near]].sum()),
        max(errors[reliable], default=np.nan),
        int((paired <= result["confidence_radius"].values[found]).sum()),
    )


def with_driver(truth):
    """A hidden driver is a true source too, with a link to each of the first two."""
    if "driver_position" not in truth:
        return truth
    links = np.pad(truth["significant"].values, (0, 1))
    links[:2, -1] = True
    positions = np.vstack([truth["position"].values, truth["driver_position"].values])
    return xr.Dataset(
        {"position": (("source", "xyz"), positions), "significant": (("target", "source"), links)}
    )


def table_row(name, outcomes):
    runs = Outcome(*np.array(outcomes, float).T)

    def worst(errors):
        return "" if np.isnan(errors).all() else f"{1e3 * np.nanmax(errors):.1f}"

    def share(counts):
        return f"{counts.sum() / runs.n_true.sum():.0%}" if runs.n_true.any() else ""

    cells = (
        *(f"`{name}`", len(outcomes), np.sum(runs.n_found == runs.n_true), worst(runs.worst)),
        *(np.count_nonzero(runs.exact), np.count_nonzero(runs.false_links), share(runs.reliable)),
        *(worst(runs.worst_reliable), share(runs.held)),
    )
    return f"| {' | '.join(map(str, cells))} |"


def run(name, seed):
    raw, truth = mj.simulate.recording(seed=seed, **ROWS[name])
    given = mj.simulate.mri(truth) if name == "chain-skull" else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            result = mj.analyze(raw, progress=False, **given)
        said = result.attrs["cautions"].replace("\n", " ")
    except mj.InputError as error:
        result, said = None, f"Refused: {error}"
    outcome = judge(result, with_driver(truth), ROWS[name].get("evoked") != 0)
    print(
        f"{name}, seed {seed}: {outcome.n_found} sources for {outcome.n_true}, "
        f"{1e3 * outcome.worst:.1f} mm, {'exact' if outcome.exact else 'wrong'} links, "
        f"{outcome.false_links} false. {said}",
        file=sys.stderr,
    )
    return outcome


def run_seeds(name, seeds):
    process.start_quickly()
    mj.use_cache()
    return [run(name, seed) for seed in seeds]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_seed", type=int)
    parser.add_argument("seeds", type=int)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    given = parser.parse_args()
    if unknown := [name for name in given.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    if given.first_seed < 0 or given.seeds < 1:
        parser.error("give a first seed of 0 or more, and at least one seed")
    seeds, everything = range(given.first_seed, given.first_seed + given.seeds), []
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|", flush=True)
    for name in given.rows or ROWS:
        outcomes = []
        for start in range(0, len(seeds), SEEDS_A_PROCESS):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                outcomes += pool.submit(run_seeds, name, seeds[start:][:SEEDS_A_PROCESS]).result()
        print(table_row(name, outcomes), flush=True)
        everything += outcomes
    print(table_row("all", everything))


if __name__ == "__main__":
    main()

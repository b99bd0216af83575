"""`analyze`, with no option, on megjax's own simulations of the troubles of measured MEG.

``docs/simulation.md`` explains the rows.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

import megjax as mj
from megjax.simulate.troubles import NAMES

SAME = 0.02  # metres within which a source that was found stands for a true one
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


def run(name, seed):
    raw, truth = mj.simulate.recording(seed=seed, **ROWS[name])
    given = mj.simulate.mri(truth) if name == "chain-skull" else {}
    try:
        result = mj.analyze(raw, progress=False, **given)
    except mj.InputError:
        result = None
    found = judge(result, with_driver(truth), ROWS[name].get("evoked") != 0)
    return {
        "right count": found.n_found == found.n_true,
        "worst mm": 1e3 * found.worst,
        "exact": found.exact,
        "false link": found.false_links > 0,
        "sources": found.n_true,
        "reliable": found.reliable,
        "within radius": found.held,
    }

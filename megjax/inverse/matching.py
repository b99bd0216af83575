"""Which of the sources that were found are ones already seen."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def source_numbers(places: np.ndarray, seen: np.ndarray, reach: float) -> np.ndarray:
    """Pair `places` with those `seen` at the least total distance, and return their numbers.

    One that has no partner within `reach` metres gets the next new number. It runs on the host.
    """
    distances = np.linalg.norm(places[:, None] - seen, axis=-1)
    # Beside each source stands a dummy partner at the limit, which means a new number.
    partners = linear_sum_assignment(np.hstack([distances, np.full((len(places),) * 2, reach)]))[1]
    new = partners >= len(seen)
    partners[new] = len(seen) + np.arange(new.sum())
    return partners

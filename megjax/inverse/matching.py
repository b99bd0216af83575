"""Which sources of several people, or of several analyses, are the same. It runs on the host."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

_ROUNDS = 10
_SLIGHT = 1e-6  # the weight of a rough place in the centre of its kind


def match_places(
    sets: Sequence[np.ndarray], reach: float, slack: Sequence[float] | None = None
) -> list[np.ndarray]:
    """Number the places (source, 3) of each set so that one number means one source throughout.

    Each set is paired, at the least sum of squared distances, with the centres of all the others,
    until nothing changes. A place with no centre within `reach` metres gets a number of its own.
    A set with `slack` may lie so much further off, and moves no centre. Numbers follow the order in
    which the other sets first have them.
    """
    extra = np.zeros(len(sets)) if slack is None else np.asarray(slack)
    order, sizes = np.argsort(extra, kind="stable"), [len(one) for one in sets]
    places = np.concatenate([np.reshape(one, (-1, 3)) for one in sets])
    owners, labels = np.repeat(np.arange(len(sets)), sizes), np.full(len(places), -1)
    weights = np.where(extra[owners] > 0, _SLIGHT, 1)

    def centres() -> tuple[np.ndarray, np.ndarray]:
        used = np.unique(labels[labels >= 0])
        members = np.equal.outer(used, labels) * weights
        return used, members @ places / members.sum(axis=1, keepdims=True)

    for _ in range(_ROUNDS):
        before = np.equal.outer(labels, labels)
        for number in order:
            rows = np.flatnonzero(owners == number)
            labels[rows] = -1
            used, known = centres()
            squares = np.sum((places[rows, None] - known) ** 2, axis=-1)
            # Beside each place stands a dummy partner at the limit, which means a new number.
            dummies = np.full((len(rows),) * 2, (reach + extra[number]) ** 2)
            partners = linear_sum_assignment(np.hstack([squares, dummies]))[1]
            unused = labels.max(initial=0) + 1 + np.arange(len(rows))
            labels[rows] = np.append(used, unused)[partners]
        while (pair := _split(*centres(), labels, owners, reach)) is not None:
            labels[labels == pair[1]] = pair[0]
        if np.array_equal(before, np.equal.outer(labels, labels)):
            break
    found = np.split(labels, np.cumsum(sizes)[:-1])
    numbers = list(dict.fromkeys(label for number in order for label in found[number]))
    return [np.array([numbers.index(label) for label in one], int) for one in found]


def _split(
    used: np.ndarray, centres: np.ndarray, labels: np.ndarray, owners: np.ndarray, reach: float
) -> tuple[int, int] | None:
    """Return the nearest two numbers within `reach` that no set has both of: one source in two."""
    gaps = np.linalg.norm(centres[:, None] - centres, axis=-1)
    for first, second in sorted(itertools.combinations(range(len(used)), 2), key=gaps.__getitem__):
        if gaps[first, second] > reach:
            break
        if not set(owners[labels == used[first]]) & set(owners[labels == used[second]]):
            return used[first], used[second]
    return None

"""Runs, rest and conditions on simulations. Each row is a function of a seed."""

import numpy as np

import megjax as mj
from benchmarks.study_scenes import LINKS, Condition, Link, Person

TRUE = np.array([[False, True], [True, False]])
DRIVEN = Link(2, 0, 0.008), Link(2, 1, 0.023)


def _forward(**changes):
    return LINKS[0]._replace(**changes), LINKS[1]


# The two conditions, and whether the link from the first source differs between them.
CONDITIONS = {
    "gain": (Condition(), Condition(_forward(gain=0.4)), True),
    "delay": (Condition(), Condition(_forward(delay=0.034)), True),
    "switched-off": (Condition(), Condition(LINKS[1:]), True),
    "windows": (Condition(late=_forward(gain=0.4)), None, True),
    "equal": (Condition(), Condition(), False),
    "responses": (Condition(), Condition(response=3, latency=1.3, varying=0.3), False),
    "noise": (Condition(), Condition(sensor_noise=2, background=2), False),
    "trials": (Condition(share=5), Condition(), False),
    "fluctuation": (Condition(), Condition(fluctuation=0.5), False),
    "unlinked": (Condition(()), Condition((), 0.5, 3, 1.3, 0.3, 2, 2), False),
}


def _unit(rng, count):
    vectors = rng.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _links(result, truth):
    found = result["significant"].values
    same = found.shape == truth.shape
    return {"exact": same and (found == truth).all(), "false": not same or (found & ~truth).any()}


def runs(seed):
    """Three runs, each 10 mm from the others and with its own bad channel."""
    person = Person(seed)
    axes = np.linalg.qr(person.rng.standard_normal((3, 3)))[0]
    raws = [person.run(n_stimuli=160, shift=0.01 * axis / np.sqrt(2)) for axis in axes]
    for raw, row in zip(raws, person.rng.choice(64, 3, replace=False), strict=True):
        raw.info["bads"] = [raw.ch_names[row]]
    result = mj.analyze(raws, progress=False)
    gaps = np.linalg.norm(result["position"].values[:, None] - person.positions, axis=-1)
    return _links(result, TRUE) | {"worst mm": 1e3 * gaps.min(axis=0).max()}


def rest(seed, off=0.0, links=LINKS, n_sources=2, empty=False):
    """The first two places are given, `off` metres wrong, and perhaps one that is `empty`."""
    person = Person(seed, n_sources=n_sources)
    places = person.positions[:2] + off * _unit(person.rng, 2)
    truth = np.pad(TRUE & (links == LINKS), (0, int(empty)))
    places = np.vstack([places, *[places[1] + [0, -0.025, -0.005]] * empty])
    raw = person.run([Condition(links)], rest=True)
    return _links(mj.analyze(raw, positions=places, progress=False), truth)


def beside(seed):
    """The second place is 25 mm from the true target, which is not named. It has no link."""
    person = Person(seed)
    places = person.positions + [[0, 0, 0], [0, -0.025, -0.005]]
    result = mj.analyze(person.run(rest=True), positions=places, progress=False)
    return _links(result, np.zeros((2, 2), bool))


def conditions(seed, row):
    """Even seeds shuffle single trials, and odd ones blocks of twenty."""
    first, second, differs = CONDITIONS[row]
    raw = Person(seed).run([x for x in (first, second) if x], block=20 if seed % 2 else 1)
    design = {"events": [1, 2]} if second else {"windows": [(0, 0.125), (0.125, 0.25)]}
    result = mj.compare(raw, progress=False, **design)
    different, has = result["different"].values, result["condition_significant"].values
    if different.shape != (2, 2):
        return {"found": False, "false difference": different.any(), "other count": True}
    truth = np.zeros((2, 2, 2), bool)
    for own, one in zip(truth, (first, second or first), strict=True):
        for link in one.links:
            own[link.target, link.source] = True
    return {
        "found": differs and different[1, 0],
        "false difference": different[0, 1] or (different[1, 0] and not differs),
        "false link": (has & ~truth).any(),
        "every link": (has | ~truth).all(),
    }


ROWS = {
    "runs": runs,
    "rest": rest,
    "rest-5mm": lambda seed: rest(seed, 0.005),
    "rest-unlinked": lambda seed: rest(seed, 0.005, ()),
    "rest-empty": lambda seed: rest(seed, 0.005, empty=True),
    "rest-beside": beside,
    "rest-driven": lambda seed: rest(seed, 0.005, DRIVEN, 3),
    **{row: lambda seed, row=row: conditions(seed, row) for row in CONDITIONS},
}

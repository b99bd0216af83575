"""The validation fails where a rate is broken, and only there."""

import pytest

from benchmarks.validate.bounds import broken_bounds


def runs(count, total, figure="false link"):
    return [{figure: float(number < count)} for number in range(total)]


@pytest.mark.parametrize(
    ("row", "outcomes", "broken"),
    [
        ("series-mixed", runs(0, 20), False),
        ("series-mixed", runs(5, 20), False),  # Chance gives five or more 0.26% of the time.
        ("series-mixed", runs(6, 20), True),
        ("series-shared-alpha", runs(11, 20), False),
        ("series-one-link", runs(17, 20, "delay held"), False),
        ("series-one-link", runs(14, 20, "delay held"), True),
        ("cortex-median", [{"links": 2, "found": 2}] * 6, False),
        ("cortex-median", [{"links": 2, "found": 0}] * 6, True),
        ("uncoupled", [{"links": 0, "found": 0}] * 3, False),
    ],
)
def test_a_rate_is_judged_by_its_binomial_chance(row, outcomes, broken):
    assert bool(broken_bounds(row, outcomes)) == broken

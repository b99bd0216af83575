"""Refusing input: the one exception, the limits on size, and clashing options."""

from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Input that cannot be analysed. The message names the cause and the remedy."""


def listed(items: Iterable[object], most: int = 6) -> str:
    """Return the first few items as text for a message, and how many more there are."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


LIMITS = {
    "channels": 4096,
    "grid points": 2_000_000,
    "series": 150,
    "model orders": 512,
    "Hankel rows": 8192,
    "sweep cells": 10_000_000,
}


def check_limit(what: str, count: int, n_bytes: float, remedy: str) -> None:
    """Refuse `count` of `what` if it is over the limit; the job would need `n_bytes`."""
    if count > LIMITS[what]:
        raise InputError(
            f"{count:,} {what} are over the limit of {LIMITS[what]:,} and would need about "
            f"{n_bytes / 1e9:{',.1f' if n_bytes < 1e15 else '.0e'}} GB of memory; {remedy}"
        )


class Default(int):
    """A default that shows as its number, and can be told from the same number given in a call."""


def either(**names: Any) -> tuple[str, Any]:
    """Return the name by which an option was given, and its value; by default, the first."""
    given = [(name, value) for name, value in names.items() if not isinstance(value, Default)]
    if len(given) > 1 and given[0][1] != given[1][1]:
        stated = " but ".join(f"{name} is {value!r}" for name, value in given)
        raise InputError(f"{stated}; they are one option, so pass only one of them")
    name, value = given[0] if given else next(iter(names.items()))
    return name, value if given else int(value)

"""Options that go by two names."""

from typing import Any

from .errors import InputError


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

"""The one exception that megjax raises for input it cannot use."""

from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be analysed. The message names the cause and the remedy."""


def listed(items: Iterable[object], most: int = 6) -> str:
    """Return the first few items as text for a message, and how many more there are."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)

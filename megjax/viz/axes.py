"""Axes for a plot function that was given none."""

from typing import Any


def new_axes(count: int, size: tuple[float, float]) -> Any:
    """Return `count` axes side by side in a new figure of `size` inches."""
    # Imported here, so that writing a report starts no GUI backend.
    from matplotlib import pyplot

    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]

"""What the plots share: views, units, and axes for a function that was given none."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..numerics import InputError

VIEWS = (("From above", 0, 1), ("From behind", 0, 2), ("From the right", 1, 2))
AXES = ("x, to the right (mm)", "y, to the front (mm)", "z, up (mm)")
UNITS = {
    "magnetometer": (1e15, "fT"),
    "axial": (1e15, "fT"),
    "planar": (1e13, "fT/cm"),
    "eeg": (1e6, "µV"),
}
CHANNELS = {
    "magnetometer": "magnetometers",
    "axial": "axial gradiometers",
    "planar": "planar gradiometers",
    "eeg": "electrodes",
}


def plain(name: object) -> str:
    """Return a name that Matplotlib draws as it is, without reading dollars as mathematics."""
    return str(name).replace("$", r"\$")


def reading_label(kind: str) -> str:
    """Return the label of an axis for what a kind of channel reads."""
    return f"{'potential' if kind == 'eeg' else 'field'} ({UNITS[kind][1]})"


def new_axes(count: int, size: tuple[float, float]) -> Any:
    """Return `count` axes side by side in a new figure of `size` inches."""
    # Imported here, so that writing a report starts no GUI backend.
    from matplotlib import pyplot

    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]


def three_views(ax: Sequence[Axes] | None, height: float) -> np.ndarray:
    """Return the given axes or new ones, each labelled as one of the `VIEWS`."""
    axes = np.ravel(new_axes(3, (10, height)) if ax is None else np.asarray(ax, object))
    if len(axes) != 3:
        raise InputError(f"ax holds {len(axes)} axes; pass three, one for each view")
    for view, (title, across, up) in zip(axes, VIEWS, strict=True):
        view.set(title=title, xlabel=AXES[across], ylabel=AXES[up], aspect="equal")
    return axes

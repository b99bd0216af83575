"""What the plots share: views, units, and axes for a function that was given none."""

from typing import Any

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


def reading_label(kind: str) -> str:
    """Return the label of an axis for what a kind of channel reads."""
    return f"{'potential' if kind == 'eeg' else 'field'} ({UNITS[kind][1]})"


def new_axes(count: int, size: tuple[float, float]) -> Any:
    """Return `count` axes side by side in a new figure of `size` inches."""
    # Imported here, so that writing a report starts no GUI backend.
    from matplotlib import pyplot

    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]

"""Whether a head, its digitised shape and the helmet can all be where the recording says."""

import mne
import numpy as np

from ...forward import Head, LayeredSphere, Sensors, Sphere
from ...forward.heads.surface import ShapedHead, fit_sphere
from ...numerics import InputError
from .head_shape import head_shape, heights, outlines_head

# Metres. A newborn's scalp is over 40 mm from its centre, and no helmet's radius reaches 150.
_NEAREST, _FARTHEST = 0.03, 0.2
_OFF_CENTRE = 0.7  # of the helmet's radius
_FEWEST_FOR_HELMET = 30
_SUNK = 0.01  # metres below the head shape, beyond what its gaps and its noise explain
_OFF_SHAPE = 0.03  # metres from the head shape's centre


def check_placement(info: mne.Info, sensors: Sensors, head: Head) -> list[str]:
    """Refuse an origin far from the helmet, and coils inside the head; return milder doubts."""
    if not isinstance(head, Sphere | LayeredSphere | ShapedHead):
        return []
    head.check_units(sensors)
    magnetic, origin = np.not_equal(sensors.kinds, "eeg"), np.asarray(head.origin)
    coils, shape = np.asarray(sensors.positions)[magnetic], head_shape(info)
    if len(coils):
        _check_origin(coils, origin)
    if not outlines_head(shape):
        return []
    if len(coils) and (sunk := heights(coils, shape) < -_SUNK).sum() >= 3:
        raise InputError(
            f"{sunk.sum()} channels, such as {np.array(sensors.names)[magnetic][sunk][0]}, lie "
            "inside the digitised head; check the head position, info['dev_head_t']"
        )
    apart = np.linalg.norm(origin - fit_sphere(shape))
    caution = (
        f"The origin is {1e3 * apart:.0f} mm from the centre of the digitised head; check it, or "
        "leave it out."
    )
    return [caution] * bool(apart > _OFF_SHAPE)


def _check_origin(coils: np.ndarray, origin: np.ndarray) -> None:
    distances = np.linalg.norm(coils - origin, axis=1)
    problem = None
    if np.median(distances) > _FARTHEST:
        problem = f"far from the helmet, {1e3 * np.median(distances):.0f} mm from most sensors"
    elif distances.min() < _NEAREST:
        problem = f"only {1e3 * distances.min():.0f} mm from a sensor"
    elif len(coils) >= _FEWEST_FOR_HELMET and outlines_head(coils):
        centre = fit_sphere(coils)
        apart = np.linalg.norm(origin - centre)
        if apart > _OFF_CENTRE * np.linalg.norm(coils - centre, axis=1).mean():
            problem = f"{1e3 * apart:.0f} mm from the helmet's centre"
    if problem:
        raise InputError(
            f"the head's origin, ({', '.join(f'{1e3 * x:.0f}' for x in origin)}) mm, is {problem}; "
            "check the head position, and give any origin in head coordinates, such as "
            "--origin-mm 0 0 40 (origin= in Python, in metres)"
        )

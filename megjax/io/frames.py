"""The one path from a named coordinate system into the head frame."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

TEMPLATE_FOLDER = Path(mne.__file__).parent / "data" / "fsaverage"
METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
# Ears and nose define these, with x to the right ear or to the nose.
_TO_RIGHT = re.compile(r"(elekta)?neuromag|(chieti)?itab|captrak")
_TO_NOSE = re.compile(r"ctf|4d|bti|(kit)?yokogawa|ricoh|eeglab")
_TEMPLATE = re.compile(r"fsaverage|mni|icbm|spm")


def to_head(system: str, landmarks: Any = None) -> np.ndarray | None:
    """Return the map, in metres, from a system of BIDS's or FieldTrip's; None if it is unknown.

    `landmarks` are the nasion, the left ear and the right ear in that system. They decide.
    """
    if landmarks is not None:
        return mne.transforms.get_ras_to_neuromag_trans(*landmarks)
    system = system.lower()
    if _TO_RIGHT.match(system):
        return np.eye(4)
    if _TO_NOSE.match(system):
        return np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    if _TEMPLATE.match(system):
        return np.linalg.inv(mne.read_trans(TEMPLATE_FOLDER / "fsaverage-trans.fif")["trans"])
    return None


def place_in_head(info: mne.Info, places: dict[str, Any], system: str, landmarks: Any) -> bool:
    """Give `info` these electrodes, and say whether their frame was known."""
    matrix = to_head(system, landmarks)
    if matrix is None:
        return False
    moved = {name: mne.transforms.apply_trans(matrix, place) for name, place in places.items()}
    points = [None] * 3 if landmarks is None else mne.transforms.apply_trans(matrix, landmarks)
    montage = mne.channels.make_dig_montage(moved, *points, coord_frame="head")
    info.set_montage(montage, on_missing="ignore", verbose="error")
    return True

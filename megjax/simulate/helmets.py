"""The sensors around a simulated person, as an ``mne.Info`` with a trigger channel last."""

import mne
import numpy as np
from mne.io.constants import FIFF

from ..numerics import InputError
from .person import Person, unit

_SYSTEMS = ("ctf151", "ctf275", "neuromag", "opm")
_CAP_ORIGIN = 0, 0, 0.04  # of the sensors' own frame, in the head's
_MOST_OPMS, _OPM_GAP = 128, 0.0065  # metres from the scalp to the middle of a cell
_NOISE_DENSITY = {"magnetometer": 4e-15, "axial": 4e-15, "planar": 3e-13, "opm": 15e-15}


def helmet(system: str, n_channels: int | None, sfreq: float, person: Person) -> mne.Info:
    if system not in _SYSTEMS:
        raise InputError(f"there is no helmet {system!r}; choose one of {', '.join(_SYSTEMS)}")
    info = (_cap if system == "opm" else _dewar)(system, n_channels, sfreq, person)
    marks = dict(zip(("lpa", "nasion", "rpa"), person.landmarks, strict=True))
    montage = mne.channels.make_dig_montage(hsp=person.shape, coord_frame="head", **marks)
    return info.set_montage(montage, verbose="error")


def noise_density(system: str, kinds: tuple[str, ...]) -> np.ndarray:
    """Return each channel's noise for a root hertz, as a column."""
    return np.array([[_NOISE_DENSITY["opm" if system == "opm" else kind]] for kind in kinds])


def _count(system: str, n_channels: int | None, most: int) -> int:
    if not 0 < (n_channels or most) <= most:
        raise InputError(f"the {system} helmet has {most} channels; ask for at most that many")
    return n_channels or most


def _dewar(system: str, n_channels: int | None, sfreq: float, person: Person) -> mne.Info:
    """Return a vendor's helmet, thinned evenly."""
    vendor = mne.channels.read_meg_canonical_info(system, verbose="error")
    places = np.array([channel["loc"][:3] for channel in vendor["chs"]])
    crowding = 1 / (np.linalg.norm(places[:, None] - places, axis=-1) + 0.005) ** 4
    kept = np.arange(len(places))
    while len(kept) > _count(system, n_channels, len(places)):
        kept = np.delete(kept, crowding[np.ix_(kept, kept)].sum(axis=1).argmax())
    names = [vendor.ch_names[index] for index in kept]
    info = mne.create_info([*names, "STI"], sfreq, [*vendor.get_channel_types(kept), "stim"])
    for channel, index in zip(info["chs"], kept, strict=False):
        channel.update({key: vendor["chs"][index][key] for key in ("loc", "coil_type")})
    # The head sits in the middle of the helmet, with its top 27 mm below the highest sensor.
    depth = 0.115 if person.scalp is None else person.shape[:, 2].max() - person.origin[2] + 0.027
    shift = np.eye(4)
    middle = (places.max(axis=0) + places.min(axis=0)) / 2
    shift[:3, 3] = person.origin - [middle[0], middle[1], places[:, 2].max() - depth]
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", shift)
    return info


def _cap(system: str, n_channels: int | None, sfreq: float, person: Person) -> mne.Info:
    """Return radial OPMs on a spiral, from the top of the head down to the ears."""
    steps = np.arange(_count(system, n_channels, _MOST_OPMS)) + 0.5
    heights, angles = 1 - 1.2 * steps / len(steps), np.pi * (3 - np.sqrt(5)) * steps
    reach = np.sqrt(1 - heights**2)
    normals = np.column_stack([reach * np.cos(angles), reach * np.sin(angles), heights])
    across = unit(np.cross([0, 0, 1], normals))
    frames = np.hstack(
        [
            person.on_scalp(normals, _OPM_GAP) - _CAP_ORIGIN,
            across,
            np.cross(normals, across),
            normals,
        ]
    )
    names = [f"OPM{number + 1:03d}" for number in range(len(steps))]
    info = mne.create_info([*names, "STI"], sfreq, ["mag"] * len(names) + ["stim"])
    for channel, frame in zip(info["chs"], frames, strict=False):
        channel.update(loc=frame, coil_type=FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2)
    info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", mne.transforms.translation(*_CAP_ORIGIN)
    )
    return info

"""The troubles that a simulated recording can have, and their sizes."""

import zlib
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from ..numerics import InputError

NAMES = (
    *("varying", "hidden", "rhythmic", "patches", "faint"),
    *("shock", "pickup", "earphone", "valve"),
    *("heart", "blinks", "muscle", "channels", "room", "mains", "lines", "coils"),
    *("moving", "lowpass", "anatomy"),
)
EVERYDAY = (
    *("varying", "rhythmic", "patches", "shock"),
    *("heart", "blinks", "muscle", "channels", "room", "mains"),
)
Wanted = str | Sequence[str] | Mapping[str, float]


class Troubles(dict[str, float]):
    """Each trouble of a recording, with its size as a multiple of the usual one."""

    def __init__(self, wanted: Wanted, seed: int) -> None:
        if not isinstance(wanted, Mapping):
            wanted = dict.fromkeys([wanted] if isinstance(wanted, str) else wanted, 1.0)
        for name, size in wanted.items():
            if name not in (*NAMES, "everyday"):
                raise InputError(
                    f"there is no trouble {name!r}; choose from {', '.join(NAMES)} and everyday"
                )
            if not (isinstance(size, Real) and 0 <= float(size) < np.inf):
                raise InputError(
                    f"the size of {name} is {size!r}; give a multiple of the usual size, or 0"
                )
        sizes = dict.fromkeys(EVERYDAY, wanted.get("everyday", 0)) | dict(wanted)
        super().__init__({name: float(sizes[name]) for name in NAMES if sizes.get(name)})
        self.seed = seed

    def draws(self, name: str) -> np.random.Generator:
        """Return a trouble's own generator, so that adding it changes nothing else."""
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

"""The fields of dipoles in a simulated head, which may move in the helmet."""

import mne
import numpy as np

from ..forward import Sensors, Sphere, lead_field
from ..numerics import InputError
from .person import Person, bem_surface, rigid_motion, unit
from .troubles import Troubles

# The head slumps at first, rests, and then shifts within a second or so.
_SHARES_OF_THE_RUN = (0.0, 0.2, 0.55, 0.56, 1.0)
_CLEARANCE = 0.003  # metres from the skull; nearer, boundary elements are not accurate


class Conductor:
    """With any trouble the fields are MNE's, so that megjax is not tested on its own model."""

    def __init__(
        self, info: mne.Info, sensors: Sensors, person: Person, troubles: Troubles
    ) -> None:
        self.info, self.sensors, self.person = info, sensors, person
        self.poses, self.model = [np.eye(4)], None
        if person.skull is not None:
            self.model = mne.make_bem_solution([bem_surface(person.skull)], verbose="error")
        elif troubles:
            self.model = mne.make_sphere_model(person.origin, None, verbose="error")
        if "moving" in troubles:
            self.poses = _poses(troubles.draws("moving"), troubles["moving"], person.origin)

    def patterns(self, positions: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Return the dipoles' fields as (pose, channel, dipole)."""
        if self.model is None:
            gains = np.asarray(lead_field(self.sensors, Sphere(self.person.origin), positions))[
                None
            ]
        else:
            gains = np.array([self._gain(positions, pose) for pose in self.poses])
        return np.sum(gains * moments, axis=-1)

    def field(self, patterns: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return (channel, time), as the head passes from each pose to the next."""
        field, shares = patterns[0] @ series, np.linspace(0, 1, series.shape[1])
        for pattern, hat in zip(patterns[1:], np.eye(len(patterns))[1:], strict=True):
            field += (pattern - patterns[0]) @ (series * np.interp(shares, _SHARES_OF_THE_RUN, hat))
        return field

    def check(self, positions: np.ndarray) -> None:
        """Refuse sources that a shaped skull does not hold."""
        if (skull := self.person.skull) is not None:
            outside = ~skull.holds(positions + _CLEARANCE * unit(positions - self.person.origin))
            if outside.any():
                raise InputError(
                    f"a source at {np.round(1e3 * positions[outside][0])} mm is not 3 mm inside "
                    "the simulated skull; give a deeper position, in metres"
                )

    def _gain(self, positions: np.ndarray, pose: np.ndarray) -> np.ndarray:
        info = self.info.copy()
        info["dev_head_t"]["trans"] = np.linalg.inv(pose) @ info["dev_head_t"]["trans"]
        points = {"rr": positions, "nn": np.tile([0.0, 0.0, 1.0], (len(positions), 1))}
        space = mne.setup_volume_source_space(pos=points, verbose="error")
        solution = mne.make_forward_solution(info, None, space, self.model, verbose="error")
        return np.asarray(solution["sol"]["data"], float).reshape(len(self.sensors), -1, 3)


def _poses(rng: np.random.Generator, size: float, origin: np.ndarray) -> list[np.ndarray]:
    """Return where the head is at `_SHARES_OF_THE_RUN`: 4 mm down and nodding, then 3 mm aside."""
    angle = rng.uniform(0, 2 * np.pi)
    slump = np.array([np.radians(-1.5), 0, 0, 0, 0, -0.004])
    aside = np.array([0, 0, np.radians(1.0), 0.003 * np.cos(angle), 0.003 * np.sin(angle), 0])
    path = size * np.array(
        [0 * slump, 0.6 * slump, 0.8 * slump, 0.8 * slump + aside, slump + aside]
    )
    return [rigid_motion(pose[:3], pose[3:], origin) for pose in path]

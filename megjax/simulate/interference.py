"""Fields and faults that are not the brain's.

Each kind returns patterns (channel, part) and their series (part, time), at its usual size. Unless
a unit is stated, a size is that on the worst channel, over the usual channel's deviation.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from ..forward import Sensors
from .person import Person, unit

Parts = tuple[np.ndarray, np.ndarray]
_COILS = (293.0, 307.0, 314.0, 321.0)  # Hz


class Scene(NamedTuple):
    """Where and when interference happens. `usual` is the deviation of each kind of channel."""

    sensors: Sensors
    person: Person
    usual: np.ndarray
    times: np.ndarray
    sfreq: float
    onsets: np.ndarray
    mains: float
    lines: Sequence[float]

    def coil(self, place: np.ndarray, moment: np.ndarray) -> np.ndarray:
        """Return the readings of a magnetic dipole whose field is 1 T at the head's centre."""

        def field(points: Any) -> Any:
            offsets = np.asarray(points) - place
            radii = np.linalg.norm(offsets, axis=-1, keepdims=True)
            return 3 * offsets * (offsets @ moment)[..., None] / radii**5 - moment / radii**3

        return np.asarray(self.sensors.measure(field)) / np.linalg.norm(field(self.person.origin))

    def below(self, rng: np.random.Generator, distance: float) -> np.ndarray:
        """Return the readings of a coil so far from the sensors, below the helmet's rim."""
        ray, moment = rng.standard_normal((2, 3))
        ray[2] = -abs(ray[2]) - 0.5
        return self.coil(np.mean(self.sensors.positions, axis=0) + distance * unit(ray), moment)

    def sized(self, patterns: Iterable[np.ndarray]) -> np.ndarray:
        """Return patterns of size one, as columns."""
        return np.column_stack([x / np.abs(x / self.usual).max() for x in patterns])

    def repeated(self, samples: np.ndarray, sizes: Any, waves: Any) -> np.ndarray:
        """Return series in which each of the `waves` starts at each of the `samples`."""
        impulses = np.zeros((1, len(self.times)))
        impulses[0, samples] = sizes
        return np.asarray(signal.oaconvolve(impulses, np.atleast_2d(waves))[:, : len(self.times)])

    def at_stimuli(self, rng: np.random.Generator, waves: Any) -> np.ndarray:
        return self.repeated(self.onsets, rng.normal(1, 0.05, len(self.onsets)), waves)

    def events(self, intervals: np.ndarray) -> np.ndarray:
        """Return the samples of events that follow at these intervals, while the run lasts."""
        samples = (np.cumsum(intervals) * self.sfreq).astype(int)
        return samples[samples < len(self.times)]

    def first(self, seconds: float) -> np.ndarray:
        return self.times[self.times < seconds]

    def wander(self, rng: np.random.Generator, seconds: float) -> np.ndarray:
        """Return smooth noise of deviation about one, which takes so long to change."""
        knots = np.arange(0, self.times[-1] + 2 * seconds, seconds)
        place = np.interp(self.times, knots, np.arange(len(knots)))
        values, index = rng.standard_normal(len(knots) + 1), place.astype(int)
        return values[index] + np.diff(values)[index] * np.sin(np.pi / 2 * (place - index)) ** 2

    def phase(self, rng: np.random.Generator, frequency: float, deviation: float) -> np.ndarray:
        """Return the phase of a line whose frequency wanders by `deviation` Hz."""
        steps = frequency + deviation * self.wander(rng, 10.0)
        return 2 * np.pi * (rng.uniform() + np.cumsum(steps) / self.sfreq)


def _bump(times: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((times - centre) / width) ** 2)


def shock(rng: np.random.Generator, scene: Scene) -> Parts:
    """A stimulator's biphasic pulse of size 30, and a tail of size 2 with another pattern."""
    t = scene.first(0.15)
    waves = 30 * _bump(t, 0.002, 0.0012) - 15 * _bump(t, 0.005, 0.0015), 2 * np.exp(-t / 0.01)
    patterns = scene.sized([scene.below(rng, 0.5), scene.below(rng, 0.4)])
    return patterns, scene.at_stimuli(rng, waves)


def pickup(rng: np.random.Generator, scene: Scene) -> Parts:
    """Ringing in the channels' leads, which is no magnetic field and lasts into the response."""
    t, pattern = scene.first(0.15), scene.usual * rng.standard_normal(len(scene.usual))
    wave = 5 * np.exp(-t / 0.03) * np.cos(2 * np.pi * 35 * t)
    return scene.sized([pattern]), scene.at_stimuli(rng, wave)


def earphone(rng: np.random.Generator, scene: Scene) -> Parts:
    """A burst of 50 ms, from 20 cm."""
    wave = 5 * np.sin(2 * np.pi * 90 * scene.first(0.05))
    return scene.sized([scene.below(rng, 0.2)]), scene.at_stimuli(rng, wave)


def valve(rng: np.random.Generator, scene: Scene) -> Parts:
    """A pulse 45 ms after the stimulus, when the cortex responds too."""
    wave = 5 * _bump(scene.first(0.15), 0.045, 0.006)
    return scene.sized([scene.below(rng, 0.6)]), scene.at_stimuli(rng, wave)


def heart(rng: np.random.Generator, scene: Scene) -> Parts:
    """A dipole in the chest that turns during each beat, at a rate that follows the breath."""
    t, count = scene.first(0.6), int(2 * scene.times[-1]) + 2
    breath = 0.05 * np.sin(1.4 * np.arange(count)) + rng.normal(0, 0.02, count)
    beats = scene.events(rng.uniform(0.75, 1.0) + breath)
    waves = (
        8 * _bump(t, 0.2, 0.009) + 2 * _bump(t, 0.45, 0.04),
        3 * _bump(t, 0.22, 0.008) - 2 * _bump(t, 0.18, 0.007),
        _bump(t, 0.06, 0.02) + _bump(t, 0.48, 0.03),
    )
    chest = scene.person.origin + np.array([-0.03, 0.05, -0.33])
    patterns = scene.sized([scene.coil(chest, axis) for axis in rng.standard_normal((3, 3))])
    return patterns, scene.repeated(beats, rng.normal(1, 0.08, len(beats)), waves)


def blinks(rng: np.random.Generator, scene: Scene) -> Parts:
    """Both lids close quickly and open slowly, every four seconds or so."""
    t, nasion = scene.first(0.6) / 0.06, scene.person.landmarks[1]
    eyes = sum(
        scene.coil(nasion + np.array([0.032 * side, -0.015, -0.01]), np.array([side, 0, 0.3]))
        for side in (-1, 1)
    )
    starts = scene.events(0.6 + rng.exponential(3.4, int(2 * scene.times[-1]) + 2))
    series = scene.repeated(starts, rng.uniform(12, 25, len(starts)), t**2 * np.exp(2 - 2 * t))
    return scene.sized([np.asarray(eyes)]), series


def muscle(rng: np.random.Generator, scene: Scene) -> Parts:
    """Bursts above 25 Hz, from two places at each temple and two in the neck."""
    rays = np.repeat([[-1, 0.35, -0.1], [1, 0.35, -0.1], [0, -1, -0.5]], 2, axis=0)
    places = scene.person.on_scalp(unit(rays + rng.normal(0, 0.12, rays.shape)), -0.006)
    patterns = scene.sized([scene.coil(place, rng.standard_normal(3)) for place in places])
    band = signal.butter(2, min(0.5, 50 / scene.sfreq), "highpass", output="sos")
    noise = signal.sosfilt(band, rng.standard_normal((len(places), len(scene.times))))
    tension = np.clip([scene.wander(rng, 0.7) - 0.9 for _ in range(3)], 0.02, 1)
    return patterns, 6 * np.repeat(tension, 2, axis=0) * noise


def channels(rng: np.random.Generator, scene: Scene) -> Parts:
    """One channel with white noise of size 8, and one that jumps five times by about 100."""
    patterns = np.eye(len(scene.usual))[rng.choice(len(scene.usual), 2, replace=False)]
    jumps = np.zeros(len(scene.times))
    jumps[rng.choice(len(jumps), 5)] = rng.choice([-1, 1], 5) * rng.uniform(60, 140, 5)
    return scene.sized(patterns), np.array([rng.normal(0, 8, len(jumps)), np.cumsum(jumps)])


def room(rng: np.random.Generator, scene: Scene) -> Parts:
    """Three sources 3 m away, whose fields drift by 100 pT in all."""
    patterns = np.column_stack([scene.below(rng, 3.0) for _ in range(3)])
    pole = np.exp(-2 * np.pi * 0.08 / scene.sfreq)
    drift = signal.lfilter([1], [1, -pole], rng.standard_normal((3, len(scene.times))))
    return patterns, 100e-12 / np.sqrt(3) * drift / drift.std(axis=1, keepdims=True)


def mains(rng: np.random.Generator, scene: Scene) -> Parts:
    """A hum of size 10 that wanders by 0.03 Hz, with nine harmonics; the odd ones are strong."""
    phase, orders = scene.phase(rng, scene.mains, 0.03), np.arange(1, 10)
    return _tones(rng, scene, [(k * scene.mains, k * phase, (3, 10)[k % 2] / k) for k in orders])


def lines(rng: np.random.Generator, scene: Scene) -> Parts:
    """Machines that hum at size 3, each at a frequency that wanders by 0.003 Hz."""
    return _tones(rng, scene, [(line, scene.phase(rng, line, 0.003), 3) for line in scene.lines])


def _tones(
    rng: np.random.Generator, scene: Scene, tones: Sequence[tuple[float, np.ndarray, float]]
) -> Parts:
    """Give each (frequency, phase, size) that can be sampled two patterns, in quadrature."""
    patterns, series = [], []
    for frequency, phase, size in tones:
        if frequency < scene.sfreq / 2:
            swell = size * (1 + 0.1 * scene.wander(rng, 5.0))
            patterns += [scene.below(rng, 1.5), scene.below(rng, 1.5)]
            series += [swell * np.cos(phase), 0.5 * swell * np.sin(phase)]
    return scene.sized(patterns), np.array(series)


def coils(rng: np.random.Generator, scene: Scene) -> Parts:
    """Four head-position coils of size 100, on the forehead and behind the ears."""
    rays = unit(np.array([[-0.4, 1, 0.4], [0.4, 1, 0.4], [-1, -0.4, 0], [1, -0.4, 0]]))
    places = scene.person.on_scalp(rays, 0.002)
    patterns = scene.sized([scene.coil(*pair) for pair in zip(places, rays, strict=True)])
    return patterns, 100 * np.cos([scene.phase(rng, frequency, 0) for frequency in _COILS])


KINDS: dict[str, Callable[[np.random.Generator, Scene], Parts]] = {
    kind.__name__: kind
    for kind in (
        *(shock, pickup, earphone, valve, heart, blinks, muscle),
        *(channels, room, mains, lines, coils),
    )
}
HIGHEST_COIL = max(_COILS)

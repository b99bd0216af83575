"""What the brain of a simulated recording does: its sources, their responses, its background."""

from collections.abc import Sequence

import numpy as np

from ..numerics import InputError
from .conductor import Conductor
from .patches import half_cylinder
from .person import unit, upper_directions
from .series import Link, link_responses, relaxing_noise, through_links
from .troubles import Troubles

_DRIVER = np.array([[-0.012, 0.045, 0.048]])  # from the centre: the supplementary motor area
_DRIVES = (0.008, 0.028)  # seconds from the hidden driver to the first two sources
_STRIPS, _SPREAD = 5, 0.002  # of a patch; seconds in which activity crosses it


def tangential(rng: np.random.Generator, offsets: np.ndarray) -> np.ndarray:
    return unit(np.cross(rng.standard_normal(offsets.shape), offsets))


def add_responses(
    moments: np.ndarray,
    peak: float,
    onsets: np.ndarray,
    times: np.ndarray,
    troubles: Troubles,
) -> None:
    """Add each source's response, at `times` from each onset, to its moment.

    Where trials vary, most of the change of size and latency is shared by all the sources.
    """
    rng, size = troubles.draws("varying"), troubles.get("varying", 0.0)
    shared, own = rng.standard_normal((2, len(onsets), 1)), (2, len(onsets), len(moments))
    spread, delays = size * (shared + 0.4 * rng.standard_normal(own))
    gains = np.exp(0.3 * spread - 0.3 * size * np.linspace(0, 1, len(onsets))[:, None])
    waves = _waveforms(len(moments), times)
    top = np.abs(waves).max(axis=1, keepdims=True).clip(1e-12)
    rank = np.arange(len(moments))[:, None]
    for onset, gain, delay in zip(onsets, gains / gains.mean(axis=0), delays, strict=True):
        if size:
            waves = gain[:, None] * _waveforms(len(moments), times - 0.002 * delay[:, None])
        moments[:, onset : onset + len(times)] += peak * (waves / top / (1 + 0.5 * rank))


def _waveforms(count: int, times: np.ndarray) -> np.ndarray:
    """Return each source's response: a damped oscillation whose first peak is its largest."""
    rank = np.arange(count)[:, None]
    cycles = np.maximum(0, times - 0.014 - 0.026 * rank) / (0.028 + 0.014 * rank)
    return np.sin(2 * np.pi * cycles) * cycles * np.exp(-4 * cycles)


def rhythms(
    rng: np.random.Generator, links: Sequence[Link], shape: tuple[int, ...], sfreq: float
) -> np.ndarray:
    """Return series in which each source has its own mu and beta rhythms, and passes them on."""
    count, n_times = shape
    frequencies, drive = np.fft.rfftfreq(n_times, 1 / sfreq), 0
    for low, high, width, strength in (8.5, 12, 0.7, 1.0), (17, 26, 2.0, 0.6):
        white = np.fft.rfft(rng.standard_normal(shape))
        # A resonator is causal, so the sources still obey their links.
        centres = rng.uniform(low, high, (count, 1))
        peak = white / (centres**2 - frequencies**2 + 2j * width * frequencies)
        drive += strength * peak / np.fft.irfft(peak, n_times).std(axis=1, keepdims=True)
    return through_links(links, np.asarray(drive), n_times, sfreq)


def hidden_driver(
    rng: np.random.Generator,
    conductor: Conductor,
    links: Sequence[Link],
    shape: tuple[int, ...],
    sfreq: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a driver's position, its field for a deviation of 1 A m, and what the sources get."""
    count, n_times = shape
    if count < 2:
        raise InputError("a hidden driver drives two sources; give at least two positions")
    own = relaxing_noise(rng, np.array([25 / sfreq]), n_times)
    drives = [Link(count, target, delay) for target, delay in enumerate(_DRIVES)]
    taps = link_responses(drives, n_series=count + 1, n_lags=n_times, sfreq=sfreq)[:count, count]
    position = conductor.person.in_brain(_DRIVER)
    pattern = conductor.patterns(position, tangential(rng, _DRIVER))
    field = conductor.field(pattern, np.fft.irfft(own, n_times))
    return position[0], field, through_links(links, np.fft.rfft(taps) * own, n_times, sfreq)


def patch_field(
    conductor: Conductor,
    positions: np.ndarray,
    directions: np.ndarray,
    moments: np.ndarray,
    size: float,
    sfreq: float,
) -> np.ndarray:
    """Return the field of folds of 20 by 13 mm, along which the activity travels.

    Each has the centroid and the total moment of the dipole that it replaces.
    """
    samples, field = np.arange(moments.shape[1]), 0
    lags = sfreq * size * _SPREAD * np.linspace(-0.5, 0.5, _STRIPS)
    for position, direction, moment in zip(positions, directions, moments, strict=True):
        fold = half_cylinder(
            position,
            crest=direction,
            axis=np.cross(direction, position - conductor.person.origin),
            radius=0.004 * size,
            length=0.02 * size,
            shape=(5, _STRIPS),
        )
        places = fold.positions - fold.centroid + position
        conductor.check(places)
        patterns = conductor.patterns(places, fold.moments / (fold.moments.sum(0) @ direction))
        strips = patterns.reshape(*patterns.shape[:2], -1, _STRIPS).sum(axis=2)
        series = np.array([np.interp(samples - lag, samples, moment) for lag in lags])
        field += conductor.field(strips, series)
    return np.asarray(field)


def background(
    rng: np.random.Generator, conductor: Conductor, count: int, n_times: int, sfreq: float
) -> np.ndarray:
    """Return the field of `count` dipoles with slow noise, and of three with an alpha rhythm."""
    offsets = upper_directions(rng, count + 3) * rng.uniform(0.04, 0.072, (count + 3, 1))
    slow = relaxing_noise(rng, rng.uniform(1, 20, count) / sfreq, n_times)
    detuning = np.fft.rfftfreq(n_times, 1 / sfreq) - rng.uniform(9, 12, (3, 1))
    alpha = np.fft.rfft(rng.standard_normal((3, n_times))) / (1 + 1j * detuning)
    series = np.fft.irfft(np.vstack([slow, alpha]), n_times)
    strengths = np.append(np.full(count, 20e-9 / np.sqrt(max(count, 1))), [12e-9] * 3)
    places = conductor.person.in_brain(offsets)
    patterns = conductor.patterns(places, tangential(rng, places - conductor.person.origin))
    return conductor.field(patterns * strengths / series.std(axis=1), series)

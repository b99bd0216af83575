"""A stimulus-locked MEG recording on a real helmet, with known sources and links."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ...dynamics import delays
from ...forward import Sensors, Sphere, lead_field
from ...forward.tree import as_points
from ...io.result import Result, make_result
from ...io.sensors import sensors_from_info
from ...numerics import InputError, in_float64
from .series import Link, coupled_series, link_responses, relaxing_noise

_ORIGIN = np.array([0.0, 0.0, 0.045])
_SYSTEMS = ("ctf151", "ctf275", "neuromag")
# The primary somatosensory cortices, and the link through the corpus callosum of Kishida (2009).
_POSITIONS = ((-0.050, 0.010, 0.092), (0.048, 0.008, 0.094))
_LINKS = (Link(0, 1, 0.030),)
_NOISE_DENSITY = {"magnetometer": 4e-15, "axial": 4e-15, "planar": 3e-13}  # per root hertz


@in_float64
def recording(
    *,
    system: str = "ctf151",
    n_channels: int | None = 64,
    sfreq: float = 1250.0,
    rate: float = 5.0,
    n_stimuli: int = 500,
    jitter: float = 0.0,
    positions: Any = _POSITIONS,
    links: Sequence[Link] = _LINKS,
    evoked: float = 30e-9,
    fluctuation: float = 18e-9,
    n_background: int = 24,
    mains: float = 60.0,
    seed: int = 0,
) -> tuple[mne.io.RawArray, Result]:
    """Simulate a recording, by default the median-nerve experiment of Kishida (2009).

    Parameters
    ----------
    system : {"ctf151", "ctf275", "neuromag"}
    n_channels : int or None
        The helmet is thinned evenly to this many channels; None keeps all.
    sfreq, rate : float
        Samples and stimuli a second. The data are low-passed at a quarter of `sfreq`.
    jitter : float
        The most by which an interval departs from the mean, as a share of it.
    positions : (source, 3)
        Metres, in a spherical head centred on (0, 0, 45) mm, whose shape is digitised.
    links : list of Link
    evoked, fluctuation : float
        The first source's evoked peak, and the deviation of each one's own activity, in A m.
        Each further source responds later and more weakly.
    n_background : int
        Other dipoles, which together are as strong as a source. Three more carry an alpha rhythm.
    mains : float
        The frequency of the hum in Hz.

    Returns
    -------
    raw : mne.io.RawArray
        With the trigger channel ``STI``.
    truth : Result
        ``position``, ``orientation``, ``impulse_response``, ``delay`` and ``significant``.
    """
    if not (0 < rate <= sfreq / 32 and 0 <= jitter < 1 and n_stimuli > 0):
        raise InputError("give a rate below sfreq / 32, a jitter below 1, and one or more stimuli")
    rng = np.random.default_rng(seed)
    positions = np.asarray(as_points(positions, "positions", "source"))
    info = _helmet(system, n_channels, sfreq)
    info["line_freq"] = mains or None
    sensors = sensors_from_info(info)
    period = sfreq / rate
    onsets = np.cumsum(period * rng.uniform(1 - jitter, 1 + jitter, n_stimuli)).round().astype(int)
    n_times = int(onsets[-1] + period)

    directions, patterns = _dipoles(rng, sensors, positions)
    moments = fluctuation * coupled_series(
        links, n_series=len(positions), n_times=n_times, sfreq=sfreq, seed=int(rng.integers(2**31))
    )
    waveforms = evoked * _waveforms(len(positions), np.arange(int(period)) / sfreq)
    for onset in onsets:
        moments[:, onset : onset + int(period)] += waveforms
    field = patterns @ moments + _background(rng, sensors, n_background, n_times, sfreq)
    noise = np.sqrt(sfreq / 2) * np.array([[_NOISE_DENSITY[kind]] for kind in sensors.kinds])
    hum = np.sin(2 * np.pi * 1.0002 * mains / sfreq * np.arange(n_times))
    field += noise * (rng.standard_normal(field.shape) + rng.normal(0, 2, noise.shape) * hum)
    trigger = np.isin(np.arange(n_times), onsets[:, None] + np.arange(3))
    raw = mne.io.RawArray(np.vstack([field, trigger]), info, verbose="error")
    raw.filter(None, sfreq / 4, method="iir", phase="forward", verbose="error")

    n_lags = round(sfreq * max([0.1, *(2 * link.delay for link in links)])) + 1
    responses = link_responses(links, n_series=len(positions), n_lags=n_lags, sfreq=sfreq)
    names = [f"S{number + 1}" for number in range(len(positions))]
    variables = {
        "position": (("source", "xyz"), positions, {"units": "m"}),
        "orientation": (("source", "xyz"), directions),
        "impulse_response": (("target", "source", "lag"), responses),
        "delay": (("target", "source"), np.asarray(delays(responses, sfreq=sfreq)), {"units": "s"}),
        "significant": (("target", "source"), responses.any(axis=-1)),
    }
    lags = ("lag", np.arange(n_lags) / sfreq, {"units": "s"})
    coords = {"source": names, "target": names, "xyz": list("xyz"), "lag": lags}
    settings = {
        "origin": _ORIGIN,
        "sfreq": sfreq,
        "rate": rate,
        "n_stimuli": n_stimuli,
        "seed": seed,
    }
    return raw, make_result("simulation", variables, coords, settings | {"simulated": True})


def _helmet(system: str, n_channels: int | None, sfreq: float) -> mne.Info:
    """Return a vendor's helmet around a digitised spherical head, with a trigger channel last."""
    if system not in _SYSTEMS:
        raise InputError(f"there is no helmet {system!r}; choose one of {', '.join(_SYSTEMS)}")
    vendor = mne.channels.read_meg_canonical_info(system, verbose="error")
    places = np.array([channel["loc"][:3] for channel in vendor["chs"]])
    if not 0 < (n_channels := n_channels or len(places)) <= len(places):
        raise InputError(
            f"the {system} helmet has {len(places)} channels; ask for at most that many"
        )
    crowding = 1 / (np.linalg.norm(places[:, None] - places, axis=-1) + 0.005) ** 4
    kept = np.arange(len(places))
    while len(kept) > n_channels:
        kept = np.delete(kept, crowding[np.ix_(kept, kept)].sum(axis=1).argmax())
    names = [vendor.ch_names[index] for index in kept]
    info = mne.create_info([*names, "STI"], sfreq, [*vendor.get_channel_types(kept), "stim"])
    for channel, index in zip(info["chs"], kept, strict=False):
        channel.update({key: vendor["chs"][index][key] for key in ("loc", "coil_type")})
    # The head sits in the middle of the helmet, with its origin 115 mm below the crown.
    shift = np.eye(4)
    middle = (places.max(axis=0) + places.min(axis=0)) / 2
    shift[:3, 3] = _ORIGIN - [middle[0], middle[1], places[:, 2].max() - 0.115]
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", shift)
    scalp = _ORIGIN + 0.088 * _upper_directions(np.random.default_rng(0), 200)
    landmarks = {"nasion": [0, 0.085, 0], "lpa": [-0.075, 0, 0], "rpa": [0.075, 0, 0]}
    montage = mne.channels.make_dig_montage(hsp=scalp, coord_frame="head", **landmarks)
    return info.set_montage(montage, verbose="error")


def _upper_directions(rng: np.random.Generator, count: int) -> np.ndarray:
    heights, angles = rng.uniform(0, 1, count), rng.uniform(0, 2 * np.pi, count)
    reach = np.sqrt(1 - heights**2)
    return np.column_stack([reach * np.cos(angles), reach * np.sin(angles), heights])


def _dipoles(
    rng: np.random.Generator, sensors: Sensors, positions: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return random tangential directions, and the fields (channel, dipole) of unit moments."""
    gain = np.asarray(lead_field(sensors, Sphere(_ORIGIN), positions))
    directions = np.cross(rng.standard_normal(positions.shape), positions - _ORIGIN)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions, np.sum(gain * directions, axis=-1)


def _waveforms(count: int, times: np.ndarray) -> np.ndarray:
    """Return each source's response: a damped oscillation whose first peak is its largest."""
    rank = np.arange(count)[:, None]
    cycles = np.maximum(0, times - 0.014 - 0.026 * rank) / (0.028 + 0.014 * rank)
    waves = np.sin(2 * np.pi * cycles) * cycles * np.exp(-4 * cycles)
    return waves / np.abs(waves).max(axis=1, keepdims=True).clip(1e-12) / (1 + 0.5 * rank)


def _background(
    rng: np.random.Generator, sensors: Sensors, count: int, n_times: int, sfreq: float
) -> np.ndarray:
    places = _upper_directions(rng, count + 3) * rng.uniform(0.04, 0.072, (count + 3, 1))
    slow = relaxing_noise(rng, rng.uniform(1, 20, count) / sfreq, n_times)
    detuning = np.fft.rfftfreq(n_times, 1 / sfreq) - rng.uniform(9, 12, (3, 1))
    alpha = np.fft.rfft(rng.standard_normal((3, n_times))) / (1 + 1j * detuning)
    series = np.fft.irfft(np.vstack([slow, alpha]), n_times)
    strengths = np.append(np.full(count, 20e-9 / np.sqrt(max(count, 1))), [12e-9] * 3)
    return _dipoles(rng, sensors, _ORIGIN + places)[1] * strengths / series.std(axis=1) @ series

"""A stimulus-locked MEG recording on a real helmet, with known sources and links."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ..dynamics import delays
from ..forward.tree import as_points
from ..io.results.result import Result, make_result
from ..io.sensors.info import sensors_from_info
from ..numerics import InputError, in_float64
from . import brain
from .conductor import Conductor
from .helmets import helmet, noise_density
from .interference import HIGHEST_COIL, KINDS, Scene
from .person import ORIGIN, shaped_person, spherical_person
from .series import Link, coupled_series, link_responses
from .troubles import Troubles, Wanted

# The primary somatosensory cortices, and the link through the corpus callosum of Kishida (2009).
_POSITIONS = ((-0.050, 0.010, 0.092), (0.048, 0.008, 0.094))
_LINKS = (Link(0, 1, 0.030),)
_LOWPASS = 90.0  # Hz, of the trouble of that name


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
    troubles: Wanted = (),
    lines: Sequence[float] = (16.7, 37.0),
) -> tuple[mne.io.RawArray, Result]:
    """Simulate a recording, by default the median-nerve experiment of Kishida (2009).

    Parameters
    ----------
    system : {"ctf151", "ctf275", "neuromag", "opm"}
        CTF's axial gradiometers, Neuromag's 306 channels, or magnetometers on the scalp.
    n_channels : int or None
        The helmet is thinned evenly to this many channels; None keeps all.
    sfreq : float
        Samples a second. The data are low-passed at a quarter of this.
    rate : float
        Stimuli a second.
    jitter : float
        The most by which an interval departs from the mean, as a share of it.
    positions : (source, 3)
        Metres, in a spherical head centred on (0, 0, 45) mm, whose shape is digitised. With
        ``"anatomy"`` they move with the skull, and the truth says where to. By default
        (-50, 10, 92) and (48, 8, 94) mm.
    links : list of Link
        By default the first source drives the second after 30 ms, with a gain of 0.7.
    evoked : float
        The first source's evoked peak in A m; 0 for none. Each further one is later and weaker.
    fluctuation : float
        The deviation of each source's own activity, in A m.
    n_background : int
        Other dipoles, which together are as strong as a source. Three more carry an alpha rhythm.
    mains : float
        The frequency of the hum in Hz.
    troubles : str, list of str, or dict
        What measured MEG has, such as ``"everyday"`` or ``["anatomy", "shock"]``; the manual's page
        on simulation lists them. A dict gives sizes, as multiples of the usual one. With any
        trouble, the fields come from MNE's forward model.
    lines : list of float
        The frequencies of the trouble ``"lines"``, in Hz.
    n_stimuli : int
        How many stimuli, which decides the length.
    seed : int
        Fixes the random draws, and with them the sources' directions: two seeds are two people.
        For conditions of one person, change only `links`, and crop another part of each recording.

    Returns
    -------
    raw : mne.io.RawArray
        With the trigger channel ``STI``.
    truth : Result
        ``position``, ``orientation``, ``impulse_response``, ``delay`` and ``significant``. As
        they apply, also ``bad_channel``, ``driver_position``, and the skull that `mri` returns.
    """
    if not (0 < rate <= sfreq / 32 and 0 <= jitter < 1 and n_stimuli > 0):
        raise InputError("give a rate below sfreq / 32, a jitter below 1, and one or more stimuli")
    rng = np.random.default_rng(seed)
    positions = np.asarray(as_points(positions, "positions", "source"))
    sizes = Troubles(troubles, seed)
    _check(sizes, system, sfreq, mains, lines)
    person = spherical_person()
    if "anatomy" in sizes:
        person = shaped_person(sizes.draws("anatomy"), sizes["anatomy"])
    info = helmet(system, n_channels, sfreq, person)
    info["line_freq"] = mains or None
    sensors = sensors_from_info(info)
    conductor = Conductor(info, sensors, person, sizes)
    if person.skull is not None:
        positions = person.in_brain(positions - ORIGIN)
    conductor.check(positions)
    period = sfreq / rate
    onsets = np.cumsum(period * rng.uniform(1 - jitter, 1 + jitter, n_stimuli)).round().astype(int)
    n_times = int(onsets[-1] + period)

    directions, known = brain.tangential(rng, positions - person.origin), person.variables()
    fluctuation /= 1 + 1.5 * sizes.get("faint", 0)
    moments = fluctuation * coupled_series(
        links, n_series=len(positions), n_times=n_times, sfreq=sfreq, seed=int(rng.integers(2**31))
    )
    field = brain.background(rng, conductor, n_background, n_times, sfreq)
    if size := fluctuation * sizes.get("rhythmic", 0):
        moments += size * brain.rhythms(sizes.draws("rhythmic"), links, moments.shape, sfreq)
    if size := fluctuation * sizes.get("hidden", 0):
        place, own, driven = brain.hidden_driver(
            sizes.draws("hidden"), conductor, links, moments.shape, sfreq
        )
        field += size * own
        moments += size * driven
        known["driver_position"] = ("xyz", place, {"units": "m"})
    brain.add_responses(moments, evoked, onsets, np.arange(int(period)) / sfreq, sizes)
    if size := sizes.get("patches", 0):
        field += brain.patch_field(conductor, positions, directions, moments, size, sfreq)
    else:
        field += conductor.field(conductor.patterns(positions, directions), moments)

    noise = np.sqrt(sfreq / 2) * noise_density(system, sensors.kinds)
    hum = np.sin(2 * np.pi * 1.0002 * mains / sfreq * np.arange(n_times))
    field += noise * (rng.standard_normal(field.shape) + rng.normal(0, 2, noise.shape) * hum)
    if sizes.keys() & KINDS.keys():
        typical, times = sensors.typical_noise, np.arange(n_times) / sfreq
        usual = typical * np.median(field.std(axis=1) / typical)
        scene = Scene(sensors, person, usual, times, sfreq, onsets, mains, lines)
        known |= _interfere(field, scene, sizes)
    trigger = np.isin(np.arange(n_times), onsets[:, None] + np.arange(3))
    raw = mne.io.RawArray(np.vstack([field, trigger]), info, verbose="error")
    raw.filter(None, sfreq / 4, method="iir", phase="forward", verbose="error")
    if "lowpass" in sizes:
        raw.filter(None, _LOWPASS / sizes["lowpass"], verbose="error")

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
        "origin": person.origin,
        "sfreq": sfreq,
        "rate": rate,
        "n_stimuli": n_stimuli,
        "seed": seed,
    }
    settings |= {"simulated": True} | ({"troubles": dict(sizes)} if sizes else {})
    return raw, make_result("simulation", variables | known, coords, settings)


def _check(sizes: Troubles, system: str, sfreq: float, mains: float, lines: Any) -> None:
    """Refuse troubles that this recording cannot have."""
    if "moving" in sizes and system == "opm":
        raise InputError('OPMs move with the head; leave out "moving", or choose another system')
    if "mains" in sizes and not 0 < mains < sfreq / 2:
        raise InputError(f'a mains of {mains} Hz cannot hum; give 50 or 60, or the size "mains": 0')
    if "lines" in sizes and not (
        np.ndim(lines) == 1 and len(lines) and 0 < min(lines) <= max(lines) < sfreq / 2
    ):
        raise InputError(f"lines is {lines}; list frequencies between 0 and {sfreq / 2:g} Hz")
    if "coils" in sizes and sfreq <= 2 * HIGHEST_COIL:
        raise InputError(f"the coils reach {HIGHEST_COIL:g} Hz; give an sfreq above twice that")
    if "lowpass" in sizes and _LOWPASS / sizes["lowpass"] >= sfreq / 4:
        raise InputError(
            f"the data already end at {sfreq / 4:g} Hz, and the low-pass is at {_LOWPASS:g} Hz "
            "over its size; give it a larger size"
        )


def _interfere(field: np.ndarray, scene: Scene, sizes: Troubles) -> dict[str, Any]:
    """Add each kind of interference to the field, and return what the truth says of it."""
    known = {}
    for name in filter(KINDS.__contains__, sizes):
        patterns, series = KINDS[name](sizes.draws(name), scene)
        field += sizes[name] * patterns @ series
        if name == "channels":
            known["bad_channel"] = ("bad", np.array(scene.sensors.names)[patterns.any(axis=1)])
    return known

"""Rhythms: power over time, ERD/ERS, phase synchronisation, and latency from phase.

Rates, frequencies and windows fix the shapes of filters, so they are plain numbers, not traced.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.fft import next_fast_len

from ..numerics import InputError, as_float, kernel, magnitude, safe_divide, safe_sqrt
from ..numerics.batching import each
from .bands import analytic_signal, check_frequencies, power_of, samples_between

__all__ = [
    "ErdErs",
    "PhaseLatency",
    "erd_ers",
    "phase_latency",
    "remove_evoked",
    "spectral_power",
    "synchronization_index",
]

Method = Literal["morlet", "fourier"]
_COVERED = 0.99


class ErdErs(NamedTuple):
    """Event-related changes of power that is not locked to the stimulus's phase.

    Attributes
    ----------
    change : (source, frequency, time)
        Power over its baseline, less one: -0.3 is an ERD of 30%, and a positive value an ERS.
    valid : (frequency, time)
        Where 99% of the wavelet's energy lies within the trial. Nearer the ends, `change` is low.
    frequencies, times : (frequency,), (time,)
        Hz and seconds.
    """

    change: Float[Array, "... frequency time"]
    valid: Bool[np.ndarray, "frequency time"]
    frequencies: Float[np.ndarray, " frequency"]
    times: Float[np.ndarray, " time"]


class PhaseLatency(NamedTuple):
    """The line through a steady response's phase lag against the stimulus rate.

    Attributes
    ----------
    latency : (...)
        The slope over 2 pi, in seconds.
    phase_lags : (rate, ...)
        Radians, unwrapped.
    residual : (...)
        Their root-mean-square departure from the line, in radians. If it is large, no one latency
        holds for all the rates.
    """

    latency: Float[Array, "..."]
    phase_lags: Float[Array, "rate ..."]
    residual: Float[Array, "..."]


@kernel()
def remove_evoked(trials: Float[ArrayLike, "trial ... time"]) -> Float[Array, "trial ... time"]:
    """Project the average waveform out of each trial, so that its size may vary between trials.

    `fluctuations` subtracts it at one size, which would leave power that passes for a rhythm's.

    Parameters
    ----------
    trials : (trial, ..., time)

    Returns
    -------
    (trial, ..., time)
        In the trials' unit, which may be any.
    """
    trials = _as_trials(trials)
    average = trials.mean(axis=0)
    average /= magnitude(average, axis=-1, keepdims=True)
    overlap = jnp.sum(trials * average, axis=-1, keepdims=True)
    return trials - safe_divide(overlap, jnp.sum(average**2, axis=-1, keepdims=True)) * average


def spectral_power(
    series: Float[ArrayLike, "... time"],
    sfreq: float,
    frequencies: Sequence[float] | np.ndarray,
    *,
    method: Method = "morlet",
    n_cycles: float | Sequence[float] = 5.0,
    window: float = 0.25,
) -> Float[Array, "... frequency time"]:
    """Return the power at each frequency and sample, scaled as by MNE's ``tfr_array_morlet``.

    Parameters
    ----------
    series : (..., time)
    sfreq : float
        Hz.
    frequencies : (frequency,)
        Hz.
    method : "morlet" or "fourier"
        Morlet wavelets, or the short-time Fourier transform with a Hann window.
    n_cycles : float or (frequency,)
        A Morlet wavelet's deviation in time is ``n_cycles / (2 pi frequency)``.
    window : float
        The length of the Hann window, in seconds.

    Returns
    -------
    (..., frequency, time)
        In the square of the series' unit.
    """
    series = as_float(series)
    wavelets = _wavelets(sfreq, frequencies, method, n_cycles, window)
    _valid(wavelets, series.shape[-1], sfreq, frequencies)
    return _mean_power(series[None], wavelets)


def erd_ers(
    trials: Float[ArrayLike, "trial source time"],
    sfreq: float,
    frequencies: Sequence[float] | np.ndarray,
    *,
    baseline: tuple[float, float],
    tmin: float = 0.0,
    method: Method = "morlet",
    n_cycles: float | Sequence[float] = 5.0,
    window: float = 0.25,
) -> ErdErs:
    """Return event-related desynchronisation and synchronisation, without the evoked response.

    Parameters
    ----------
    trials : (trial, source, time) or (trial, time)
    sfreq, frequencies, method, n_cycles, window
        As in `spectral_power`.
    baseline : (float, float)
        The reference period, in seconds. Only its `ErdErs.valid` samples are used, so it must reach
        ``0.27 * n_cycles / frequency`` or more from the trial's ends.
    tmin : float
        The time of the first sample, in seconds.

    Returns
    -------
    ErdErs
        The relative change of power at each frequency and time.
    """
    trials = _as_trials(trials)
    wavelets = _wavelets(sfreq, frequencies, method, n_cycles, window)
    n_times = trials.shape[-1]
    valid = _valid(wavelets, n_times, sfreq, frequencies)
    used = np.zeros_like(valid)
    span = samples_between(baseline, tmin, sfreq, n_times, "baseline")
    used[:, span] = valid[:, span]
    hertz = np.atleast_1d(np.asarray(frequencies, float))
    if not used.any(axis=1).all():
        raise InputError(
            f"at {hertz[~used.any(axis=1)][0]:g} Hz the baseline lies too near the trials' ends; "
            "cut longer trials, or use higher frequencies or shorter wavelets"
        )
    change = _change(trials, wavelets, used / used.sum(axis=1, keepdims=True))
    return ErdErs(change, valid, hertz, tmin + np.arange(n_times) / sfreq)


def synchronization_index(
    first: Float[ArrayLike, "... time"],
    second: Float[ArrayLike, "... time"],
    sfreq: float,
    *,
    band: tuple[float, float],
    window: float = 0.05,
) -> Float[Array, "... time"]:
    """Return how steady the difference of two Hilbert phases is in a sliding window, from 0 to 1.

    The index is the length of the mean of ``exp(i (phase 1 - phase 2))``. A window shorter than the
    inverse of the bandwidth gives high values by chance, so compare it with a baseline.

    Parameters
    ----------
    first, second : (..., time)
        They broadcast: ``x[:, None]`` and ``x`` give every pair.
    sfreq : float
        Hz.
    band : (float, float)
        Hz.
    window : float
        Seconds. It is cut short at the ends of the series.

    Returns
    -------
    (..., time)
        From 0, for no locking, to 1.
    """
    first, second = as_float(first), as_float(second)
    one, other = analytic_signal(first, sfreq, band), analytic_signal(second, sfreq, band)
    half = round(window * sfreq / 2)
    if first.shape[-1] != second.shape[-1] or not 0 < 2 * half < first.shape[-1]:
        raise InputError(
            f"the series have {first.shape[-1]} and {second.shape[-1]} samples and the window "
            f"{2 * half + 1}; pass series of one length, and a shorter window in seconds"
        )
    return _locking(one, other, half)


def phase_latency(
    responses: Float[ArrayLike, "rate ... time"], sfreq: float, rates: Sequence[float] | np.ndarray
) -> PhaseLatency:
    """Return a response's latency from the slope of its phase lag against the stimulus rate.

    Parameters
    ----------
    responses : (rate, ..., time)
        The steady response at each rate, beginning at a stimulus and at least one period long.
    sfreq : float
        Hz.
    rates : (rate,)
        Hz, rising. The latency must be under 0.75 over their largest step, or phases wrap.

    Returns
    -------
    PhaseLatency
        The latency in seconds, the phase lags and their misfit.
    """
    responses, hertz = as_float(responses), check_frequencies(rates, sfreq, "rates")
    if responses.ndim < 2 or len(responses) != len(hertz):
        raise InputError(f"responses has shape {responses.shape}; pass ({len(hertz)}, ..., time)")
    if len(hertz) < 2 or (np.diff(hertz) <= 0).any():
        raise InputError("a slope needs two or more different rates; pass them in rising order")
    cycles = hertz[:, None] * np.arange(responses.shape[-1]) / sfreq
    whole = np.floor(hertz * responses.shape[-1] / sfreq + 1e-9)
    if not whole.all():
        raise InputError(f"the responses hold no whole period of {hertz[0]:g} Hz; pass longer ones")
    # Over whole periods, the harmonics of a rate do not leak into its phase.
    waves = [np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles), np.ones_like(cycles)]
    design = np.stack(waves, axis=-1) * (cycles < whole[:, None] - 1e-9)[..., None]
    return _phase_line(responses, np.linalg.pinv(design)[:, :2], hertz)


def _as_trials(trials: ArrayLike) -> Array:
    trials = as_float(trials)
    if trials.ndim < 2 or len(trials) < 2:
        raise InputError(f"trials has shape {trials.shape}; pass two or more, (trial, ..., time)")
    return trials


def _wavelets(
    sfreq: float,
    frequencies: Sequence[float] | np.ndarray,
    method: str,
    n_cycles: float | Sequence[float],
    window: float,
) -> np.ndarray:
    """Return centred wavelets of one odd length, each with a squared norm of two."""
    hertz = check_frequencies(frequencies, sfreq, "frequencies")[:, None]
    if method not in ("morlet", "fourier"):
        raise InputError(f"method is {method!r}; pass 'morlet' or 'fourier'")
    cycles = np.reshape(n_cycles, (-1, 1))
    if len(cycles) not in (1, len(hertz)) or not (cycles > 0).all() or not window * sfreq > 2:
        raise InputError("pass one positive n_cycles or one a frequency, and a window in seconds")
    deviation = cycles / (2 * np.pi * hertz)
    reach = 5 * deviation if method == "morlet" else np.array(window / 2)
    half = int(np.ceil(reach.max() * sfreq))
    times = np.arange(-half, half + 1) / sfreq
    waves = np.exp(2j * np.pi * hertz * times)
    if method == "morlet":
        waves = (waves - np.exp(-(cycles**2) / 2)) * np.exp(-((times / deviation) ** 2) / 2)
    else:
        waves = waves * np.cos(np.pi * times / window) ** 2
    waves = waves * (np.abs(times) < reach)
    return np.sqrt(2) * waves / np.linalg.norm(waves, axis=1, keepdims=True)


def _valid(
    wavelets: np.ndarray, n_times: int, sfreq: float, frequencies: Sequence[float] | np.ndarray
) -> np.ndarray:
    length = wavelets.shape[1]
    energy = np.pad(np.cumsum(np.abs(wavelets) ** 2 / 2, axis=1), ((0, 0), (1, 0)))
    ends = np.arange(n_times) + length // 2 + 1
    inside = energy[:, np.minimum(ends, length)] - energy[:, np.maximum(ends - n_times, 0)]
    valid = inside > _COVERED
    if not valid.any(axis=1).all():
        raise InputError(
            f"{n_times / sfreq:.3g} s is too short for the wavelet at "
            f"{np.atleast_1d(frequencies)[~valid.any(axis=1)][0]:g} Hz; pass longer series with "
            "time last, or use higher frequencies or shorter wavelets"
        )
    return valid


@kernel()
def _mean_power(trials: Array, wavelets: np.ndarray) -> Array:
    n_times, half = trials.shape[-1], wavelets.shape[1] // 2
    length = next_fast_len(max(n_times + half, 2 * half + 1))
    spectra = jnp.fft.fft(trials, length)

    def power(wavelet: Array) -> Array:
        filtered = jnp.fft.ifft(spectra * jnp.fft.fft(wavelet, length))[..., half : half + n_times]
        return jnp.mean(power_of(filtered), axis=0)

    return jnp.moveaxis(each(power, wavelets), 0, -2)


@kernel()
def _change(trials: Array, wavelets: np.ndarray, baseline: np.ndarray) -> Array:
    trials /= magnitude(trials, axis=(0, -1), keepdims=True)
    power = _mean_power(remove_evoked(trials - trials.mean(axis=-1, keepdims=True)), wavelets)
    reference = jnp.sum(power * baseline, axis=-1, keepdims=True)
    return safe_divide(power - reference, reference)


@kernel("half")
def _locking(first: Array, second: Array, half: int) -> Array:
    def phasor(signal: Array) -> Array:
        signal /= magnitude(signal, axis=-1, keepdims=True)
        return signal * safe_divide(1, safe_sqrt(power_of(signal)))

    def sliding_sum(values: Array) -> Array:
        ones = (1,) * (values.ndim - 1)
        padding = [(0, 0)] * len(ones) + [(half, half)]
        return lax.reduce_window(values, 0.0, lax.add, (*ones, 2 * half + 1), (*ones, 1), padding)

    turns = phasor(first) * phasor(second).conj()
    index = np.arange(turns.shape[-1])
    counts = 1 + np.minimum(index, half) + np.minimum(index[::-1], half)
    return safe_sqrt(sliding_sum(turns.real) ** 2 + sliding_sum(turns.imag) ** 2) / counts


@kernel()
def _phase_line(responses: Array, readers: np.ndarray, rates: np.ndarray) -> PhaseLatency:
    responses /= magnitude(responses, axis=-1, keepdims=True)
    cosine, sine = jnp.einsum("rkt,r...t->k...r", readers, responses)
    lags = jnp.arctan2(sine, cosine)
    # A response follows its stimulus, so a step in phase lag is taken from -pi/2 to 3 pi/2.
    steps = (jnp.diff(lags) + np.pi / 2) % (2 * np.pi) - np.pi / 2
    lags = jnp.cumsum(jnp.concatenate([lags[..., :1], steps], axis=-1), axis=-1)
    centred = rates - rates.mean()
    slope = lags @ centred / (centred @ centred)
    residual = safe_sqrt(jnp.var(lags - slope[..., None] * centred, axis=-1))
    return PhaseLatency(slope / (2 * np.pi), jnp.moveaxis(lags, -1, 0), residual)

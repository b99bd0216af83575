"""Time series that drive each other through known links."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics import InputError


class Link(NamedTuple):
    """A link whose impulse response is a Gaussian bump that adds up to `gain`.

    `source` and `target` count from 0. `delay` and `width`, its deviation, are in seconds.
    """

    source: int
    target: int
    delay: float
    width: float = 0.003
    gain: float = 0.7


def link_responses(
    links: Sequence[Link], *, n_series: int, n_lags: int, sfreq: float
) -> np.ndarray:
    """Return the links' impulse responses as (target, source, lag).

    Parameters
    ----------
    links : list of Link
        The true links.
    n_series : int
        How many series there are.
    n_lags : int
        How many lags to return, in samples from 0.
    sfreq : float
        The sampling rate in Hz.

    Returns
    -------
    (target, source, lag)
        From lag 0. Each adds up to its link's gain.
    """
    responses = np.zeros((n_series, n_series, n_lags))
    for link in links:
        if link.source == link.target or not {link.source, link.target} <= set(range(n_series)):
            raise InputError(f"{link} must join two different series from 0 to {n_series - 1}")
        if not (1 <= link.delay * sfreq < n_lags and link.width > 0):
            raise InputError(
                f"{link} needs a positive width, and a delay from {1 / sfreq:g} to "
                f"{n_lags / sfreq:g} s; give both in seconds"
            )
        samples = np.arange(1, n_lags + int(6 * link.width * sfreq))
        exponent = ((samples / sfreq - link.delay) / link.width) ** 2 / 2
        bump = np.exp(exponent.min() - exponent)
        responses[link.target, link.source, 1:] += link.gain * bump[: n_lags - 1] / bump.sum()
    return responses


def relaxing_noise(rng: np.random.Generator, corners: np.ndarray, n_times: int) -> np.ndarray:
    """Return the spectra of unit-variance noise, flat up to `corners` (cycles a sample)."""
    poles = np.exp(-2 * np.pi * corners)[:, None]
    white = np.fft.rfft(rng.standard_normal((len(poles), n_times)))
    return (
        white * np.sqrt(1 - poles**2) / (1 - poles * np.exp(-2j * np.pi * np.fft.rfftfreq(n_times)))
    )


def coupled_series(
    links: Sequence[Link],
    *,
    n_series: int = 2,
    n_times: int = 100_000,
    sfreq: float = 1000.0,
    seed: int = 0,
) -> np.ndarray:
    """Return (series, time) that obey ``y = F y + H f``, with a mean variance of 1.

    F holds the `links`. Each series has its own drive, noise that is flat up to 15 to 35 Hz.

    Parameters
    ----------
    links : list of Link
        The true links.
    n_series : int
        How many series there are.
    n_times : int
        Samples.
    sfreq : float
        The sampling rate in Hz.
    seed : int
        Fixes the random draws.

    Returns
    -------
    (series, time)
        Without a unit.
    """
    rng = np.random.default_rng(seed)
    drive = relaxing_noise(rng, rng.uniform(15, 35, n_series) / sfreq, n_times)
    series = through_links(links, drive, n_times, sfreq)
    return series / series.std()


def through_links(
    links: Sequence[Link], drive: np.ndarray, n_times: int, sfreq: float
) -> np.ndarray:
    """Return the (series, time) that the links make of each series' `drive`, a spectrum."""
    responses = link_responses(links, n_series=len(drive), n_lags=n_times, sfreq=sfreq)
    feedback = np.moveaxis(np.fft.rfft(responses), -1, 0)
    loop = np.eye(len(drive)) - feedback
    if abs(np.unwrap(np.angle(np.linalg.det(loop)))[-1]) > np.pi / 2:
        raise InputError("the links make an unstable loop; lower their gains")
    return np.fft.irfft(np.linalg.solve(loop, drive.T[..., None])[..., 0].T, n_times)

"""Fits and results as MNE's dipoles."""

from typing import Any

import mne
import numpy as np
import xarray as xr

from ...numerics import InputError


def to_mne_dipoles(fit: Any, *, times: Any = None) -> list[mne.Dipole]:
    """Return one ``mne.Dipole`` for each source, with one entry a sample, in the head frame.

    Parameters
    ----------
    fit : DipoleFit, Scan, ExplicitSources or Result
        A result is of `localize`, `analyze` or `compare`. A fit may be a moving one. Quadrupoles
        are left out.
    times : (time,), optional
        Seconds. A result has its own, and a single sample is at zero by default.

    Returns
    -------
    list of mne.Dipole
        In the order of the sources. A result's have their names, and as ``conf`` the ball of their
        ``confidence_radius``.
    """
    if not isinstance(fit, xr.Dataset):
        return _dipoles(fit.positions, fit.moments, fit.gof, times)
    times = fit["time"].values if times is None and "time" in fit.coords else times
    if "moment" in fit and "sample_gof" in fit:
        dipoles = _dipoles(fit["position"], fit["moment"], fit["sample_gof"], times)
    elif "orientation" in fit and "source_average" in fit:
        dipoles = [_fixed(fit.isel(source=number), times) for number in range(fit.sizes["source"])]
    else:
        raise InputError(
            "the result holds no dipoles of a response; convert one from localize, analyze or "
            "compare"
        )
    for number, dipole in enumerate(dipoles):
        _add_trust(dipole, fit.isel(source=number))
    return dipoles


def _fixed(source: xr.Dataset, times: Any) -> mne.Dipole:
    """Return a source of one direction, whose amplitude is its waveform, with its sign."""
    waveform = source["source_average"].values.copy()
    each_time = np.ones((len(waveform), 1))
    return mne.Dipole(
        _checked_times(times, len(waveform)),
        each_time * source["position"].values,
        waveform,
        each_time * source["orientation"].values,
        np.full(len(waveform), 100 * source["gof"].item()),
    )


def _checked_times(times: Any, count: int) -> np.ndarray:
    if times is None and count == 1:
        return np.zeros(1)
    if np.shape(times) != (count,):
        raise InputError(f"the fit has {count} samples; pass as many times, in seconds")
    return np.array(times, float)


def _add_trust(dipole: mne.Dipole, source: xr.Dataset) -> None:
    """Name a dipole, and give it what its result says of its place. Format 1 may say nothing."""
    dipole.name = source["source"].item() + " (not reliable)" * (not source.get("reliable", True))
    if "confidence_radius" in source:
        radius = np.full(len(dipole.times), source["confidence_radius"].item())
        dipole.conf.update({axis: radius.copy() for axis in ("depth", "long", "trans")})
        dipole.conf["vol"] = 4 / 3 * np.pi * radius**3


def _dipoles(positions: Any, moments: Any, gof: Any, times: Any) -> list[mne.Dipole]:
    positions, moments, gof = (np.asarray(part, float) for part in (positions, moments, gof))
    if moments.shape == positions.shape:
        moments = moments[..., None]
    if positions.ndim == 3 and moments.shape[-1] == 1:
        positions, moments = positions.swapaxes(0, 1), moments[..., 0].swapaxes(0, 1)
    elif positions.ndim == 2 and moments.shape[1] == 3:
        positions, moments = positions[:, None], moments.swapaxes(1, 2)
    else:
        raise InputError("pass one fit or a moving fit, with moments along x, y and z")
    count = moments.shape[1]
    times = _checked_times(times, count)
    amplitudes = np.linalg.norm(moments, axis=2)
    directions = moments / np.where(amplitudes > 0, amplitudes, 1)[..., None]
    percent = 100 * gof * np.ones(count)
    return [
        mne.Dipole(times.copy(), places * np.ones((count, 1)), *moment, percent.copy())
        for places, *moment in zip(positions, amplitudes, directions, strict=True)
    ]

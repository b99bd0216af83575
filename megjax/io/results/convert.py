"""Dipoles, gains and images to and from MNE's objects."""

from typing import Any

import mne
import numpy as np
import xarray as xr
from mne.io.constants import FIFF

from ...forward import Sensors
from ...forward.tree import as_points
from ...numerics import InputError

_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
}


def to_mne_dipoles(fit: Any, *, times: Any = None) -> list[mne.Dipole]:
    """Return one ``mne.Dipole`` for each source, with one entry a sample, in the head frame.

    Parameters
    ----------
    fit : DipoleFit, Scan, ExplicitSources or a result of ``localize``
        Also a moving fit. Quadrupoles are left out.
    times : (time,), optional
        Seconds. A result has its own, and a single sample is at zero by default.

    Returns
    -------
    list of mne.Dipole
        In the order of the sources.
    """
    if isinstance(fit, xr.Dataset):
        if "moment" not in fit or "sample_gof" not in fit:
            raise InputError("the result holds no dipole moments; convert one from localize")
        times = fit["time"].values if times is None else times
        parts = fit["position"].values, fit["moment"].values, fit["sample_gof"].values
    else:
        parts = fit.positions, fit.moments, fit.gof
    positions, moments, gof = (np.asarray(part, float) for part in parts)
    if moments.shape == positions.shape:
        moments = moments[..., None]
    if positions.ndim == 3 and moments.shape[-1] == 1:
        positions, moments = positions.swapaxes(0, 1), moments[..., 0].swapaxes(0, 1)
    elif positions.ndim == 2 and moments.shape[1] == 3:
        positions, moments = positions[:, None], moments.swapaxes(1, 2)
    else:
        raise InputError("pass one fit or a moving fit, with moments along x, y and z")
    count = moments.shape[1]
    if times is None and count == 1:
        times = [0.0]
    if times is None or np.shape(times) != (count,):
        raise InputError(f"the fit has {count} samples; pass as many times, in seconds")
    amplitudes = np.linalg.norm(moments, axis=2)
    directions = moments / np.where(amplitudes > 0, amplitudes, 1)[..., None]
    percent = 100 * gof * np.ones(count)
    return [
        mne.Dipole(np.array(times, float), places * np.ones((count, 1)), *moment, percent.copy())
        for places, *moment in zip(positions, amplitudes, directions, strict=True)
    ]


def to_mne_forward(gain: Any, positions: Any, sensors: Sensors, info: mne.Info) -> mne.Forward:
    """Return a gain as an ``mne.Forward`` on a discrete source space, with free orientations.

    Parameters
    ----------
    gain : (channel, source, 3)
        From ``lead_field(sensors, head, positions)``. It carries the sensors' projector, which does
        no harm: MNE applies it again.
    positions : (source, 3)
        Metres, head frame, which also serves as the MRI frame.
    sensors : Sensors
        The channels, in the head frame. Their `names` order the rows.
    info : mne.Info
        The recording from which `sensors` came.

    Returns
    -------
    mne.Forward
        In the head frame.
    """
    positions, gain = np.asarray(as_points(positions, "positions")), np.asarray(gain, float)
    if gain.shape != (len(sensors), len(positions), 3):
        raise InputError(f"gain has shape {gain.shape}; pass {(len(sensors), len(positions), 3)}")
    _rows(sensors, info["ch_names"], "info")
    upward = np.tile([0.0, 0.0, 1.0], (len(positions), 1))
    with mne.use_log_level("error"):
        # MNE builds the container, for a single source, so that it has every entry MNE expects.
        seed = mne.setup_volume_source_space(pos={"rr": positions[:1], "nn": upward[:1]})
        sphere = mne.make_sphere_model(positions[0] - 0.01, 0.09 if sensors.electrodes else None)
        kinds = {"meg": set(sensors.kinds) != {"eeg"}, "eeg": bool(sensors.electrodes)}
        info = _with_electrodes(info, sensors)
        forward = mne.make_forward_solution(info, None, seed, sphere, ignore_ref=True, **kinds)
        forward = mne.pick_channels_forward(forward, list(sensors.names), ordered=True)
        space = mne.setup_volume_source_space(pos={"rr": positions, "nn": upward})
    space[0]["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    matrix = gain.reshape(len(sensors), -1)
    forward["sol"].update(data=matrix.copy(), ncol=matrix.shape[1])
    forward.update(
        _orig_sol=matrix.copy(),
        src=space,
        nsource=len(positions),
        source_rr=positions.copy(),
        source_nn=np.tile(np.eye(3), (len(positions), 1)),
    )
    return forward


def _with_electrodes(info: mne.Info, sensors: Sensors) -> mne.Info:
    """Return the info with the sensors' electrodes, where they are, as its only EEG channels."""
    places = dict(zip(sensors.names, np.asarray(sensors.positions), strict=True))
    kept = [ch["kind"] != FIFF.FIFFV_EEG_CH or ch["ch_name"] in places for ch in info["chs"]]
    info = mne.pick_info(info, np.flatnonzero(kept))
    for channel in info["chs"]:
        if channel["kind"] == FIFF.FIFFV_EEG_CH:
            channel["loc"][:3] = places[channel["ch_name"]]
    return info


def gain_from_forward(forward: mne.Forward, sensors: Sensors) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain and the positions of an ``mne.Forward``, such as a BEM's, for the scans.

    Parameters
    ----------
    forward : mne.Forward
        In the head frame.
    sensors : Sensors
        The channels, in the head frame. Their `names` order the rows.

    Returns
    -------
    gain : (channel, source, 3), or (channel, source, 1) for fixed orientations
        In the order of ``sensors.names`` and with their projector, like a `lead_field`.
    positions : (source, 3)
        Metres, head frame.
    """
    if forward["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        raise InputError("the forward solution is not in head coordinates; compute it again in MNE")
    rows = _rows(sensors, forward["sol"]["row_names"], "the forward solution")
    gain = np.asarray(forward["sol"]["data"], float)[rows]
    if sensors.projector is not None:
        gain = np.asarray(sensors.projector) @ gain
    gain = gain.reshape(len(rows), forward["nsource"], -1)
    if gain.shape[2] == 3:
        gain = np.einsum("csa,sak->csk", gain, forward["source_nn"].reshape(-1, 3, 3))
    return gain, np.array(forward["source_rr"], float)


def _rows(sensors: Sensors, names: list[str], owner: str) -> list[int]:
    rows = {name: row for row, name in enumerate(names)}
    if missing := [name for name in sensors.names if name not in rows]:
        raise InputError(f"{owner} has no channel {missing[0]}; use that of the same recording")
    return [rows[name] for name in sensors.names]


def to_mne_source_estimate(
    values: Any, *, source_space: Any = None, sfreq: float | None = None, tmin: float = 0.0
) -> Any:
    """Return an image as the MNE source estimate that suits its source space.

    Parameters
    ----------
    values : (source,), (source, time) or (source, 3, time)
        One part of an image, such as ``dspm``, ``pseudo_t`` or ``moments``.
    source_space : mne.SourceSpaces or mne.Forward, optional
        The space whose points in use, in order, made the gain. Without it the estimate is a volume
        whose vertices number the sources, as in ``mne.setup_volume_source_space(pos=dict(...))``.
    sfreq : float, optional
        Hz. Needed for more than one sample.
    tmin : float
        The time of the first sample, in seconds.

    Returns
    -------
    MNE source estimate
        With the image's own values.
    """
    if hasattr(values, "_fields"):
        raise InputError(f"values is a whole image; pass one of its parts: {values._fields}")
    data = np.array(values, float)
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim not in (2, 3) or data.shape[1:-1] not in ((), (1,), (3,)):
        raise InputError(f"values has shape {data.shape}; pass (source, time) or (source, 3, time)")
    data = data[:, 0] if data.shape[1:-1] == (1,) else data
    if not (data.shape[-1] == 1 if sfreq is None else sfreq > 0):
        raise InputError(f"values has {data.shape[-1]} samples; pass their rate in Hz as sfreq")
    kind, subject, vertices = "discrete", None, [np.arange(len(data))]
    if source_space is not None:
        space = source_space["src"] if isinstance(source_space, mne.Forward) else source_space
        kind, subject = space.kind, space[0].get("subject_his_id")
        vertices = [part["vertno"].copy() for part in space]
    count = sum(map(len, vertices))
    if count != len(data):
        raise InputError(
            f"values has {len(data)} sources and the source space {count}; make the gain from that "
            "space's points in use, such as forward['source_rr']"
        )
    return _CLASSES[kind][data.ndim - 2](data, vertices, tmin, 1 / (sfreq or 1), subject=subject)

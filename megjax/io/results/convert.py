"""Gains to and from MNE's forward solutions."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ...forward import Sensors
from ...forward.tree import as_points
from ...numerics import InputError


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

"""Simulations and MNE objects that the instruments' benchmarks and tests share."""

import functools

import mne
import numpy as np
from scipy.spatial.transform import Rotation

import megjax as mj
from megjax.forward import arrays
from megjax.forward.regions import unit_ball

ORIGIN = np.array([0.0, 0.0, 0.04])
HEAD = mj.Sphere(ORIGIN)
# The coils of Wilson's phantom, about the head's origin, and frequencies between mains harmonics.
HEAD_COILS = ORIGIN + 0.0772 * np.array([[0.0, 1, 0], [-1, 0, 0], [1, 0, 0]])
COIL_HZ = [90.0, 150.0, 210.0]


def make_info(system, sfreq=600.0):
    """A canonical helmet of MNE's, with the head's origin near its middle."""
    info = mne.channels.read_meg_canonical_info(system)
    device_to_head = np.eye(4)
    device_to_head[:3, 3] = ORIGIN
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", device_to_head)
    with info._unlock():
        info["sfreq"], info["lowpass"], info["highpass"] = sfreq, sfreq / 2, 0.0
    return info


@functools.cache
def make_sensors(system, frame="head"):
    return mj.io.sensors_from_info(make_info(system), frame=frame)


def brain(n_points, radius=0.075):
    return ORIGIN + radius * unit_ball(n_points)


def mne_forward(info, positions, origin=ORIGIN):
    normals = np.tile([0.0, 0, 1], (len(positions), 1))
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    sphere = mne.make_sphere_model(origin, head_radius=None)
    return mne.make_forward_solution(info, None, space, sphere, eeg=False)


def mne_gain(forward):
    return forward["sol"]["data"].reshape(forward["nchan"], -1, 3).astype(float)


def nearest(positions, place):
    return int(np.argmin(np.linalg.norm(positions - place, axis=1)))


def tangential(position):
    direction = np.cross(position - ORIGIN, [0.2, 1.0, 0.1])
    return direction / np.linalg.norm(direction)


def wandering_poses(n_windows, reach=0.025, seed=0):
    """Device-to-head poses in which the head's origin strays by up to `reach`, never upwards."""
    rng, phase = np.random.default_rng(seed), np.linspace(0, 1, n_windows)[:, None]
    shifts = np.sin(2 * np.pi * phase * rng.uniform(0.6, 1.4, 3)) * [0.6, 0.6, 1]
    shifts[:, 2] = -np.abs(shifts[:, 2])
    shifts *= reach / np.linalg.norm(shifts, axis=1).max()
    turns = Rotation.from_rotvec(0.12 * np.sin(2 * np.pi * phase * rng.uniform(0.6, 1.4, 3)))
    return mj.instruments.Pose(turns.as_matrix(), ORIGIN - turns.apply(shifts))


def driven_coils(device, poses, samples_a_pose, sfreq, seed=0):
    """The head coils' signals, with mains hum and sensor noise."""
    rng = np.random.default_rng(seed)
    times = np.arange(len(poses.rotation) * samples_a_pose) / sfreq
    waves = np.sin(2 * np.pi * np.outer(COIL_HZ, times) + [[0.3], [1.1], [2.5]])
    places = (HEAD_COILS - poses.translation[:, None]) @ poses.rotation
    moments = 1e-8 * (HEAD_COILS - ORIGIN) / 0.0772 @ poses.rotation
    fields = mj.instruments.coil_fields(device, places.reshape(-1, 3), moments.reshape(-1, 3))
    fields = np.reshape(fields, (len(places), 3, -1))
    data = np.einsum("wkc,kwt->cwt", fields, waves.reshape(3, len(places), -1))
    data = data.reshape(len(device), -1)
    hum = 20 * rng.standard_normal((len(device), 1)) * np.sin(2 * np.pi * 60 * times)
    return data + device.typical_noise[:, None] * (hum + 3 * rng.standard_normal(data.shape))


def with_head_coils(info, frequencies=COIL_HZ):
    """The same helmet, with the coils described as MNE's head tracking needs."""
    info, kinds = info.copy(), mne.io.constants.FIFF
    head = np.linalg.inv(info["dev_head_t"]["trans"])

    def points(places, frame):
        point = {"kind": kinds.FIFFV_POINT_HPI, "coord_frame": frame}
        return [point | {"ident": n, "r": place} for n, place in enumerate(places, 1)]

    fitted = points(mne.transforms.apply_trans(head, HEAD_COILS), kinds.FIFFV_COORD_DEVICE)
    coils = [{"number": n, "coil_freq": hertz} for n, hertz in enumerate(frequencies, 1)]
    with info._unlock():
        info["dig"] = [*(info["dig"] or ()), *points(HEAD_COILS, kinds.FIFFV_COORD_HEAD)]
        info["hpi_meas"] = [{"hpi_coils": coils}]
        info["hpi_results"] = [{"dig_points": fitted, "coord_trans": info["dev_head_t"]}]
    info["line_freq"] = info["line_freq"] or 60.0
    return info


def rhythm_trials(sensors, gain, positions, n_trials=40, seed=0):
    """Trials of 0.6 s at 200 Hz from -0.3 s, in noise.

    At time zero a 20 Hz rhythm grows at one source and fades at a second; a third gives an evoked
    response at 0.1 s. Returns the trials, the three sources' numbers, and the evoked moment.
    """
    rng, times = np.random.default_rng(seed), np.arange(120) / 200 - 0.3
    places = ORIGIN + [[-0.045, 0, 0.04], [0.045, 0.01, 0.04], [0, -0.05, 0.03]]
    chosen = [nearest(positions, place) for place in places]
    patterns = np.stack([gain[:, n] @ tangential(positions[n]) for n in chosen], axis=1)
    rhythms = np.sin(2 * np.pi * (20 * times + rng.random((n_trials, 2, 1))))
    rhythms *= 2e-8 * np.where([times >= 0, times < 0], 1, 0.3)
    evoked = 3e-8 * np.exp(-(((times - 0.1) / 0.02) ** 2))
    moments = np.concatenate([rhythms, np.tile(evoked, (n_trials, 1, 1))], axis=1)
    noise = sensors.typical_noise[:, None] * rng.standard_normal((n_trials, len(sensors), 120))
    return patterns @ moments + 2 * noise, chosen, evoked


def mne_lcmv(info, forward, trials):
    """MNE's scalar LCMV for `rhythm_trials`: its filters, and half the change of their power."""
    trials = trials - trials.mean(axis=-1, keepdims=True)

    def covariance(part):
        rows = np.concatenate(part, axis=1)
        return mne.Covariance(rows @ rows.T / rows.shape[1], info.ch_names, [], [], rows.shape[1])

    active, control = covariance(trials[..., 60:]), covariance(trials[..., :60])
    both = mne.Covariance((active.data + control.data) / 2, info.ch_names, [], [], active.nfree)
    options = {"pick_ori": "max-power", "weight_norm": "unit-noise-gain", "reduce_rank": True}
    noise = mne.make_ad_hoc_cov(info)
    filters = mne.beamformer.make_lcmv(info, forward, both, 0.05, noise, rank="full", **options)
    powers = [mne.beamformer.apply_lcmv_cov(part, filters).data[:, 0] for part in (active, control)]
    return filters, (powers[0] - powers[1]) / 2


def mne_sss(data, info, **options):
    raw = mne.io.RawArray(data, info)
    options = {"regularize": None, "bad_condition": "ignore", "origin": ORIGIN} | options
    return mne.preprocessing.maxwell_filter(raw, **options).get_data()


def scalp_points():
    """An ellipsoidal scalp down to a little below the ears."""
    return ORIGIN + arrays.helmet_sites(600)[1] * [0.082, 0.1, 0.09]

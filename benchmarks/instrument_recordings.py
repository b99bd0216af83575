"""Recordings of a moving head and a site's files, made with MNE's forward model and writers."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import sparse
from scipy.spatial.transform import Rotation

import megjax as mj

from . import instrument_scenes as scenes
from .instrument_scenes import ORIGIN


def sinking(times, reach=0.015):
    """Rows of a .pos file: the head sinks, slides and nods by `reach`, most of it early."""
    done = np.sqrt((times - times[0]) / np.ptp(times))[:, None]
    rows = np.zeros((len(times), 10))
    rows[:, 0], rows[:, 7] = times, 1
    rows[:, 1:4] = Rotation.from_rotvec(done * reach * [3, 0, 2]).as_quat()[:, :3]
    rows[:, 4:7] = ORIGIN + done * reach * [-0.48, 0.36, 0.8]
    return rows


def fine_calibration(info, n_imbalances=3, seed=0):
    """Axes off by half a degree, gains by 1% and imbalances of 0.3%, as MNE holds them."""
    rng, rows = np.random.default_rng(seed), mne.pick_types(info, meg=True, exclude=())
    places, values = np.array([info["chs"][row]["loc"] for row in rows]), []
    for number, (place, kind) in enumerate(zip(places, info.get_channel_types(rows), strict=True)):
        turned = Rotation.from_rotvec(0.006 * rng.standard_normal(3)).apply(place[3:].reshape(3, 3))
        # Some sites measure only the normals.
        place[3 if number % 2 else 9 :] = turned[0 if number % 2 else 2 :].ravel()
        values.append(
            rng.normal(1, 0.01, 1) if kind == "mag" else rng.normal(0, 3e-3, n_imbalances)
        )
    names = [info.ch_names[row].replace(" ", "") for row in rows]
    return {"ch_names": names, "locs": places, "imb_cals": values}


def write_cross_talk(path, names, seed=0):
    """Write a file in which each channel leaks about 1% into some six others; return its matrix."""
    from mne._fiff import write

    rng, shape = np.random.default_rng(seed), (len(names),) * 2
    leaks = 0.01 * rng.standard_normal(shape) * (rng.random(shape) < 6 / len(names))
    matrix = (np.eye(len(names)) + leaks).astype(np.float32)
    with write.start_and_end_file(path) as file:
        write.start_block(file, FIFF.FIFFB_DATA_CORRECTION)
        write.write_string(file, FIFF.FIFF_COMMENT, "cross-talk compensation matrix")
        write.write_string(file, FIFF.FIFF_CREATOR, "a simulation")
        write.write_int(file, FIFF.FIFF_MEAS_DATE, [0, 0])
        write.start_block(file, FIFF.FIFFB_CHANNEL_DECOUPLER)
        write.write_float_sparse(file, FIFF.FIFF_DECOUPLER_MATRIX, sparse.csc_array(matrix))
        write.write_name_list(file, FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST, names)
        write.end_block(file, FIFF.FIFFB_CHANNEL_DECOUPLER)
        write.end_block(file, FIFF.FIFFB_DATA_CORRECTION)
    return matrix.astype(float)


def nearby_pattern(sensors, place=(0.075, 0.05, -0.045)):
    """The field of a magnetised speck by the cheek, at a peak of one typical noise."""
    offsets = sensors.points - (ORIGIN + place)
    distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
    moment = np.array([0.6, 0, 0.8])
    field = (3 * offsets * (offsets @ moment)[..., None] / distances**2 - moment) / distances**3
    pattern = np.asarray(sensors.combine(np.sum(field * sensors.elements, axis=(1, 2))))
    return pattern / np.abs(pattern / sensors.typical_noise).max()


def disturbed(sensors, gain, n_times, seed=0):
    """Random sources of 10 nAm, sensor noise, and a nearby artefact 300 times as strong as that."""
    rng = np.random.default_rng(seed)
    gain = gain.reshape(len(sensors), -1)
    brain = 1e-8 * gain @ rng.standard_normal((gain.shape[1], n_times))
    noise = sensors.typical_noise[:, None] * rng.standard_normal(brain.shape)
    return brain + noise + 300 * np.outer(nearby_pattern(sensors), rng.standard_normal(n_times))


def moving_recording(reach=0.015, coils=(), n_poses=8, **setup):
    """Return a simulated recording whose head sinks in steps, its truth, and its .pos rows.

    Three head coils are driven at the frequencies `coils`, if any, and described in the recording.
    """
    raw, truth = mj.simulate.recording(**setup)
    still = raw.info["dev_head_t"]["trans"].copy()
    edges = np.linspace(0, raw.n_times, n_poses + 1).astype(int)
    rows = sinking(raw.times[edges[:-1]], reach)
    rows[:, 4:7] += still[:3, 3] - ORIGIN
    picks = mne.pick_types(raw.info, meg=True)
    info, device = mne.pick_info(raw.info, picks), mj.io.sensors_from_info(raw.info, frame="device")
    # The sources' moments are read from a recording that holds little else.
    loud = {"evoked": 1e6 * 30e-9, "fluctuation": 1e6 * 18e-9}
    alone = mj.simulate.recording(**setup | loud)[0].get_data(picks) / 1e6

    def patterns():
        gain = scenes.mne_gain(scenes.mne_forward(info, truth["position"].values, truth.origin))
        return np.sum(gain * truth["orientation"].values, axis=-1)

    first = patterns()
    moments = np.linalg.lstsq(first, alone)[0]
    waves = np.sin(2 * np.pi * np.outer(coils, raw.times))
    for row, part in zip(rows, map(slice, edges[:-1], edges[1:]), strict=True):
        turn = mne.transforms.quat_to_rot(row[1:4])
        info["dev_head_t"]["trans"][:3] = np.column_stack([turn, row[4:7]])
        raw._data[picks, part] += (patterns() - first) @ moments[:, part]
        if coils:
            places = (scenes.HEAD_COILS - row[4:7]) @ turn
            fields = mj.instruments.coil_fields(device, places, 1e-7 * (scenes.HEAD_COILS - ORIGIN))
            raw._data[picks, part] += np.transpose(fields) @ waves[:, part]
    if coils:
        raw.info = scenes.with_head_coils(raw.info, coils)
    return raw, truth, rows


def with_references(raw, size=3e-11, seed=0):
    """Add three reference magnetometers above the helmet, and a room whose field they all read."""
    info = mne.create_info(["REF X", "REF Y", "REF Z"], raw.info["sfreq"], "ref_meg")
    for turn, channel in enumerate(info["chs"]):
        channel["loc"] = np.r_[0, 0, 0.17, np.roll(np.eye(3), 2 - turn, axis=0).ravel()]
        channel["coil_type"] = FIFF.FIFFV_COIL_CTF_REF_MAG
    rng, picks = np.random.default_rng(seed), mne.pick_types(raw.info, meg=True)
    room = size * rng.standard_normal((3, raw.n_times))
    raw = raw.copy()
    raw._data[picks] += 0.05 * rng.standard_normal((len(picks), 3)) @ room
    added = mne.io.RawArray(room + 2e-14 * rng.standard_normal(room.shape), info, raw.first_samp)
    return raw.add_channels([added], force_update_info=True)

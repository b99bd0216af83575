"""SAM, head tracking and signal space separation, each beside MNE."""

import jax.numpy as jnp
import mne
import numpy as np

import megjax as mj
from megjax.inverse import images

from . import instrument_recordings as recordings
from . import instrument_scenes as scenes
from .harness import Job


def _agreement(tolerance):
    def check(ours, theirs):
        error = np.linalg.norm(np.asarray(ours, float) - theirs) / np.linalg.norm(theirs)
        return error < tolerance[ours.dtype == np.float32], f"differs by {error:.1e}"

    return check


def sam(n_points=9514):
    """From trials and a gain to the image: covariances, filters and the change of power."""
    info, sensors = scenes.make_info("neuromag", 200.0), scenes.make_sensors("neuromag")
    positions = scenes.brain(n_points)
    forward = scenes.mne_forward(info, positions)
    gain = scenes.mne_gain(forward)
    trials = scenes.rhythm_trials(sensors, gain, positions)[0]
    options = {"sfreq": 200.0, "tmin": -0.3, "active": (0, 0.3), "control": (-0.3, 0)}
    noise = sensors.typical_noise**2

    def ours(dtype):
        data, leads = jnp.asarray(trials, dtype), jnp.asarray(gain, dtype)
        return lambda: images.sam(data, sensors, leads, noise_cov=noise, **options).pseudo_t

    return Job(
        f"SAM, 306 channels x {n_points:,} points",
        "MNE's LCMV",
        5,
        ours,
        lambda: scenes.mne_lcmv(info, forward, trials)[1],
        _agreement((1e-5, 1e-2)),
        flops=2 * 306**2 * (3 * n_points + trials.shape[0] * trials.shape[2]),
    )


def head_tracking(n_windows=15):
    """From a recording to each coil's place in every window; both sides demodulate and fit."""
    info = scenes.with_head_coils(scenes.make_info("neuromag"))
    device = scenes.make_sensors("neuromag", "device")
    data = scenes.driven_coils(device, scenes.wandering_poses(n_windows), 40, 600.0)
    raw = mne.io.RawArray(data, info)

    def ours(dtype):
        given = (jnp.asarray(data, dtype), device, 600.0, scenes.COIL_HZ, scenes.HEAD_COILS)
        return lambda: mj.instruments.track_head(*given, mains=60).coils.positions

    def peer():
        timing = {"t_step_min": 1 / 15, "t_window": 1 / 15}
        amplitudes = mne.chpi.compute_chpi_amplitudes(raw, **timing, ext_order=0)
        return mne.chpi.compute_chpi_locs(info, amplitudes, t_step_max=0)["rrs"]

    def check(ours, theirs):
        if ours.shape != theirs.shape:
            return False, f"MNE fitted {len(theirs)} windows of {len(ours)}"
        gap = 1e3 * np.linalg.norm(ours - theirs, axis=-1).max()
        return gap < 0.5, f"within {gap:.2f} mm"

    name = f"head tracking, 306 channels, 3 coils x {n_windows} windows"
    return Job(name, "MNE's coil fits", 20, ours, peer, check)


def sss(n_times=60_000):
    """From a recording to its internal field, with the basis built anew on both sides."""
    info, sensors = scenes.make_info("neuromag", 1000.0), scenes.make_sensors("neuromag")
    data = sensors.typical_noise[:, None] * np.random.default_rng(0).standard_normal((306, n_times))

    def ours(dtype):
        field = jnp.asarray(data, dtype)
        return lambda: mj.instruments.sss(field, sensors, scenes.ORIGIN)

    return Job(
        f"SSS, 306 channels x {n_times:,} samples",
        "MNE's maxwell_filter",
        1,
        ours,
        lambda: scenes.mne_sss(data, info),
        _agreement((1e-4, 1e-3)),
        flops=4 * 306 * 80 * n_times,
        usual=lambda: mne.preprocessing.maxwell_filter(
            mne.io.RawArray(data, info), origin=scenes.ORIGIN
        ),
    )


def _maxwell(name, duration, n_poses, n_times=60_000):
    """From a recording with a nearby artefact to its internal field, with MNE's defaults."""
    info, sensors = scenes.make_info("neuromag", 1000.0), scenes.make_sensors("neuromag")
    gain = scenes.mne_gain(scenes.mne_forward(info, scenes.brain(12, 0.06)))
    data = recordings.disturbed(sensors, gain, n_times)
    raw = mne.io.RawArray(data, info)
    mne.channels.fix_mag_coil_types(raw.info)
    rows = recordings.sinking(np.arange(n_poses) * n_times / 1000 / n_poses) if n_poses else None
    sensors = mj.io.sensors_from_info(raw.info, frame="device" if n_poses else "head")
    movement = mj.io.read_head_positions(rows, raw) if n_poses else None

    def ours(dtype):
        given = jnp.asarray(data, dtype), sensors, scenes.ORIGIN
        options = {"sfreq": 1000.0, "duration": duration, "movement": movement}
        return lambda: mj.instruments.maxwell_filter(*given, **options).data

    def peer():
        options = {"origin": scenes.ORIGIN, "st_duration": duration, "head_pos": rows}
        return mne.preprocessing.maxwell_filter(raw, **options).get_data("meg")

    name = f"{name}, 306 channels x {n_times:,} samples"
    return Job(name, "MNE's maxwell_filter", 1, ours, peer, _agreement((1e-6, 1e-2)))


JOBS = {
    "sam": sam,
    "head-tracking": head_tracking,
    "sss": sss,
    "temporal-sss": lambda: _maxwell("temporal SSS in windows of 10 s", 10, 0),
    "movement": lambda: _maxwell("movement compensation of 60 poses", None, 60),
}

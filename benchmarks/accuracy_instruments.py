"""The figures of docs/instruments.md: ``python -m benchmarks.accuracy_instruments [CHECK ...]``.

Each check returns its figures by name. The tests run the same checks, some at a smaller size. Those
that need a public recording run only where MEGJAX_SHARED names its folder.
"""

import os
import sys
from pathlib import Path

import jax
import mne
import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import megjax as mj
from megjax import instruments
from megjax.forward import arrays
from megjax.forward.heads.torso import HalfSpace
from megjax.inverse import images

from . import instrument_scenes as scenes
from .instrument_scenes import HEAD, ORIGIN


def _error(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def _millimetres(places, truth):
    return 1e3 * np.linalg.norm(np.asarray(places) - truth, axis=-1)


def _degrees(first, second):
    sines = np.linalg.norm(np.cross(first, second), axis=-1)
    return np.degrees(np.arctan2(sines, np.sum(first * second, axis=-1)))


def sss_against_mne(systems=("neuromag", "ctf275")):
    figures = {}
    for system in systems:
        sensors = scenes.make_sensors(system)
        noise = np.random.default_rng(0).standard_normal((len(sensors), 50))
        data = sensors.typical_noise[:, None] * noise
        theirs = scenes.mne_sss(data, scenes.make_info(system), ignore_ref=True)
        figures[system] = _error(instruments.sss(data, sensors, ORIGIN), theirs)
    return figures


def sss_small_array():
    """76 axial gradiometers on a shallow cap, like the poster's array for infants.

    The cap is concentric with the head, which is the worst case: internal and external harmonics of
    one degree give it the same patterns.
    """
    rng = np.random.default_rng(0)
    sites = arrays.helmet_sites(76, origin=ORIGIN, radius=0.075, coverage=0.17)
    sensors = arrays.axial_gradiometers(*sites, baseline=0.02, size=0.005)
    sources = ORIGIN + 0.056 * arrays.helmet_sites(30, coverage=0.07)[1]
    cortex = ORIGIN + 0.058 * arrays.helmet_sites(200, coverage=0.09)[1]
    moments = rng.standard_normal((30, 3))
    inside = np.einsum("csk,sk->cs", mj.lead_field(sensors, HEAD, sources), moments)
    directions = arrays.helmet_sites(30, coverage=1)[1]
    figures = {}
    for name, gain in (("harmonics", None), ("places", mj.lead_field(sensors, HEAD, cortex))):
        matrix = np.asarray(instruments.sss(np.eye(76), sensors, ORIGIN, 16, 3, True, gain=gain))
        for distance in (0.5, 1.0):
            outside = instruments.coil_fields(sensors, ORIGIN + distance * directions, moments)
            weaker = np.linalg.norm(outside, axis=1) / np.linalg.norm(outside @ matrix.T, axis=1)
            figures[f"{name}: times weaker at {distance:g} m"] = np.median(weaker)
        figures[f"{name}: error of inside fields"] = _error(matrix @ inside, inside)
        figures[f"{name}: noise gain"] = np.linalg.norm(matrix) / 76**0.5
    return figures


def artemis(folder):
    """The phantom's coils in the quarter second that MNE's reader fits, and in short windows."""
    folder = Path(folder, "data", "artemis")
    raw = mne.io.read_raw_artemis123(
        next(folder.glob("*.bin")), pos_fname=next(folder.glob("*.pos"))
    )
    fitted = raw.info["hpi_results"][0]
    theirs = np.array([point["r"] for point in fitted["dig_points"]])
    coils = [p["r"] for p in raw.info["dig"] if p["kind"] == 2 and p["coord_frame"] == 4]
    sensors = mj.io.sensors_from_info(raw.info, frame="device")
    given = (raw.get_data(list(sensors.names)), sensors, 1000.0, [140, 150, 160])
    digitized = np.array(coils)[fitted["order"] - 1]
    long, short = (instruments.track_head(*given, digitized, window=w) for w in (0.25, 1 / 15))
    shift = raw.info["dev_head_t"]["trans"][:3, 3]
    return {
        "from MNE, 0.25 s (mm)": _millimetres(long.coils.positions[0], theirs).max(),
        "from MNE, 1/15 s (mm)": _millimetres(short.coils.positions, theirs).max(),
        "head's shift from MNE's (mm)": _millimetres(long.pose.translation[0], shift),
        "windows lost": np.count_nonzero(short.status),
    }


def head_motion(n_windows=45, system="ctf275", seed=0):
    """Track three coils through 25 mm of motion, correct a dipole's field, and fit each window."""
    device, poses = (
        scenes.make_sensors(system, "device"),
        scenes.wandering_poses(n_windows, seed=seed),
    )
    recording = scenes.driven_coils(device, poses, 40, 600.0, seed)
    given = (recording, device, 600.0, scenes.COIL_HZ, scenes.HEAD_COILS)
    track = instruments.track_head(*given, mains=60)
    coils = (scenes.HEAD_COILS - poses.translation[:, None]) @ poses.rotation

    source = ORIGIN + [0.03, 0.01, 0.039]
    moved = [device.moved(rotation=r, translation=t) for r, t in zip(*poses, strict=True)]
    gains = np.hstack([mj.lead_field(sensors, HEAD, source) for sensors in moved])
    field = gains @ (5e-8 * scenes.tangential(source))
    noise = np.random.default_rng(seed).standard_normal(field.shape)
    field += 0.1 * device.typical_noise[:, None] * noise
    corrected, still = instruments.correct_motion(field, device, track, ORIGIN)
    before, after = (
        np.array(
            [mj.fit_dipoles(column, still, HEAD, start=source).positions[0] for column in data.T]
        )
        - source
        for data in (field, np.asarray(corrected))
    )
    return {
        "worst coil (mm)": _millimetres(track.coils.positions, coils).max(),
        "uncorrected, worst (mm)": _millimetres(before, 0).max(),
        "corrected, mean place (mm)": _millimetres(after.mean(axis=0), 0),
        "corrected, RMS (mm)": np.sqrt(np.mean(_millimetres(after, 0) ** 2)),
        "corrected, worst (mm)": _millimetres(after, 0).max(),
    }


def calibration(n_sites=163, noise=1e-3):
    """Vector magnetometers misplaced by 1 mm, 1 degree and 3% an axis, with a little noise."""
    rng = np.random.default_rng(0)
    nominal = arrays.vector_sensors(*arrays.helmet_sites(n_sites, origin=(0, 0, 0)))
    places = nominal.positions + 1e-3 * rng.standard_normal((len(nominal), 3))
    tilts = Rotation.from_rotvec(rng.standard_normal(places.shape), degrees=True)
    normals, gains = tilts.apply(nominal.orientations.copy()), rng.normal(1, 0.03, len(nominal))
    turn, shift = Rotation.from_rotvec([0.3, -0.2, 2.0]), np.array([0.004, -0.008, 0.02])
    coils, axes = instruments.calibration_coils()
    real = mj.point_sensors(places, normals)
    patterns = gains * instruments.coil_fields(
        real, turn.apply(coils) + shift, turn.apply(1e-8 * axes)
    )
    patterns += noise * np.std(patterns) * rng.standard_normal(patterns.shape)
    found = instruments.calibrate_array(patterns, nominal, coils, 1e-8 * axes)
    return {
        "phantom (mm)": _millimetres(
            coils @ found.pose.rotation.T + found.pose.translation, turn.apply(coils) + shift
        ).max(),
        "places, RMS (mm)": np.sqrt(np.mean(_millimetres(found.sensors.positions, places) ** 2)),
        "normals, RMS (degrees)": np.sqrt(
            np.mean(_degrees(found.sensors.orientations, normals) ** 2)
        ),
        "gains, RMS (%)": 100 * np.sqrt(np.mean((found.gains - gains) ** 2)),
        "channels failed": np.count_nonzero(found.status),
    }


def information_by_count(counts=(60, 150, 210, 252, 285, 306, 330, 360, 420, 501), n_sources=3000):
    """Bits by channel count, with the poster's noise: 28 mm loops shrink once they would touch."""
    sources, bandwidth = scenes.brain(n_sources, 0.08), 30.0

    def array(kind, n_channels):
        n_sites = n_channels // 3 if kind == "triple" else n_channels
        sites = arrays.helmet_sites(n_sites, origin=ORIGIN, radius=0.115)
        size = 0.028 * min(1, np.sqrt(102 / n_sites))
        noise = 3e-15 * np.sqrt(bandwidth) * (0.028 / size) ** 1.5
        if kind == "axial":
            return arrays.axial_gradiometers(*sites, size=size), np.full(n_sites, noise)
        loops = arrays.magnetometers(*sites, size=size)
        if kind == "magnetometer":
            return loops, np.full(n_sites, noise)
        baseline = size * 16 / 28
        planar = arrays.planar_gradiometers(*sites, baseline=baseline, size=size / 2)
        noises = np.repeat([noise, 1.6 * noise / baseline], [n_sites, 2 * n_sites])
        return arrays.combine(loops, planar), noises

    # The sources are as strong as gives magnetometers 100 fT.
    gain = mj.lead_field(array("magnetometer", 102)[0], HEAD, sources)
    moment = 1e-13 / np.sqrt(np.sum(gain**2) / 102)
    figures = {}
    for kind in ("triple", "axial"):
        for count in counts:
            sensors, noise = array(kind, count)
            gain = mj.lead_field(sensors, HEAD, sources)
            figures[f"{kind} {count}"] = instruments.total_information(
                gain, noise**2, moment=moment
            )
    return figures


def resolving_law(n_regions=21, n_samples=4000):
    """The divergence against sampling, and the poster's law against sampled ROC areas."""
    rng, sources = np.random.default_rng(0), scenes.brain(1500)
    sensors = arrays.magnetometers(*arrays.helmet_sites(248, origin=ORIGIN))
    gain = 1e-9 * np.asarray(mj.lead_field(sensors, HEAD, sources))
    variance, rows = 1e-32, []
    for number, centre in enumerate(scenes.brain(n_regions, 0.07)):
        width = (0.005, 0.01, 0.015)[number % 3]
        region = np.exp(-np.sum((sources - centre) ** 2, axis=1) / (2 * width**2))
        found = instruments.resolving_power(gain, variance, moment=1.0, region=region)
        columns = [(gain * weight[:, None]).reshape(248, -1) for weight in (region**0, 1 - region)]
        roots = [np.linalg.cholesky(c @ c.T + variance * np.eye(248)) for c in columns]
        draws = [root @ rng.standard_normal((248, n_samples)) for root in roots]
        active, silent = (np.linalg.norm(found.estimator @ draw, axis=0) for draw in draws)
        area = stats.mannwhitneyu(active, silent).statistic / n_samples**2
        ratios = [
            np.mean(
                [np.sum(solve_triangular(root, draw, lower=True) ** 2, axis=0) for root in roots],
                axis=1,
            )
            for draw in draws
        ]
        sampled = (ratios[0][1] - ratios[0][0] + ratios[1][0] - ratios[1][1]) / 2
        rows.append([found.divergence, sampled, found.roc_area, area])
    divergence, sampled, law, area = np.array(rows).T
    clear = (divergence > 0.01) & (area < 0.999)
    line = np.polyfit(np.log(divergence[clear]), np.log(-np.log(2 - 2 * area[clear])), 1)
    return {
        "divergence against sampling": _error(divergence, sampled),
        "law's slope": line[0],
        "law's intercept": line[1],
        "worst error of the law's area": np.abs(law - area).max(),
    }


def _inverse_scene(n_points):
    info, positions = scenes.make_info("neuromag", 200.0), scenes.brain(n_points)
    forward = scenes.mne_forward(info, positions)
    sensors = scenes.make_sensors("neuromag")
    return info, forward, sensors, np.asarray(mj.lead_field(sensors, HEAD, positions)), positions


def minimum_norm_against_mne(n_points=1500):
    """With correlated noise and a projector; plain, depth-weighted, and with an fMRI prior."""
    rng = np.random.default_rng(0)
    info, forward, sensors, _, positions = _inverse_scene(n_points)
    noise = sensors.typical_noise[:, None] * rng.standard_normal((306, 900))
    covariance = mne.Covariance(np.cov(noise), info.ch_names, [], [], 900)
    evoked = mne.EvokedArray(5 * noise[:, :8], info)
    field = evoked.data.copy()
    evoked.add_proj(mne.compute_proj_evoked(evoked, n_grad=1, n_mag=2)).apply_proj()
    sensors = mj.io.sensors_from_info(evoked.info)
    gain = mj.lead_field(sensors, HEAD, positions)
    prior = np.where(positions[:, 0] > 0, 1, 0.1)
    weighted = forward.copy()
    weighted["sol"]["data"] = weighted["sol"]["data"] * np.repeat(np.sqrt(prior), 3)
    depth = {"exp": 0.8, "limit": None, "limit_depth_chs": "whiten", "combine_xyz": "fro"}
    figures = {}
    for name, leads, their_depth, options in [
        ("plain", forward, None, {}),
        ("depth", forward, depth, {"depth": 0.8}),
        ("prior", weighted, None, {"prior": prior}),
    ]:
        operator = mne.minimum_norm.make_inverse_operator(
            evoked.info, leads, covariance, loose=1, depth=their_depth
        )
        ours = images.minimum_norm(field, sensors, gain, noise_cov=covariance, **options)
        plain, dspm = (
            mne.minimum_norm.apply_inverse(evoked, operator, 1 / 9, method).data
            for method in ("MNE", "dSPM")
        )
        plain = plain * np.sqrt(np.reshape(options.get("prior", 1), (-1, 1)))
        figures[f"{name}, minimum norm"] = _error(ours.amplitude, plain)
        figures[f"{name}, dSPM"] = _error(ours.dspm, dspm)
    return figures


def hidden_source(n_points=1500):
    """The poster's case at 300 ms: three sources, of which the active one is unseen by fMRI."""
    rng, positions = np.random.default_rng(0), scenes.brain(n_points)
    sensors = arrays.magnetometers(*arrays.helmet_sites(148, origin=ORIGIN))
    gain = np.asarray(mj.lead_field(sensors, HEAD, positions))
    places = [[-0.055, 0.015, 0.035], [-0.055, -0.02, 0.03], [0.05, 0, 0.04], [0, 0.05, 0.04]]
    chosen = [scenes.nearest(positions, ORIGIN + place) for place in places]
    milliseconds = np.arange(280, 320, 1000 / 670)
    early = np.maximum(0.6 - 0.6e-4 * (milliseconds - 100) ** 2, 0)
    moments = 4e-8 * np.array([early, 1 - 0.25e-4 * (milliseconds - 300) ** 2, early])
    patterns = np.stack([gain[:, n] @ scenes.tangential(positions[n]) for n in chosen[:3]], axis=1)
    field = patterns @ moments + 2e-14 * rng.standard_normal((148, len(milliseconds)))
    near = np.linalg.norm(positions[:, None] - positions[chosen], axis=2) < 0.015
    prior = np.where(near[:, [0, 2, 3]].any(axis=1), 1, 0.1)
    free, guided = (images.minimum_norm(field, sensors, gain, prior=p) for p in (None, prior))
    figures = {}
    for name, image in (("no prior", free), ("fMRI prior", guided)):
        power = np.mean(image.amplitude, axis=1)
        figures[f"hidden source over the peak, {name}"] = power[near[:, 1]].max() / power.max()
        figures[f"fit, {name}"] = image.gof
    test = images.regional_sources(field, sensors, gain[:, chosen])
    figures["regional moment over the true one"] = test.amplitude[1].mean() / moments[1].mean()
    figures["only the hidden source present"] = test.present.tolist() == [False, True, False, False]
    return figures


def beamformers_against_mne(n_points=9514):
    info, forward, sensors, gain, positions = _inverse_scene(n_points)
    trials, chosen, evoked = scenes.rhythm_trials(sensors, gain, positions)
    filters, theirs = scenes.mne_lcmv(info, forward, trials)
    noise = {"noise_cov": sensors.typical_noise**2}
    windows = {"sfreq": 200.0, "tmin": -0.3, "active": (0, 0.3), "control": (-0.3, 0)}
    broad = images.sam(trials, sensors, gain, **windows, **noise).pseudo_t
    beta = np.asarray(images.sam(trials, sensors, gain, **windows, band=(15, 30)).pseudo_t)
    average = mne.beamformer.apply_lcmv(mne.EvokedArray(trials.mean(axis=0), info), filters).data
    figures = {
        "pseudo-t against MNE": _error(broad, theirs),
        "band's peaks from MNE's (mm)": _millimetres(
            positions[[beta.argmax(), beta.argmin()]], positions[[theirs.argmax(), theirs.argmin()]]
        ).max(),
        "band's peaks from the truth (mm)": _millimetres(
            positions[[beta.argmax(), beta.argmin()]], positions[chosen[:2]]
        ).max(),
    }
    plain = images.event_related_sam(trials, sensors, gain, **noise)
    projected = images.eigenspace_beamformer(trials, sensors, gain, n_signals=3, **noise)
    figures["event-related against MNE"] = _error(np.abs(plain.pseudo_z), np.abs(average))
    for name, image in (("event-related", plain), ("eigenspace", projected)):
        peak = int(np.abs(image.pseudo_z[:, 80]).argmax())
        figures[f"{name} peak from the truth (mm)"] = _millimetres(
            positions[peak], positions[chosen[2]]
        )
        figures[f"{name} waveform's error"] = _error(np.abs(image.moments[chosen[2]]), evoked)
    return figures


def heart_arrows(n_dipoles=50):
    """Level dipoles 5 to 10 cm under the middle of a 6 x 6 array with 4 cm between sensors."""
    rng, sensors = np.random.default_rng(0), arrays.magnetometers(*arrays.flat_sites())
    places = rng.uniform([-0.04, -0.04, -0.1], [0.04, 0.04, -0.05], (n_dipoles, 3))
    angles = rng.uniform(0, 2 * np.pi, n_dipoles)
    moments = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    gain = mj.lead_field(sensors, HalfSpace([0, 0, -0.02]), places)
    found = instruments.field_map(
        np.einsum("csk,sk->cs", gain, 1e-6 * moments), sensors, shape=(81, 81)
    )
    arrows = np.asarray(found.arrows).reshape(-1, 2, n_dipoles)
    longest = np.linalg.norm(arrows, axis=1).argmax(axis=0)
    over = np.column_stack([found.x[longest % 81], found.y[longest // 81]])
    along = np.pad(arrows[longest, :, np.arange(n_dipoles)], ((0, 0), (0, 1)))
    misses, turns = _millimetres(over, places[:, :2]), _degrees(along, moments)
    return {
        "median miss (mm)": np.median(misses),
        "worst miss (mm)": misses.max(),
        "worst direction (degrees)": turns.max(),
    }


def opm_layout(n_sources=1500, n_steps=300):
    """32 OPMs for a patch of the left hemisphere, against random layouts that keep them apart."""
    rng, scalp, sources = (
        np.random.default_rng(0),
        scenes.scalp_points(),
        scenes.brain(n_sources, 0.07),
    )
    region = np.linalg.norm(sources - ORIGIN - [-0.04, 0, 0.04], axis=1) < 0.02
    layout = instruments.optimize_layout(scalp, HEAD, sources, region, n_steps=n_steps)
    semi_axes = np.array([0.082, 0.1, 0.09])

    def random_bits(candidates):
        sites = candidates[:1]
        for site in candidates:
            if len(sites) < 32 and np.linalg.norm(sites - site, axis=1).min() >= 0.02:
                sites = np.vstack([sites, site])
        gain = mj.lead_field(arrays.opms(sites, (sites - ORIGIN) / semi_axes**2), HEAD, sources)
        return instruments.total_information(gain, 1e-26, moment=1e-9, region=region)

    near = scalp[np.argsort(np.linalg.norm(scalp - sources[region].mean(axis=0), axis=1))[:200]]
    height = np.linalg.norm((layout.positions - ORIGIN) / semi_axes, axis=1) - 1
    return {
        "optimised (bits)": layout.information,
        "even start (bits)": layout.history[0],
        "best of 100 random (bits)": max(random_bits(rng.permutation(scalp)) for _ in range(100)),
        "best of 100 near the region (bits)": max(
            random_bits(rng.permutation(near)) for _ in range(100)
        ),
        "least separation (mm)": 1e3 * pdist(layout.positions).min(),
        "off the scalp (mm)": 100 * np.abs(height).max(),
        "status": layout.status,
    }


CHECKS = (
    sss_against_mne,
    sss_small_array,
    artemis,
    head_motion,
    calibration,
    information_by_count,
    resolving_law,
    minimum_norm_against_mne,
    hidden_source,
    beamformers_against_mne,
    heart_arrows,
    opm_layout,
)


def main(names):
    jax.config.update("jax_enable_x64", True)
    mne.set_log_level("error")
    for check in CHECKS:
        if names and check.__name__ not in names:
            continue
        print(check.__name__)
        if check is artemis and "MEGJAX_SHARED" not in os.environ:
            print("  skipped: set MEGJAX_SHARED to the folder of public recordings")
            continue
        figures = artemis(os.environ["MEGJAX_SHARED"]) if check is artemis else check()
        for name, value in figures.items():
            print(f"  {name:45}{float(value):.4g}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

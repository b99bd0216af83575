"""Transform cases for arrays, instruments, images and rhythms."""

import jax.numpy as jnp
import numpy as np

import megjax as mj
from megjax import instruments
from megjax.forward import arrays
from megjax.forward.heads.torso import FreeSpace, HalfSpace
from megjax.forward.mesh import round_mesh
from megjax.forward.regions import unit_sphere
from megjax.inverse import images
from megjax.timeseries import rhythms
from tests.kernels.case import Case

ORIGIN = np.array([0.0, 0.0, 0.04])
SOURCES = ORIGIN + np.array([[0.03, 0.01, 0.04], [-0.04, 0.0, 0.03], [0.0, -0.05, 0.02]])
COILS = ORIGIN + 0.07 * np.array([[0.0, 0.8, 0.6], [-0.8, 0, 0.6], [0.8, 0, 0.6]])


def helmet():
    """New each time: JAX mistypes a NumPy constant that it has met in the other precision."""
    return arrays.vector_sensors(*arrays.helmet_sites(12))


def noise(*shape, scale=1e-13):
    return scale * np.random.default_rng(0).standard_normal(shape)


def flat(*parts):
    """Join outputs, each given with its typical size."""
    return jnp.concatenate([jnp.ravel(part) / size for part, size in parts])


def dipole_fields(sensors, positions, moments):
    offsets = sensors.positions - positions[:, None]
    distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
    along = np.sum(offsets * moments[:, None], axis=-1, keepdims=True)
    fields = 1e-7 * (3 * along * offsets / distances**2 - moments[:, None]) / distances**3
    return np.sum(fields * sensors.orientations, axis=-1)


def builders():
    def f(positions):
        sites = (positions, positions - ORIGIN.copy())
        parts = [arrays.magnetometers, arrays.axial_gradiometers, arrays.planar_gradiometers]
        built = [build(*sites) for build in (*parts, arrays.vector_sensors, arrays.opms)]
        return instruments.coil_fields(arrays.combine(*built), COILS.copy(), 1e-8 * np.eye(3))

    return f, arrays.helmet_sites(2)[0]


def torso():
    sensors = arrays.vector_sensors(*arrays.flat_sites((2, 2), height=0.12))
    heads = (FreeSpace(tuple(ORIGIN)), HalfSpace([0, 0, 0.1]))
    return lambda x: jnp.stack([mj.lead_field(sensors, head, x) for head in heads]), SOURCES.copy()


def sss():
    def f(origin):
        given = (noise(36, 3), helmet(), origin, 2, 1)
        return instruments.sss(*given) + instruments.sss(*given, True)

    return f, ORIGIN + 0.01


def tracking():
    waves = np.sin(2 * np.pi * np.outer([90, 150, 210], np.arange(40) / 600) + 0.4)
    data = dipole_fields(helmet(), COILS, 1e-7 * (COILS - ORIGIN)).T @ waves

    def f(x):
        track = instruments.track_head(
            x, helmet(), 600, [90, 150, 210], COILS.copy(), origin=tuple(ORIGIN)
        )
        patterns = instruments.coil_patterns(x, helmet(), 600, [90, 150, 210])
        coils = instruments.fit_coils(patterns, helmet(), origin=tuple(ORIGIN))
        return flat((track.pose.rotation, 1), (track.coils.positions + coils.positions, 0.1))

    return f, data


def motion():
    def f(shifts):
        poses = instruments.Pose(np.stack(2 * [np.eye(3)]), shifts)
        return instruments.correct_motion(
            noise(36, 4), helmet(), poses, tuple(ORIGIN), inner=2, outer=1
        ).data

    return f, np.array([[0.001, 0.002, 0.0], [0.01, -0.005, 0.004]])


def maxwell():
    """The temporal step is only lowered, by a program: its gradient holds the filter fixed."""

    def f(shifts):
        poses = instruments.Pose(np.stack(2 * [np.eye(3)]), shifts)
        options = {"sfreq": 1.0, "movement": instruments.Movement(np.array([0, 3]), poses)}
        given = noise(36, 5), helmet(), tuple(ORIGIN)
        return instruments.maxwell_filter(*given, inner=2, outer=1, **options).data

    return f, np.array([[0.001, 0.002, 0.0], [0.01, -0.005, 0.004]])


def calibration():
    coils, axes = instruments.calibration_coils()

    def f(x):
        found = instruments.calibrate_array(x, helmet(), coils, 1e-8 * axes, origin=tuple(ORIGIN))
        return flat((found.sensors.positions, 0.1), (found.gains, 1), (found.pose.rotation, 1))

    return f, dipole_fields(helmet(), coils + ORIGIN + 0.005, 1e-8 * axes)


def references():
    def f(x):
        moved = helmet().replace(points=helmet().points + 1e10 * x[:, None, :3])
        synthetic = instruments.synthetic_gradiometers(moved, helmet().names[:12], order=2)
        return (
            synthetic.matrix
            + instruments.regress_references(x, helmet(), helmet().names[:12]).matrix
        )

    return f, noise(36, 50)


def information():
    options = {"moment": 1e-8, "region": np.array([1, 0.5, 0, 0])}
    projected = mj.point_sensors(*arrays.helmet_sites(6)).projected(np.eye(6) - 1 / 6)

    def f(gain):
        power = instruments.resolving_power(gain, 1e-26 * np.eye(6), **options)
        return flat(
            (instruments.total_information(gain, 1e-26, **options), 1),
            (instruments.lead_field_angles(gain[..., 0], sensors=projected), 1),
            (instruments.lead_field_angles(gain[..., 1]), 1),
            (power.divergence, 1),
            (jnp.sum(jnp.sum(power.estimator * noise(6), axis=1) ** 2), 1),
        )

    return f, noise(6, 4, 3, scale=1e-5)


def layout():
    scalp, head = arrays.helmet_sites(100, radius=0.09)[0], mj.Sphere(ORIGIN)

    def f(sources):
        options = {"start": scalp[[5, 20, 31]], "n_steps": 3, "moment": 1e-8}
        return instruments.optimize_layout(scalp, head, sources, np.eye(3)[0], **options).history

    return f, SOURCES.copy()


def field_map():
    return (
        lambda x: (
            instruments.field_map(
                x, arrays.magnetometers(*arrays.flat_sites((4, 4))), shape=(5, 5)
            ).arrows
        ),
        noise(16, 2, scale=1e-11),
    )


def distributed():
    def f(gain):
        image = images.minimum_norm(noise(36, 2), helmet(), gain, depth=0.8)
        regional = images.regional_sources(noise(36, 2), helmet(), gain)
        return flat((image.moments, 1e-9), (image.dspm, 1), (regional.amplitude, 1e-9))

    return f, noise(36, 4, 3, scale=1e-5)[::-1]


def beamformers():
    gain = noise(36, 4, 3, scale=1e-5) * [1, 0.7, 0.1]

    def f(trials):
        windows = {"sfreq": 100, "active": (0.2, 0.4), "control": (0, 0.2), "band": (10, 40)}
        return flat(
            (images.sam(trials, helmet(), gain, **windows).pseudo_t, 1),
            (images.event_related_sam(trials, helmet(), gain).pseudo_z ** 2, 1),
            (
                jnp.abs(images.eigenspace_beamformer(trials, helmet(), gain, n_signals=3).moments),
                1e-9,
            ),
        )

    return f, noise(4, 36, 40)


def rhythm_measures():
    def f(trials):
        return flat(
            (rhythms.spectral_power(rhythms.remove_evoked(trials), 100, [20]), 1e-26),
            (rhythms.erd_ers(trials, 100, [20, 30], baseline=(0, 0.3)).change, 1),
            (rhythms.synchronization_index(trials[0], trials[1], 100, band=(10, 30)), 1),
            (rhythms.phase_latency(trials, 100, [5, 10, 15]).latency, 0.01),
        )

    return f, noise(3, 60)


def coregistration():
    ball, axes = round_mesh(80), np.array([0.07, 0.1, 0.085])
    scalp, landmarks = (ball.vertices * axes, ball.triangles), np.diag(axes)

    def f(points):
        fit = instruments.coregister(points, scalp, landmarks + 0.011, landmarks)
        return jnp.concatenate([fit.pose.rotation.ravel(), 10 * fit.pose.translation])

    return f, 0.97 * unit_sphere(40) * axes + 0.01 + noise(40, 3, scale=1e-3)


def markers():
    cameras = 5 * (COILS - ORIGIN)

    def f(rays):
        return instruments.locate_markers(cameras, rays).positions

    return f, SOURCES[:, None] - cameras + noise(3, 3, 3, scale=1e-3)


def shielding():
    def residuals(sensitivity):
        methods = "inverse", "sequential"
        found = (instruments.null_field(noise(5, 9), sensitivity, method=x) for x in methods)
        return flat(*((one.residual, 1e-13) for one in found))

    return residuals, noise(5, 3, scale=1e-7)


CASES = {
    "coregistration": Case(("coregister",), coregistration, step=1e-5),
    "markers": Case(("locate_markers",), markers),
    "arrays": Case(
        (
            "magnetometers",
            "axial_gradiometers",
            "planar_gradiometers",
            "vector_sensors",
            "opms",
            "combine",
            "coil_fields",
        ),
        builders,
    ),
    "shielding": Case(("null_field",), shielding),
    "torso": Case(("lead_field",), torso),
    "sss": Case(("sss",), sss),
    "head tracking": Case(("track_head", "coil_patterns", "fit_coils"), tracking, step=1e-4),
    "motion correction": Case(("correct_motion",), motion),
    "maxwell filter": Case(("maxwell_filter",), maxwell),
    "calibration": Case(("calibrate_array",), calibration, step=1e-4),
    "references": Case(("regress_references", "synthetic_gradiometers"), references),
    "information": Case(("total_information", "resolving_power", "lead_field_angles"), information),
    "layout": Case(("optimize_layout",), layout),
    "field map": Case(("field_map",), field_map),
    "minimum norm": Case(("minimum_norm", "regional_sources"), distributed),
    "beamformers": Case(("sam", "event_related_sam", "eigenspace_beamformer"), beamformers),
    "rhythms": Case(
        ("remove_evoked", "spectral_power", "erd_ers", "synchronization_index", "phase_latency"),
        rhythm_measures,
    ),
}

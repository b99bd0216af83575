"""The transform test's rows for the forward models."""

import jax.numpy as jnp
import numpy as np

import megjax as mj
from benchmarks.instrument_scenes import ORIGIN, brain
from megjax.forward import harmonics
from megjax.forward.mesh import round_mesh
from megjax.forward.regions import unit_sphere
from megjax.forward.sensors import electrode
from tests.kernels.case import Case

DIRECTIONS = unit_sphere(30)
SURFACE = ORIGIN + unit_sphere(80) * [0.07, 0.09, 0.08]
# One array holds all that a field is differentiable in: the origin, sensors and sources.
GEOMETRY = np.vstack([ORIGIN, ORIGIN + 0.12 * DIRECTIONS, brain(5, radius=0.06)])


def through(name, make_head, **options):
    def build():
        head = make_head()

        def f(x):
            sensors = mj.point_sensors(x[1:31], DIRECTIONS + [0.3, 0, 0])
            return getattr(mj.forward, name)(sensors, head.replace(origin=x[0]), x[31:], **options)

        return f, GEOMETRY

    return build


def with_electrodes(make_head):
    """The sources and the origin move; the sensors are magnetometers and electrodes."""

    def build():
        places = ORIGIN + 0.12 * DIRECTIONS[:8]
        coils = [
            mj.forward.Coil(place[None], normal[None], np.ones(1), place, normal, "magnetometer")
            for place, normal in zip(places, DIRECTIONS[8:], strict=False)
        ]
        sensors = mj.Sensors([*map(electrode, ORIGIN + 0.09 * DIRECTIONS), *coils])
        head, noise = make_head(), sensors.typical_noise[:, None, None]

        def f(x):
            return mj.lead_field(sensors, head.replace(origin=x[0]), x[1:]) / noise

        return f, GEOMETRY[[0, 31, 32, 33]]

    return build


def boundary_elements(*radii, **options):
    ball = round_mesh(60)
    return mj.BoundaryElements(
        [(ORIGIN + r * ball.vertices, ball.triangles) for r in radii], **options
    )


def distances():
    below = mj.forward.HalfSpace(ORIGIN - [0, 0, 0.13])
    heads = mj.Sphere(ORIGIN, radius=0.08), mj.SingleShell(SURFACE), below

    def f(x):
        sensors = mj.point_sensors(x[1:31], DIRECTIONS)
        return jnp.stack([mj.forward.signed_distance(sensors, head, x[31:]) for head in heads])

    return f, GEOMETRY


def solid_harmonics():
    def f(points):
        values = harmonics.regular_harmonics(points, 4) + harmonics.irregular_harmonics(points, 4)
        return values[..., None] * (
            harmonics.regular_gradients(points, 4) + harmonics.irregular_gradients(points, 4)
        )

    return f, DIRECTIONS


CASES = {
    "sphere": Case(
        ("lead_field", "point_sensors"),
        through("lead_field", lambda: mj.Sphere(ORIGIN), chunk_size=2),
        float32=1e-5,
    ),
    "overlapping spheres": Case(
        ("lead_field",),
        through("lead_field", lambda: mj.OverlappingSpheres(SURFACE)),
        float32=1e-4,
    ),
    "single shell": Case(
        ("lead_field",),
        through("lead_field", lambda: mj.SingleShell(SURFACE, degree=3)),
        float32=1e-4,
    ),
    "three layers": Case(
        ("lead_field",),
        with_electrodes(lambda: boundary_elements(0.078, 0.084, 0.09)),
        float32=1e-4,
    ),
    "layered sphere": Case(
        ("lead_field",), with_electrodes(lambda: mj.LayeredSphere(ORIGIN)), float32=1e-4
    ),
    "quadrupoles": Case(
        ("quadrupole_lead_field",),
        through("quadrupole_lead_field", lambda: mj.Sphere(ORIGIN)),
        float32=1e-5,
    ),
    "quadrupole axes": Case(
        ("quadrupole_axes",),
        lambda: (lambda x: mj.forward.quadrupole_axes(mj.Sphere(x[0]), x[1:]), GEOMETRY),
    ),
    "distances": Case(("signed_distance",), distances, float32=1e-5),
    "solid harmonics": Case((), solid_harmonics, float32=1e-5),
}

"""Give bulk JAX arrays to the public functions, and fail if one is copied to the host.

NumPy reads an array of one CPU device in place, unseen by any guard. An array that is replicated
over two devices has to be fetched, which shows. That needs a process of its own.
"""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import megjax as mj
from megjax import instruments, inverse
from megjax.forward import HalfSpace, arrays
from megjax.forward.head import check_geometry
from megjax.forward.mesh import round_mesh
from megjax.forward.regions import unit_ball, unit_sphere
from megjax.forward.sensors import electrode
from megjax.inverse.inputs import sensor_weights
from megjax.numerics.verdicts import FEW

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)

DIRECTIONS, GRID, BALL = unit_sphere(30), 0.05 * unit_ball(30), round_mesh(30)
SENSORS = mj.point_sensors(0.12 * DIRECTIONS, DIRECTIONS)
CAP = mj.Sensors([electrode(place) for place in 0.09 * DIRECTIONS])
SPHERE, FIELD, NOISE = mj.Sphere(np.zeros(3)), np.ones((30, 4)) * 1e-13, np.eye(30) * 1e-26
GAIN = np.ones((30, 30, 3)) * 1e-5
POSES = instruments.Pose(np.tile(np.eye(3), (4, 1, 1)), np.zeros((4, 3)))
FLAT = mj.point_sensors(*arrays.flat_sites((5, 6), height=0.1))


def changed(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


def cases():
    """Yield a function, good arguments, and bad ones by their position with the error's words."""
    far, lost = changed(GRID, 7, [0, 0.2, 0]), changed(GRID, 7, np.nan)
    aloft = SENSORS.moved(translation=[0, 0, 0.9])
    sunk = SENSORS.replace(positions=changed(SENSORS.positions, 3, [0, 0, 0.01]))
    yield (
        mj.lead_field,
        (SENSORS, SPHERE, GRID),
        [(2, far, "source 7 is 0.2 m"), (2, lost, "NaN"), (1, mj.Sphere([0, 0, 40]), "millim")],
    )
    shell = mj.OverlappingSpheres(0.08 * DIRECTIONS)
    yield check_geometry, (SENSORS, shell, GRID), [(0, sunk, "MEG 004 lies inside")]
    yield (
        check_geometry,
        (CAP, mj.LayeredSphere(np.zeros(3)), GRID),
        [(2, far, "source 7 .* innermost"), (0, CAP.moved(translation=[0, 0, 0.06]), "MEG 001")],
    )
    layers = mj.BoundaryElements([(0.085 * BALL.vertices, BALL.triangles)])
    yield (
        check_geometry,
        (SENSORS, layers, GRID),
        [(2, far, "source 7 lies outside"), (0, sunk, "MEG 004 lies inside")],
    )
    yield check_geometry, (FLAT, HalfSpace([0, 0, 0.06]), GRID), [(2, GRID + 0.03, "above")]
    yield (
        arrays.magnetometers,
        (SENSORS.positions, DIRECTIONS),
        [(0, 120 * DIRECTIONS, "millimetres"), (1, changed(DIRECTIONS, 5, 0), "normal 5 is zero")],
    )
    yield (
        sensor_weights,
        (NOISE, SENSORS),
        [(0, 0 * NOISE, "is zero"), (0, changed(NOISE, (0, 1), 1e-26), "not symmetric")],
    )
    yield (
        lambda field, noise, at: inverse.dipole_misfit(field, SENSORS, SPHERE, at, noise_cov=noise),
        (FIELD, NOISE, GRID),
        [(0, FIELD.T, "4 rows"), (1, changed(NOISE, (2, 2), np.nan), "not finite")],
    )
    yield (
        lambda field, gain, prior: inverse.images.minimum_norm(field, SENSORS, gain, prior=prior),
        (FIELD, GAIN, np.ones(30)),
        [(2, -np.ones(30), "none negative")],
    )
    yield (
        lambda gain, noise, part: instruments.total_information(gain, noise, moment=1, region=part),
        (GAIN, NOISE, np.ones(30)),
        [(1, -NOISE, "not positive"), (2, np.full(30, 2.0), "from 0 to 1")],
    )
    yield (
        lambda *given: instruments.correct_motion(*given, np.zeros(3), inner=1, outer=1),
        (FIELD, SENSORS, POSES),
        [(2, POSES._replace(rotation=2 * POSES.rotation), "no rigid"), (1, aloft, "origin is")],
    )
    yield instruments.field_map, (FIELD, FLAT), [(1, SENSORS, "level plane")]


def main():
    everywhere = NamedSharding(Mesh(np.array(jax.devices("cpu")), "device"), PartitionSpec())

    def put(tree):
        return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf), everywhere), tree)

    kind = type(jnp.zeros(()))
    fetch = kind.__array__

    def guarded(array, *args, **kwargs):
        assert array.size <= FEW, f"an array shaped {array.shape} was copied to the host"
        return fetch(array, *args, **kwargs)

    everything = list(cases())
    with mock.patch.object(kind, "__array__", guarded):
        for copy in np.asarray, np.isfinite, np.linalg.norm, jax.device_get:
            with pytest.raises(AssertionError, match="copied to the host"):
                copy(2 * put(FIELD))
        for function, good, faults in everything:
            # The arrays are closed over, so they are checked and the kernel is only traced.
            given = put(good)
            jax.eval_shape(lambda: function(*given))  # noqa: B023
            for index, bad, words in faults:
                given = put((*good[:index], bad, *good[index + 1 :]))
                with pytest.raises(mj.InputError, match=words):
                    function(*given)

        weights = sensor_weights(put(changed(NOISE, (0, 0), 4e-26)), SENSORS)
        assert abs(weights.diagonal[0] - 0.5) < 1e-6 and weights.diagonal[1] == 1
        assert isinstance(arrays.magnetometers(*put((0.1 * DIRECTIONS,) * 2)).points, jax.Array)


if __name__ == "__main__":
    main()

"""Calibrating an array against a phantom of known coils."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Sensors
from ...forward.tree import as_points
from ...numerics import InputError, Status, kernel, magnitude, safe_divide, safe_norm
from ...numerics.least_squares import least_squares
from ...numerics.tracing import frozen
from .coils import dipole_readings, fit_coils
from .pose import Pose, fit_pose, rotation_matrix

_STEP = 0.1  # metres: a shift by this much changes a reading about as a radian's turn does
_FEWEST_COILS = 10
_SPIN_PENALTY = 3e-3  # holds still a sensor whose reading ignores a turn about its normal


class Calibration(NamedTuple):
    """An array as it really is.

    Attributes
    ----------
    sensors : Sensors
        With the fitted places, normals and gains, so that their lead fields fit the raw data.
    gains : (channel,)
        Each channel's reading over the true field. A reversed channel's is negative.
    pose : Pose
        From the phantom's frame to the sensors'.
    residual : (channel,)
        The share of each channel's readings, by norm, that is left unexplained.
    status : (channel,)
        A `Status`. A ``DEGENERATE`` channel read nothing, and keeps its nominal geometry.
    """

    sensors: Sensors
    gains: Float[Array, " channel"]
    pose: Pose
    residual: Float[Array, " channel"]
    status: Int[Array, " channel"]


def calibration_coils(*, radius: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and radial axes, both (31, 3), of a spherical phantom's coils.

    They lie at the corners of an icosahedron and its dual dodecahedron, but for the south pole.

    Parameters
    ----------
    radius : float
        The phantom's, in metres.

    Returns
    -------
    (31, 3), (31, 3)
        Positions in metres from the phantom's centre, and unit axes.
    """
    turns = np.pi / 5 * np.arange(10)
    ring = np.column_stack([2 * np.cos(turns), 2 * np.sin(turns), (-1) ** np.arange(10)]) / 5**0.5
    corners = np.vstack([[0, 0, 1], ring, [0, 0, -1]])
    faces = np.array([sum(three) for three in itertools.combinations(corners, 3)])
    lengths = np.linalg.norm(faces, axis=1, keepdims=True)
    axes = np.vstack([corners[:-1], (faces / lengths)[np.isclose(lengths[:, 0], lengths.max())]])
    return radius * axes, axes


def calibrate_array(
    patterns: Float[ArrayLike, "coil channel"],
    sensors: Sensors,
    positions: Float[ArrayLike, "coil 3"],
    moments: Float[ArrayLike, "coil 3"],
    *,
    origin: Any = (0, 0, 0),
) -> Calibration:
    """Recover a phantom's pose, and each sensor's place, normal and gain.

    Moving the phantom and all the sensors together changes no reading. That freedom is fixed by
    keeping the sensors, as a rigid whole, as near as can be to their nominal places.

    Parameters
    ----------
    patterns : (coil, channel)
        The signed field of each coil.
    sensors : Sensors
        The nominal array, without compensation or projectors.
    positions, moments : (coil, 3)
        In the phantom's frame, in metres and A m².
    origin : (3,)
        As in `fit_coils`.

    Returns
    -------
    Calibration
        The pose, and the sensors with their fitted places, normals and gains.
    """
    positions = as_points(positions, "positions", "coil")
    moments = as_points(moments, "moments", "coil")
    if np.shape(patterns)[:-1] != (len(positions),) or moments.shape != positions.shape:
        raise InputError(
            f"patterns has shape {np.shape(patterns)} for {len(positions)} positions and "
            f"{len(moments)} moments; pass (coil, channel)"
        )
    if len(positions) < _FEWEST_COILS:
        raise InputError(
            f"{len(positions)} coils cannot determine each sensor's seven unknowns; use "
            f"{_FEWEST_COILS} or more"
        )
    if getattr(sensors, "mixing", None) is not None:
        raise InputError("the sensors have compensation or projectors; calibrate without them")
    rough = fit_coils(frozen(patterns), frozen(sensors), origin=origin)
    return _calibrate(jnp.asarray(patterns), sensors, positions, moments, rough.positions)


@kernel()
def _calibrate(
    patterns: Array, sensors: Sensors, positions: Array, moments: Array, rough: Array
) -> Calibration:
    start = jax.lax.stop_gradient(fit_pose(positions, rough))
    coils, axes = positions @ start.rotation.T + start.translation, moments @ start.rotation.T
    owners = np.array(sensors.tile_coils)
    counts = np.bincount(owners)[:, None]
    steps = np.arange(counts.max())
    tiles = np.cumsum(counts)[:, None] - counts + np.minimum(steps, counts - 1)
    elements = sensors.elements[tiles]
    elements = (elements * (steps < counts)[..., None, None]).reshape(len(sensors), -1, 3)
    offsets = sensors.points[tiles].reshape(elements.shape) - sensors.positions[:, None]

    def fit(
        readings: Array, centre: Array, normal: Array, offsets: Array, elements: Array
    ) -> tuple:
        size = magnitude(readings)
        readings /= size

        def model(x: Array) -> tuple[Array, Array, Array]:
            turn = rotation_matrix(jnp.concatenate([jnp.ones(1, x.dtype), x[3:] / 2]))
            points = centre + _STEP * x[:3] + offsets @ turn.T
            fields = jax.vmap(dipole_readings, (None, None, 0))(points, elements @ turn.T, coils)
            predicted = jnp.sum(fields * axes, axis=1)
            scale = magnitude(predicted)
            predicted /= scale
            gain = predicted @ readings / (predicted @ predicted)
            return readings - gain * predicted, gain * size / scale, turn

        def residual(x: Array) -> Array:
            return jnp.append(model(x)[0], _SPIN_PENALTY * x[3:] @ normal)

        found = least_squares(residual, jnp.zeros(6, readings.dtype))
        left, gain, turn = model(found.x)
        status = jnp.where(jnp.any(readings != 0), found.status, Status.DEGENERATE)
        share = safe_divide(safe_norm(left), safe_norm(readings))
        return centre + _STEP * found.x[:3], turn, gain, share, status

    nominal = (sensors.positions, sensors.orientations, offsets, elements)
    centres, turns, gains, residual, status = jax.vmap(fit)(patterns.T, *nominal)

    good = status == Status.OK
    centres = jnp.where(good[:, None], centres, sensors.positions)
    gauge = fit_pose(centres, sensors.positions, good.astype(centres.dtype))
    centres = jnp.where(good[:, None], centres @ gauge.rotation.T + gauge.translation, centres)
    turns = jnp.where(good[:, None, None], gauge.rotation @ turns, jnp.eye(3, dtype=turns.dtype))
    calibrated = sensors.replace(
        positions=centres,
        orientations=jnp.einsum("cij,cj->ci", turns, sensors.orientations),
        points=(sensors.points - sensors.positions[owners, None]) @ turns[owners].mT
        + centres[owners, None],
        normals=sensors.normals @ turns[owners].mT,
        weights=sensors.weights * jnp.where(good, gains, 1)[owners, None],
    )
    shift = gauge.rotation @ start.translation + gauge.translation
    pose = Pose(gauge.rotation @ start.rotation, shift)
    return Calibration(calibrated, gains, pose, residual, status)

"""Where the head is: markers from camera rays, and a head shape fitted to the scalp."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...forward.mesh import foot_weights, nearest_triangles
from ...forward.tree import as_array, as_points
from ...numerics import InputError, Status, kernel, lapack, safe_divide, safe_sqrt
from ...numerics.least_squares import at_minimum, minimize
from ...numerics.scaling import safe_unit
from ...numerics.tracing import is_concrete
from ...numerics.verdicts import extremes, on_device, width
from .pose import Pose, fit_pose, rotation_matrix

_HEAD = 0.1  # metres, the unit of the unknown shift
# Distances count as squares up to this many deviations: generously at first, and then as far as
# keeps 95% of the efficiency of least squares. The last round leaves the strays out.
_WIDTHS = (16.0, 4.0, 4.0)
_STRAY = 3.5  # deviations, which 1 good point in 2,000 exceeds
# Prior deviations of the logarithm of a head's size, and of each axis from that size.
_SIZES, _SHAPES = 0.2, 0.04
_PARALLEL = 1e-3  # the rays' least mean squared sine; two rays then meet at under 4 degrees


class Markers(NamedTuple):
    """Located markers, the RMS distance of each from its rays in metres, and a `Status` for each.

    A marker that fewer than two cameras see, or see from one direction, is NaN and ``DEGENERATE``.
    """

    positions: Float[Array, "marker 3"]
    residual: Float[Array, " marker"]
    status: Int[Array, " marker"]


class Coregistration(NamedTuple):
    """A head shape on its scalp.

    Attributes
    ----------
    pose : Pose
        From the points' frame to the scalp's, as MNE's head-to-MRI transform.
    scale : (3,)
        Factors on the scalp's x, y and z, which are ones unless it was stretched.
    distances : (point,)
        Of each point from the scalp, in metres, positive outside.
    stray : (point,)
        The points that were ignored.
    residual : ()
        The RMS distance of the others, in metres.
    status : ()
        A `Status`. ``DEGENERATE`` means that over a third of the points are strays.
    """

    pose: Pose
    scale: Float[Array, "3"]
    distances: Float[Array, " point"]
    stray: Bool[Array, " point"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


def locate_markers(
    cameras: Float[ArrayLike, "camera 3"], rays: Float[ArrayLike, "marker camera 3"]
) -> Markers:
    """Return the point nearest to each marker's rays (Lindenthal and others, 2004).

    Parameters
    ----------
    cameras : (camera, 3)
        Their optical centres, in metres.
    rays : (marker, camera, 3)
        The direction in which each camera sees each marker, of any length, in the same frame.
        It is NaN or zero where the marker is hidden.

    Returns
    -------
    Markers
        Positions and residuals in metres, with a `Status` for each.
    """
    cameras, rays = as_points(cameras, "cameras", "camera"), as_array(rays)
    if rays.ndim != 3 or rays.shape[1:] != cameras.shape:
        raise InputError(f"rays has shape {rays.shape}; pass (marker, {len(cameras)}, 3)")
    return _locate(cameras, rays)


@kernel()
def _locate(cameras: Array, rays: Array) -> Markers:
    rays = jnp.where(jnp.isfinite(rays).all(axis=2, keepdims=True), rays, 0)
    units = safe_unit(rays)
    seen = units.any(axis=2)
    across = seen[..., None, None] * jnp.eye(3) - units[..., None] * units[..., None, :]
    total = across.sum(axis=1)
    good = lapack.eigvalsh(lax.stop_gradient(total))[:, 0] > _PARALLEL * seen.sum(axis=1)
    total = jnp.where(good[:, None, None], total, jnp.eye(3))
    places = lapack.solve(total, jnp.einsum("mcij,cj->mi", across, cameras)[..., None])[..., 0]
    gaps = jnp.einsum("mcij,mcj->mci", across, places[:, None] - cameras)
    residual = safe_sqrt(safe_divide(jnp.sum(gaps**2, axis=(1, 2)), seen.sum(axis=1)))
    return Markers(
        jnp.where(good[:, None], places, jnp.nan),
        jnp.where(good, residual, jnp.nan),
        jnp.where(good, Status.OK, Status.DEGENERATE).astype(int),
    )


def coregister(
    points: Float[ArrayLike, "point 3"],
    scalp: tuple[Float[ArrayLike, "vertex 3"], Int[ArrayLike, "triangle 3"]],
    markers: Float[ArrayLike, "marker 3"],
    landmarks: Float[ArrayLike, "marker 3"],
    *,
    noise: float = 0.002,
    marker_noise: float = 0.004,
    stretch: bool = False,
    good: Bool[ArrayLike, " point"] | None = None,
) -> Coregistration:
    """Fit markers to their landmarks rigidly, and then a head shape to the scalp.

    Parameters
    ----------
    points : (point, 3)
        The digitised head shape, in metres. Points on the nose and brow fix the pitch.
    scalp : (vertices, triangles)
        In metres, in the frame that is wanted, such as the MRI's. It may be open.
    markers, landmarks : (marker, 3)
        Three or more places, such as the nasion and the ears, in each of the two frames.
    noise, marker_noise : float
        The expected error of a coordinate of a point, and of a marker, in metres. A point is a
        stray beyond 3.5 times `noise`.
    stretch : bool
        Scale the scalp along its three axes too, as for a template.
    good : (point,) booleans, optional
        False for points to leave out, which are then among the strays.

    Returns
    -------
    Coregistration
        Differentiable in the points, the vertices and the markers.
    """
    points, vertices = as_points(points, "points", "point"), as_points(scalp[0], "scalp", "vertex")
    markers = as_points(markers, "markers", "marker")
    landmarks, triangles = as_points(landmarks, "landmarks", "marker"), scalp[1]
    if len(markers) < 3 or markers.shape != landmarks.shape:
        raise InputError(
            f"there are {len(markers)} markers and {len(landmarks)} landmarks; pass the same three "
            "or more places in both frames"
        )
    good = np.ones(len(points), bool) if good is None else good
    if np.shape(good) != (len(points),):
        raise InputError(f"good has shape {np.shape(good)}; pass one flag for each point")
    if is_concrete(points, scalp, markers, landmarks, noise, marker_noise):
        _check(points, vertices, as_array(triangles), markers, landmarks, min(noise, marker_noise))
    corners = jnp.asarray(vertices)[triangles] if on_device(scalp) else vertices[triangles]
    scene = _Scene(points, corners, markers, landmarks, noise, marker_noise)
    return _coregister(scene, good, stretch)


def _check(
    points: Any, vertices: Any, triangles: Any, markers: Any, landmarks: Any, noise: float
) -> None:
    named = {"points": points, "scalp": vertices, "markers": markers, "landmarks": landmarks}
    for name, values in named.items():
        if (size := width(values)) > 2:
            raise InputError(f"the width of the {name} is {size:.0f} m; pass metres")
    first, last = extremes(triangles) if triangles.shape[1:] == (3,) else (-1, -1)
    if first < 0 or last >= len(vertices):
        raise InputError(
            "the scalp's triangles do not name its vertices; pass (triangle, 3) from 0"
        )
    if not 0 < noise < _HEAD:
        raise InputError(f"a noise of {noise} m does not suit a head; pass one such as 0.002")


class _Scene(NamedTuple):
    """The fit as a function of x: a turn and a shift beyond the markers' fit, and any scales."""

    points: Any
    corners: Any
    markers: Any
    landmarks: Any
    noise: Any
    marker_noise: Any

    def unpack(self, x: Array, first: Pose) -> tuple[Pose, Array]:
        centre = lax.stop_gradient(self.corners).mean(axis=(0, 1))
        turn = rotation_matrix(jnp.append(1, x[:3] / 2))
        shift = turn @ (first.translation - centre) + centre + _HEAD * x[3:6]
        return Pose(turn @ first.rotation, shift), jnp.exp(x[6:]) if len(x) > 6 else jnp.ones(3)

    def distances(self, pose: Pose, scale: Array) -> Float[Array, " point"]:
        moved, corners = self.points @ pose.rotation.T + pose.translation, self.corners * scale
        normals = jnp.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / _HEAD**2
        outward = jnp.sign(jnp.sum(normals * (corners[:, 0] - corners.mean(axis=(0, 1)))))
        nearest = nearest_triangles(moved, corners)
        weights = foot_weights(moved, corners[nearest])
        gaps = moved - jnp.sum(weights[..., None] * corners[nearest], axis=1)
        # The distance runs along the gap, or where there is none, along the triangle's normal.
        normal = outward * safe_unit(normals[nearest])
        side = jnp.sign(jnp.sum(gaps * normal, axis=1, keepdims=True))
        return jnp.sum(gaps * safe_unit(side * gaps / self.noise + 1e-3 * normal), axis=1)

    def residual(self, x: Array, first: Pose, width: Any, kept: Array) -> Array:
        """Return terms whose squares are the loss of Geman and McClure, and the scales' prior."""
        pose, scale = self.unpack(x, first)
        off = self.distances(pose, scale) / self.noise
        apart = self.markers @ pose.rotation.T + pose.translation - self.landmarks * scale
        apart /= self.marker_noise
        parts = [
            kept * off * lax.rsqrt(1 + (off / width) ** 2),
            (apart * lax.rsqrt(1 + jnp.sum(apart**2, axis=1, keepdims=True) / width**2)).ravel(),
        ]
        if len(x) > 6:
            parts += [x[6:].mean(keepdims=True) / _SIZES, (x[6:] - x[6:].mean()) / _SHAPES]
        return jnp.concatenate(parts)


@kernel("stretch")
def _coregister(scene: _Scene, good: Any, stretch: bool) -> Coregistration:
    still = lax.stop_gradient(scene)
    first = fit_pose(still.markers, still.landmarks)

    def refine(x: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        width, last = step
        kept = ~last | (jnp.abs(still.distances(*still.unpack(x, first))) < _STRAY * still.noise)
        kept &= good
        found = minimize(lambda x: still.residual(x, first, width, kept), x)
        return found.x, (kept, found.status)

    steps = jnp.array(_WIDTHS), jnp.arange(len(_WIDTHS)) == len(_WIDTHS) - 1
    x, rounds = lax.scan(refine, jnp.zeros(9 if stretch else 6), steps)
    kept, status = (values[-1] for values in rounds)
    x = at_minimum(lambda x: scene.residual(x, first, _WIDTHS[-1], kept), x)
    pose, scale = scene.unpack(x, first)
    gaps = scene.distances(pose, scale)
    rms = safe_sqrt(safe_divide(jnp.sum(kept * gaps**2), kept.sum()))
    status = jnp.where(3 * kept.sum() < 2 * good.sum(), Status.DEGENERATE, status)
    status = jnp.where(jnp.isfinite(gaps.sum()), status, Status.NOT_FINITE).astype(int)
    return Coregistration(pose, scale, gaps, ~kept, rms, status)

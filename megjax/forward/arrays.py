"""Builders of sensor arrays. Lengths are in metres, and positions and normals may be traced."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics import InputError, kernel
from ..numerics.verdicts import on_device
from .head import tangential_axes
from .regions import unit_sphere
from .sensors import Coil, Sensors, point_sensors
from .tree import as_point

__all__ = [
    "axial_gradiometers",
    "combine",
    "flat_sites",
    "helmet_sites",
    "magnetometers",
    "opms",
    "planar_gradiometers",
    "vector_sensors",
]

Points = Float[ArrayLike, "site 3"]
Sites = tuple[Float[np.ndarray, "site 3"], Float[np.ndarray, "site 3"]]
# In a site's own frame, x and y are tangential and z is its normal.
_X, _Y, _Z = np.eye(3)
_GAUSS = np.array([-1, 1]) / math.sqrt(12)
_LONGEST = 0.5


def helmet_sites(
    n_sites: int, *, origin: Any = (0, 0, 0.04), radius: float = 0.12, coverage: float = 0.6
) -> Sites:
    """Return positions and normals spread evenly over the top `coverage` share of a sphere.

    Parameters
    ----------
    n_sites : int
        How many sites.
    origin : (3,)
        The sphere's centre in metres.
    radius : float
        Metres.
    coverage : float
        From 0 to 1; a half is a hemisphere.

    Returns
    -------
    (site, 3), (site, 3)
        Positions in metres, and outward unit normals.
    """
    if n_sites < 1 or not 0 < coverage <= 1:
        raise InputError("pass a positive n_sites, and a coverage above 0 and up to 1")
    _check_lengths(radius=radius)
    normals = unit_sphere(round(n_sites / coverage))[:n_sites]
    return as_point(origin, "origin") + radius * normals, normals


def flat_sites(
    shape: tuple[int, int] = (6, 6), *, spacing: float = 0.04, height: float = 0.0
) -> Sites:
    """Return positions and upward normals of a level grid about the z axis; `shape` is (y, x).

    Parameters
    ----------
    shape : (int, int)
        Sites along y and along x.
    spacing : float
        Metres between them.
    height : float
        Their z in metres.

    Returns
    -------
    (site, 3), (site, 3)
        Positions in metres, and unit normals.
    """
    _check_lengths(spacing=spacing)
    y, x = spacing * (np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2)
    return np.column_stack([x, y, np.full(len(x), height)]), np.tile(_Z, (len(x), 1))


def magnetometers(
    positions: Points, normals: Points, *, size: float = 0.0, prefix: str = "MAG"
) -> Sensors:
    """Return one loop a site, which reads the normal field in T.

    Parameters
    ----------
    positions : (site, 3)
        Metres, head frame.
    normals : (site, 3)
        The direction in which each site faces, of any length.
    size : float
        The side in metres of a square loop, which is integrated at four points; 0 makes it a point.
    prefix : str
        How the channels' names begin. Their site's number follows.

    Returns
    -------
    Sensors
        They read T.
    """
    return _build(positions, normals, {"": _stack(_Z, _Z, size, 0, 0)}, prefix)


def axial_gradiometers(
    positions: Points,
    normals: Points,
    *,
    baseline: float = 0.05,
    order: int = 1,
    size: float = 0.0,
    prefix: str = "AXIAL",
) -> Sensors:
    """Return loops `baseline` apart along each normal, wound 1, -1 or, at `order` 2, 1, -2, 1.

    Parameters
    ----------
    positions, normals, size, prefix
        As for `magnetometers`.
    baseline : float
        Metres between the loops.
    order : int
        1 or 2.

    Returns
    -------
    Sensors
        They read T.
    """
    if order not in (1, 2):
        raise InputError(f"order is {order}; pass 1 or 2")
    return _build(positions, normals, {"": _stack(_Z, _Z, size, baseline, order)}, prefix)


def planar_gradiometers(
    positions: Points,
    normals: Points,
    *,
    baseline: float = 0.0168,
    size: float = 0.0,
    prefix: str = "PLANAR",
) -> Sensors:
    """Return two channels a site, which read the normal field's tangential slopes in T/m.

    Parameters
    ----------
    positions, normals, size, prefix
        As for `magnetometers`.
    baseline : float
        Metres between the loops.

    Returns
    -------
    Sensors
        They read T/m.
    """
    coils = {}
    for name, along in (("x", _X), ("y", _Y)):
        pair = _stack(_Z, along, size, baseline, 1)
        points, weights = pair.points - baseline / 2 * along, -pair.weights / baseline
        coils[name] = pair._replace(points=points, weights=weights, kind="planar")
    return _build(positions, normals, coils, prefix)


def vector_sensors(
    positions: Points,
    normals: Points,
    *,
    order: int = 0,
    baseline: float = 0.05,
    size: float = 0.0,
    prefix: str = "VECTOR",
) -> Sensors:
    """Return three channels a site: two tangential components, x and y, and the normal one, z.

    Parameters
    ----------
    positions, normals, size, prefix
        As for `magnetometers`.
    order : int
        0 gives magnetometers; 1 or 2 gives gradiometers whose loops lie along the normal.
    baseline : float
        Metres between those loops.

    Returns
    -------
    Sensors
        They read T.
    """
    if order not in (0, 1, 2):
        raise InputError(f"order is {order}; pass 0, 1 or 2")
    axes = {"x": _X, "y": _Y, "z": _Z}
    coils = {name: _stack(axis, _Z, size, baseline, order) for name, axis in axes.items()}
    return _build(positions, normals, coils, prefix)


def opms(
    positions: Points,
    normals: Points,
    *,
    n_axes: int = 1,
    standoff: float = 0.0065,
    size: float = 0.0,
    prefix: str = "OPM",
) -> Sensors:
    """Return optically pumped magnetometers whose cells lie `standoff` above sites on the scalp.

    Parameters
    ----------
    positions, normals, prefix
        As for `magnetometers`.
    n_axes : int
        Each reads the normal field, z, and with 2 or 3 the tangential x and y too.
    standoff : float
        Metres from the scalp to the middle of the cell.
    size : float
        The side in metres of the cubic cell over which the field is averaged.

    Returns
    -------
    Sensors
        They read T.
    """
    if n_axes not in (1, 2, 3):
        raise InputError(f"n_axes is {n_axes}; pass 1, 2 or 3")
    _check_lengths(standoff=standoff, size=size)
    cell = np.stack(np.meshgrid(*3 * [size * _GAUSS if size else [0.0]]), axis=-1).reshape(-1, 3)
    weights, centre = np.full(len(cell), 1 / len(cell)), standoff * _Z
    coils = {
        name: Coil(centre + cell, np.tile(axis, (len(cell), 1)), weights, centre, axis)
        for name, axis in [("z", _Z), ("x", _X), ("y", _Y)][:n_axes]
    }
    return _build(positions, normals, coils, prefix)


def combine(*arrays: Sensors) -> Sensors:
    """Return the channels of several arrays, in order, as one array.

    Parameters
    ----------
    *arrays : Sensors
        With different channel names.

    Returns
    -------
    Sensors
        All their channels.
    """
    if any(array.mixing is not None for array in arrays):
        raise InputError("an array has a projector or a mixing; combine first and map afterwards")
    names = [name for array in arrays for name in array.names]
    if len(set(names)) < len(names):
        raise InputError("the arrays share channel names; build each with a prefix of its own")
    coils = []
    for array in arrays:
        points, normals = array.points, array.normals
        for channel, kind in enumerate(array.kinds):
            tiles = np.flatnonzero(np.equal(array.tile_coils, channel))
            at, along = points[tiles].reshape(-1, 3), normals[tiles].reshape(-1, 3)
            centre, facing = array.positions[channel], array.orientations[channel]
            coils.append(Coil(at, along, array.weights[tiles].ravel(), centre, facing, kind))
    return Sensors(coils, names=names)


def _check_lengths(**lengths: float) -> None:
    for name, length in lengths.items():
        if not 0 <= length < _LONGEST or (length == 0 and name not in ("size", "standoff")):
            raise InputError(f"{name} is {length}; pass a positive length in metres")


def _stack(axis: np.ndarray, along: np.ndarray, size: float, baseline: float, order: int) -> Coil:
    """Return ``order + 1`` loops that face `axis`, spaced `along`, as a finite difference."""
    _check_lengths(size=size, **({"baseline": baseline} if order else {}))
    sides = np.eye(3)[axis == 0]
    steps = size * _GAUSS if size else np.zeros(1)
    loop = np.array([across * sides[0] + up * sides[1] for across in steps for up in steps])
    points = np.concatenate([loop + level * baseline * along for level in range(order + 1)])
    turns = [(-1) ** level * math.comb(order, level) for level in range(order + 1)]
    weights, kind = np.repeat(turns, len(loop)) / len(loop), "axial" if order else "magnetometer"
    return Coil(points, np.tile(axis, (len(points), 1)), weights, np.zeros(3), axis, kind)


@kernel()
def _frames(normals: Array) -> Float[Array, "site 3 axis"]:
    """Carry x and y from the top to each site, so that they turn smoothly all over a helmet."""
    below = normals[:, 2, None, None] < -0.99
    rise = jnp.where(below, 1, 1 + normals[:, 2, None, None])
    halfway = normals.at[:, 2].add(1)[..., None] / rise
    carried = np.eye(3, 2) - halfway * normals[:, None, :2]
    across = jnp.where(below, tangential_axes(normals), carried)
    return jnp.concatenate([across, normals[..., None]], axis=-1)


def _build(positions: Points, normals: Points, coils: dict[str, Coil], prefix: str) -> Sensors:
    """Put a copy of the `coils`, which are equally large, at every site."""
    sites = point_sensors(positions, normals)
    frames: Any
    if on_device(sites):
        frames = _frames(sites.orientations)
    else:  # They get float64 frames, whatever precision JAX is set to.
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            frames = np.asarray(_frames(sites.orientations))

    def turned(vectors: Sequence[np.ndarray]) -> Any:
        """Return each coil's vectors at each site, (site, coil, vector, 3)."""
        local = np.reshape(vectors, (len(coils), -1, 1, 3))
        return (frames[:, None, None] * local).sum(axis=-1)

    def channels(values: Any) -> Any:
        return values.reshape(len(names), -1, 3)

    names = [f"{prefix} {site + 1:03}{name}" for site in range(len(sites)) for name in coils]
    points, axes, _, centres, facings, _ = zip(*coils.values(), strict=True)
    offset = sites.positions[:, None, None]
    return Sensors([*coils.values()] * len(sites), names=names).replace(
        positions=channels(offset + turned(centres))[:, 0],
        orientations=channels(turned(facings))[:, 0],
        points=channels(offset + turned(points)),
        normals=channels(turned(axes)),
    )

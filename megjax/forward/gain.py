"""Lead fields over whole grids, and the grids."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..numerics import InputError, check_limit, kernel, on_cpu
from ..numerics.batching import chunk_length
from .head import Gain, Head, check_geometry, reports_bounds
from .sensors import Sensors
from .tree import as_points


@reports_bounds
def lead_field(
    sensors: Sensors,
    head: Head,
    positions: Float[ArrayLike, "source 3"],
    *,
    chunk_size: int | None = None,
) -> Float[Array, "channel source 3"]:
    """Return the field of a unit current dipole along x, y and z at each position.

    Parameters
    ----------
    sensors : Sensors
        The channels, in the head frame. Their `names` order the rows.
    head : Head
        Such as `Sphere`.
    positions : (source, 3)
        Metres, head frame. A source at a sphere's origin is silent, and gets zeros.
    chunk_size : int, optional
        Sources computed at once, which bounds the memory needed beyond the result. By default it
        is what stays in the cache on a CPU, and what memory allows on other devices.
    return_status : bool
        Also return a `Status`: ``OUT_OF_BOUNDS`` for traced places that a plain call refuses,
        ``NOT_FINITE`` for such input, and ``DEGENERATE`` if only the result is not finite.

    Returns
    -------
    (channel, source, 3)
        T, T/m for planar gradiometers or V for electrodes, per A m.
        Differentiable in all three arguments.

    Notes
    -----
    This is the L of Kishida (2009), eq. 2. In a `Sphere` it follows Sarvas (1987).

    Examples
    --------
    >>> sensors = mj.forward.arrays.magnetometers(*mj.forward.arrays.helmet_sites(60))
    >>> head = mj.Sphere([0, 0, 0.04])
    >>> gain = mj.lead_field(sensors, head, [[0, 0, 0.1]])
    >>> gain.shape, bool(np.abs(gain[..., 2]).max() < 1e-15)  # A radial dipole is silent.
    ((60, 1, 3), True)
    """
    positions = as_points(positions, "positions")
    check_geometry(sensors, head, positions)
    check_grid(len(positions), len(sensors))
    if chunk_size is not None and chunk_size < 1:
        raise InputError(f"chunk_size is {chunk_size}; pass a positive number of sources")
    return _lead_field(sensors, head, positions, chunk_size)


@kernel("chunk_size")
def _lead_field(sensors: Sensors, head: Head, positions: Array, chunk_size: int | None) -> Array:
    return in_chunks(head.gain(sensors), positions, chunk_size, head.chunk_size)


def dipole_fields(
    sensors: Sensors, head: Head, positions: ArrayLike, moments: ArrayLike
) -> Float[Array, "channel source"]:
    """Return the field of each dipole; `moments` are (source, 3). Call it within a kernel."""
    return jnp.einsum("csk,sk->cs", lead_field(sensors, head, positions), moments)


def in_chunks(
    gain: Gain, positions: Array, chunk_size: int | None = None, cpu_size: int = 16
) -> Array:
    """Evaluate a function of sources chunk by chunk, writing along axis 1 of the result.

    The last chunk overlaps its neighbour, so one shape is compiled and nothing is padded.
    """
    count = len(positions)
    if chunk_size is None and not on_cpu():
        gain = jax.jit(gain)
        chunk_size = chunk_length(gain, positions)
    chunk_size = chunk_size or cpu_size
    if count <= chunk_size:
        return gain(positions)
    starts = np.minimum(np.arange(0, count, chunk_size), count - chunk_size)

    def write(whole: Array, start: Array) -> tuple[Array, None]:
        part = gain(lax.dynamic_slice_in_dim(positions, start, chunk_size))
        return lax.dynamic_update_slice_in_dim(whole, part, start, 1), None

    gain = jax.jit(gain)
    part = jax.eval_shape(gain, positions[:chunk_size])
    empty = jnp.zeros((part.shape[0], count, *part.shape[2:]), part.dtype)
    return lax.scan(write, empty, jnp.asarray(starts))[0]


def check_grid(n_points: int, n_channels: int) -> None:
    """Refuse a grid that is over the limit, with the size of its lead field."""
    check_limit("grid points", n_points, 24.0 * n_points * n_channels, "use a coarser grid")


@functools.partial(reports_bounds, sources=None)
def signed_distance(
    sensors: Sensors, head: Head, positions: Float[ArrayLike, "source 3"]
) -> Float[Array, " source"]:
    """Return how far each position is outside the region in which `head` lets fits search.

    It serves as a mask, or as a differentiable prior, for any kind of head.

    Parameters
    ----------
    sensors : Sensors
        The channels, in the head frame. A sphere without a radius reaches nearly to them.
    head : Head
        A head model, such as `Sphere`.
    positions : (source, 3)
        Metres, head frame. They may lie anywhere.
    return_status : bool
        Also return a `Status`: ``OUT_OF_BOUNDS`` for a traced head that a plain call refuses, or
        ``NOT_FINITE``.

    Returns
    -------
    (source,)
        Metres, negative inside. For a head of realistic shape the sign is exact, and the size is
        right to first order in the distance.
    """
    check_geometry(sensors, head)
    return _signed_distance(sensors, head, as_points(positions, "positions"))


@kernel()
def _signed_distance(sensors: Sensors, head: Head, positions: Array) -> Array:
    return head.region(sensors).distance(positions)


def source_grid(
    sensors: Sensors, head: Head, *, spacing: float = 0.007
) -> Float[np.ndarray, "source 3"]:
    """Return a cubic grid that fills the region in which `head` lets fits search.

    Parameters
    ----------
    sensors, head
        As for `signed_distance`.
    spacing : float
        Metres. The grid passes through the head's origin, and leaves that silent point out.

    Returns
    -------
    (source, 3)
        Metres, head frame.

    Notes
    -----
    The number of points depends on the values, so this runs on the host and not under ``jit``.
    """
    check_geometry(sensors, head)
    region = head.region(sensors)
    if not 0 < spacing < float(region.size):
        raise InputError(f"spacing is {spacing} m; pass a positive one in metres, such as 0.007")
    origin = np.asarray(head.origin, float)
    outline = (np.asarray(region.spread(4096), float) - origin) / spacing
    margin = 0.1 * np.ptp(outline, axis=0) + 1
    lower, upper = np.floor(outline.min(axis=0) - margin), np.ceil(outline.max(axis=0) + margin)
    check_grid(int(np.prod(np.ptp(outline, axis=0)) * np.pi / 6), len(sensors))
    steps = np.stack(np.meshgrid(*map(np.arange, lower, upper + 1), indexing="ij"), -1)
    points = origin + spacing * steps[steps.any(axis=-1)]
    rounded = jnp.asarray(points)
    return points[np.asarray(jnp.all(region.clip(rounded) == rounded, axis=1))]

"""Placing optically pumped magnetometers by gradient ascent on their information about a region."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Head, Sensors, lead_field, point_sensors
from ...forward.arrays import opms
from ...forward.harmonics import harmonic_indices, regular_harmonics
from ...forward.head import check_geometry, within_bounds
from ...forward.tree import as_points
from ...numerics import InputError, Status, as_float, kernel, lapack, safe_divide, safe_norm
from ...numerics.scaling import safe_unit
from ...numerics.tracing import is_concrete
from .information import total_information

_SCALP_DEGREE = 6
_FEWEST_SCALP_POINTS = 100
_FIRST_STEP = 0.04  # radians
_SPREADING_ROUNDS = 20


class Layout(NamedTuple):
    """The best layout met that kept its sensors apart.

    Attributes
    ----------
    sensors : Sensors
    positions, normals : (site, 3)
        The sites on the scalp, in metres, and their outward normals.
    information : ()
        Bits a sample about the region.
    history : (step,)
        The information before each step.
    status : ()
        ``DEGENERATE`` if the sensors could never be kept apart on this scalp.
    """

    sensors: Sensors
    positions: Float[Array, "site 3"]
    normals: Float[Array, "site 3"]
    information: Float[Array, ""]
    history: Float[Array, " step"]
    status: Int[Array, ""]


def optimize_layout(
    scalp: Float[ArrayLike, "point 3"],
    head: Head,
    sources: Float[ArrayLike, "source 3"],
    region: Float[ArrayLike, " source"],
    *,
    n_sensors: int = 32,
    start: Float[ArrayLike, "site 3"] | None = None,
    n_axes: int = 1,
    standoff: float = 0.0065,
    separation: float = 0.02,
    noise: float = 1e-13,
    moment: ArrayLike = 1e-9,
    n_steps: int = 300,
) -> Layout:
    """Slide OPMs over the scalp to raise their `total_information` about a region of the brain.

    Parameters
    ----------
    scalp : (point, 3)
        A hundred or more points, in metres, that cover where sensors may go. A smooth surface is
        fitted to them, and sites stay within the points' own spacing of one of them.
    head : Head
        A head model, such as `Sphere`.
    sources : (source, 3)
        A grid through the whole brain, in metres. Activity outside the region counts as noise.
    region : (source,)
        Weights from 0 to 1.
    n_sensors : int
    start : (site, 3), optional
        Where the sites begin, in place of `n_sensors` spread evenly. The optimum is a local one.
    n_axes, standoff
        As in `megjax.forward.arrays.opms`.
    separation : float
        The least distance between sites, in metres.
    noise : float
        A channel's noise deviation in T.
    moment : float or (source,)
        The deviation of each component of a source, in A m.
    n_steps : int

    Returns
    -------
    Layout
        The sites in metres, their sensors, and the information in bits.
    """
    scalp, sources = as_points(scalp, "scalp", "point"), as_points(sources, "sources")
    start = None if start is None else as_points(start, "start", "site")
    n_sensors = n_sensors if start is None else len(start)
    if len(scalp) < max(_FEWEST_SCALP_POINTS, n_sensors):
        raise InputError(f"scalp has {len(scalp)} points; pass 100 or more, and one a sensor")
    if min(n_sensors, n_steps) < 1 or not (0 < separation < 0.2 and noise > 0):
        raise InputError("pass positive n_sensors, n_steps and noise, and a separation in metres")
    some = scalp[:: len(scalp) // 1000 + 1]
    with jax.core.eval_context() if is_concrete(scalp, head) else contextlib.nullcontext():
        outline = point_sensors(some, some - head.origin)
    check_geometry(outline, head, sources)
    if is_concrete(region, moment):
        total_information(np.zeros((1, len(sources))), 1.0, moment=moment, region=region)
    sizes: dict = {
        "n_sensors": n_sensors,
        "n_axes": n_axes,
        "standoff": standoff,
        "n_steps": n_steps,
    }
    weights, moment = as_float(region), as_float(moment) / noise
    found = _optimize(scalp, head, sources, weights, start, separation, moment, **sizes)
    return found._replace(status=within_bounds(found.status, outline, head, sources))


def _surface(offsets: Array) -> Callable[[Array], Array]:
    """Return the scalp's distance from the origin, as a smooth function of direction."""
    # A light penalty on curvature keeps the surface tame where no point holds it.
    degrees = harmonic_indices(_SCALP_DEGREE)[0]
    penalty = 1e-7 * len(offsets) * np.append(0, (degrees * (degrees + 1)) ** 2)

    def terms(vectors: Array) -> Array:
        return jnp.insert(regular_harmonics(safe_unit(vectors), _SCALP_DEGREE), 0, 1, axis=-1)

    design = terms(offsets)
    weights = lapack.solve(design.T @ design + np.diag(penalty), safe_norm(offsets) @ design)
    return lambda vectors: terms(vectors) @ weights


def _spread_evenly(directions: Array, count: int) -> Array:
    def farthest(nearness: Array, _: None) -> tuple[Array, Array]:
        chosen = directions[jnp.argmin(nearness)]
        return jnp.maximum(nearness, directions @ chosen), chosen

    return lax.scan(farthest, -2 - directions[:, 2], length=count)[1]


@kernel("n_sensors", "n_axes", "standoff", "n_steps")
def _optimize(
    scalp: Array,
    head: Head,
    sources: Array,
    region: Array,
    start: Array | None,
    separation: float,
    moment: Array,
    n_sensors: int,
    n_axes: int,
    standoff: float,
    n_steps: int,
) -> Layout:
    """`moment` is in units of the noise."""
    radius, allowed = _surface(scalp - head.origin), safe_unit(scalp - head.origin)
    sample = allowed[:: len(allowed) // 256 + 1]
    leash = jnp.median(jnp.sort(safe_norm(sample[:, None] - allowed), axis=1)[:, 1])
    others = ~np.eye(n_sensors, dtype=bool)

    def information(directions: Array) -> tuple[Array, tuple]:
        directions = safe_unit(directions)
        radii, pull_back = jax.vjp(radius, directions)
        outward = directions * radii[:, None]
        places = head.origin + outward
        normals = safe_unit(outward - pull_back(jnp.ones_like(radii))[0])
        sensors = opms(places, normals, n_axes=n_axes, standoff=standoff)
        gain = lead_field(sensors, head, sources, chunk_size=len(sources))
        bits = total_information(gain, 1.0, moment=moment, region=region)
        return bits, (bits, places, normals)

    def constrain(_: int, directions: Array) -> Array:
        """Push crowded sites apart, a little further than needed, and back onto the scalp."""
        places = safe_unit(directions) * radius(directions)[:, None]
        gaps = places[:, None] - places
        overlap = others * jnp.maximum(1.01 * separation - safe_norm(gaps), 0)
        directions = safe_unit(places + jnp.sum(safe_unit(gaps) * overlap[..., None], axis=1) / 2)
        nearest = allowed[jnp.argmax(directions @ allowed.T, axis=1)]
        away = safe_norm(directions - nearest, keepdims=True)
        return safe_unit(nearest + (directions - nearest) * leash / jnp.maximum(away, leash))

    def step(directions: Array, done: Array) -> tuple[Array, tuple]:
        directions = lax.fori_loop(0, _SPREADING_ROUNDS, constrain, directions)
        slope, (value, places, normals) = jax.grad(information, has_aux=True)(directions)
        apart = jnp.all(~others | (safe_norm(places[:, None] - places) >= separation))
        # At first all sites stride alike, so that distant ones arrive. By the end each moves in
        # proportion to its gradient, so that crowded ones settle where their pushes balance.
        pull = safe_norm(slope, keepdims=True)
        share = safe_divide(pull, pull.max()) ** jnp.minimum(2 * done, 1)
        stride = _FIRST_STEP * (1 - done) * share
        return directions + stride * safe_unit(slope), (places, normals, value, apart)

    first = _spread_evenly(allowed, n_sensors) if start is None else safe_unit(start - head.origin)
    *path, history, apart = lax.scan(step, first, jnp.arange(n_steps) / n_steps)[1]
    best = jnp.argmax(jnp.where(apart & jnp.isfinite(history), history, -1))
    positions, normals = (part[best] for part in path)
    sensors = opms(positions, normals, n_axes=n_axes, standoff=standoff)
    status = jnp.where(apart[best], Status.OK, Status.DEGENERATE)
    status = jnp.where(jnp.isfinite(history[best]), status, Status.NOT_FINITE)
    return Layout(sensors, positions, normals, history[best], history, status)

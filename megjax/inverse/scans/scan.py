"""What the searches over a given gain matrix share: their input, their bases and their result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...forward import Sensors
from ...forward.fields import as_field, noise_values
from ...forward.gain import check_grid
from ...forward.tree import as_points, fresh
from ...numerics import InputError, Status, as_float, check_limit, lapack, magnitude, safe_divide
from ...numerics.display import dipoles_html
from ...numerics.linalg import descending_eigh
from ..inputs import Weighting, as_covariance, sensor_weights, weighting
from ..problem import whiten
from ..projection import amplitudes, grid_bases


class Scan(NamedTuple):
    """Sources chosen from a grid. Pass `positions` as ``start`` to `fit_dipoles` to refine them.

    Attributes
    ----------
    positions : (source, 3)
        Metres.
    moments : (source, axis, time)
        A m, along the axes of the gain.
    gof, status
        As in `DipoleFit`.
    indices : (source,)
        The grid points.
    cost : (point,) or (source, point)
        The criterion over the grid, from 0 at best to 1.
    """

    positions: Float[Array, "source 3"]
    moments: Float[Array, "source axis time"]
    gof: Float[Array, ""]
    status: Int[Array, ""]
    indices: Int[Array, " source"]
    cost: Float[Array, "... point"]

    def _repr_html_(self) -> str:
        return dipoles_html(self)


def seen_axes(sensors: Sensors | None) -> int:
    """Return how many directions of a moment matter: coils hardly see the radial one."""
    return 3 if getattr(sensors, "electrodes", ()) else 2


def scan_inputs(
    field: Any, gain: Any, positions: Any, sensors: Sensors | None, noise_cov: Any, n_axes: int
) -> tuple[Any, Array, Any, Weighting]:
    """Check a scan's arguments; return the field, the gain with three axes, positions, weights."""
    positions = as_points(positions, "positions", "point")
    shape, count = np.shape(gain), len(positions)
    if len(shape) < 2 or shape[1:] not in (
        (count,),
        (3 * count,),
        (count, 1),
        (count, 2),
        (count, 3),
    ):
        raise InputError(
            f"gain has shape {shape} but there are {count} positions; pass (channel, point, 3), or "
            "(channel, point) for fixed directions"
        )
    check_limit("channels", shape[0], 24.0 * count * shape[0], "pick fewer channels")
    check_grid(count, shape[0])
    if n_axes not in (1, 2, 3):
        raise InputError(f"n_axes is {n_axes!r}; pass 1, 2 or 3")
    field = as_field(field, sensors, gain=gain)
    if sensors is not None:
        weights = sensor_weights(noise_cov, sensors)
    else:
        given = np.ones(shape[0]) if noise_cov is None else noise_cov
        variances = noise_values(given, None, shape[0])
        weights = weighting(as_covariance(variances, shape[0]), None)
    return field, as_float(fresh(gain)).reshape(shape[0], count, -1), positions, weights


def strongest_bases(
    gain: Float[Array, "channel point axis"], weights: Weighting, n_axes: int
) -> tuple[Float[Array, "kept point channel"], Float[Array, "point axis kept"]]:
    """Return orthonormal whitened fields of each point's strongest moments, and those moments."""
    patterns = jnp.einsum("dc,cpa->apd", weights.matrix, gain / magnitude(gain))
    patterns /= magnitude(patterns, axis=(0, 2), keepdims=True)
    gram = jnp.sum(patterns[:, None] * patterns, axis=-1).transpose(2, 0, 1)
    axes = jax.vmap(descending_eigh)(gram)[1][..., :n_axes]
    return grid_bases(jnp.einsum("apd,pak->kpd", patterns, axes)), axes


def signal_subspace(data: Float[Array, "time channel"], rank: int) -> Float[Array, "rank channel"]:
    """Return the strongest orthonormal patterns. Those at rounding level are zero."""
    _, strengths, patterns = lapack.svd(jnp.nan_to_num(data), full_matrices=False)
    present = strengths > 1e2 * jnp.finfo(data.dtype).eps * strengths[0]
    return (patterns * present[:, None])[:rank]


def scan_result(
    field: Array,
    gain: Array,
    positions: Array,
    weights: Weighting,
    indices: Int[Array, " source"],
    axes: Float[Array, "source axis kept"],
    cost: Array,
) -> Scan:
    """Fit the moments of the chosen points along the given axes."""
    data, unit = whiten(field, weights)
    patterns = jnp.einsum("dc,csa,sak->skd", weights.matrix, gain[:, indices], axes)
    rows = patterns.reshape(-1, len(field))
    series = amplitudes(rows, data)
    total = jnp.sum(data**2)
    gof = safe_divide(total - jnp.sum((data - series @ rows) ** 2), total)
    moments = jnp.einsum("sak,tsk->sat", axes, series.reshape(-1, *patterns.shape[:2])) * unit
    status = jnp.where(gof > 0, Status.OK, Status.DEGENERATE)
    finite = jnp.isfinite(gof) & jnp.isfinite(gain).all()
    status = jnp.where(finite, status, Status.NOT_FINITE).astype(int)
    return Scan(positions[indices], moments, jnp.clip(gof, 0, 1), status, indices, cost)

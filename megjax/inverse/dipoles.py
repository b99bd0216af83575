"""Fits of current dipoles: rotating, fixed, moving, mirrored and tied."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..forward import Head, Sensors
from ..forward.gain import check_grid
from ..forward.head import check_geometry
from ..forward.tree import as_array, as_points, is_concrete
from ..numerics import InputError, Status, kernel, safe_divide, safe_norm
from ..numerics.least_squares import LeastSquares, at_minimum, least_squares
from .inputs import Weighting, as_field, as_noise, check_count, weighting
from .problem import DipoleModel, Ties, compress, whiten
from .projection import amplitudes, unexplained
from .search import make_grid, search
from .tables import position_columns, status_names, table_html

Orientation = Literal["rotating", "fixed"]
_CANCELLING = 1e3  # dipoles whose own powers exceed that of their sum this much have coincided


class DipoleFit(NamedTuple):
    """Fitted dipoles.

    Attributes
    ----------
    positions : (dipole, 3)
        Metres, head frame.
    moments : (dipole, 3, time)
        A m.
    gof : ()
        The share of the whitened field's power that they explain, from 0 to 1.
    status : ()
        A `Status`. ``DEGENERATE`` means no signal, a dipole that carries none, or dipoles that
        nearly cancel; ``OUT_OF_BOUNDS``, a dipole on the edge of the head's search region.
    """

    positions: Float[Array, "dipole 3"]
    moments: Float[Array, "dipole 3 time"]
    gof: Float[Array, ""]
    status: Int[Array, ""]

    def _repr_html_(self) -> str:
        peaks = np.linalg.norm(np.asarray(self.moments, float), axis=-2).max(axis=-1)
        columns = {
            "peak moment (nAm)": 1e9 * peaks,
            "fit (%)": 100 * np.asarray(self.gof)[..., None],
            "status": status_names(self.status)[..., None],
        }
        return table_html(position_columns(self.positions) | columns, "dipole")


def fit_dipoles(
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    head: Head,
    *,
    n_dipoles: int = 1,
    noise_cov: Any = None,
    orientation: Orientation = "rotating",
    mirror: bool = False,
    start: Float[ArrayLike, "given 3"] | None = None,
    within: ArrayLike | None = None,
    n_grid: int = 1500,
) -> DipoleFit:
    """Fit dipoles that keep their positions over time, jointly and with no starting guess.

    Each is placed on a grid given the others, all are refined by whitened least squares, and each
    is then tried elsewhere in turn, so that correlated sources are found.

    Parameters
    ----------
    field : (channel, time) or (channel,)
        T, or T/m for planar gradiometers, in the order of ``sensors.names``.
    sensors : Sensors
        Their projector is applied to `field` and `noise_cov`.
    head : Head
    n_dipoles : int
    noise_cov : (channel, channel), (channel,) or mne.Covariance, optional
        Of any rank and scale. By default, channels are weighted by the typical noise of their kind.
    orientation : "rotating" or "fixed"
        Whether a dipole's direction may change over time.
    mirror : bool
        Fit pairs that are symmetric about the plane x = origin x, with independent moments.
        Dipoles 2k and 2k + 1 are a pair, and `start` has one row a pair.
    start : (given, 3), optional
        Starting positions of the first few dipoles, or of all, in metres. The positions of a fit of
        n dipoles are a good start for a fit of n + 1.
    within : float or (given,), optional
        Tie each dipole to its `start` within this radius, in metres. Zero fixes its position.
    n_grid : int
        Points of the search grid. The default puts them about 15 mm apart in an adult's helmet.

    Returns
    -------
    DipoleFit
        Differentiable in `field`, `noise_cov`, `sensors` and `head`, by implicit differentiation.
    """
    check_geometry(sensors, head)
    field = as_field(field, len(sensors))
    n_seats = count_seats(n_dipoles, len(sensors), orientation, mirror)
    if start is not None:
        start = as_points(start, "start", "dipole")
        check_geometry(sensors, head, start)
        if len(start) > n_seats:
            raise InputError(f"start has {len(start)} rows; pass at most {n_seats}")
    ties = None if within is None else _as_ties(start, within, n_seats)
    if n_grid < 1:
        raise InputError(f"n_grid is {n_grid}; pass a positive number of grid points")
    check_grid(n_grid, len(sensors))

    weights = weighting(as_noise(noise_cov, sensors), sensors.projector)
    setting = _frozen((sensors, head, weights))
    grid = make_grid(*setting, n_grid, mirror)
    found = search(_frozen(field), *setting, grid, *_frozen((start, ties)), n_seats, mirror)
    return _finish(field, sensors, head, weights, found, ties, orientation, mirror)


def fit_moving_dipoles(
    field: Float[ArrayLike, "channel time"], sensors: Sensors, head: Head, **options: Any
) -> DipoleFit:
    """Fit each time sample on its own, sharing the grid and the whitener.

    It takes the arguments of `fit_dipoles`. Every part of the result gains a leading time axis:
    positions are (time, dipole, 3) and moments (time, dipole, 3, 1).
    """
    check_geometry(sensors, head)
    field = as_field(field, len(sensors))
    return jax.vmap(lambda column: fit_dipoles(column, sensors, head, **options), 1)(field)


def count_seats(n_dipoles: int, n_channels: int, orientation: str, mirror: bool) -> int:
    """Check the options that shape a fit, and return its number of free positions."""
    check_count(n_dipoles, "n_dipoles", 5, n_channels)
    if orientation not in ("rotating", "fixed"):
        raise InputError(f"orientation is {orientation!r}; pass 'rotating' or 'fixed'")
    if mirror and n_dipoles % 2:
        raise InputError(f"{n_dipoles} dipoles do not make mirrored pairs; ask for an even number")
    return int(n_dipoles) // (1 + mirror)


def _as_ties(start: Any, within: ArrayLike, n_seats: int) -> Ties:
    if start is None:
        raise InputError("within needs the points to which dipoles are tied; pass them as start")
    radii = as_array(within)
    if radii.shape not in ((), (len(start),)):
        raise InputError(f"within has shape {radii.shape}; pass one radius, or one for each start")
    if is_concrete(radii) and not ((radii >= 0) & (radii < 1)).all():
        raise InputError(f"within is {radii} m; pass radii in metres, zero or more")
    tied = np.arange(n_seats) < len(start)
    rows = np.where(tied, np.arange(n_seats), 0)
    return Ties(start[rows], jnp.where(tied, (radii * np.ones(len(start)))[rows], 1e3)[:, None])


def _frozen(tree: Any) -> Any:
    return tree if is_concrete(tree) else lax.stop_gradient(tree)


def fixed_axes(
    model: DipoleModel, seats: Array, data: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """Return parameters for dipoles of fixed direction, and their map to seats and directions.

    The parameters are the seats, then each direction's tilt from the main axis of its moments.
    """
    patterns = model.patterns(seats)
    series = amplitudes(patterns.reshape(-1, data.shape[1]), data).reshape(-1, *patterns.shape[:2])
    series = safe_divide(series, jnp.abs(series).max())
    spread = lax.stop_gradient(jnp.einsum("tda,tdb->dab", series, series))
    frames = model.head.moment_axes(model.positions(seats)) @ jnp.linalg.eigh(spread)[1]
    frames = lax.stop_gradient(frames)

    def unpack(x: Array) -> tuple[Array, Array]:
        moved, tilts = x[: seats.size].reshape(-1, 3), x[seats.size :].reshape(len(frames), -1, 1)
        allowed = model.head.moment_axes(model.positions(moved))
        return moved, allowed @ allowed.mT @ (frames[..., -1:] + frames[..., :-1] @ tilts)

    n_tilts = len(frames) * (frames.shape[-1] - 1)
    return jnp.concatenate([seats.ravel(), jnp.zeros(n_tilts, seats.dtype)]), unpack


@kernel("orientation", "mirror")
def _finish(
    field: Array,
    sensors: Sensors,
    head: Head,
    weights: Weighting,
    found: LeastSquares,
    ties: Ties | None,
    orientation: Orientation,
    mirror: bool,
) -> DipoleFit:
    """Give the seats their gradients, fix the directions if asked, and find the moments."""
    model = DipoleModel(sensors, head, weights, mirror, ties)
    data, unit = whiten(field, weights)
    rows = compress(data)
    left = functools.partial(_left, model, rows)
    if orientation == "fixed":
        x, unpack = fixed_axes(model, found.x, rows)
        n = found.x.size

        def clip(x: Array) -> Array:
            return x.at[:n].set(model.clip(x[:n].reshape(-1, 3)).ravel())

        found = least_squares(lambda x: left(*unpack(x)), x, clip=clip)
        seats, axes = unpack(found.x)
    else:
        seats = at_minimum(left, found.x, clip=model.clip)
        axes = head.moment_axes(model.positions(seats))

    patterns = model.patterns(seats, axes)
    series = amplitudes(patterns.reshape(-1, len(sensors)), data).reshape(-1, *patterns.shape[:2])
    parts = jnp.einsum("tda,dac->dtc", series, patterns)
    total = jnp.sum(data**2)
    gof = safe_divide(total - jnp.sum((data - parts.sum(axis=0)) ** 2), total)
    powers = jnp.sum(parts**2, axis=(1, 2))
    eps = jnp.finfo(data.dtype).eps
    degenerate = (powers.min() <= 100 * eps * total) | (powers.sum() > _CANCELLING * total)
    moments = jnp.einsum("dka,tda->dkt", axes, series) * unit
    positions = model.positions(seats)
    status = jnp.where(on_edge(model, positions), Status.OUT_OF_BOUNDS, found.status)
    status = jnp.where(degenerate, Status.DEGENERATE, status)
    status = jnp.where(jnp.isfinite(gof), status, Status.NOT_FINITE).astype(int)
    positions = jnp.where(jnp.isfinite(gof), positions, jnp.nan)
    return DipoleFit(positions, moments, jnp.clip(gof, 0, 1), status)


def _left(model: DipoleModel, data: Array, seats: Array, axes: Array | None = None) -> Array:
    return unexplained(model.patterns(seats, axes).reshape(-1, data.shape[1]), data)


def on_edge(model: DipoleModel, positions: Array) -> Array:
    """Say whether a nudge along some axis takes any position out of the region."""
    nudged = positions[:, None] + 1e-4 * model.size * np.concatenate([np.eye(3), -np.eye(3)])
    return jnp.any(safe_norm((model.region.clip(nudged) - nudged) / model.size) > 1e-5)

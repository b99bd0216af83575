"""Fits of current dipoles: rotating, fixed, moving, mirrored and tied."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Head, Sensors
from ...forward.fields import as_field
from ...forward.gain import check_grid
from ...forward.head import within_bounds
from ...forward.regions import Ball
from ...forward.tree import as_array, as_points
from ...numerics import InputError, Status, kernel
from ...numerics.display import dipoles_html
from ...numerics.errors import Default, either
from ...numerics.least_squares import LeastSquares, at_minimum, least_squares
from ...numerics.tracing import frozen
from ...numerics.verdicts import extremes, require
from ..inputs import check_count, compress, whiten
from .model import DipoleModel, FitSetup, Orientation, Unknowns, as_setup, fit_status
from .search import make_grid, search

_ONE = Default(1)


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
        return dipoles_html(self)


def fit_dipoles(
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    head: Head,
    *,
    n_dipoles: int = _ONE,
    noise_cov: Any = None,
    orientation: Orientation = "rotating",
    mirror: bool = False,
    start: Float[ArrayLike, "given 3"] | None = None,
    within: ArrayLike | None = None,
    n_grid: int = 1500,
    n_sources: int = _ONE,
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
        A head model, such as `Sphere`.
    n_sources, n_dipoles : int
        Two names for the number of dipoles; a mirrored pair is two. `select_dipoles` counts them.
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

    Examples
    --------
    >>> sensors = mj.forward.arrays.magnetometers(*mj.forward.arrays.helmet_sites(60))
    >>> head = mj.Sphere([0, 0, 0.04])
    >>> field = 2e-8 * mj.lead_field(sensors, head, [0.03, 0.01, 0.08])[:, 0, 1]  # 20 nAm
    >>> fit = mj.fit_dipoles(field, sensors, head)
    >>> np.round(1e3 * np.asarray(fit.positions)).tolist()  # millimetres
    [[30.0, 10.0, 80.0]]
    """
    start = None if start is None else as_points(start, "start", "dipole")
    setup, field = as_setup(sensors, head, noise_cov, mirror, start), as_field(field, sensors)
    name, count = either(n_dipoles=n_dipoles, n_sources=n_sources)
    n_free = count_free_positions(count, len(sensors), orientation, mirror, name)
    if start is not None and len(start) > n_free:
        raise InputError(f"start has {len(start)} rows; pass at most {n_free}")
    ties = None if within is None else _as_ties(start, within, n_free)
    if n_grid < 1:
        raise InputError(f"n_grid is {n_grid}; pass a positive number of grid points")
    check_grid(n_grid, len(sensors))

    # The search needs no derivatives: the solution gets them from the cost's stationarity.
    grid = make_grid(frozen(setup), n_grid)
    found = search(frozen(field), frozen(setup), grid, frozen(start), frozen(ties), n_free)
    fit = _finish(field, setup, found, ties, orientation)
    return fit._replace(status=within_bounds(fit.status, sensors, head, start))


def fit_moving_dipoles(
    field: Float[ArrayLike, "channel time"], sensors: Sensors, head: Head, **options: Any
) -> DipoleFit:
    """Fit each time sample on its own, sharing the grid and the whitener.

    Parameters
    ----------
    field, sensors, head, **options
        As for `fit_dipoles`.

    Returns
    -------
    DipoleFit
        With a leading time axis: positions are (time, dipole, 3) in metres, and moments
        (time, dipole, 3, 1) in A m.
    """
    field = as_field(field, sensors)
    return jax.vmap(lambda column: fit_dipoles(column, sensors, head, **options), 1)(field)


def count_free_positions(
    n_dipoles: int, n_channels: int, orientation: str, mirror: bool, name: str = "n_dipoles"
) -> int:
    """Check the options that shape a fit, and return its number of free positions."""
    check_count(n_dipoles, name, 5, n_channels)
    if orientation not in ("rotating", "fixed"):
        raise InputError(f"orientation is {orientation!r}; pass 'rotating' or 'fixed'")
    if mirror and n_dipoles % 2:
        raise InputError(f"{n_dipoles} dipoles do not make mirrored pairs; ask for an even number")
    return int(n_dipoles) // (1 + mirror)


def _as_ties(start: Any, within: ArrayLike, n_free: int) -> Ball:
    if start is None:
        raise InputError("within needs the points to which dipoles are tied; pass them as start")
    radii = as_array(within)
    if radii.shape not in ((), (len(start),)):
        raise InputError(f"within has shape {radii.shape}; pass one radius, or one for each start")
    least, most = extremes(radii)
    message = f"within is {radii} m; pass radii in metres, zero or more"
    start = require((least >= 0) & (most < 1), start, message)
    tied = np.arange(n_free) < len(start)
    rows = np.where(tied, np.arange(n_free), 0)
    return Ball(start[rows], jnp.where(tied, (radii * np.ones(len(start)))[rows], 1e3)[:, None])


@kernel("orientation")
def _finish(
    field: Array, setup: FitSetup, found: LeastSquares, ties: Ball | None, orientation: Orientation
) -> DipoleFit:
    """Give the positions their gradients, fix the directions if asked, and find the moments."""
    model = DipoleModel(setup, ties)
    data, unit = whiten(field, setup.weights)
    rows = compress(data)
    unknowns = Unknowns(model, found.x, rows, orientation)
    residual = functools.partial(unknowns.residual, data=rows)
    if orientation == "fixed":
        found = least_squares(residual, unknowns.start, clip=unknowns.clip)
        scaled, axes = unknowns.unpack(found.x)
    else:
        scaled, axes = unknowns.unpack(at_minimum(residual, unknowns.start, clip=unknowns.clip))

    patterns = model.patterns(scaled, axes)
    series = model.series(patterns, data)
    parts = jnp.einsum("tda,dac->dtc", series, patterns)
    positions = model.positions(scaled)
    gof, status = fit_status(model, positions, parts, data, found.status)
    positions = jnp.where(status == Status.NOT_FINITE, jnp.nan, positions)
    return DipoleFit(positions, model.moments(scaled, axes, series, data) * unit, gof, status)

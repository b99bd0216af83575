"""Small driven coils: their fields, their places, and the head that carries them (Wilson, 2004)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...forward import Sensors, Sphere
from ...forward.fields import as_field, check_sensors
from ...forward.head import MU0_OVER_4PI
from ...forward.tree import as_points
from ...numerics import InputError, Status, as_float, kernel, lapack
from ...numerics.batching import each
from ...numerics.least_squares import least_squares
from ...numerics.scaling import greatest, magnitude, safe_divide, safe_norm
from ...numerics.status import reports_status
from ...numerics.verdicts import require, verdict
from ...timeseries.bands import check_frequencies
from ..inputs import checked_origin
from .pose import Pose, fit_pose

_GRID_POINTS = 400
_FITS_AT_ONCE = 16
_WORST_NOISE_GAIN = 10.0
_NEIGHBOURS = 10.0  # Hz either side of a coil's frequency


class CoilFit(NamedTuple):
    """Magnetic dipoles, one for each pattern.

    Attributes
    ----------
    positions : (..., 3)
        Metres, in the sensors' frame.
    moments : (..., 3)
        A m².
    gof : (...)
        The share of the weighted pattern's power that the dipole explains.
    status : (...)
        A `Status`; ``DEGENERATE`` for a pattern of zeros.
    """

    positions: Float[Array, "... 3"]
    moments: Float[Array, "... 3"]
    gof: Float[Array, "..."]
    status: Int[Array, "..."]


def dipole_readings(points: Array, elements: Array, position: Array) -> Float[Array, "... 3"]:
    """Return what coils, (..., point, 3), read of a unit magnetic dipole along x, y and z."""
    offsets = [points[..., axis] - position[axis] for axis in range(3)]
    inverse = lax.rsqrt(sum(offset * offset for offset in offsets))
    along = 3 * inverse**2 * sum(offsets[axis] * elements[..., axis] for axis in range(3))
    fields = [(along * offsets[axis] - elements[..., axis]) * inverse**3 for axis in range(3)]
    return MU0_OVER_4PI * jnp.stack([field.sum(axis=-1) for field in fields], axis=-1)


def _gain(sensors: Sensors, position: Array) -> Float[Array, "channel 3"]:
    return sensors.combine(dipole_readings(sensors.points, sensors.elements, position))


@reports_status
def coil_fields(
    sensors: Sensors, positions: Float[ArrayLike, "coil 3"], moments: Float[ArrayLike, "coil 3"]
) -> Float[Array, "coil channel"]:
    """Return the pattern of each magnetic dipole.

    Parameters
    ----------
    sensors : Sensors
        The channels, in any frame.
    positions : (coil, 3)
        Metres, in the sensors' frame.
    moments : (coil, 3)
        A m².
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, or else ``DEGENERATE`` for NaN.

    Returns
    -------
    (coil, channel)
        T, or T/m for planar gradiometers.
    """
    check_sensors(sensors)
    positions = as_points(positions, "positions", "coil")
    moments = as_points(moments, "moments", "coil")
    if positions.shape != moments.shape:
        raise InputError(f"{len(positions)} positions have {len(moments)} moments; pass one each")
    return _fields(sensors, positions, moments)


@kernel()
def _fields(sensors: Sensors, positions: Array, moments: Array) -> Array:
    return jax.vmap(lambda position, moment: _gain(sensors, position) @ moment)(positions, moments)


def window_starts(n_times: int, n_windows: int) -> np.ndarray:
    """Return the first sample of each of a recording's equal parts, and then its length."""
    return np.arange(n_windows + 1) * n_times // n_windows


@reports_status
def coil_patterns(
    data: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    sfreq: float,
    frequencies: Sequence[float],
    *,
    window: float = 1 / 15,
    mains: float | None = None,
) -> Float[Array, "window coil channel"]:
    """Return the field of each coil in consecutive windows, up to its sign.

    The coils' sinusoids, an offset, a drift and the mains' harmonics are fitted together, so their
    frequencies need not be orthogonal over a window.

    Parameters
    ----------
    data : (channel, time)
    sensors : Sensors
        The channels. Their `names` order the rows.
    sfreq : float
        Hz.
    frequencies : (coil,)
        Hz.
    window : float
        Seconds. The recording is cut into as many equal parts as hold a whole window.
    mains : float, optional
        The mains' frequency in Hz.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, or else ``DEGENERATE`` for NaN.

    Returns
    -------
    (window, coil, channel)
        In the data's unit.
    """
    data = as_field(data, sensors, "data", keep_shape=True)
    hertz = check_frequencies(frequencies, sfreq, "frequencies")
    length = round(window * sfreq)
    if data.ndim != 2 or not 0 < length <= data.shape[1]:
        raise InputError(f"data of shape {data.shape} hold no window of {window} s; pass seconds")
    hum = np.zeros(0)
    if mains is not None:
        check_frequencies(mains, sfreq, "mains")
        hum = np.arange(mains, min(sfreq / 2, hertz.max() + 2 * mains), mains)
    phases = 2 * np.pi * np.outer(np.arange(length) / sfreq, np.concatenate([hertz, hum]))
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(length, -1)
    design = np.column_stack([waves, np.ones(length), np.linspace(-1, 1, length)])
    readers = np.linalg.pinv(design, rtol=0)[: 2 * len(hertz)]
    noise_gain = np.linalg.norm(readers, axis=1).max() * np.sqrt(length / 2)
    if length <= design.shape[1] or not noise_gain < _WORST_NOISE_GAIN:
        raise InputError(
            f"a window of {window:.3g} s cannot tell {hertz.tolist()} Hz from one another and from "
            "the mains' harmonics; pass a longer window"
        )
    edges = window_starts(data.shape[1], data.shape[1] // length)
    return _demodulate(data, readers, (edges[:-1] + edges[1:] - length) // 2, _weights(sensors))


@kernel()
def driven_coils(
    data: Any, typical: Any, frequencies: Any, sfreq: float, ratio: float
) -> Bool[Array, " coil"]:
    """Say at which frequencies the power is `ratio` times the median of their neighbourhood."""
    steps = jnp.diff(data / typical[:, None], axis=1)
    power = jnp.sum(jnp.abs(jnp.fft.rfft(steps * jnp.hanning(steps.shape[1]))) ** 2, axis=0)
    gaps = jnp.abs(jnp.fft.rfftfreq(steps.shape[1], 1 / sfreq) - frequencies[:, None])
    around = jnp.nanmedian(jnp.where(gaps < _NEIGHBOURS, power, jnp.nan), axis=1)
    return power[gaps.argmin(axis=1)] > ratio * around


def _weights(sensors: Sensors) -> np.ndarray:
    return sensors.typical_noise.min() / sensors.typical_noise


@kernel()
def _demodulate(data: Array, readers: np.ndarray, starts: Array, weights: np.ndarray) -> Array:
    def patterns(start: Array) -> Array:
        parts = readers @ lax.dynamic_slice_in_dim(data, start, readers.shape[1], axis=1).T
        waves = parts[::2] + 1j * parts[1::2]
        # All channels see a coil in one phase, up to a sign, which squaring removes.
        square = jnp.sum((weights * waves / magnitude(waves, 1, True)) ** 2, axis=1, keepdims=True)
        return (waves * jnp.exp(-0.5j * jnp.angle(jnp.where(square == 0, 1, square)))).real

    return each(patterns, starts)


def fit_coils(
    patterns: Float[ArrayLike, "... channel"], sensors: Sensors, *, origin: Any = (0, 0, 0)
) -> CoilFit:
    """Fit one magnetic dipole to each pattern, with its moment eliminated and no starting guess.

    Parameters
    ----------
    patterns : (..., channel)
        Such as those of `coil_patterns`. Channels are weighted by the typical noise of their kind.
    sensors : Sensors
        The channels. Their `names` order the rows.
    origin : (3,)
        The middle of the helmet, in metres in the sensors' frame. The search starts around it.

    Returns
    -------
    CoilFit
        Positions in metres, moments in A m², and the goodness of each fit.
    """
    check_sensors(sensors)
    patterns, origin = as_float(patterns), checked_origin(sensors, origin)
    if patterns.shape[-1:] != (len(sensors),):
        raise InputError(f"patterns has shape {patterns.shape}; pass (..., {len(sensors)})")
    if len(sensors) <= 6:
        raise InputError(f"{len(sensors)} channels cannot place a coil; use seven or more")
    return _fit(patterns, sensors, origin)


@kernel()
def _fit(patterns: Array, sensors: Sensors, origin: Array) -> CoilFit:
    region = lax.stop_gradient(Sphere(origin).region(sensors))
    weights, unit = _weights(sensors), MU0_OVER_4PI / region.size**3

    def gain(scaled: Array) -> Array:
        return weights[:, None] * _gain(sensors, scaled * region.size) / unit

    def explain(scaled: Array, pattern: Array) -> tuple[Array, Array]:
        columns = gain(scaled)
        gram = columns.T @ columns
        inverse = jnp.cross(jnp.roll(gram, -1, 0), jnp.roll(gram, -2, 0))
        moment = inverse @ (pattern @ columns) / (inverse[0] @ gram[0])
        return pattern - columns @ moment, moment

    grid = region.spread(_GRID_POINTS) / region.size
    bases = lapack.qr(lax.stop_gradient(jax.vmap(gain)(grid)))[0]

    def fit(pattern: Array) -> CoilFit:
        pattern = weights * (pattern if sensors.projector is None else sensors.projector @ pattern)
        size = magnitude(pattern)
        pattern /= size
        start = grid[jnp.argmax(jnp.sum((pattern @ bases) ** 2, axis=1))]
        found = least_squares(lambda scaled: explain(scaled, pattern)[0], start)
        total = pattern @ pattern
        return CoilFit(
            found.x * region.size,
            explain(found.x, pattern)[1] * (size / unit),
            safe_divide(total - found.cost, total),
            jnp.where(total == 0, Status.DEGENERATE, found.status),
        )

    rows = patterns.reshape(-1, len(sensors))
    fits = each(fit, rows, _FITS_AT_ONCE)
    return CoilFit(*(v.reshape(patterns.shape[:-1] + v.shape[1:]) for v in fits))


class HeadTrack(NamedTuple):
    """The head's pose in consecutive windows that divide a recording evenly.

    Attributes
    ----------
    times : (window,)
        Each window's middle, in seconds from the first sample.
    pose : Pose
        From device to head coordinates, with a leading window axis.
    coils : CoilFit
        (window, coil), in the device frame.
    misfit : (window,)
        The largest distance between a used coil's fitted and digitised places, in metres.
    status : (window,)
        ``DEGENERATE`` where fewer than three coils fit well, or `misfit` is too large.
    """

    times: Float[np.ndarray, " window"]
    pose: Pose
    coils: CoilFit
    misfit: Float[Array, " window"]
    status: Int[Array, " window"]


def track_head(
    data: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    sfreq: float,
    frequencies: Sequence[float],
    digitized: Float[ArrayLike, "coil 3"],
    *,
    window: float = 1 / 15,
    mains: float | None = None,
    origin: Any = (0, 0, 0),
    min_gof: float = 0.98,
    max_misfit: float = 0.01,
) -> HeadTrack:
    """Follow the head by its driven coils: demodulate, fit each coil, then fit a rigid motion.

    Parameters
    ----------
    data : (channel, time)
    sensors : Sensors
        In the device frame: ``sensors_from_info(info, frame="device")``.
    sfreq, frequencies, window, mains
        As in `coil_patterns`.
    digitized : (coil, 3)
        The coils' places in metres in the head frame, in the order of `frequencies`.
    origin : (3,)
        As in `fit_coils`.
    min_gof : float
        A coil that fits a window less well is left out of that window's pose.
    max_misfit : float
        Metres.

    Returns
    -------
    HeadTrack
        The head's pose in each window, in metres, and the coils' fits.
    """
    digitized = as_points(digitized, "digitized", "coil")
    if len(digitized) != len(frequencies) or len(digitized) < 3:
        raise InputError(
            f"there are {len(frequencies)} frequencies and {len(digitized)} digitised places; pass "
            "one of each for three or more coils"
        )
    spreads = _spreads(digitized)
    message = "the digitised coils lie on a line or metres apart; pass metres"
    digitized = require((spreads[0] <= 1) & (spreads[1] >= 1e-3), digitized, message)
    patterns = coil_patterns(data, sensors, sfreq, frequencies, window=window, mains=mains)
    coils = fit_coils(patterns, sensors, origin=origin)
    pose, misfit, status = _poses(coils, digitized, min_gof, max_misfit)
    edges = window_starts(np.shape(data)[1], len(patterns))
    return HeadTrack((edges[:-1] + edges[1:] - 1) / (2 * sfreq), pose, coils, misfit, status)


@verdict
def _spreads(xp: Any, points: Any) -> Any:
    return xp.linalg.svdvals(points - points.mean(axis=0))


@kernel()
def _poses(
    coils: CoilFit, digitized: Array, min_gof: float, max_misfit: float
) -> tuple[Pose, Array, Array]:
    def one(coils: CoilFit) -> tuple[Pose, Array, Array]:
        good = (coils.gof >= min_gof) & (coils.status == Status.OK)
        enough = good.sum() >= 3
        used = good | ~enough
        places = jnp.where(used[:, None], coils.positions, 0)
        pose = fit_pose(places, digitized, used.astype(places.dtype))
        misfit = greatest(used * safe_norm(places @ pose.rotation.T + pose.translation - digitized))
        status = jnp.where(enough & (misfit <= max_misfit), Status.OK, Status.DEGENERATE)
        return pose, misfit, jnp.where(jnp.isfinite(coils.gof).any(), status, Status.NOT_FINITE)

    return jax.vmap(one)(coils)

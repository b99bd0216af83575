"""Scalar minimum-variance beamformers over a whole grid (Robinson and Vrba, 1999)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...forward import Sensors
from ...forward.fields import check_sensors
from ...forward.gain import in_chunks
from ...forward.head import tangential_axes
from ...numerics import InputError, as_float, kernel, lapack
from ...numerics.linalg import descending_eigh
from ...numerics.scaling import magnitude, safe_divide, safe_norm, safe_sqrt
from ...numerics.status import finite_status, precision_status
from ...numerics.verdicts import require
from ...timeseries.bands import analytic_signal, samples_between
from ..inputs import Noise, as_gain, whitened_noise

Trials = Float[ArrayLike, "trial channel time"]
Gain = Float[ArrayLike, "channel source ..."]
_SOURCES_AT_ONCE = 512


class SamImage(NamedTuple):
    """A change of source power between two windows.

    Attributes
    ----------
    pseudo_t : (source,)
        The active less the control power, over twice the power of the noise that the filter passes.
    orientations : (source, axis)
        The direction of the greatest ratio of power to noise, up to its sign.
    """

    pseudo_t: Float[Array, " source"]
    orientations: Float[Array, "source axis"]

    @property
    def status(self) -> Array:
        """A `Status`: ``NOT_FINITE`` if the image holds NaN or infinity."""
        return finite_status((self.pseudo_t, 1), (self.orientations, 2))


class BeamformerImage(NamedTuple):
    """The average response at each source.

    Attributes
    ----------
    pseudo_z : (source, time)
        The filtered average, over the deviation of the noise that the filter passes in one trial.
    moments : (source, time)
        The same in A m, along `orientations`. Away from a true source it grows with depth.
    orientations : (source, axis)
        The direction of the greatest ratio of power to noise, up to its sign.
    """

    pseudo_z: Float[Array, "source time"]
    moments: Float[Array, "source time"]
    orientations: Float[Array, "source axis"]

    @property
    def status(self) -> Array:
        """A `Status`: ``NOT_FINITE`` if the image holds NaN or infinity."""
        return finite_status(*((part, 2) for part in self))


def sam(
    trials: Trials,
    sensors: Sensors,
    gain: Gain,
    *,
    sfreq: float,
    active: tuple[float, float],
    control: tuple[float, float],
    tmin: float = 0.0,
    band: tuple[float, float] | None = None,
    noise_cov: Any = None,
    regularize: float = 0.05,
) -> SamImage:
    """Return synthetic aperture magnetometry's pseudo-t between two windows, from one filter.

    Parameters
    ----------
    trials : (trial, channel, time)
        T, or T/m for planar gradiometers. Each trial's mean is removed.
    sensors : Sensors
        The channels, in the head frame. Their `names` order the rows.
    gain : (channel, source, 3) or (channel, source)
        Of three axes, each source's weakest, the radial one in a sphere, is left out unless there
        are electrodes, which see all three.
    sfreq : float
        Hz.
    active, control : (float, float)
        Seconds.
    tmin : float
        The time of the first sample, in seconds.
    band : (float, float), optional
        Hz. Whole trials are band-passed before the windows are cut.
    noise_cov : (channel, channel), (channel,) or mne.Covariance, optional
        The sensor noise of one trial, in the band. By default it is white within each kind of
        channel, at the level of the data's least eigenvalue after regularisation.
    regularize : float
        The share of the whitened covariance's mean eigenvalue that is added to all of them.

    Returns
    -------
    SamImage
        The pseudo-t and the direction of each source.
    """
    trials = _as_trials(trials, sensors)
    windows = tuple(
        samples_between(period, tmin, sfreq, trials.shape[-1], name).indices(trials.shape[-1])[:2]
        for name, period in (("active", active), ("control", control))
    )
    n_samples = len(trials) * sum(stop - start for start, stop in windows)
    beamformer = _as_beamformer(sensors, gain, noise_cov, regularize, n_samples)
    if band is not None:
        trials = analytic_signal(trials, sfreq, band).real
    return _sam(beamformer, trials, windows)


def event_related_sam(
    trials: Trials, sensors: Sensors, gain: Gain, *, noise_cov: Any = None, regularize: float = 0.05
) -> BeamformerImage:
    """Pass the average through filters made from the single trials.

    The covariance is taken about each trial's mean, and the average is filtered as it is: remove
    the baseline first.

    Parameters
    ----------
    trials, sensors, gain, noise_cov, regularize
        As for `sam`.

    Returns
    -------
    BeamformerImage
        Each source's pseudo-Z, and its moment in A m.
    """
    trials = _as_trials(trials, sensors)
    n_samples = len(trials) * trials.shape[-1]
    return _average(
        _as_beamformer(sensors, gain, noise_cov, regularize, n_samples), trials, len(sensors)
    )


def eigenspace_beamformer(
    trials: Trials,
    sensors: Sensors,
    gain: Gain,
    *,
    n_signals: int,
    noise_cov: Any = None,
    regularize: float = 0.05,
) -> BeamformerImage:
    """Project the filters of `event_related_sam` onto the covariance's `n_signals` strongest axes.

    The series at a source is then less noisy, and suffers less from an error in the gain (Sekihara
    and others, 2001). `BeamformerImage.pseudo_z` keeps the noise of the filter before projection
    as its unit, since the projected filter's own noise says nothing of where a source is.

    Parameters
    ----------
    trials, sensors, gain, noise_cov, regularize
        As for `sam`.
    n_signals : int
        The axes of the covariance that hold signal.

    Returns
    -------
    BeamformerImage
        Each source's pseudo-Z, and its moment in A m.
    """
    trials = _as_trials(trials, sensors)
    if not isinstance(n_signals, int | np.integer) or not 0 < n_signals <= len(sensors):
        raise InputError(f"n_signals is {n_signals}; pass a whole number from 1 to {len(sensors)}")
    n_samples = len(trials) * trials.shape[-1]
    return _average(
        _as_beamformer(sensors, gain, noise_cov, regularize, n_samples), trials, n_signals
    )


class _Spectrum(NamedTuple):
    """The data's covariance, in the directions `rows` that make it and the noise's diagonal."""

    rows: Float[Array, "direction channel"]
    inverse: Float[Array, " direction"]
    noise: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Beamformer:
    """The filters of a grid, for any covariance. Without `known_noise`, its level is estimated."""

    gain: Float[Array, "channel source axis"]
    noise: Noise
    regularize: float
    known_noise: bool = dataclasses.field(metadata={"static": True})
    electric: bool = dataclasses.field(metadata={"static": True})

    def spectrum(self, covariance: Array, size: Array, n_signals: int = 0) -> _Spectrum:
        """Diagonalise the covariance of data that were divided by `size`.

        It is NaN if rounding decides the weakest direction, or the last of `n_signals`.
        """
        white, rank = self.noise.weights.matrix, self.noise.weights.rank
        values, vectors = descending_eigh(white @ covariance @ white.T)
        loaded = values + self.regularize * values.sum() / rank
        # Without regularisation, directions that ICA or SSS emptied are left out.
        kept = loaded > len(values) * jnp.finfo(values.dtype).eps * values[0]
        least = jnp.min(jnp.where(kept & (jnp.arange(len(values)) < rank), loaded, loaded[0]))
        variance = (self.noise.deviation / size) ** 2 if self.known_noise else least
        inverse = safe_divide(least, jnp.where(kept, loaded, 0))
        last = values[jnp.where(n_signals < rank, jnp.maximum(n_signals - 1, 0), 0)]
        imprecise = precision_status(jnp.minimum(least, last) / loaded[0])
        return _Spectrum(vectors.T @ white, jnp.where(imprecise, jnp.nan, inverse), variance)

    def scan(
        self, spectrum: _Spectrum, image: Callable[[Array, Array], Array]
    ) -> tuple[Float[Array, "value source"], Float[Array, "source axis"]]:
        """Apply `image` to the filters and their gains, a chunk of sources at a time."""
        balance, (_, n_sources, n_axes) = safe_norm(self.noise.weights.matrix, 0), self.gain.shape

        def chunk(indices: Array) -> Array:
            part = lax.dynamic_slice_in_dim(self.gain, indices[0], len(indices), axis=1)
            filters, gains, orientations = _filters(part, spectrum, balance, self.electric)
            return jnp.vstack([orientations.T, image(filters, gains)])

        rows = in_chunks(chunk, jnp.arange(n_sources), cpu_size=_SOURCES_AT_ONCE)
        return rows[n_axes:], rows[:n_axes].T


def _as_beamformer(
    sensors: Sensors, gain: Gain, noise_cov: Any, regularize: float, n_samples: int
) -> _Beamformer:
    regularize = require(
        regularize >= 0 if n_samples > len(sensors) else regularize > 0,
        regularize,
        f"regularize is {regularize}, and {n_samples} samples must give the covariance of "
        f"{len(sensors)} channels; pass a positive share, such as 0.05",
    )
    shaped, noise = as_gain(gain, sensors), whitened_noise(noise_cov, sensors)
    return _Beamformer(shaped, noise, regularize, noise_cov is not None, bool(sensors.electrodes))


def _as_trials(trials: Any, sensors: Sensors) -> Array:
    check_sensors(sensors)
    if hasattr(trials, "ch_names") or np.ndim(trials) != 3 or np.shape(trials)[1] != len(sensors):
        raise InputError(
            f"trials must be an array shaped (trial, {len(sensors)}, time); pass "
            "epochs.get_data(picks=list(sensors.names))"
        )
    return as_float(trials)


@kernel("windows")
def _sam(beamformer: _Beamformer, trials: Array, windows: tuple[tuple[int, int], ...]) -> SamImage:
    trials -= trials.mean(axis=-1, keepdims=True)
    size = magnitude(trials)
    active, control = (_covariance(trials[..., start:stop] / size) for start, stop in windows)
    spectrum = beamformer.spectrum((active + control) / 2, size)
    change = spectrum.rows @ (active - control) @ spectrum.rows.T / (2 * spectrum.noise)
    values, orientations = beamformer.scan(spectrum, lambda w, _: jnp.sum(w * (change @ w), 0))
    return SamImage(values[0], orientations)


@kernel()
def _average(beamformer: _Beamformer, trials: Array, n_signals: int) -> BeamformerImage:
    centred = trials - trials.mean(axis=-1, keepdims=True)
    size, kept = magnitude(centred), jnp.arange(trials.shape[1]) < n_signals
    spectrum = beamformer.spectrum(_covariance(centred / size), size, n_signals)
    average = (trials.mean(axis=0) / size).T @ spectrum.rows.T * kept
    values, orientations = beamformer.scan(spectrum, lambda w, g: jnp.vstack([g, average @ w]))
    gains, outputs = values[0][:, None], values[1:].T
    moments = safe_divide(outputs, gains) * size
    return BeamformerImage(outputs / jnp.sqrt(spectrum.noise), moments, orientations)


def _covariance(trials: Array) -> Array:
    rows = jnp.moveaxis(trials, 1, 0).reshape(trials.shape[1], -1)
    return rows @ rows.T / rows.shape[1]


def _strong_axes(gain: Array) -> Float[Array, "source axis 2"]:
    """Return two orthonormal axes across the direction in which each source is weakest."""
    columns = jnp.unstack(gain / magnitude(gain, (0, 2), True), axis=-1)
    gram = jnp.array([[jnp.sum(a * b, axis=0) for a in columns] for b in columns])
    return tangential_axes(jax.vmap(descending_eigh, -1)(gram)[1][..., -1])


def _filters(
    gain: Array, spectrum: _Spectrum, balance: Array, electric: bool
) -> tuple[Array, Array, Array]:
    """Return filters of unit norm (direction, source), their gains, and the sources' directions."""
    n_axes = gain.shape[2]
    columns: list[Any]
    if n_axes == 3 and not electric:
        axes = _strong_axes(balance[:, None, None] * gain)
        columns = [sum(gain[..., k] * axes[:, k, a] for k in range(3)) for a in range(2)]
    else:
        axes = jnp.broadcast_to(jnp.eye(n_axes, dtype=gain.dtype), (gain.shape[1], n_axes, n_axes))
        columns = list(jnp.unstack(gain, axis=-1))
    columns = [spectrum.rows @ column for column in columns]
    size = magnitude(columns[0], 0)
    columns = [column / size for column in columns]
    inverse = spectrum.inverse[:, None]
    if len(columns) == 3:
        turn = _best_direction(jnp.stack(columns), inverse)
    elif len(columns) == 2:
        turn = _best_turn(columns[0], columns[1], inverse)
    else:
        turn = jnp.ones((1, gain.shape[1]), gain.dtype)
    pattern = sum(column * share for column, share in zip(columns, turn, strict=True))
    filters = inverse * pattern
    filters *= safe_divide(1, safe_norm(filters, 0))
    return filters, size * jnp.sum(filters * pattern, 0), jnp.sum(axes * turn.T[:, None], axis=-1)


def _best_turn(first: Array, second: Array, inverse: Array) -> Float[Array, "2 source"]:
    """Maximise ``u' A u / u' B u``, with A = G' C^-1 G and B = G' C^-2 G.

    It is `_best_direction` in closed form, which spares each source two calls of LAPACK.
    """
    pairs = (first * first, first * second, second * second)
    (a, b, c), (d, e, f) = ([jnp.sum(w * pair, 0) for pair in pairs] for w in (inverse, inverse**2))
    # The columns of adj(B) A, less its smaller eigenvalue, lie along the wanted eigenvector.
    matrix = jnp.array([[f * a - e * b, f * b - e * c], [d * b - e * a, d * c - e * b]])
    (p, q), (r, s) = matrix / magnitude(matrix, (0, 1))
    half = (p - s) / 2
    root = safe_sqrt(half**2 + q * r)
    turn = jnp.where(half >= 0, jnp.stack([root + half, r]), jnp.stack([q, root - half]))
    length = safe_norm(turn, 0)
    return jnp.where(length > 0, safe_divide(turn, length), np.array([[1.0], [0.0]]))


def _best_direction(columns: Array, inverse: Array) -> Float[Array, "3 source"]:
    """Maximise the ratio of `_best_turn` over three axes, as a symmetric eigenproblem."""
    a, b = (jnp.einsum("ids,jds->sij", w * columns, columns) for w in (inverse, inverse**2))
    size = magnitude(b, (1, 2), True)
    root = lapack.inv(lapack.cholesky(b / size + 10 * jnp.finfo(b.dtype).eps * np.eye(3)))
    best = jax.vmap(descending_eigh)(root @ (a / size) @ root.mT)[1][..., 0]
    turn = jnp.einsum("sij,si->js", root, best)
    return safe_divide(turn, safe_norm(turn, 0))

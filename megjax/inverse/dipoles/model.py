"""A dipole fit as a whitened least-squares problem of order one, with its constraints.

Every fit moves its positions by `DipoleProblem.descend`. `DipoleModel` weighs a field by one noise
covariance, which is all that an average offers. Where there are trials, `evoked.columns` measures
the noise of each source's own time course, and weighs by that.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...forward import Head, Sensors
from ...forward.gain import in_chunks
from ...forward.head import check_geometry
from ...forward.regions import Ball
from ...numerics import Status, lapack, magnitude, safe_divide, safe_norm
from ...numerics.least_squares import LeastSquares, Map, minimize
from ...numerics.linalg import descending_eigh
from ..inputs import Weighting, sensor_weights
from ..projection import amplitudes, unexplained, unexplained_near

Orientation = Literal["rotating", "fixed"]
_CANCELLING = 1e3  # dipoles whose own powers exceed that of their sum this much have coincided
_NEARLY_SILENT = 0.2  # of the strongest direction's field, as in MNE


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FitSetup:
    """What a fit is made in. With `mirror`, each dipole has an image across the sagittal plane."""

    sensors: Sensors
    head: Head
    weights: Weighting
    mirror: bool = dataclasses.field(default=False, metadata={"static": True})


def as_setup(
    sensors: Sensors, head: Head, noise_cov: Any, mirror: bool = False, places: Any = None
) -> FitSetup:
    check_geometry(sensors, head, places)
    return FitSetup(sensors, head, sensor_weights(noise_cov, sensors), mirror)


class DipoleProblem:
    """Sources whose positions are fitted, with their moments eliminated. It lives in one trace.

    A scaled position is taken from the head's origin, in units of the search region's size.
    """

    def __init__(self, sensors: Sensors, head: Head) -> None:
        self.sensors, self.head, self.region = sensors, head, head.region(sensors)
        self.origin, self.size = lax.stop_gradient((head.origin, self.region.size))

    def weigh(self, patterns: Array) -> Array:
        """Apply the linear map from the sources' patterns to the whitened data's rows."""
        raise NotImplementedError

    def scale(self, positions: Array) -> Array:
        return (positions - self.origin) / self.size

    def unscale(self, scaled: Array) -> Array:
        return self.origin + self.size * scaled

    def clip(self, scaled: Array) -> Array:
        return self.scale(self.region.clip(self.unscale(scaled)))

    def descend(self, patterns: Map, start: Array, data: Array, **stopping: Any) -> LeastSquares:
        """Return the nearest scaled positions whose weighed `patterns` leave least of the data."""
        residual = functools.partial(unexplained_near, patterns, self.weigh, data=data)
        return minimize(residual, start, clip=self.clip, **stopping)


class DipoleModel(DipoleProblem):
    """Dipoles in one noise. `ties` holds a ball for each position."""

    def __init__(self, setup: FitSetup, ties: Ball | None = None) -> None:
        sensors, head, weights = setup.sensors, setup.head, setup.weights
        super().__init__(sensors, head)
        self.weights, self.mirror, self.ties = weights, setup.mirror, ties
        # The map from coils to whitened channels comes last, so that it is one product for all
        # patterns and their derivatives.
        self.coil_gain = head.gain(sensors.replace(mixing=None))
        self._map = weights.matrix if weights.diagonal is None else weights.diagonal
        if sensors.mixing is not None:
            self._map = jnp.matmul(weights.matrix, sensors.mixing)

    def weigh(self, patterns: Float[Array, "... coil"]) -> Float[Array, "... channel"]:
        return patterns * self._map if self._map.ndim == 1 else patterns @ self._map.T

    def positions(self, scaled: Float[Array, "source 3"]) -> Float[Array, "dipole 3"]:
        """Return every dipole's position in metres, each image after its dipole."""
        places = self.unscale(scaled)
        if not self.mirror:
            return places
        images = places - 2 * (places - self.head.origin) * np.array([1, 0, 0])
        return jnp.stack([places, images], axis=1).reshape(-1, 3)

    def clip(self, scaled: Array) -> Array:
        places = self.unscale(scaled)
        if self.ties is not None:
            places = self.ties.clip(places)
        return self.scale(self.region.clip(places))

    def coil_patterns(
        self, scaled: Array, axes: Float[Array, "dipole 3 axis"] | None = None
    ) -> Float[Array, "dipole axis coil"]:
        """Return the fields of unit moments along `axes`, by default all that the head allows."""
        positions = self.positions(scaled)
        axes = self.head.moment_axes(positions) if axes is None else axes
        return jnp.einsum("cdk,dka->dac", in_chunks(self.coil_gain, positions), axes)

    def patterns(
        self, scaled: Array, axes: Array | None = None
    ) -> Float[Array, "dipole axis channel"]:
        return self.weigh(self.coil_patterns(scaled, axes))

    def residual(self, scaled: Array, data: Array, axes: Array | None = None) -> Array:
        return unexplained(self.patterns(scaled, axes).reshape(-1, data.shape[1]), data)

    @staticmethod
    def series(patterns: Array, data: Array) -> Float[Array, "time dipole axis"]:
        """Return the amplitudes of the patterns that fit the data best."""
        series = amplitudes(patterns.reshape(-1, data.shape[1]), data)
        return series.reshape(-1, *patterns.shape[:2])

    def moments(
        self, scaled: Array, axes: Array, series: Array, data: Array
    ) -> Float[Array, "dipole 3 time"]:
        """Return the moments in the head frame, without the noise of a nearly silent direction.

        Where a head allows three directions, the weakest is kept as far as a moment of the dipole's
        own size along it would stand out from the residual. Which is weakest is judged with the
        typical weights: a covariance that holds the source's own activity mutes its true direction.
        """
        moments = jnp.einsum("dka,tda->dkt", axes, series)
        if self.head.moment_axes(self.positions(scaled)).shape[-1] < 3:
            return moments
        coils = self.coil_gain(self.positions(scaled))
        fields = self.weigh(coils.transpose(1, 2, 0)).mT
        left = jnp.sum((data - jnp.einsum("dck,dkt->tc", fields, moments)) ** 2)
        plain = self.sensors.mix(coils).swapaxes(0, 1) / self.sensors.typical_noise[:, None]
        plain /= magnitude(plain, axis=(1, 2), keepdims=True)
        powers, directions = jax.vmap(descending_eigh)(plain.mT @ plain)
        weak = directions[..., 2:] @ (directions[..., 2:].mT @ moments)
        faint = safe_norm((fields @ directions[..., 2:])[..., 0])
        signal = jnp.sum(((moments - weak) * faint[:, None, None]) ** 2, axis=(1, 2))
        kept = safe_divide(signal, signal + left + jnp.finfo(left.dtype).eps * jnp.sum(data**2))
        dropped = jnp.where(powers[:, 2] < _NEARLY_SILENT**2 * powers[:, 0], 1 - kept, 0)
        return moments - dropped[:, None, None] * weak

    def on_edge(self, positions: Array) -> Array:
        """Say whether a nudge along some axis takes any position out of the region."""
        nudged = positions[:, None] + 1e-4 * self.size * np.concatenate([np.eye(3), -np.eye(3)])
        return jnp.any(jnp.abs(self.region.clip(nudged) - nudged) > 1e-5 * self.size)


class Unknowns:
    """The non-linear unknowns of a fit as one vector: scaled positions, then fixed directions.

    A fixed direction is a tilt from the main axis of that dipole's freely rotating moment.
    """

    def __init__(
        self, model: DipoleModel, scaled: Array, data: Array, orientation: Orientation
    ) -> None:
        self.model, self.n_coordinates = model, scaled.size
        self.start, self.frames = scaled.ravel(), None
        if orientation == "fixed":
            axes = model.head.moment_axes(model.positions(scaled))
            series = model.series(model.patterns(scaled, axes), data)
            moments = lax.stop_gradient(model.moments(scaled, axes, series, data))
            along = lax.stop_gradient(axes).mT @ moments / magnitude(moments)
            self.frames = lax.stop_gradient(axes) @ lapack.eigh(along @ along.mT)[1]
            tilts = jnp.zeros(len(axes) * (axes.shape[-1] - 1), scaled.dtype)
            self.start = jnp.concatenate([self.start, tilts])

    def unpack(self, x: Array) -> tuple[Float[Array, "source 3"], Float[Array, "dipole 3 axis"]]:
        """Return the scaled positions, and the moments' directions that remain to be fitted."""
        scaled = x[: self.n_coordinates].reshape(-1, 3)
        axes = self.model.head.moment_axes(self.model.positions(scaled))
        if self.frames is None:
            return scaled, axes
        tilts = x[self.n_coordinates :].reshape(len(axes), -1, 1)
        return scaled, axes @ axes.mT @ (self.frames[..., -1:] + self.frames[..., :-1] @ tilts)

    def positions(self, x: Array) -> Float[Array, "dipole 3"]:
        return self.model.positions(x[: self.n_coordinates].reshape(-1, 3))

    def clip(self, x: Array) -> Array:
        scaled = self.model.clip(x[: self.n_coordinates].reshape(-1, 3))
        return jnp.concatenate([scaled.ravel(), x[self.n_coordinates :]])

    def residual(self, x: Array, data: Float[Array, "time channel"]) -> Array:
        scaled, axes = self.unpack(x)
        return self.model.residual(scaled, data, axes)


def fit_status(
    model: DipoleModel,
    positions: Array,
    parts: Float[Array, "source time channel"],
    data: Float[Array, "time channel"],
    status: Array,
) -> tuple[Array, Array]:
    """Return the goodness of fit of the sources' fields, and the solver's status or a worse one."""
    total, powers = jnp.sum(data**2), jnp.sum(parts**2, axis=(1, 2))
    gof = safe_divide(total - jnp.sum((data - parts.sum(axis=0)) ** 2), total)
    idle = powers.min() <= 100 * jnp.finfo(data.dtype).eps * total
    status = jnp.where(model.on_edge(positions), Status.OUT_OF_BOUNDS, status)
    status = jnp.where(idle | (powers.sum() > _CANCELLING * total), Status.DEGENERATE, status)
    return jnp.clip(gof, 0, 1), jnp.where(jnp.isfinite(gof), status, Status.NOT_FINITE).astype(int)

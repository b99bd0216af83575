"""Signal space separation (Taulu, Kajola and Simola, 2004), and its temporal step (2006).

The field between the head and the room is a series of solid harmonics. `decompose` fits that series
for `sss`, for `maxwell_filter` and for the blocks of `analyze`.
"""

import dataclasses
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, ScalarLike

from ...forward import Sensors, Sphere, lead_field
from ...forward.fields import as_field
from ...forward.harmonics import harmonic_indices, irregular_gradients, regular_gradients
from ...numerics import InputError, kernel, lapack, magnitude, safe_divide, safe_norm
from ...numerics.scaling import least
from ...numerics.status import reports_status
from ...numerics.tracing import AnyArray, is_concrete
from ...numerics.verdicts import all_finite
from ..inputs import checked_origin
from ..tracking.pose import Pose, placed

# A gradiometer's reading is weighed as that of a pair of magnetometers this far apart, as in MNE.
_BASELINE = 0.01
_HIGHEST_DEGREE = 32
# MaxFilter's model of a brain, as MNE states it: random currents on a sphere of this radius, whose
# field is so many times the sensors' noise. Terms are dropped until this share of the greatest
# information is reached. They are fixed so that the same terms are chosen.
_RADIUS = 0.08
_SIGNAL_OVER_NOISE = 2971.2
_ENOUGH = 0.98
# Two sets of noise series share a waveform by chance if there are fewer samples than series. With
# twice as many samples as channels, their greatest correlation is at most about 0.87.
SAMPLES_A_CHANNEL = 2
_RIDGE = 1e-4
_SOURCE_REACH = 0.8
_LOUD = 10.0
_DISTORTED = 0.25  # relative change of a clean field


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Expansion:
    """The harmonics about `origin` up to the degrees `inner` and `outer`, read by `sensors`."""

    sensors: Sensors
    origin: Float[AnyArray, "3"]
    inner: int = dataclasses.field(metadata={"static": True})
    outer: int = dataclasses.field(metadata={"static": True})

    def at(self, pose: Pose) -> Self:
        """Take sensors of the device frame to the frame of a head with this pose."""
        return replace(self, sensors=placed(self.sensors, pose))

    @property
    def weights(self) -> Float[np.ndarray, "channel 1"]:
        """The factors that put all channels in tesla."""
        return np.where(np.equal(self.sensors.kinds, "planar"), _BASELINE, 1.0)[:, None]

    def inside(self, radius: ScalarLike) -> Float[Array, "channel term"]:
        """Return the weighted readings of terms that have equal field energy outside `radius`."""
        readings = self.sensors.measure(
            lambda at: irregular_gradients((at - self.origin) / radius, self.inner)
        )
        return self.weights * readings / np.sqrt(harmonic_indices(self.inner)[0] + 1)

    def outside(self, radius: ScalarLike) -> Float[Array, "channel term"]:
        """Return the weighted readings of terms that have equal field energy inside `radius`.

        Terms to which the array is blind, as gradiometers are to a uniform field, are exactly zero.
        """
        if not self.outer:
            return jnp.zeros((len(self.sensors), 0))

        def fields(at: Array) -> Array:
            return regular_gradients((at - self.origin) / radius, self.outer)

        readings = self.weights * self.sensors.measure(fields)
        whole = jnp.sum(fields(self.sensors.positions) ** 2, axis=(0, 2))
        seen = jnp.sum(readings**2, axis=0) > 1e-9 * whole
        return seen * readings / np.sqrt(harmonic_indices(self.outer)[0])

    def on_data(self, matrix: Array) -> Array:
        """Turn a map of weighted readings into one of the data, with their projector applied."""
        projector, matrix = self.sensors.projector, matrix * self.weights.T
        return matrix if projector is None else matrix @ projector


def as_expansion(
    sensors: Sensors, origin: Any, inner: int, outer: int, pose: Pose | None = None
) -> Expansion:
    """Check the degrees, and that `origin` lies inside the sensors when the head has this pose."""
    whole = all(isinstance(degree, int | np.integer) for degree in (inner, outer))
    if not whole or not 1 <= inner <= _HIGHEST_DEGREE or not 0 <= outer <= _HIGHEST_DEGREE:
        raise InputError(
            f"inner is {inner} and outer is {outer}; pass whole numbers, static under jit, up to "
            f"{_HIGHEST_DEGREE} and with inner at least 1"
        )
    origin = checked_origin(sensors if pose is None else placed(sensors, pose), origin)
    return Expansion(sensors, origin, inner, outer)


def count_terms(inner: int, outer: int) -> int:
    return inner * (inner + 2) + outer * (outer + 2)


class Decomposition(NamedTuple):
    """`reader` gives the internal terms of data, and `fields` what the channels read of those.

    `rest` gives the part that no term explains. Terms that are not `kept` read as zero. `reader` is
    NaN if the terms cannot be told apart.
    """

    fields: Float[Array, "channel term"]
    reader: Float[Array, "term channel"]
    rest: Float[Array, "channel channel"]
    kept: Bool[Array, " term"]


@kernel()
def decompose(expansion: Expansion, kept: Any, radius: ScalarLike = _RADIUS) -> Decomposition:
    """Fit the internal terms that are `kept`, or with None the most informative ones."""
    inside, outside = expansion.inside(radius), expansion.outside(radius)
    if kept is None:
        whole = lax.stop_gradient(jnp.hstack([inside, outside]))
        kept = _informative(_pseudo_inverse(whole)[0][: inside.shape[1]], expansion.inner)
    basis = jnp.hstack([inside * kept, outside])
    fit, solved = _pseudo_inverse(basis)
    fit = jnp.where(solved, fit, jnp.nan)
    reader, rest = kept[:, None] * fit[: len(kept)], jnp.eye(len(basis)) - basis @ fit
    return Decomposition(
        inside / expansion.weights, expansion.on_data(reader), expansion.on_data(rest), kept
    )


@kernel()
def term_fields(expansion: Expansion) -> Float[Array, "channel term"]:
    """Return the `fields` of a `Decomposition` for other sensors."""
    return expansion.inside(_RADIUS) / expansion.weights


def checked_decomposition(expansion: Expansion, kept: Any) -> Decomposition:
    """Do as `decompose`, or refuse an array that cannot determine the terms."""
    remedy = "check the head's origin, lower the degrees inner and outer, or do without SSS"
    _check_terms(len(expansion.sensors), count_terms(expansion.inner, expansion.outer), remedy)
    found = decompose(expansion, kept)
    _check_solved(found.reader, remedy)
    return found


def _check_terms(n_channels: int, n_terms: int, remedy: str) -> None:
    if n_terms > n_channels:
        raise InputError(
            f"{n_channels} good channels cannot determine the {n_terms} harmonics of SSS; {remedy}"
        )


def _check_solved(reader: Array, remedy: str) -> None:
    if is_concrete(reader) and not all_finite(reader):
        if reader.dtype == jnp.float32:
            remedy += ", or turn on float64 with jax.config.update('jax_enable_x64', True)"
        raise InputError(f"this array cannot tell the harmonics apart; {remedy}")


def least_energy(basis: Array, regularize: Any) -> Float[Array, "term channel"]:
    """Return the map to the smallest coefficients that nearly fit a field.

    The ridge is `regularize` times the Frobenius norm of ``basis @ basis.T``, which is close to its
    largest eigenvalue and is smooth where eigenvalues cross.
    """
    wide = basis.shape[0] < basis.shape[1]
    gram = basis @ basis.T if wide else basis.T @ basis
    size = safe_norm(gram.ravel())
    loaded = gram / size + regularize * jnp.eye(len(gram), dtype=gram.dtype)
    solved = lapack.solve_positive(loaded, basis if wide else basis.T)
    return (solved.T if wide else solved) / size


def _pseudo_inverse(basis: Array) -> tuple[Array, Array]:
    """Return the least-squares map, which ignores zero columns, and whether it is sound."""
    if not basis.shape[1]:
        return basis.T, jnp.asarray(True)
    scales = safe_divide(1, safe_norm(basis, axis=0))
    q, r = lapack.qr(jnp.vstack([basis * scales, jnp.diag(scales == 0).astype(basis.dtype)]))
    inverse = lapack.solve_triangular(r, q[: len(basis)].T)
    condition = jnp.linalg.norm(lax.stop_gradient(inverse))
    return scales[:, None] * inverse, condition < jnp.finfo(basis.dtype).eps ** -0.6


def check_ridge(regularize: float) -> None:
    """Refuse a ridge that rounding would swamp."""
    if not 0 < regularize < 1:
        raise InputError(f"regularize is {regularize}; pass a small positive share, such as 1e-5")
    if regularize < 5 * jnp.finfo(jnp.result_type(float)).eps:
        raise InputError(
            f"regularize={regularize} is lost in rounding; pass more, or turn on float64 with "
            "jax.config.update('jax_enable_x64', True)"
        )


def _informative(reader: Array, inner: int) -> Bool[Array, " term"]:
    """Drop the noisiest term, again and again, while the rest gain by it (Nenonen and others).

    Without a term, the rows that read the others lose their part along its row.
    """
    degrees, orders = harmonic_indices(inner)
    power = _SIGNAL_OVER_NOISE**2 * degrees / (2 * degrees + 1) ** 2 / (1 + (orders == 0))

    def drop(state: tuple, _: None) -> tuple[tuple, tuple]:
        rows, kept = state
        noise = jnp.sum(rows**2, axis=1)
        ratio = kept * safe_divide(power, noise)
        worst = jnp.argmin(jnp.where(kept, ratio, jnp.inf))
        rows -= jnp.outer(rows @ rows[worst], safe_divide(rows[worst], noise[worst]))
        return (rows, kept.at[worst].set(False)), (kept, jnp.log1p(ratio).sum())

    whole = reader, jnp.ones(len(power), bool)
    choices, information = lax.scan(drop, whole, length=len(power))[1]
    return choices[jnp.argmax(information >= _ENOUGH * information.max())]


def shared_waveforms(
    data: Float[Array, "channel time"], found: Decomposition, weights: Any, correlation: float
) -> Float[Array, "channel channel"]:
    """Return the matrix that rids a window of the waveforms that its terms share with the rest.

    A source in the head is explained by the internal terms. One near the sensors is not, so its
    waveform is both in them and in what no term explains.
    """
    data, reader, rest = lax.stop_gradient((data, found.reader, found.rest))
    # The triangular factor has the products of the data, with a column for each channel.
    scaled = weights * data / magnitude(weights * data)
    factor = lapack.qr(scaled.T, mode="r").T / weights
    inside = _row_space(reader, factor)
    outside = _row_space(rest, factor)
    _, cosines, mixes = lapack.svd((inside @ factor) @ (outside @ factor).T, full_matrices=False)
    shared = cosines >= correlation
    waveforms = shared[:, None] * mixes @ outside
    return jnp.eye(len(data)) - factor @ (waveforms @ factor).T @ waveforms


def _row_space(matrix: Array, factor: Array) -> Array:
    """Return the map from the data to orthonormal series that span ``matrix @ data``."""
    left, sizes, _ = lapack.svd(matrix @ factor, full_matrices=False)
    rounding = jnp.finfo(sizes.dtype).eps * jnp.linalg.norm(jnp.abs(matrix) @ jnp.abs(factor))
    return safe_divide(1, jnp.where(sizes > 4 * rounding, sizes, 0))[:, None] * left.T @ matrix


def check_correlation(correlation: float) -> None:
    if not 0 < correlation <= 1:
        raise InputError(f"correlation is {correlation}; pass a limit up to 1, such as 0.98")


@reports_status
def sss(
    data: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    origin: Any,
    inner: int = 8,
    outer: int = 3,
    regularize: bool | float = False,
    *,
    gain: Float[ArrayLike, "channel source ..."] | None = None,
) -> Float[Array, "channel time"]:
    """Return the part of a field whose sources are inside the sensors.

    Parameters
    ----------
    data : (channel, time) or (channel,)
        T, or T/m for planar gradiometers, in the order of ``sensors.names``.
    sensors : Sensors
        Their projector, if they have one, is applied.
    origin : (3,)
        The centre of the expansion, in metres in the sensors' frame.
    inner, outer : int
        The highest degrees of the internal and the external harmonics.
    regularize : bool or float
        False fits all terms by least squares, as MNE's ``maxwell_filter(regularize=None)`` does.
        True suits small arrays: of the internal fields that fit, it takes the one of least energy
        beyond 80% of the distance to the nearest sensor, with a relative ridge of 1e-4. A number
        sets that ridge. `inner` may then be as high as shallow sources need, such as 16.
    gain : (channel, source, 3), optional
        With `regularize`, the lead field of the places where sources may be. It stands in for the
        internal harmonics, so that a small array distorts the brain's field less.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, or else ``DEGENERATE`` for NaN.

    Returns
    -------
    (channel, time)
        An array that cannot tell the terms apart is refused, or under ``jit`` gives NaN. With
        `regularize`, a warning says so if clean fields change by over a quarter: those of `gain`,
        or else of dipoles at 70% of the distance to the nearest sensor.
    """
    data = as_field(data, sensors, "data", keep_shape=True)
    expansion = as_expansion(sensors, origin, inner, outer)
    ridge = _RIDGE if regularize is True else float(regularize or 0)
    if ridge:
        check_ridge(ridge)
    remedy = "lower outer" if ridge else "pass regularize=True, or lower inner and outer"
    _check_terms(
        len(sensors), count_terms(0, outer) + 1 if ridge else count_terms(inner, outer), remedy
    )
    if gain is not None and not (ridge and np.ndim(gain) > 1 and np.shape(gain)[0] == len(sensors)):
        raise InputError(f"pass gain shaped ({len(sensors)}, source, 3), with regularize=True")
    fields, reader, noise_gain = _filter(expansion, ridge or None, gain)
    _check_solved(reader, remedy)
    if is_concrete(reader):
        if noise_gain > _LOUD:
            message = f"SSS multiplies this array's sensor noise by {noise_gain:.0f}; {remedy}"
            warnings.warn(message, stacklevel=3)
        change = float(_distortion(expansion, fields, reader, gain)) if ridge else 0
        if change > _DISTORTED:
            warnings.warn(
                f"SSS on this array changes a clean field from the head by about {change:.0%}, as "
                "it takes much of it for interference; give the lead field the same change, by "
                "fitting the result with sensors.mapped(matrix), where matrix is this call's "
                "result for data=np.eye(len(sensors))",
                stacklevel=3,
            )
    return _apply(fields, reader, data)


@kernel()
def _apply(fields: Array, reader: Array, data: Array) -> Array:
    return fields @ (reader @ data)


@kernel()
def _filter(expansion: Expansion, ridge: float | None, gain: Any) -> tuple[Array, Array, Array]:
    """Return `fields` and `reader` as in `Decomposition`, and their mean gain of white noise."""
    sensors, weights = expansion.sensors, expansion.weights
    radius = _SOURCE_REACH * least(jnp.linalg.norm(sensors.positions - expansion.origin, axis=1))
    if ridge is None:
        every = np.ones(count_terms(expansion.inner, 0), bool)
        fields, reader = decompose(expansion, every, radius)[:2]
    else:
        if gain is None:
            inside = expansion.inside(radius)
        else:
            inside = weights * gain.reshape(len(sensors), -1) / magnitude(gain)
        # External terms are free of the penalty, so that interference of any size is removed.
        outside = expansion.outside(radius)
        fit, solved = _pseudo_inverse(outside)
        reader = least_energy(inside - outside @ (fit @ inside), ridge)
        reader = jnp.where(solved, reader - (reader @ outside) @ fit, jnp.nan)
        fields, reader = inside / weights, expansion.on_data(reader)
    noise_gain = jnp.linalg.norm(weights * (fields @ reader) / weights.T) / len(sensors) ** 0.5
    return fields, reader, lax.stop_gradient(noise_gain)


@kernel()
def _distortion(expansion: Expansion, fields: Array, reader: Array, gain: Any) -> Array:
    """Return the median relative change of the fields of single sources."""
    sensors, origin, weights = expansion.sensors, expansion.origin, expansion.weights[..., None]
    if gain is None:
        offsets = sensors.positions - origin
        distances = jnp.linalg.norm(offsets, axis=1, keepdims=True)
        under = (offsets / distances)[:: max(1, len(sensors) // 32)]
        gain = lead_field(sensors, Sphere(origin), origin + 0.7 * least(distances) * under)
    clean = gain.reshape(len(sensors), gain.shape[1], -1) / magnitude(gain)
    kept = jnp.tensordot(fields @ reader, clean, 1)
    change, size = (jnp.sum((weights * x) ** 2, axis=(0, 2)) for x in (kept - clean, clean))
    return lax.stop_gradient(jnp.nanmedian(jnp.sqrt(change / size)))

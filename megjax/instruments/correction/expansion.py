"""The field between the head and the room as a series of solid harmonics."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...forward import Sensors
from ...forward.harmonics import harmonic_indices, irregular_gradients, regular_gradients
from ...numerics import InputError, lapack, safe_divide, safe_norm

# A gradiometer's reading is weighed as that of a pair of magnetometers this far apart, as in MNE.
_BASELINE = 0.01
_HIGHEST_DEGREE = 32


def check_degrees(inner: Any, outer: Any) -> None:
    whole = all(isinstance(degree, int | np.integer) for degree in (inner, outer))
    if not whole or not 1 <= inner <= _HIGHEST_DEGREE or not 0 <= outer <= _HIGHEST_DEGREE:
        raise InputError(
            f"inner is {inner} and outer is {outer}; pass whole numbers, static under jit, up to "
            f"{_HIGHEST_DEGREE} and with inner at least 1"
        )


def channel_weights(sensors: Sensors) -> Float[np.ndarray, "channel 1"]:
    """Return the factors that put all channels in tesla."""
    return np.where(np.equal(sensors.kinds, "planar"), _BASELINE, 1.0)[:, None]


def internal_basis(
    sensors: Sensors, origin: Array, radius: Any, degree: int
) -> Float[Array, "channel term"]:
    """Return the weighted readings of harmonics that have equal field energy outside `radius`."""
    readings = sensors.measure(lambda at: irregular_gradients((at - origin) / radius, degree))
    return channel_weights(sensors) * readings / np.sqrt(harmonic_indices(degree)[0] + 1)


def external_basis(
    sensors: Sensors, origin: Array, radius: Any, degree: int
) -> Float[Array, "channel term"]:
    """Return the weighted readings of harmonics that have equal field energy inside `radius`.

    Terms to which the array is blind, as gradiometers are to a uniform field, are exactly zero.
    """
    if not degree:
        return jnp.zeros((len(sensors), 0))
    readings = sensors.measure(lambda at: regular_gradients((at - origin) / radius, degree))
    readings = channel_weights(sensors) * readings
    fields = regular_gradients((sensors.positions - origin) / radius, degree)
    seen = jnp.sum(readings**2, axis=0) > 1e-9 * jnp.sum(fields**2, axis=(0, 2))
    return seen * readings / np.sqrt(harmonic_indices(degree)[0])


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


def pseudo_inverse(basis: Array) -> tuple[Array, Array]:
    """Return the least-squares map, which ignores zero columns, and its relative norm."""
    if not basis.shape[1]:
        return basis.T, jnp.zeros(())
    scales = safe_divide(1, safe_norm(basis, axis=0))
    q, r = lapack.qr(jnp.vstack([basis * scales, jnp.diag(scales == 0).astype(basis.dtype)]))
    inverse = lapack.solve_triangular(r, q[: len(basis)].T)
    return scales[:, None] * inverse, jnp.linalg.norm(lax.stop_gradient(inverse))


def check_ridge(regularize: float) -> None:
    """Refuse a ridge that rounding would swamp."""
    if not 0 < regularize < 1:
        raise InputError(f"regularize is {regularize}; pass a small positive share, such as 1e-5")
    if regularize < 5 * jnp.finfo(jnp.result_type(float)).eps:
        raise InputError(
            f"regularize={regularize} is lost in rounding; pass more, or turn on float64 with "
            "jax.config.update('jax_enable_x64', True)"
        )

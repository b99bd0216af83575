"""The innovation model, and what identification returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...numerics import InputError, Status, as_float, kernel, safe_sqrt
from ...numerics.display import status_names, table_html
from ...numerics.linalg import observability
from ...numerics.status import finite_status
from ...numerics.tracing import AnyArray
from ...timeseries import NoiseShares
from ...timeseries.timing.stimuli import static


class Model(NamedTuple):
    """``x(n + 1) = A x(n) + K e(n)`` and ``y(n) = C x(n) + e(n)``, with e the innovations.

    `transition` is A, `gain` K and `output` C. States past the model's order are all zero.
    """

    transition: Float[Array, "state state"]
    gain: Float[Array, "state source"]
    output: Float[Array, "source state"]
    innovation_cov: Float[Array, "source source"]

    @property
    def status(self) -> Array:
        """A `Status`, for each of a batch: ``NO_VALID_MODEL`` where the model is NaN."""
        return finite_status(*((matrix, 2) for matrix in self), failure=Status.NO_VALID_MODEL)


class Identification(NamedTuple):
    """The best valid model, which serves wherever a `Model` does, and the sweep that chose it.

    `candidates` is a `Model` with a leading axis over `orders`. `valid` says which are stable and
    minimum-phase. `criterion` is the log determinant of each one's relative prediction error plus
    a penalty for its size, and infinite where not valid. Without a valid one, `status` says so
    and the model is NaN.
    """

    transition: Float[Array, "state state"]
    gain: Float[Array, "state source"]
    output: Float[Array, "source state"]
    innovation_cov: Float[Array, "source source"]
    order: Int[Array, ""]
    status: Int[Array, ""]
    orders: Int[Array, " order"]
    valid: Bool[Array, " order"]
    criterion: Float[Array, " order"]
    candidates: Model

    def _repr_html_(self) -> str:
        columns = {
            "order": self.order,
            "valid orders": np.sum(np.asarray(self.valid), axis=-1),
            "orders tried": self.orders.shape[-1],
            "status": status_names(self.status),
        }
        return table_html({name: np.asarray(x)[..., None] for name, x in columns.items()}, "model")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measurement:
    """What a model is fitted to and tested on, as a pytree. `measure_series` makes it.

    Attributes
    ----------
    correlations : (lag, source, source)
        Of the prefiltered series, over three times `n_blocks`. The last third checks the model.
    n_samples, loading : ()
        As for `identify_correlations`.
    series, weights : (source, time), (time,), or None
        The prefiltered spans with gaps between them, and 1 for each good sample.
    sfreq : float
    n_blocks, choices, gap : int, tuple of int, int
        The blocks; those that `remove_other_tissue` may choose; and the length of those gaps.
        Series that outlast their spans also end in one.
    pole : ()
        The a of the prefilter ``1 - a / z``.
    length : int
        The good samples, rounded down to a power of two, and to no more than any step needs.
    blur : ()
        Seconds by which a narrow band blurs every delay; zero if the band is wide.
    noise : NoiseShares or None
        What `remove_noise` was given. It bounds the gains, and the intervals allow for it.
    """

    correlations: Float[Array, "lag source source"]
    n_samples: Float[Array, ""]
    loading: Float[Array, ""]
    series: Float[Array, "source time"] | None
    weights: Float[Array, " time"] | None
    sfreq: float = static()
    blur: Float[ArrayLike, ""] = 0.0
    noise: NoiseShares | None = None
    gap: int = field(default=0, metadata={"static": True})
    pole: Float[ArrayLike, ""] = 0.0
    length: int = field(default=0, metadata={"static": True})
    choices: tuple[int, ...] = field(default=(), metadata={"static": True})

    @property
    def status(self) -> Array:
        """A `Status`, for each of a batch: ``NOT_FINITE`` where the correlations are not."""
        return finite_status((self.correlations, 3))

    @property
    def n_blocks(self) -> int:
        return self.correlations.shape[-3] // 3

    @property
    def fitted(self) -> Float[Array, "lag source source"]:
        """The correlations that the model is fitted to."""
        return self.correlations[: 2 * self.n_blocks]


def series_of(measured: Measurement) -> tuple[Array, Array]:
    """Return the series and their weights, without which nothing can be resampled or tested."""
    if not isinstance(measured, Measurement) or measured.series is None or measured.weights is None:
        raise InputError(
            "this takes the series, since correlations alone cannot be resampled; pass the result "
            "of measure_series, or describe links without tests, with n_resamples=0"
        )
    return measured.series, measured.weights


AnyModel = Model | Identification


def rescale(model: AnyModel, scale: AnyArray) -> Model:
    """Return the model of the series multiplied by `scale`."""
    return Model(
        model.transition,
        model.gain / scale,
        model.output * scale[:, None],
        model.innovation_cov * scale * scale[:, None],
    )


def standardize(model: AnyModel) -> tuple[Model, Array]:
    """Return the model with innovations of unit variance, and their deviations."""
    if jnp.ndim(model.transition) != 2:
        raise InputError(
            f"the model's transition has shape {jnp.shape(model.transition)}; "
            "pass one model, or map over a batch of them with jax.vmap"
        )
    scale = safe_sqrt(jnp.diag(model.innovation_cov))
    return rescale(model, 1 / scale), scale


def predictor(model: AnyModel) -> Array:
    """Return ``A - K C``, the transition of the inverse system W from series to innovations."""
    return model.transition - model.gain @ model.output


def whitening_filter(model: Model, n_lags: int) -> Array:
    """Return the first coefficients of W, the filter from series to innovations: (lag, i, j)."""
    rows, _ = observability(model.output, predictor(model), n_lags - 1)
    eye = jnp.eye(len(model.output), dtype=rows.dtype)
    return jnp.concatenate([eye[None], -rows @ model.gain])


@kernel()
def var_model(
    coefficients: Float[ArrayLike, "lag source source"],
    innovation_cov: Float[ArrayLike, "source source"],
) -> Model:
    """Return the model of ``y(n) = sum coefficients[m] y(n - 1 - m) + e(n)``.

    Parameters
    ----------
    coefficients : (lag, target, source)
        From lag 1, in the target's unit over the source's.
    innovation_cov : (source, source)
        The covariance of e.

    Returns
    -------
    Model
        With a state for each lag of each series.
    """
    coefficients, innovation_cov = as_float(coefficients), as_float(innovation_cov)
    if coefficients.ndim != 3 or coefficients.shape[1:] != innovation_cov.shape:
        raise InputError(
            f"coefficients has shape {coefficients.shape} and innovation_cov "
            f"{innovation_cov.shape}; pass (lag, target, source) and (source, source)"
        )
    n_lags, n, _ = coefficients.shape
    scale = safe_sqrt(jnp.diag(innovation_cov))
    output = (coefficients * scale / scale[:, None]).transpose(1, 0, 2).reshape(n, -1)
    gain = jnp.eye(n_lags * n, n, dtype=output.dtype)
    shift = jnp.eye(n_lags * n, k=-n, dtype=output.dtype)
    return Model(shift + gain @ output, gain / scale, output * scale[:, None], innovation_cov)

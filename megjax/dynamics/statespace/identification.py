"""Identification of an innovation model, at every order at once."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...numerics import (
    InputError,
    Status,
    as_float,
    check_limit,
    kernel,
    lapack,
)
from ...numerics.batching import each
from ...numerics.gradients import with_gradient_of
from ...numerics.tracing import AnyArray, whole_numbers
from ...timeseries.correlation import as_series
from .correlations import (
    LOADING,
    add_load,
    past_covariance,
    pooled_correlations,
    standardise_and_load,
    usual_loading,
    weighted_series,
)
from .model import Identification, Measurement, Model, rescale, whitening_filter
from .realisation import METHODS, checked_model, innovation_model, realise

Orders = Int[ArrayLike, " order"] | Sequence[int]


def identify(
    series: Float[ArrayLike, "*epoch source time"],
    *,
    n_blocks: int = 60,
    orders: Orders | None = None,
    method: str = "canonical",
    loading: float | None = None,
    good: Bool[ArrayLike, "*epoch time"] | None = None,
) -> Identification:
    """Fit an innovation model of every order to time series, and keep the best valid one.

    The model is that of Kishida (2009), eq. 12.

    Parameters
    ----------
    series : (source, time) or (epoch, source, time)
        Stationary series, each in any unit. Their means are removed.
    n_blocks : int
        Samples of the past that the model sees (k). It must span the longest delay.
    orders : (order,) integers, optional
        Numbers of states to try; for ``"var"``, numbers of lags. The default is 2 to 30 for two
        series, and reaches higher for more.
    method : {"canonical", "hankel", "var"}
        Canonical variates, which are always valid; Appendix A of Kishida (2009), in which many
        orders have no valid model; or a vector autoregression.
    loading : float, optional
        White noise added to each series, as a share of the variance that its last sample leaves
        unexplained. By default it is 0.003. Filtered data are nearly predictable, which draws a
        link to the first lags, so a series with a stop band gets enough to fill that.
    good : (time,) or (epoch, time) booleans, optional
        False where samples are to be left out.

    Returns
    -------
    Identification
        Chosen by prediction error with Akaike's penalty. The chosen model has gradients with its
        order held fixed, and so have the `criterion` and the `candidates` that are valid.

    Examples
    --------
    >>> link = mj.simulate.Link(0, 1, delay=0.03, width=0.008, gain=0.7)
    >>> series = mj.simulate.coupled_series([link], n_times=12000, sfreq=250)
    >>> model = mj.identify(series, n_blocks=16, orders=range(2, 13))
    >>> round(float(mj.dynamics.delays(mj.impulse_responses(model, 32), sfreq=250)[1, 0]), 2)
    0.03
    """
    series = as_series(series, "series")
    check_blocks(series, n_blocks)
    orders, size = check_orders(orders, series.shape[-2], n_blocks, method)
    return _identify(series, good, orders, loading, n_blocks, size, method)


def identify_correlations(
    correlations: Float[ArrayLike, "lag source source"] | Measurement,
    *,
    n_samples: float | None = None,
    orders: Orders | None = None,
    method: str = "canonical",
    loading: float | None = None,
) -> Identification:
    """Do as `identify`, from the correlations at lags 0 to ``2 * n_blocks - 1``.

    A `Measurement` brings its own blocks, samples and loading.

    Parameters
    ----------
    correlations : (lag, source, source) or Measurement
        From `mj.correlations` or `measure_series`.
    n_samples : float, optional
        From which the correlations were made; it sets the penalty on the order. By default it is
        infinite, as suits exact correlations, which also need no `loading`. The lowest order that
        predicts best, to rounding, is then chosen.
    orders, method, loading
        As for `identify`.

    Returns
    -------
    Identification
        The best valid model, and every order's.
    """
    count: ArrayLike = np.inf
    load: ArrayLike = LOADING
    if isinstance(correlations, Measurement):
        count, load = correlations.n_samples, correlations.loading
        correlations = correlations.fitted
    count = count if n_samples is None else 1.0 * n_samples
    load = load if loading is None else loading
    correlations = as_float(correlations)
    shape = correlations.shape
    if len(shape) != 3 or shape[1] != shape[2] or shape[0] < 2 or shape[0] % 2:
        raise InputError(
            f"correlations has shape {shape}; pass (lag, source, source) for an even number of "
            "lags from 0 up"
        )
    orders, size = check_orders(orders, shape[1], shape[0] // 2, method)
    return sweep_orders(correlations, count, orders, load, size, method)


def check_blocks(series: Array, n_blocks: int) -> None:
    check_limit("series", series.shape[-2], 32 * (n_blocks * series.shape[-2]) ** 2, "pick fewer")
    if not 1 <= n_blocks <= series.shape[-1] // 2:
        raise InputError(
            f"n_blocks is {n_blocks} and series has {series.shape[-1]} samples; pass "
            "(source, time), and between 1 and half as many blocks as there are samples"
        )


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"method is {method!r}; choose one of {', '.join(METHODS)}")


def check_rows(n_series: int, n_blocks: int) -> int:
    """Return the rows of the Hankel matrix, if they are within the limit."""
    rows = n_series * n_blocks
    check_limit("Hankel rows", rows, 8 * 16 * rows**2, "use fewer blocks or fewer series")
    return rows


def check_orders(
    orders: Orders | None, n_series: int, n_blocks: int, method: str
) -> tuple[np.ndarray | Array, int]:
    """Return the orders as an array, and the number of states to which all models are padded."""
    check_method(method)
    rows = check_rows(n_series, n_blocks)
    states_an_order = n_series if method == "var" else 1
    most = rows // states_an_order
    if orders is None:
        top = min(most, 256 // n_series if method == "var" else min(12 * n_series + 6, 160))
        orders = np.unique(np.linspace(min(1 if method == "var" else 2, top), top, 41).round())
    if isinstance(orders, range):  # A long one must not be listed first.
        highest = max(abs(orders.start), abs(orders.stop - 1))
        check_limit("model orders", highest, 80.0 * highest**3, "try fewer and lower ones")
    orders = whole_numbers("orders", orders, "model orders, such as range(2, 31)")
    if not isinstance(orders, np.ndarray):
        return orders, rows
    n_bytes = 80.0 * len(orders) * float(orders.max()) ** 2
    check_limit("model orders", max(len(orders), orders.max()), n_bytes, "try fewer and lower ones")
    if orders.min() < 1 or orders.min() > most:
        raise InputError(
            f"orders start at {orders.min()}, but {n_blocks} blocks of {n_series} series allow "
            f"1 to {most}; change the orders or use more blocks"
        )
    # Sizes come in steps, so that a loop over orders reuses one compiled function.
    steps = -(-int(orders.max()) * states_an_order // 16)
    return orders, min(rows, 16 * max(2, steps))


@kernel("n_blocks", "size", "method")
def _identify(
    series: Array,
    good: ArrayLike | None,
    orders: AnyArray,
    loading: float | None,
    n_blocks: int,
    size: int,
    method: str,
) -> Identification:
    centred, weights, scale = weighted_series(series, good)
    tensor = pooled_correlations(centred, weights, 2 * n_blocks)
    load = usual_loading(centred, weights, n_blocks) if loading is None else loading
    return sweep_orders(tensor, weights.sum(), orders, load, size, method, scale)


@kernel("size", "method", brief=True)
def sweep_orders(
    correlations: AnyArray,
    n_samples: ArrayLike,
    orders: AnyArray,
    loading: ArrayLike,
    size: int,
    method: str,
    scale: ArrayLike = 1.0,
) -> Identification:
    n_lags, n, _ = correlations.shape
    orders = jnp.asarray(orders)
    standard, deviation, load = standardise_and_load(correlations, loading)
    system = realise(standard, load, method, size)
    depth = n_lags if n * n_lags <= 1024 else n_lags // 2 + 1
    covariance = past_covariance(add_load(standard, load), depth)

    def judge(order: Array) -> tuple[Model, Array, Array]:
        model, valid = checked_model(system, order, method)
        error = _prediction_error(model, lax.stop_gradient(covariance))
        fits = order * (n if method == "var" else 1) <= size
        return model, valid & fits & jnp.isfinite(error), error

    candidates, valid, error = each(judge, orders)
    solved = partial(_valid_candidates, method=method)
    inputs = system, covariance, orders, valid
    candidates, error = with_gradient_of(solved, inputs, (candidates, error))
    n_parameters = orders * (n * n if method == "var" else 2 * n)
    penalty = 2 / jnp.asarray(n_samples, error.dtype) + jnp.finfo(error.dtype).eps ** 0.8
    criterion = jnp.where(valid, error + penalty * n_parameters, jnp.inf)
    chosen, scale = criterion.argmin(), deviation * scale
    # A gradient solves the winner alone, and so meets neither the other orders' cost nor their NaN.
    best = with_gradient_of(
        lambda inputs: innovation_model(inputs[0], inputs[1], method),
        (system, orders[chosen]),
        jax.tree.map(lambda x: x[chosen], candidates),
    )
    scales = jnp.where(valid[:, None], scale, lax.stop_gradient(scale))
    found = valid.any() & (deviation > 0).all()
    status = jnp.select(
        [~jnp.isfinite(correlations).all(), (deviation == 0).any(), ~found],
        [Status.NOT_FINITE, Status.DEGENERATE, Status.NO_VALID_MODEL],
        Status.OK,
    ).astype(int)
    return Identification(
        **Model(*(jnp.where(found, x, jnp.nan) for x in rescale(best, scale)))._asdict(),
        order=orders[chosen],
        status=status,
        orders=orders,
        valid=valid,
        criterion=criterion,
        candidates=jax.vmap(rescale)(candidates, scales),
    )


def _prediction_error(model: Model, covariance: Array) -> Array:
    """Return the log determinant of what a model leaves of series whose past has a `covariance`."""
    n = len(model.output)
    taps = whitening_filter(model, len(covariance) // n).transpose(1, 0, 2).reshape(n, -1)
    return 2 * jnp.log(jnp.diag(lapack.cholesky(taps @ covariance @ taps.T))).sum()


def _valid_candidates(inputs: tuple, method: str) -> tuple[Model, Array]:
    """Solve the valid orders again, with zeros for the others, whose NaN would spoil a gradient."""
    system, covariance, orders, valid = inputs

    def solve(order: Array) -> tuple[Model, Array]:
        model = innovation_model(system, order, method)
        return model, _prediction_error(model, covariance)

    found = each(solve, jnp.where(valid, orders, orders[valid.argmax()]))
    return jax.tree.map(lambda x: (x.T * valid).T, found)

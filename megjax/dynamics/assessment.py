"""A model's links with their delays, their tests and their intervals."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..numerics import InputError, Status, kernel
from ..numerics.tracing import frozen, is_concrete
from ..timeseries import NoiseShares
from ..timeseries.spans import extent
from .feedback import delays, impulse_responses, off_diagonal, uniform_frequency_responses
from .half_samples import N_HALVES, draw_mixtures, half_samples
from .identification import check_method, sweep_orders
from .intervals import Halves, Intervals, intervals
from .model import Identification, Measurement, Model
from .resampling import resample_models, resample_size, segment_sums
from .significance import AssessOptions, Rejection, judge_responses

_BLOCK_BYTES = 2e8  # of resampled transfer functions at a time; their intervals take ten times that
_USUAL_SIZE = 24  # states, which serve most models of a few series in half the time of the largest
_SHOWN = 0.1  # seconds of every response, at least


class Assessment(NamedTuple):
    """Every link, indexed ``[target, source]`` and in the series' own units.

    Attributes
    ----------
    responses : (target, source, lag)
        At lags from 0, over twice the model's blocks and at least 0.1 s.
    transfer : (target, source, frequency)
        At even steps from 0 Hz to half the sampling rate.
    delay : (target, source)
        Seconds: the lag of the largest response that leakage does not explain.
    p_value, significant : (target, source)
        The test against chance and leakage together, corrected across lags and links; and whether
        it is passed between trusted series. Without resamples they are NaN and False.
    leakage_ratio : (target, source)
        The most by which the response's lower bound exceeds what leakage could produce, as a
        factor. It is above 1 where the test is passed.
    leaky : (target, source, lag)
        The lags of a link that passes at which leakage could explain it all.
    intervals : Intervals or None
    n_resamples, n_valid : ()
        The resamples, and those that gave a valid model.
    status : ()
        The model's, or ``NO_VALID_MODEL`` if the valid resamples are too few to test with.
    chance_p_value : (target, source)
        The test against chance alone, which mixed series pass too.
    rejection : (target, source)
        A `Rejection`, which says why a tested link is not significant.
    """

    responses: Float[Array, "target source lag"]
    transfer: Complex[Array, "target source frequency"]
    delay: Float[Array, "target source"]
    p_value: Float[Array, "target source"]
    leakage_ratio: Float[Array, "target source"]
    significant: Bool[Array, "target source"]
    leaky: Bool[Array, "target source lag"]
    intervals: Intervals | None
    n_resamples: Int[Array, ""]
    n_valid: Int[Array, ""]
    status: Int[Array, ""]
    chance_p_value: Float[Array, "target source"]
    rejection: Int[Array, "target source"]


def check_test(n_resamples: int | None, alpha: float) -> None:
    if not 0 < alpha < 0.5:
        raise InputError(f"alpha is {alpha}; give a level such as 0.05")
    if n_resamples and not 1 / alpha <= n_resamples <= 100_000:
        raise InputError(
            f"{n_resamples} resamples cannot test at the level {alpha:g}; ask for "
            f"{int(np.ceil(1 / alpha))} to 100,000, or 0 for no tests"
        )


def resample_count(n_resamples: int | None, n_series: int, alpha: float) -> int:
    if n_resamples is not None:
        return n_resamples
    return max(1000 if n_series <= 8 else 200, int(np.ceil(2 / alpha)))


def shown_lags(measured: Measurement) -> int:
    return max(2 * measured.n_blocks, int(np.ceil(_SHOWN * measured.sfreq)) + 1)


def assess_links(
    measured: Measurement,
    model: Identification,
    *,
    method: str = "canonical",
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: ArrayLike = 0,
    trusted: Bool[ArrayLike, " source"] | None = None,
    options: AssessOptions = AssessOptions(),
    earliest: float = 0.0,
) -> Assessment:
    """Describe a model's links, and test each against chance and against leakage.

    Parameters
    ----------
    measured : Measurement
        From `measure_series`, and `remove_noise` if that was used.
    model : Identification
        What `identify_correlations` made of it, by `method`.
    n_resamples : int, optional
        Of the block bootstrap: by default 1000, or 200 for more than eight series. With 0 there
        are no tests and no intervals. The first 104 are balanced half-samples of the segments, and
        the rest are mixtures of those, which cost little.
    alpha : float
        The accepted chance of any false link.
    seed : int
        Fixes the random draws.
    trusted : (source,) booleans, optional
        No link of a series that is False here is significant.
    options : AssessOptions
    earliest : float
        Seconds. No shorter lag makes a link significant. For sources in the brain, `analyze` gives
        the `crossing` of `inverse.SourceOptions`.
    method : str
        That by which the model was identified.

    Returns
    -------
    Assessment
        Each link's response, delay in seconds, p-value, verdict and 95% intervals.

    Notes
    -----
    Where the orders are traced, as in a model that is an argument of ``jit``, the resamples keep as
    many states as the model is padded to. That moves the tests and intervals slightly.
    """
    check_test(n_resamples, alpha)
    check_method(method)
    if not isinstance(measured, Measurement) or not isinstance(model, Identification):
        raise InputError("pass the result of measure_series, then that of identify_correlations")
    n = measured.correlations.shape[-1]
    if np.shape(model.innovation_cov) != (n, n) or (
        trusted is not None and np.shape(trusted) != (n,)
    ):
        raise InputError(
            f"the model or trusted is not of the {n} series; pass those of this measurement"
        )
    n_lags = shown_lags(measured)
    untested = _describe(Model(*model[:4]), model.status, measured.sfreq, n_lags)
    if not (count := resample_count(n_resamples, n, alpha)):
        return untested
    if measured.series is None or measured.weights is None:
        raise InputError(
            "correlations alone cannot be resampled; use measure_series, or n_resamples=0"
        )

    size = model.transition.shape[0]
    # One size serves every order that was tried, but an autoregression's would be far too large.
    if is_concrete(orders := model.order if method == "var" else model.orders):
        size = resample_size(int(np.max(np.asarray(orders))), n, measured.n_blocks, method)
    # Tests and intervals have no gradients.
    measured, model, fixed = frozen((measured, model, untested))
    halves, resampled = _resample(measured, model.order, seed, size, count, method, n_lags)
    controls = _controls(measured, model, fixed.responses, method, options)
    trust = np.ones(n, bool) if trusted is None else trusted
    limits: Any = measured.sfreq, earliest, measured.blur, measured.noise, alpha, options
    found = _judge(untested, resampled, *controls, trust, *limits)
    n_parts = min(n, int(len(halves.taps) * fixed.transfer.size * 16 / _BLOCK_BYTES) + 1)
    rest = options.clear, options.fade, measured.blur, measured.noise, options.noisier
    parts = [
        intervals(halves, fixed.transfer, found.leaky, targets, measured.sfreq, *rest)
        for targets in np.array_split(np.arange(n), n_parts)
    ]
    whole = parts[0] if n_parts == 1 else jax.tree.map(lambda *x: jnp.concatenate(x, 1), *parts)
    return found._replace(intervals=whole)


@kernel("n_lags", brief=True)
def _describe(model: Model, status: Array, sfreq: float, n_lags: int) -> Assessment:
    responses = impulse_responses(model, n_lags)
    transfer = uniform_frequency_responses(model, 2 ** max(8, int(np.ceil(np.log2(2 * n_lags)))))
    transfer = jnp.where(off_diagonal(len(transfer))[..., None], transfer, 0)  # -0 has a phase
    unknown, no = jnp.full_like(responses[..., 0], jnp.nan), jnp.zeros(responses.shape, bool)
    delay, zero = delays(responses, sfreq=sfreq), jnp.zeros((), int)
    tests, rest = (unknown, unknown, no[..., 0], no), (status, unknown, no[..., 0].astype(int))
    return Assessment(responses, transfer, delay, *tests, None, zero, zero, *rest)


@kernel("size", "count", "method", "n_lags")
def _resample(
    measured: Any, order: Array, seed: Any, size: int, count: int, method: str, n_lags: int
) -> tuple[Halves, Array]:
    tensor, keys = measured.fitted, jax.random.split(jax.random.key(seed))
    series, weights = measured.series, measured.weights
    segments = segment_sums(series[None], weights[None], len(tensor), extent(weights > 0))
    counts = half_samples(keys[0], min(count, N_HALVES), len(segments[0]))
    sizes = (_USUAL_SIZE, size) if size > _USUAL_SIZE else (size,)
    models, taps = resample_models(tensor, segments, counts, order, measured.loading, sizes, method)
    responses = lax.map(lambda model: impulse_responses(model, n_lags), models)
    valid = jnp.isfinite(responses).all(axis=(1, 2, 3))
    mixtures = draw_mixtures(keys[1], valid, count, responses.dtype)
    return Halves(models, taps, responses, mixtures), jnp.moveaxis(mixtures.of(responses), -1, 0)


def _controls(
    measured: Measurement,
    model: Identification,
    responses: Array,
    method: str,
    options: AssessOptions,
) -> tuple[Model, Array, Array]:
    """Return the model backwards in time, the responses of each two alone, and `innovation_cov`."""
    reverse = _reversed(measured.correlations, model.orders, model.order, method)
    # The sweep keeps the shapes that it had forwards, which saves a compilation.
    backward = sweep_orders(*reverse, measured.loading, model.transition.shape[0], method)
    if len(responses) > 2:
        scene = measured.correlations, measured.loading, model.order, responses
        responses = _paired(*scene, method, options.pair_order)
    return Model(*backward[:4]), responses, model.innovation_cov


@kernel("method")
def _reversed(
    tensor: Array, orders: Array, order: Array, method: str
) -> tuple[Array, Array, Array]:
    """Both directions get one order, so that they differ by time alone.

    A Hankel model that is not valid backwards falls to a lower one.
    """
    same = jnp.minimum(orders, order) if method == "hankel" else jnp.full_like(orders, order)
    return tensor[: 2 * len(tensor) // 3].mT, jnp.asarray(jnp.inf, tensor.dtype), same


@kernel("method", "most", brief=True)
def _paired(
    tensor: Array, loading: Array, order: Array, responses: Array, method: str, most: int
) -> Array:
    tensor = tensor[: 2 * len(tensor) // 3]
    most = min(most, len(tensor))
    orders = jnp.minimum(most, most if method == "var" else order)[None]

    def alone(pair: Array) -> Array:
        model = sweep_orders(
            tensor[:, pair[:, None], pair], np.inf, orders, loading, most, "canonical"
        )
        return impulse_responses(Model(*model[:4]), responses.shape[-1])

    pairs = np.array([*itertools.combinations(range(len(responses)), 2)])
    return responses.at[pairs[:, :, None], pairs[:, None]].set(lax.map(alone, pairs))


@kernel("options", brief=True)
def _judge(
    untested: Assessment,
    resampled: Array,
    backward: Model,
    paired: Array,
    innovation_cov: Array,
    trusted: Any,
    sfreq: float,
    earliest: float,
    blur: Any,
    noise: NoiseShares | None,
    alpha: float,
    options: AssessOptions,
) -> Assessment:
    responses = lax.stop_gradient(untested.responses)
    reverse = impulse_responses(backward, responses.shape[-1])
    sizes = jnp.sqrt(jnp.diag(innovation_cov))
    shares = None if noise is None else noise.own.min(axis=0)
    controls = reverse, paired, sizes, shares, earliest * sfreq, blur
    verdict = judge_responses(responses, resampled, *controls, alpha, options)
    passes, sure = verdict.p_value <= alpha, trusted & trusted[:, None]
    n_valid = jnp.isfinite(resampled).all(axis=(1, 2, 3)).sum()
    too_few = (untested.status == Status.OK) & (n_valid < 1 / alpha)
    status = jnp.where(too_few, Status.NO_VALID_MODEL, untested.status)
    return untested._replace(
        delay=delays(untested.responses * ~verdict.leaky, sfreq=sfreq),
        p_value=jnp.where(status == Status.OK, verdict.p_value, jnp.nan),
        leakage_ratio=verdict.leakage_ratio,
        significant=passes & sure & (status == Status.OK),
        leaky=verdict.leaky,
        n_resamples=jnp.asarray(len(resampled)),
        n_valid=n_valid,
        status=status,
        chance_p_value=jnp.where(status == Status.OK, verdict.chance_p_value, jnp.nan),
        rejection=jnp.where(passes & ~sure, Rejection.UNTRUSTED, verdict.rejection).astype(int),
    )


@kernel()
def candidate_delays(
    models: Model, leaky: Any, sfreq: float
) -> Float[Array, "order target source"]:
    """Return the delays of every order's model, passing over the `leaky` lags of the best."""

    def one(model: Model) -> Array:
        return delays(impulse_responses(model, leaky.shape[-1]) * ~leaky, sfreq=sfreq)

    return lax.map(one, models)

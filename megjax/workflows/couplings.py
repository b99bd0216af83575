"""From series to links: the model, its uncertainty, and the tests that a link must pass."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..dynamics import Identification, Model, delays, identify_correlations, impulse_responses
from ..dynamics.feedback import uniform_frequency_responses
from ..dynamics.identification import (
    LOADING,
    check_orders,
    pooled_correlations,
    standardise_and_load,
)
from ..dynamics.model import rescale
from ..dynamics.noise import remove_noise
from ..dynamics.realisation import add_load, past_covariance
from ..dynamics.resampling import resample_models, resample_size, segment_sums
from ..dynamics.significance import Verdict, judge_links, leakage_floor
from ..numerics import InputError, Status, kernel
from .progress import Progress
from .series import Series, block_counts, check_series, join, spanning_count


class LinkOptions(NamedTuple):
    """The options of `analyze` and `connect` that shape the links."""

    n_blocks: int | None = None
    orders: Sequence[int] | None = None
    method: str = "canonical"
    n_resamples: int | None = None
    alpha: float = 0.05
    seed: int = 0


class Uncertainty(NamedTuple):
    """The verdict on each link, and 95% intervals with the two ends on their first axis."""

    verdict: Verdict
    responses: np.ndarray
    magnitude: np.ndarray
    phase: np.ndarray
    delay: np.ndarray
    n_resamples: int


class Couplings(NamedTuple):
    """The links between series, in their own units; delays are in seconds.

    `fitted` is the model of the series divided by `scale`, and `correlations` are what it was
    fitted to, over three times `n_blocks` lags. `transfer` is at ``rfftfreq`` of the rate.
    """

    fitted: Identification
    scale: np.ndarray
    correlations: np.ndarray
    n_blocks: int
    responses: np.ndarray
    transfer: np.ndarray
    delay: np.ndarray
    uncertainty: Uncertainty | None

    @property
    def model(self) -> Model:
        """The model in the series' own units."""
        return rescale(self.fitted, self.scale)  # type: ignore[arg-type]


def check_options(options: LinkOptions) -> None:
    """Refuse options that no data could make sense of, before any are read."""
    check_orders(options.orders, 2, options.n_blocks or 256, options.method)
    if not 0 < options.alpha < 0.5:
        raise InputError(f"alpha is {options.alpha}; give a level such as 0.05")
    count = options.n_resamples
    if count and not 1 / options.alpha <= count <= 100_000:
        raise InputError(
            f"{count} resamples cannot test at the level {options.alpha:g}; ask for "
            f"{int(np.ceil(1 / options.alpha))} to 100,000, or 0 for no tests"
        )


def find_couplings(series: Series, options: LinkOptions, progress: Progress) -> Couplings:
    """Identify the links between series and, unless `n_resamples` is 0, test them."""
    check_series(series)
    progress.step(f"Identifying the links between {len(series.names)} series")
    counts = block_counts(series, options.n_blocks)
    check_orders(options.orders, len(series.names), counts[0], options.method)
    data, good, scale = join(series, counts[0], 3 * counts[-1], options.method != "var")
    measured = np.asarray(pooled_correlations(data[None], good[None], 3 * counts[-1]))
    n_blocks = counts[0]
    if len(counts) > 1:
        covariance = np.asarray(_loaded_covariance(measured[: 2 * counts[-1]]))
        n_blocks = spanning_count(covariance, counts, series.n_samples)
    measured = measured[: 3 * n_blocks]
    tensor = measured if series.noise is None else np.asarray(remove_noise(measured, series.noise))
    fitted = identify_correlations(
        tensor[: 2 * n_blocks],
        n_samples=series.n_samples,
        orders=options.orders,
        method=options.method,
    )
    fitted = jax.tree.map(np.asarray, fitted)
    if fitted.status != Status.OK:
        raise InputError(
            f"none of the {len(fitted.orders)} orders gives a valid model with {n_blocks} blocks; "
            + ("use --method canonical, or " if options.method != "canonical" else "")
            + "try other --blocks and --orders"
        )
    n_lags = max(2 * n_blocks, int(np.ceil(0.1 * series.sfreq)) + 1)
    responses, transfer = map(np.asarray, _describe(Model(*fitted[:4]), n_lags))
    leaky, uncertainty = np.zeros(responses.shape, bool), None
    relative = (scale[:, None] / scale)[..., None]
    n_resamples = options.n_resamples
    if n_resamples is None:
        n_resamples = max(1000 if len(scale) <= 8 else 200, int(np.ceil(2 / options.alpha)))
    if n_resamples:
        progress.step(f"Testing the links with {n_resamples} resamples")
        segments = segment_sums(data[None], good[None], 2 * n_blocks)
        options = options._replace(n_resamples=n_resamples)
        uncertainty = _test(
            tensor[: 2 * n_blocks], segments, fitted, responses, transfer, options, progress
        )
        leaky = _leaky(uncertainty.verdict)
        uncertainty = uncertainty._replace(
            responses=uncertainty.responses * relative,
            magnitude=uncertainty.magnitude * relative,
            delay=uncertainty.delay / series.sfreq,
        )
    delay = np.asarray(_delays(responses, leaky)) / series.sfreq
    return Couplings(
        fitted,
        scale,
        tensor,
        n_blocks,
        responses * relative,
        transfer * relative,
        delay,
        uncertainty,
    )


@kernel()
def _loaded_covariance(correlations: Array) -> Array:
    standard, _, load = standardise_and_load(correlations, LOADING)
    return past_covariance(add_load(standard, load), len(correlations) // 2 + 1)


@kernel("n_lags")
def _describe(model: Model, n_lags: int) -> tuple[Array, Array]:
    count = 2 ** max(8, int(np.ceil(np.log2(2 * n_lags))))
    return impulse_responses(model, n_lags), uniform_frequency_responses(model, count)


@kernel("n_lags")
def _describe_all(models: Model, n_lags: int) -> tuple[Array, Array]:
    return jax.lax.map(lambda model: _describe(model, n_lags), models)


def _leaky(verdict: Verdict) -> np.ndarray:
    return np.asarray(verdict.leaky) & np.asarray(verdict.significant)[..., None]


@kernel()
def _delays(responses: Any, leaky: Any) -> Array:
    """Return the peak's lag, passing over the lags at which leakage explains a real link."""
    return delays(responses * ~leaky)


def _test(
    tensor: np.ndarray,
    segments: tuple[Array, Array],
    fitted: Identification,
    responses: np.ndarray,
    transfer: np.ndarray,
    options: LinkOptions,
    progress: Progress,
) -> Uncertainty:
    n, _, n_lags = responses.shape
    order, count = int(fitted.order), options.n_resamples or 0
    size = resample_size(order, n, len(tensor) // 2, options.method)
    key = jax.random.key(options.seed)
    models = resample_models(tensor, segments, key, order, LOADING, size, count, options.method)
    resampled, transfers = map(np.asarray, _describe_all(models, n_lags))
    usable = np.isfinite(resampled).all(axis=(1, 2, 3))
    if usable.sum() < 1 / options.alpha:
        raise InputError(
            f"only {usable.sum()} of {count} resamples give a valid model; use --method canonical, "
            "fewer --blocks, or --resamples 0 to go without tests"
        )
    if usable.mean() < 0.9:
        progress.caution(
            f"Only {usable.mean():.0%} of the resamples gave a valid model, so the bands and "
            "p-values may be too optimistic."
        )
    states = order if options.method == "canonical" else min(12 * n, 128)
    floor = leakage_floor(
        responses,
        tensor,
        states,
        LOADING,
        resample_size(states, n, len(tensor) // 2, "canonical"),
        n_lags,
    )
    verdict = jax.tree.map(np.asarray, judge_links(responses, resampled, floor, options.alpha))
    lags = np.asarray(_delays(resampled, _leaky(verdict)))[usable]

    def interval(values: np.ndarray) -> np.ndarray:
        ordered, rank = np.sort(np.moveaxis(values, 0, -1).copy()), int(0.025 * len(values))
        return np.array([ordered[..., rank], ordered[..., -1 - rank]])

    turns = interval(np.angle(transfers[usable] * transfer.conj()))
    return Uncertainty(
        verdict,
        interval(resampled[usable]),
        interval(np.abs(transfers[usable])),
        np.unwrap(np.angle(transfer)) + turns,
        interval(lags),
        count,
    )

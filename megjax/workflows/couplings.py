"""From series to links: the model, its uncertainty, and the tests that a link must pass."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
from ..numerics.limits import LIMITS
from ..numerics.tracing import AnyArray, to_host
from .intervals import interval, unsmoothed
from .progress import Progress
from .series import Series, block_counts, check_series, join, spanning_count

_STOP_BAND = 0.01
_BLOCK_BYTES = 2e8  # of resampled transfer functions at a time; their bands take ten times that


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
    loading: float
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
    n_blocks = options.n_blocks or 256
    most_series = max(2, min(LIMITS["series"], LIMITS["Hankel rows"] // n_blocks))
    check_orders(options.orders, most_series, n_blocks, options.method)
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
    n_blocks, loading = counts[0], _loading(series, measured)
    if len(counts) > 1:
        covariance = np.asarray(_loaded_covariance(measured[: 2 * counts[-1]], loading))
        n_blocks = spanning_count(covariance, counts, series.n_samples)
    measured = measured[: 3 * n_blocks]
    tensor = measured if series.noise is None else np.asarray(remove_noise(measured, series.noise))
    fitted = identify_correlations(
        tensor[: 2 * n_blocks],
        n_samples=series.n_samples,
        orders=options.orders,
        method=options.method,
        loading=loading,
    )
    fitted = to_host(fitted)
    if fitted.status != Status.OK:
        raise InputError(
            f"none of the {len(fitted.orders)} orders gives a valid model with {n_blocks} blocks; "
            + ("use --method canonical, or " if options.method != "canonical" else "")
            + "try other --blocks and --orders"
        )
    n_lags = max(2 * n_blocks, int(np.ceil(0.1 * series.sfreq)) + 1)
    responses, transfer = map(np.asarray, _describe(Model(*fitted[:4]), n_lags))
    leaky: Any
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
            tensor[: 2 * n_blocks],
            segments,
            fitted,
            responses,
            transfer,
            loading,
            options,
            progress,
        )
        trusted = ~np.isin(np.arange(len(scale)), series.untrusted)
        verdict, leaky = uncertainty.verdict, uncertainty.verdict.leaky
        uncertainty = uncertainty._replace(
            verdict=verdict._replace(significant=verdict.significant & np.outer(trusted, trusted)),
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
        loading,
        responses * relative,
        transfer * relative,
        delay,
        uncertainty,
    )


def _loading(series: Series, measured: np.ndarray) -> float:
    """Return a loading that fills the stop band up to a small share of the pass band's level.

    The further the low-pass lies below the sampling rate, the less a sample leaves unexplained,
    and a model with the usual loading would spend its states on the filter's edge.
    """
    if not series.lowpass or series.lowpass > series.sfreq / 3:
        return LOADING
    unexplained = np.max(1 - (np.diag(measured[1]) / np.diag(measured[0])) ** 2)
    return float(max(LOADING, _STOP_BAND * series.sfreq / (2 * series.lowpass) / unexplained))


@kernel()
def _loaded_covariance(correlations: AnyArray, loading: float) -> Array:
    standard, _, load = standardise_and_load(correlations, loading)
    return past_covariance(add_load(standard, load), len(correlations) // 2 + 1)


def _grid_size(n_lags: int) -> int:
    return 2 ** max(8, int(np.ceil(np.log2(2 * n_lags))))


@kernel("n_lags")
def _describe(model: Model, n_lags: int) -> tuple[Array, Array]:
    return impulse_responses(model, n_lags), uniform_frequency_responses(model, _grid_size(n_lags))


@kernel("n_lags")
def _all_responses(models: Model, n_lags: int) -> Array:
    return jax.lax.map(lambda model: impulse_responses(model, n_lags), models)


@kernel("n_lags")
def _all_transfers(models: Model, n_lags: int, targets: AnyArray) -> Array:
    count, rows = _grid_size(n_lags), jnp.asarray(targets)
    return jax.lax.map(lambda model: uniform_frequency_responses(model, count, rows), models)


@kernel()
def _delays(responses: Any, leaky: Any) -> Array:
    """Return the peak's lag, passing over the lags at which leakage explains a real link."""
    return delays(responses * ~leaky)


def _controls(
    tensor: np.ndarray, fitted: Identification, responses: np.ndarray, loading: float, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses of the series reversed in time, and of each two modelled alone."""

    def respond(correlations: np.ndarray, orders: np.ndarray, method: str) -> Array:
        model = identify_correlations(correlations, orders=orders, method=method, loading=loading)
        return impulse_responses(Model(*model[:4]), responses.shape[-1])

    # Both directions get one order, so that they differ by time alone; a Hankel model that is not
    # valid backwards falls to a lower one. Keeping the sweep's shape saves a compilation.
    same = (
        np.minimum(fitted.orders, fitted.order)
        if method == "hankel"
        else np.full_like(fitted.orders, fitted.order)
    )
    backward = respond(np.ascontiguousarray(tensor.mT), same, method)
    paired = responses.copy()
    order = np.array([min(24, len(tensor), 24 if method == "var" else fitted.order)])
    pairs = itertools.combinations(range(len(responses)), 2) if len(responses) > 2 else ()
    for (rows, columns), alone in [
        (both, respond(tensor[:, both[0], both[1]], order, "canonical"))
        for both in (np.ix_(pair, pair) for pair in pairs)
    ]:
        paired[rows, columns] = alone
    return np.asarray(backward), paired


def _test(
    tensor: np.ndarray,
    segments: tuple[Array, Array],
    fitted: Identification,
    responses: np.ndarray,
    transfer: np.ndarray,
    loading: float,
    options: LinkOptions,
    progress: Progress,
) -> Uncertainty:
    n, _, n_lags = responses.shape
    order, count = int(fitted.order), options.n_resamples or 0
    size = resample_size(order, n, len(tensor) // 2, options.method)
    key = jax.random.key(options.seed)
    models, taps = resample_models(
        tensor, segments, key, order, loading, size, count, options.method
    )
    pending = _all_responses(models, n_lags)
    # The controls are traced while the resamples are still being computed.
    controls = _controls(tensor, fitted, responses, loading, options.method)
    resampled = np.asarray(pending)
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
    floor = leakage_floor(responses, *controls)
    verdict = to_host(judge_links(responses, resampled, floor, options.alpha))

    def bands(targets: np.ndarray) -> tuple[np.ndarray, ...]:
        estimate = transfer[targets]
        plain = resampled[:, targets], np.asarray(_all_transfers(models, n_lags, targets))
        both = [plain, unsmoothed(*plain, np.asarray(taps)[:, :, targets], estimate, targets)]
        lags = [np.asarray(_delays(values, verdict.leaky[targets]))[usable] for values, _ in both]
        both = [(values[usable], spectra[usable]) for values, spectra in both]
        turns = interval(*(np.angle(values * estimate.conj()) for _, values in both))
        return (
            interval(*(values for values, _ in both)),
            interval(*(np.abs(values) for _, values in both)),
            np.unwrap(np.angle(estimate)) + turns,
            interval(*lags),
        )

    blocks = np.array_split(np.arange(n), min(n, int(count * transfer.nbytes / _BLOCK_BYTES) + 1))
    shown = progress.over(blocks, len(blocks)) if len(blocks) > 1 else blocks
    parts = zip(*map(bands, shown), strict=True)
    impulse, magnitude, phase, delay = (np.concatenate(part, axis=1) for part in parts)
    return Uncertainty(verdict, impulse, magnitude, phase, delay, count)

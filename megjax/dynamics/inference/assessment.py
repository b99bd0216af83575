"""A model's links with their delays, their tests and their intervals."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ...numerics import InputError, Status, kernel
from ...numerics.gradients import no_gradient
from ...numerics.tracing import frozen, is_concrete
from ..links.feedback import delays, impulse_responses, off_diagonal, uniform_frequency_responses
from ..network.fit import Network, fit_network
from ..network.groups import ALL_TOGETHER
from ..statespace.identification import check_method
from ..statespace.inputs import check_test, resample_count
from ..statespace.model import Identification, Measurement, Model
from .intervals import AssessOptions, Intervals, intervals
from .resampling import (
    resample_halves,
    resample_size,
)

_BLOCK_BYTES = 2e8  # of resampled transfer functions at a time; their intervals take ten times that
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
        Seconds: the lag of the largest response among those that the network's peaks cover. Of
        more than five series it is the network's own peak. A response that keeps growing has none.
    p_value, significant, chance_p_value, rejection : (target, source)
        Those of the `network`. Without resamples they are NaN, False, NaN and 0.
    leaky : (target, source, lag)
        The lags of a link of the network that its peaks do not cover.
    intervals : Intervals or None
    shape_only : (target, source)
        The noise may have more than halved the response, so its band is one of its shape alone.
    n_resamples, n_valid : ()
        The resamples, and those that gave a valid model.
    status : ()
        The model's or the network's, or ``NO_VALID_MODEL`` if too few resamples are valid.
    network : Network or None
    """

    responses: Float[Array, "target source lag"]
    transfer: Complex[Array, "target source frequency"]
    delay: Float[Array, "target source"]
    p_value: Float[Array, "target source"]
    significant: Bool[Array, "target source"]
    chance_p_value: Float[Array, "target source"]
    rejection: Int[Array, "target source"]
    leaky: Bool[Array, "target source lag"]
    intervals: Intervals | None
    shape_only: Bool[Array, "target source"]
    n_resamples: Int[Array, ""]
    n_valid: Int[Array, ""]
    status: Int[Array, ""]
    network: Network | None


def shown_lags(measured: Measurement) -> int:
    return max(2 * measured.n_blocks, int(np.ceil(_SHOWN * measured.sfreq)) + 1)


def first_lags(values: Array, n_lags: int) -> Array:
    """Cut the last axis to `n_lags`, or fill it up with zeros."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, n_lags)])[..., :n_lags]


@no_gradient("p_value", "chance_p_value", "intervals")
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
    network: Network | None = None,
) -> Assessment:
    """Describe a model's links, with their bands and the verdicts of `fit_network`.

    Parameters
    ----------
    measured : Measurement
        From `measure_series`, and `remove_noise` and `remove_other_tissue` if those were used.
    model, method : Identification, str
        What `identify_correlations` made of it, and by which method.
    n_resamples : int, optional
        Of the block bootstrap: by default 1000, or 200 for more than eight series. With 0 there
        are no tests and no intervals. The first 104 are balanced half-samples of the segments, and
        the rest are mixtures of those, which cost little.
    seed : int
        Fixes the random draws.
    network : Network, optional
        Of the same measurement. By default it is fitted here.
    alpha, trusted, earliest
        As for `fit_network`, which takes them where there is no `network` yet.
    options : AssessOptions

    Returns
    -------
    Assessment
        Each link's response, delay in seconds, p-value, verdict and 95% intervals.

    Notes
    -----
    Where the orders are traced, as in a model that is an argument of ``jit``, the resamples keep as
    many states as the model is padded to. That moves the intervals slightly.
    """
    check_test(n_resamples, alpha)
    check_method(method)
    if not isinstance(measured, Measurement) or not isinstance(model, Identification):
        raise InputError("pass the result of measure_series, then that of identify_correlations")
    n = measured.correlations.shape[-1]
    other_trusted = trusted is not None and np.shape(trusted) != (n,)
    if np.shape(model.innovation_cov) != (n, n) or other_trusted:
        raise InputError(
            f"the model or trusted is not of the {n} series; pass those of this measurement"
        )
    n_lags, count = shown_lags(measured), resample_count(n_resamples, n, alpha)
    if count and network is None:
        network = fit_network(
            measured, n_resamples=count, alpha=alpha, seed=seed, trusted=trusted, earliest=earliest
        )
    peaks = None if network is None else (network.support, network.peaks.delay)
    links, moved = _describe(
        Model(*model[:4]), model.status, peaks, measured.sfreq, n_lags, measured.n_blocks
    )
    if network is None or not count:
        return links._replace(network=network)

    # One size serves every order that was tried, but an autoregression's would be far too large.
    size, orders = len(model.transition), model.order if method == "var" else model.orders
    if is_concrete(orders):
        size = resample_size(int(np.max(np.asarray(orders))), n, measured.n_blocks, method)
    # Tests and intervals have no gradients.
    measured, order, transfer, moved = frozen((measured, model.order, links.transfer, moved))
    halves = resample_halves(measured, order, seed, size, count, method, n_lags)
    n_parts = min(n, int(len(halves.taps) * transfer.size * 16 / _BLOCK_BYTES) + 1)
    # Without the series, no shape follows their length.
    summary = replace(measured, series=None, weights=None, length=0)
    parts = [
        intervals(halves, transfer, links.leaky, targets, moved, summary, options)
        for targets in np.array_split(np.arange(n), n_parts)
    ]
    whole = parts[0] if n_parts == 1 else jax.tree.map(lambda *x: jnp.concatenate(x, 1), *parts)
    links = _with_verdicts(links, network._replace(fits=None), halves.mixtures.usable, alpha)
    return links._replace(intervals=whole, network=network)


@kernel("n_lags", brief=True)
def _describe(
    model: Model,
    status: Array,
    peaks: tuple[Array, Array] | None,
    sfreq: float,
    n_lags: int,
    n_blocks: int,
) -> tuple[Assessment, Array]:
    """Also return by how much each delay differs from the peak of the model's own response."""
    responses = impulse_responses(model, n_lags)
    transfer = uniform_frequency_responses(model, 2 ** max(8, int(np.ceil(np.log2(2 * n_lags)))))
    transfer = jnp.where(off_diagonal(len(transfer))[..., None], transfer, 0)  # -0 has a phase
    leaky, first = jnp.zeros(responses.shape, bool), jnp.asarray(jnp.nan)
    if peaks is not None:
        support, first = first_lags(peaks[0], n_lags), peaks[1][..., 0]
        leaky = ~support & support.any(axis=-1, keepdims=True)
    own = delays(responses * ~leaky, sfreq=sfreq)
    # A model cannot show a peak beyond its blocks, and one of many series draws it too early.
    crowded = jnp.isfinite(first) & (len(responses) > ALL_TOGETHER)
    grows = jnp.abs(responses).argmax(axis=-1) == n_lags - 1
    delay = jnp.where(crowded | (first * sfreq > n_blocks), first, jnp.where(grows, jnp.nan, own))
    unknown, no = jnp.full_like(delay, jnp.nan), jnp.zeros(delay.shape, bool)
    found = Assessment(
        responses=responses,
        transfer=transfer,
        delay=delay,
        p_value=unknown,
        significant=no,
        chance_p_value=unknown,
        rejection=no.astype(int),
        leaky=leaky,
        intervals=None,
        shape_only=~no,
        n_resamples=jnp.zeros((), int),
        n_valid=jnp.zeros((), int),
        status=status,
        network=None,
    )
    return found, delay - own


@kernel(brief=True)
def _with_verdicts(
    untested: Assessment, network: Network, usable: Array, alpha: float
) -> Assessment:
    status = jnp.where(usable.sum() < 1 / alpha, Status.NO_VALID_MODEL, network.status)
    status = jnp.where(untested.status == Status.OK, status, untested.status)
    return untested._replace(
        p_value=network.p_value,
        significant=network.significant & (status == Status.OK),
        chance_p_value=network.chance_p_value,
        rejection=network.rejection,
        shape_only=network.shape_only,
        n_resamples=jnp.asarray(len(usable)),
        n_valid=usable.sum(),
        status=status,
    )

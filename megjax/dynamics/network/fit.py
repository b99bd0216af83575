"""From a measurement to its network, and to its correlations without other tissue."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy import ndimage

from ...numerics import InputError, Status, kernel, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.gradients import no_gradient, refuse_gradient
from ...numerics.tracing import frozen, is_concrete
from ...timeseries import NoiseShares
from ..links.feedback import off_diagonal
from ..series.measurement import GAP
from ..series.noise import noise_bounds, remove_noise
from ..statespace.correlations import pooled_correlations
from ..statespace.inputs import check_test, resample_count
from ..statespace.model import Measurement, series_of
from .descent import SETTLED, Fit, with_gradient
from .groups import ALL_TOGETHER, group_data, judged_links, neighbourhoods, placed
from .model import NetworkOptions
from .search import search
from .significance import (
    Contest,
    Coupling,
    Rejection,
    find_couplings,
    judge_links,
    rival_margin,
    weigh_rivals,
)
from .sizes import Peaks, Sizes, other_coherency, sizes
from .spectra import (
    Spectra,
    bump_grid,
    cut_frames,
    faded,
    frequencies,
    longest_delay,
    longest_lag,
    noise_at,
    pool_frames,
    whitened_series,
)

_POWER = 0.84  # standard errors beyond a threshold, with which four tests in five pass it
_ONE_SAMPLE = 1.5  # Whatever is quicker than a sample shows at the first lag.
_USABLE = 0.8  # of a model's blocks, within which a peak is drawn well
_POLISHED = 1e-6  # the last fall of the chi-squared, where all series are fitted together


class Observed(NamedTuple):
    """All that the fit needs of the series. Its shapes do not depend on their length.

    `power` is each series' share of its variance at each frequency, and `noise` the share of that
    which the channels show to be noise.
    """

    spectra: Spectra
    coupling: Coupling
    damping: Float[Array, " lag"]
    power: Float[Array, "source frequency"]
    deviation: Float[Array, " source"]
    noise: Float[Array, "source frequency"] | None


class Fits(NamedTuple):
    """The series of each group, its fit, and what was observed of all."""

    members: Int[Array, "group member"]
    each: Fit
    observed: Observed


class Network(NamedTuple):
    """The links that the cross-spectra show, indexed ``[target, source]``.

    Attributes
    ----------
    coupled, chance_p_value : (target, source)
        The pair has a lagged relation, whose direction or path may be open. Both are symmetric,
        and the p-value is corrected across pairs and delays.
    significant, p_value : (target, source)
        The link is there, directed and direct, in every network that fits about as well. The
        p-value is the largest of the chance above, the same beyond a slight lag of the real part,
        and that of a rival losing by so much.
    rejection : (target, source)
        A `Rejection`, which says why a link is not significant.
    rival : (target, source, link, 2)
        For a link of the best network that is not significant: the target and the source of each
        link that takes its place in the best rival, padded with -1.
    peaks : Peaks
        Of the links of the best network.
    support : (target, source, lag)
        The lags, in samples from 0, that those peaks cover.
    strength, detectable : (target, source)
        The share of the target series' variance that the link predicts; and the share from which
        four links in five would be coupled, whatever their width.
    gain, gain_low, gain_high : (target, source)
        The largest magnitude of the transfer function between the sources themselves, which for
        peaks of one sign is their area; and its 95% interval, which allows for the series' noise.
        Without a link in the best network, the first two are 0.
    gain_open : (target, source)
        The channels do not bound the sender's noise, so the gain is "at least" `gain_low`.
    shape_only : (target, source)
        Over the link's whole band, that noise may have more than halved its response.
    other : NoiseShares
        What the model puts down to other tissue; see `remove_other_tissue`.
    status : ()
    fits : pytree
        The groups of series that were fitted together, with their parameters, for `compare_links`.
    """

    coupled: Bool[Array, "target source"]
    chance_p_value: Float[Array, "target source"]
    significant: Bool[Array, "target source"]
    p_value: Float[Array, "target source"]
    rejection: Int[Array, "target source"]
    rival: Int[Array, "target source link 2"]
    peaks: Peaks
    support: Bool[Array, "target source lag"]
    strength: Float[Array, "target source"]
    detectable: Float[Array, "target source"]
    gain: Float[Array, "target source"]
    gain_low: Float[Array, "target source"]
    gain_high: Float[Array, "target source"]
    gain_open: Bool[Array, "target source"]
    shape_only: Bool[Array, "target source"]
    other: NoiseShares
    status: Int[Array, ""]
    fits: Fits | None


@no_gradient("chance_p_value", "p_value", "detectable", "gain_low", "gain_high", "fits")
def fit_network(
    measured: Measurement,
    *,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: ArrayLike = 0,
    trusted: Bool[ArrayLike, " source"] | None = None,
    earliest: float = 0.0,
    options: NetworkOptions = NetworkOptions(),
) -> Network:
    """Fit links, the sources' own spectra and other tissue to the series' cross-spectra at once.

    The model is ``S = M G D G' M' + N`` with ``G = inv(I - H)``, over the whole band that the
    series hold. H are the links, D the sources' own spectra, M what each series holds of the other
    sources, and N whatever else reaches the series, which is real and smooth. Up to five series
    are fitted together; of more, each is fitted with the three that are most coupled with it.

    Parameters
    ----------
    measured : Measurement
        From `measure_series`. If `remove_noise` was told of the noise, that bounds the gains.
    n_resamples : int, optional
        Flips of the signs of the series' segments, which give the null distribution. There are at
        least 1000, or 200 for more than eight series.
    alpha : float
        The accepted chance of any false coupling, and that of any false link.
    seed : int
        Fixes the flips.
    trusted : (source,) booleans, optional
        No link of a series that is False here is significant.
    earliest : float
        Seconds. No earlier peak makes a link; unless this is 0, nor does one at the first sample.
        For sources in the brain, `analyze` gives the `crossing` of `inverse.SourceOptions`.
    options : NetworkOptions
        The constants.

    Returns
    -------
    Network
        Each link's verdicts, peaks, strength and gain. The last three have gradients in the series
        and the noise, with the network's peaks held fixed; tests and intervals have none.

    Examples
    --------
    >>> link = mj.simulate.Link(0, 1, delay=0.03, width=0.008, gain=0.7)
    >>> series = mj.simulate.coupled_series([link], n_times=12000, sfreq=250)
    >>> network = mj.dynamics.fit_network(mj.dynamics.measure_series(series, sfreq=250))
    >>> network.significant.tolist(), round(float(network.peaks.delay[1, 0, 0]), 2)
    ([[False, False], [True, False]], 0.03)
    """
    check_test(n_resamples, alpha)
    n = len(series_of(measured)[0])
    if trusted is not None and np.shape(trusted) != (n,):
        raise InputError(f"trusted is not of the {n} series; pass one boolean for each")
    count = max(n_resamples or 0, resample_count(None, n, alpha))
    observed = _observe(measured, seed, alpha, longest_lag(measured), count)
    trust = np.ones(n, bool) if trusted is None else trusted
    network = _fit(observed, trust, measured.blur, measured.sfreq, earliest, alpha, options)
    if n > ALL_TOGETHER:  # Pairs that no group holds take their tissue from the test.
        return refuse_gradient(network, measured, f"fit_network of {n} series", "other")
    return network


@kernel("longest", "count", brief=True)
def _observe(
    measured: Measurement, seed: ArrayLike, alpha: float, longest: int, count: int
) -> Observed:
    series, weights = series_of(measured)
    series = jnp.where(jnp.greater(measured.blur, 0), faded(series, weights, longest), series)
    white = whitened_series(series, measured.loading, longest)
    frames = cut_frames(white, weights)
    spectra = pool_frames(frames)
    n_frequencies, pole = spectra.held.shape[1], measured.pole
    unit = magnitude(spectra.amplitude, axis=1, keepdims=True)
    prefilter = 1 + pole**2 - 2 * pole * np.cos(frequencies(n_frequencies))
    power = (spectra.amplitude / unit) ** 2 * spectra.held / prefilter
    total = power.sum(axis=1, keepdims=True)
    return Observed(
        spectra,
        find_couplings(frames, spectra, seed, count, alpha),
        frames.damping,
        power / total,
        (unit * jnp.sqrt(total))[:, 0],
        None if measured.noise is None else noise_at(measured.noise, n_frequencies),
    )


@kernel(brief=True)
def _fit(
    observed: Observed,
    trusted: ArrayLike,
    blur: ArrayLike,
    sfreq: float,
    earliest: float,
    alpha: float,
    options: NetworkOptions,
) -> Network:
    spectra, coupling, damping, power, _, noise = observed
    n, count = power.shape
    members, links = neighbourhoods(coupling.evidence), off_diagonal(n)
    margin = rival_margin(coupling, alpha)
    first_lag = jnp.maximum(earliest * sfreq, _ONE_SAMPLE) * (earliest > 0)

    def of_group(group: Array) -> tuple[Fit, Contest, Sizes, Array]:
        data = group_data(spectra, noise, group, options)
        settled = _POLISHED if len(members) == 1 else SETTLED
        fit, rivals = search(
            frozen(data), coupling.price, judged_links(members), first_lag, settled, options
        )
        fit = with_gradient(fit, data, options)
        contest, shown = weigh_rivals(fit, rivals, data, group, first_lag, margin)
        sized = sizes(fit, shown, data, power[group], damping)
        return fit, contest, sized, other_coherency(fit, data)

    fits, contests, sized, other = each(of_group, members)

    def whole(values: Array, fill: ArrayLike) -> Array:
        return placed(values, members, n, fill)

    contest = Contest._make(map(whole, contests, (False, False, 0, -1)))
    finite = jnp.isfinite(fits.local.cost).all() & jnp.isfinite(spectra.coherency).all()
    narrow = jnp.greater(blur, options.blurred)
    coupled, p_value, rejection = judge_links(
        coupling, contest, jnp.asarray(trusted), narrow, finite, alpha
    )

    detectable = _detectable(observed)
    low, gain, high = jnp.moveaxis(whole(sized.gains, 0), -1, 0)
    unseen, unbounded = _unseen_gains(observed, detectable)
    peaks = jax.tree.map(lambda x: whole(x, np.nan), sized.peaks)
    other = jnp.where(whole(jnp.ones_like(other, bool), False), whole(other, 0), coupling.smooth)
    own = 0 if noise is None else noise
    other = jnp.where(links[..., None], (other + other.swapaxes(0, 1)) / 2, own)
    cycles = jnp.asarray(frequencies(count) / (2 * np.pi))

    def number(values: Array) -> Array:
        return jnp.where(links & finite, values, np.nan)

    return Network(
        coupled=coupled,
        chance_p_value=number(coupling.p_value),
        significant=links & (rejection == Rejection.NONE),
        p_value=number(p_value),
        rejection=rejection,
        rival=contest.rival,
        peaks=Peaks(peaks.delay / sfreq, peaks.width / sfreq, peaks.gain),
        support=whole(sized.support, False),
        strength=number(whole(sized.strength, 0)),
        detectable=number(detectable),
        gain=number(gain),
        gain_low=number(low * (coupled & (p_value <= alpha))),
        gain_high=number(jnp.where(contest.present, high, unseen)),
        gain_open=links & jnp.where(contest.present, whole(sized.gain_open, True), unbounded),
        shape_only=whole(sized.shape_only, True) | ~contest.present,
        other=NoiseShares(cycles, jnp.moveaxis(other, -1, 0)),
        status=jnp.where(finite, Status.OK, Status.NOT_FINITE).astype(int),
        fits=frozen(Fits(members, fits, observed)),
    )


def _detectable(observed: Observed) -> Float[Array, "target source"]:
    """Return the strength at which a bump of any width passes the price in its imaginary part."""
    count = observed.power.shape[1]
    widths = np.unique(bump_grid(longest_delay(count))[1])
    shapes = np.exp(-((frequencies(count)[:, None] * widths) ** 2))
    needed = 2 * (jnp.sqrt(observed.coupling.price) + _POWER) ** 2
    coherence = safe_divide(needed, observed.spectra.precision @ shapes)
    return jnp.minimum(1, (coherence * (observed.power @ shapes)[:, None]).max(axis=-1))


def _unseen_gains(observed: Observed, detectable: Array) -> tuple[Array, Array]:
    """Return the greatest gain of a link of that strength, and whether that is open."""
    share = jnp.zeros(len(detectable), detectable.dtype)
    if observed.noise is not None:
        share = 1 - noise_bounds(jnp.sum(observed.noise * observed.power, axis=1))[1]
    units = observed.deviation[:, None] / observed.deviation
    most = safe_divide(safe_sqrt(detectable), jnp.maximum(share, detectable)) * units
    return jnp.where(share > detectable, most, jnp.inf), share <= detectable


def remove_other_tissue(measured: Measurement, network: Network) -> Measurement:
    """Return the correlations less what a network puts down to other tissue, ready to identify.

    Unless the measurement was given its blocks, they also grow until they span the latest peak of
    a significant link. Under ``jit``, ``vmap`` or ``grad`` they stay as they are.

    Parameters
    ----------
    measured, network : Measurement, Network
        What `fit_network` was given, and what it returned.

    Returns
    -------
    Measurement
        What `identify_correlations` and `assess_links` take.
    """
    series, weights = series_of(measured)
    if not isinstance(network, Network):
        raise InputError("pass the result of measure_series, then that of fit_network")
    n_blocks = measured.n_blocks
    if is_concrete(network):
        peaks = np.asarray(network.peaks.delay) + np.asarray(network.peaks.width)
        latest = np.nanmax(peaks[np.asarray(network.significant)], initial=0) * measured.sfreq
        n_blocks = next((x for x in measured.choices if _USABLE * x > latest), measured.choices[-1])
    correlations = _whole_correlations(series, weights, GAP * n_blocks)
    return replace(measured, correlations=remove_noise(correlations, network.other))


@kernel("n_lags")
def _whole_correlations(series: Array, weights: Array, n_lags: int) -> Array:
    return pooled_correlations(series[None], weights[None], n_lags)


def loses_a_peak(before: Network, after: Network) -> bool:
    """Say, on the host, if a peak of a significant link is gone once further series are added."""
    known = (slice(len(before.significant)),) * 2
    lags, kept = (np.asarray(x.support & x.significant[..., None])[known] for x in (before, after))
    # Each run of lags is a peak, or several that overlap.
    runs, count = ndimage.label(lags, np.pad([[[1, 1, 1]]], ((1, 1), (1, 1), (0, 0))))
    return len(np.unique(runs[lags & kept])) < count

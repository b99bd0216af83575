"""The cross-spectra of a few series that a network implies, and how well they fit.

    S = M G D G' M' + N,    G = inv(I - H)

H holds the links: each is a sum of Gaussian bumps, which then ring on in their target. D are the
sources' own spectra, which are free. M is what each series holds of the other sources, and N
whatever else reaches the series. At each frequency all is in units of the series' own amplitudes,
so S is the coherency.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...numerics import safe_divide, safe_sqrt
from ...timeseries.bands import power_of
from ..series.noise import LEAST_NOISE, NOISE_ERROR
from .spectra import Spectra, bump, frequencies, longest_delay, smoothed
from .tissue import Tissue, minimum_phase, other_tissue, residue, stacked, waves

_SHARE_PRIOR = 4.0, 1.5, 1.0, 0.6, 0.4, 0.3  # of the logit of a share, for each of its waves
_AROUND = 10  # frequencies to each side of a rhythm, or 20 Hz
_EARLIEST = 0.4  # samples


class NetworkOptions(NamedTuple):
    """The constants of `fit_network`. All but the last are the widths of priors.

    Attributes
    ----------
    shape_error : float
        The share of a link's cross-spectrum that a few bumps may get wrong at each frequency.
        Without it, a long recording would make further links of that error.
    leak : float
        The share of one source that another's series may hold, if the two series are uncorrelated.
        It grows with their correlation. Filters for patches in an approximate head have up to 0.2.
    lagging : float
        The coherency, at each frequency, of series that hold nothing but other tissue. All of a
        brain leads and follows a little, and no length of recording averages that out.
    uneven : float
        The share of its rise and fall over frequency by which other tissue's coherency may have
        any phase. It is set on unlinked places in measured EEG, where muscle makes broad humps.
    alike : float
        The standard deviation, between series, of the logarithm of the source's share of its
        series. It decides between a chain and a fork where the channels cannot.
    own_drive : float
        The chi-squared that it costs to make one source a mere copy of others. A chain can always
        be redrawn as a fork, and a fork as a chain, at about that price.
    blurred : float
        Seconds. A band that blurs delays by more, which is as long as direct links take, tells no
        link from its opposite or from a path.
    """

    shape_error: float = 0.2
    leak: float = 0.1
    lagging: float = 0.025
    uneven: float = 0.4
    alike: float = 0.5
    own_drive: float = 12.0
    blurred: float = 0.05


class Data(NamedTuple):
    """The lower triangle of the coherencies, and what is known beside them.

    `ratio` is the source's amplitude over the target's, with each series divided by its `unit`.
    `band` weighs the frequencies that the series hold evenly on a logarithmic axis.
    """

    coherency: Complex[Array, "pair frequency"]
    root: Float[Array, "pair frequency"]
    ratio: Float[Array, "target source frequency"]
    unit: Float[Array, " source"]
    band: Float[Array, " frequency"]
    tissue: Tissue
    leak: Float[Array, "target source"]
    noise: Float[Array, "source frequency"] | None


class Slots(NamedTuple):
    """The link to which each peak belongs. A slot that is not `used` holds none."""

    target: Int[Array, " peak"]
    source: Int[Array, " peak"]
    used: Bool[Array, " peak"]


class Parameters(NamedTuple):
    """Unbounded numbers: each peak's size, delay and width, the tails, the shares and the leaks.

    A size is the gain times the sender's share of its series. The data fix that product alone.
    """

    peaks: Float[Array, "3 peak"]
    tails: Float[Array, "2 target"]
    shares: Float[Array, "source wave"]
    leaks: Float[Array, " link"]


class Terms(NamedTuple):
    """The peaks, the sources' shares of their series, and the matrices of the model.

    `paths` is G, `mixing` M, `drives` D, and `cross` is ``G D G'``.
    """

    peaks: Complex[Array, "peak frequency"]
    shares: Float[Array, "source frequency"]
    mixing: Float[Array, "target source frequency"]
    paths: Complex[Array, "target source frequency"]
    spread: Float[Array, "source source frequency"]  # the inverse of |G|², from shares to drives
    drives: Float[Array, "source frequency"]
    cross: Complex[Array, "target source frequency"]


def pairs_of(n: int) -> tuple[np.ndarray, np.ndarray]:
    targets, sources = np.tril_indices(n, -1)
    return targets, sources


def links_of(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the targets and the sources of all links: the pairs, and then the pairs reversed."""
    later, earlier = pairs_of(n)
    return np.append(later, earlier), np.append(earlier, later)


def link_numbers(slots: Slots, n: int) -> Int[Array, " peak"]:
    """Return each peak's place in `links_of`, and -1 for an empty slot."""
    numbers = np.zeros((n, n), int)
    numbers[links_of(n)] = np.arange(n * (n - 1))
    return jnp.where(slots.used, jnp.asarray(numbers)[slots.target, slots.source], -1)


def on_links(slots: Slots, n: int) -> Bool[Array, "link peak"]:
    return link_numbers(slots, n) == np.arange(n * (n - 1))[:, None]


def prepare(spectra: Spectra, noise: Array | None, options: NetworkOptions) -> Data:
    """Weigh the spectra of a few series. `noise` is the share of each that the channels show."""
    n, count = spectra.amplitude.shape
    pairs = pairs_of(n)
    band = spectra.held.prod(axis=0) ** (1 / n) / np.arange(1, count + 1) ** 0.5
    band /= band.sum()
    unit = jnp.exp(jnp.log(spectra.amplitude) @ band)
    amplitude = spectra.amplitude / unit[:, None]
    # The chance wiggles of a noisy series' power are not its source's, and must not enter a path.
    even = jnp.exp(smoothed(jnp.log(amplitude)))
    ratio = even / even[:, None]
    coherency, precision = spectra.coherency[pairs], spectra.precision[pairs]
    room = jnp.ones_like(amplitude) if noise is None else jnp.sqrt(jnp.hypot(noise, options.leak))
    room = room[pairs[0]] * room[pairs[1]]
    wrong = _model_error(coherency, precision, room, band, options)
    rhythm = _rhythm_shares(amplitude)
    wrong += (rhythm[pairs[0]] * rhythm[pairs[1]]) ** 2
    root = safe_sqrt(precision / (1 + wrong * precision))
    mixing = safe_sqrt(spectra.coherency.real**2 @ band)
    # The sources' own filters turn the phase of a drive that they share, without any link.
    shared = mixing[pairs][:, None] * jnp.exp(-1j * minimum_phase(ratio[pairs]))
    n_values = 1 + 2 * jnp.sum((spectra.held[pairs[0]] * spectra.held[pairs[1]]) ** 2, axis=1)
    # A link gives the real part as much power as the imaginary one; the rest is other tissue's.
    tissue = other_tissue(root, room, shared, safe_sqrt((coherency**2).real @ band), n_values)
    return Data(
        coherency, root, ratio, unit, band, tissue, jnp.hypot(options.leak, mixing / 2), noise
    )


def _model_error(
    coherency: Array, precision: Array, room: Array, band: Array, options: NetworkOptions
) -> Float[Array, "pair frequency"]:
    """Return the variance of what neither the links' bumps nor real, smooth tissue describe."""

    def above_chance(part: Array) -> Array:
        return jnp.maximum(0, smoothed(part**2 - safe_divide(1, precision)))

    imaginary = above_chance(coherency.imag)
    uneven = above_chance(coherency.real - (coherency.real @ band)[:, None])
    tissue = options.lagging**2 + options.uneven**2 * jnp.maximum(0, uneven - imaginary)
    return options.shape_error**2 * 2 * imaginary + room**2 * tissue


def _rhythm_shares(amplitude: Array) -> Float[Array, "source frequency"]:
    """Return the share of the power that stands above the spectrum round it.

    A rhythm that two series have can be coherent at any phase, and that tells no delay.
    """
    count = amplitude.shape[1]
    near = (np.arange(count)[:, None] + np.arange(-_AROUND, _AROUND + 1)).clip(0, count - 1)
    return jnp.maximum(0, 1 - (jnp.median(amplitude[:, near], axis=-1) / amplitude) ** 2)


def no_links(n: int, n_peaks: int, dtype: np.dtype) -> tuple[Slots, Parameters]:
    nowhere = jnp.zeros(n_peaks, int)
    shapes = (3, n_peaks), (2, n), (n, len(_SHARE_PRIOR)), (n * (n - 1),)
    return Slots(nowhere, nowhere, nowhere > 0), Parameters(*(jnp.zeros(x, dtype) for x in shapes))


def source_shares(parameters: Parameters, n_frequencies: int) -> Float[Array, "source frequency"]:
    return jax.nn.sigmoid(1 + parameters.shares @ waves(len(_SHARE_PRIOR), n_frequencies))


def peak_values(slots: Slots, parameters: Parameters, data: Data) -> Float[Array, "3 peak"]:
    """Return each peak's gain between series of unit size, its delay and its width."""
    size, lateness, breadth = parameters.peaks
    shares = source_shares(parameters, len(data.band)) @ data.band
    delay = _EARLIEST + longest_delay(len(data.band)) * jax.nn.sigmoid(lateness)
    width = delay / 2 * jax.nn.sigmoid(breadth)
    return jnp.stack([size / shares[slots.source] * slots.used, delay, width])


def tail_filters(tails: Array, omega: np.ndarray) -> Complex[Array, "target frequency"]:
    """Return each target's filter on its inputs: two stable poles, and a gain of 1 at 0 Hz."""
    earlier = jnp.asarray(np.exp(-1j * omega), jnp.result_type(tails, 1j))
    first, second = 0.98 * jnp.tanh(tails[..., None])
    first *= 1 - second
    return (1 - first - second) / (1 - first * earlier - second * earlier**2)


def peak_shapes(
    slots: Slots, parameters: Parameters, data: Data
) -> Complex[Array, "peak frequency"]:
    """Return each peak's transfer function, with a gain of 1."""
    _, delay, width = peak_values(slots, parameters, data)
    tails = tail_filters(parameters.tails, frequencies(len(data.band)))
    return bump(delay, width, len(data.band)) * tails[slots.target]


def peak_parameters(size: Array, delay: Array, width: Array, longest: int) -> Float[Array, "3"]:
    logit = jax.scipy.special.logit
    return jnp.stack([size, logit((delay - _EARLIEST) / longest), logit(2 * width / delay)])


def product(left: Array, right: Array) -> Array:
    """Multiply small matrices at each frequency."""
    return sum(left[:, k, None] * right[k] for k in range(len(right)))  # type: ignore[return-value]


def _inverse(matrix: Array) -> Array:
    """Invert small matrices at each frequency, by sweeps. Their diagonals dominate."""
    eye = np.eye(len(matrix), dtype=bool)[..., None]

    def sweep(k: Array, matrix: Array) -> Array:
        here, pivot = jnp.asarray(eye)[k], 1 / matrix[k, k]
        row = jnp.where(here, 1, matrix[k]) * pivot
        rest = jnp.where(here, 0, matrix) - matrix[:, k, None] * row
        return jnp.where(here[:, None], row, rest)

    return jax.lax.fori_loop(0, len(matrix), sweep, matrix)


def model_terms(slots: Slots, parameters: Parameters, data: Data) -> Terms:
    n, _, count = data.ratio.shape
    gain = peak_values(slots, parameters, data)[0]
    peaks = peak_shapes(slots, parameters, data) * data.ratio[slots.target, slots.source]
    links = jnp.zeros(data.ratio.shape, peaks.dtype)
    links = links.at[slots.target, slots.source].add(gain[:, None] * peaks)
    eye = jnp.eye(n, dtype=gain.dtype)
    paths = _inverse(eye[..., None] - links)
    shares = source_shares(parameters, count)
    spread = _inverse(power_of(paths))
    drives = jnp.sum(spread * shares, axis=1)
    cross = product(paths * drives, paths.conj().swapaxes(0, 1))
    mixing = eye.at[links_of(n)].set(parameters.leaks)[..., None] * data.ratio
    return Terms(peaks, shares, mixing, paths, spread, drives, cross)


def implied(terms: Terms) -> Complex[Array, "target source frequency"]:
    """Return the coherencies that the sources give their series."""
    return product(product(terms.mixing, terms.cross), terms.mixing.swapaxes(0, 1))


def pair_misfit(terms: Terms, data: Data) -> Float[Array, "pair value"]:
    return stacked(data.root * (data.coherency - implied(terms)[pairs_of(len(data.unit))]))


def prior_misfit(
    parameters: Parameters, drives: Array, data: Data, options: NetworkOptions
) -> Float[Array, " prior"]:
    """Return the priors in standard deviations: first those that `assumed_cost` adds up."""
    n, count = drives.shape
    shares = source_shares(parameters, count)
    level = jnp.log(shares @ data.band)
    driven = 3 * jnp.tanh(jnp.maximum(0, 1 - drives / shares) / 3)
    driven = (driven**3 @ data.band) / (driven**2 @ data.band + 1e-4)
    parts = [
        parameters.shares / np.array(_SHARE_PRIOR),
        (level - level.mean()) / options.alike,
        options.own_drive**0.5 * driven**2,
        parameters.peaks / np.array([[3.0], [5.0], [3.0]]),
        parameters.tails / np.array([[0.7], [0.4]]),
        parameters.leaks / data.leak[links_of(n)],
    ]
    if data.noise is not None:
        thirds = np.arange(3)[:, None] == (3 * (jnp.cumsum(data.band) - data.band / 2)).astype(int)
        weights = (thirds * data.band).T
        found, shown = (1 - shares) @ weights + LEAST_NOISE, data.noise @ weights + LEAST_NOISE
        parts.append(jnp.log(found / shown) / np.log(NOISE_ERROR) / 3**0.5)
    return jnp.concatenate([part.ravel() for part in parts])


def assumed_cost(priors: Array, n_series: int) -> Float[Array, ""]:
    """Return the cost of what is only assumed of the sources' shares and drives."""
    return jnp.sum(priors[: n_series * (len(_SHARE_PRIOR) + 2)] ** 2)


def residuals(
    slots: Slots, parameters: Parameters, roughness: Array, data: Data, options: NetworkOptions
) -> Float[Array, " residual"]:
    """Return numbers whose squares add up to the cost, but for a constant."""
    terms = model_terms(slots, parameters, data)
    cost = residue(data.tissue, roughness, pair_misfit(terms, data)).cost
    return jnp.append(jnp.sqrt(cost + 1), prior_misfit(parameters, terms.drives, data, options))

"""The cross-spectra of series, in groups of frames whose scatter gives their errors.

Frequencies are in radians a sample, and delays in samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ...numerics import magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.padding import padded_length
from ...timeseries import NoiseShares
from ...timeseries.bands import power_of
from ..series.noise import shares_at
from ..statespace.model import Measurement

N_GROUPS = 64
FRAME = 4  # times the longest delay; a frame then loses a quarter of that link at most
_LONGEST = 0.125  # seconds: the latest peak that is sought, unless the measurement has more blocks
_FEWEST_LAGS, _FEWEST_FRAMES = 32, 16
_POOLED = 5  # neighbouring frequencies whose errors are averaged


class Frames(NamedTuple):
    """The whitened series' Fourier bins in consecutive frames, scaled to unit power.

    `amplitude` restores each series' own spectrum. `held` falls from 1 to 0 where the series leave
    a stop band. `damping` is the share of the products at each lag that the frames keep.
    """

    bins: Complex[Array, "frame source frequency"]
    group: Int[Array, " frame"]
    amplitude: Float[Array, "source frequency"]
    held: Float[Array, "source frequency"]
    damping: Float[Array, " lag"]


class Spectra(NamedTuple):
    """The coherencies, and the inverse variance of their real and imaginary parts alike."""

    coherency: Complex[Array, "target source frequency"]
    precision: Float[Array, "target source frequency"]
    amplitude: Float[Array, "source frequency"]
    held: Float[Array, "source frequency"]


def frequencies(count: int) -> Float[np.ndarray, " frequency"]:
    """Return the `count` frequencies of a frame, which leave out zero and half the rate."""
    return np.pi * np.arange(1, count + 1) / (count + 1)


def longest_lag(measured: Measurement) -> int:
    """Return the longest delay that is sought, in samples. Short series hold fewer."""
    wanted = max(_FEWEST_LAGS, round(_LONGEST * measured.sfreq), measured.n_blocks)
    return max(4, min(wanted, measured.length // (FRAME * _FEWEST_FRAMES)))


def noise_at(noise: NoiseShares, count: int) -> Float[Array, "source frequency"]:
    return shares_at(frequencies(count) / (2 * np.pi), noise.cycles, noise.own).T


def longest_delay(n_frequencies: int) -> int:
    return 2 * (n_frequencies + 1) // FRAME


def bump(delay: Array, width: Array, n_frequencies: int) -> Complex[Array, "... frequency"]:
    """Return the transfer functions of Gaussian bumps of unit area."""
    omega = jnp.asarray(frequencies(n_frequencies), jnp.result_type(width))
    turn, size = delay[..., None] * omega, jnp.exp(-0.5 * (width[..., None] * omega) ** 2)
    return lax.complex(size * jnp.cos(turn), -size * jnp.sin(turn))


def bump_grid(longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the delays and the widths of bumps, one of which is close to any that is sought."""
    widths = [0.5 * 2**k for k in range(max(1, int(np.log2(longest)) - 1))]
    widths[0] = 0.3
    grid = [(x, w) for w in widths for x in np.arange(np.ceil(2.5 * w), longest, max(1.0, w))]
    delays, widths = np.transpose(grid)
    return delays, np.asarray(widths)


def faded(series: Array, weights: Array, reach: int) -> Float[Array, "source time"]:
    """Let each span rise and fall within `reach` samples, so that its ends fill no stop band."""
    times = jnp.arange(len(weights))
    since = times - lax.cummax(jnp.where(weights > 0, -1, times))
    until = lax.cummin(jnp.where(weights > 0, len(times), times), reverse=True) - times
    rise = (jnp.minimum(jnp.minimum(since, until), reach) / reach).astype(series.dtype)
    return series * jnp.sin(np.pi / 2 * rise) ** 2


def whitened_series(series: Array, loading: Array, longest: int) -> tuple[Array, Array, Array]:
    """Flatten each series' spectrum without turning its phase.

    Also return the inverse of those gains, and how far each frequency is `held`, as in `Frames`.
    """
    series, length = jnp.asarray(series), FRAME * longest
    unit = magnitude(series, axis=1, keepdims=True)
    series = series / unit
    size = padded_length(series.shape[1], len(series))  # So that padding changes nothing.
    spectrum = jnp.fft.rfft(series, size)
    fine = np.fft.rfftfreq(size) * length
    cells = np.round(fine).astype(int).clip(0, length // 2)
    power = jax.ops.segment_sum(
        power_of(spectrum).T, cells, length // 2 + 1, indices_are_sorted=True
    )
    power = power.T / np.bincount(cells, minlength=length // 2 + 1).clip(1)
    power /= power.mean(axis=1, keepdims=True)
    loaded = power + loading
    gains = jax.vmap(jnp.interp, (None, None, 0))(fine, np.arange(length // 2 + 1.0), loaded**-0.5)
    white = jnp.fft.irfft(spectrum * gains, size)[:, : series.shape[1]]
    return white, (unit * jnp.sqrt(loaded))[:, 1:-1], (power / loaded)[:, 1:-1]


def cut_frames(whitened: tuple[Array, Array, Array], weights: Array) -> Frames:
    """Return the frames of the samples that have `weights`, from what `whitened_series` gave."""
    white, size, held = whitened
    length = 2 * (size.shape[1] + 1)
    bins = jnp.fft.rfft(_framed(white * weights, length))[..., 1:-1].swapaxes(0, 1)
    masks = _framed(weights, length)
    counts = masks.sum(axis=1)
    power = power_of(bins).sum(axis=0)
    group = (N_GROUPS * (jnp.cumsum(counts) - counts / 2) / counts.sum()).astype(int)
    pairs = jnp.fft.irfft(power_of(jnp.fft.rfft(masks, 2 * length)).sum(axis=0))[:length]
    amplitude = size * safe_sqrt(power / counts.sum())
    bins *= safe_divide(1, safe_sqrt(power))
    return Frames(bins, group.clip(0, N_GROUPS - 1), amplitude, held, pairs / pairs[0])


def _framed(rows: Array, length: int) -> Float[Array, "... frame time"]:
    ends = [(0, 0)] * (rows.ndim - 1) + [(0, -rows.shape[-1] % length)]
    return jnp.pad(rows, ends).reshape(*rows.shape[:-1], -1, length)


def smoothed(values: Array) -> Array:
    """Average neighbouring frequencies."""
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(_POOLED // 2,) * 2], "edge")
    return jnp.stack([padded[..., k : k + values.shape[-1]] for k in range(_POOLED)]).mean(axis=0)


def group_sums(frames: Frames, values: Array) -> Array:
    return jax.ops.segment_sum(values, frames.group, N_GROUPS, indices_are_sorted=True)


def probes(n_frequencies: int, dtype: np.dtype) -> Complex[Array, "probe frequency"]:
    """Return the transfer functions of the `bump_grid`."""
    delays, widths = bump_grid(longest_delay(n_frequencies))
    return bump(jnp.asarray(delays, dtype), jnp.asarray(widths, dtype), n_frequencies)


def pool_frames(frames: Frames) -> Spectra:
    """Sum the frames, and take each coherency's error from the scatter of their groups."""
    _, n, count = frames.bins.shape
    sines, powers = probes(count, frames.held.dtype).imag, group_sums(frames, power_of(frames.bins))
    lags = bump_grid(longest_delay(count))[0].astype(int)
    circular = (frames.damping[lags] + frames.damping[-lags]).mean()

    def of_target(target: Array) -> tuple[Array, Array]:
        cross = group_sums(frames, frames.bins[:, target, None] * frames.bins.conj())
        coherency = cross.sum(axis=0)
        scatter = cross - coherency * (powers[:, target, None] + powers) / 2
        variance = smoothed(power_of(scatter).sum(axis=0) / (2 - power_of(coherency)))
        others = (jnp.arange(n) != target)[:, None]
        precision = safe_divide((frames.held[target] * frames.held) ** 2, variance * others)
        # Bursts and short trials tie neighbouring frequencies' errors together.
        moves = (scatter.imag * precision) @ sines[::4].T
        expected = (variance * precision**2) @ sines[::4].T ** 2
        excess = safe_divide(jnp.sum(moves**2, axis=0), expected).mean(axis=1, keepdims=True)
        return coherency, precision / jnp.maximum(excess / circular, 1)

    coherency, precision = each(of_target, jnp.arange(n))
    return Spectra(coherency, precision, frames.amplitude, frames.held)

"""Narrow lines: the mains, other interference, and steady sinusoids such as a grating leaves.

A line that two series share has a phase but no direction, and the difference passes for a delay.
One regression, `_regress_out`, removes every line that has been found. The searches differ in what
they know: `find_mains` has a nominal frequency, `find_lines` sees many channels for a few blocks,
and `remove_periodic` a few series for the whole recording. What wanders too far to be regressed
out, `level_lines` makes harmless with a filter.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.fft import next_fast_len

from ...numerics import InputError, as_float, kernel, lapack, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.gradients import no_gradient
from ...numerics.padding import padded_length
from ...numerics.scaling import greatest, safe_unit
from ...numerics.tracing import AnyArray
from ..bands import power_of
from ..evoked.response import filtered_fluctuations
from ..timing.spans import as_spans, in_spans
from ..timing.stimuli import Timing

_SEARCH = np.linspace(-0.5, 0.5, 101)  # Hz from the nominal frequency
_MAINS_FLANKS = np.concatenate([np.linspace(-2.4, -1.2, 7), np.linspace(1.2, 2.4, 7)])
# With the spectra of four blocks, noise that all channels share exceeds ten times its flanks in
# fewer than one recording in a hundred. More than eight add little.
LEAST_BLOCKS, MOST_BLOCKS = 4, 8
_LOBE = 2  # bins either side of a line that a Hann window spreads it over
_FLANKS = range(4, 9)  # bins; about 0.5 to 1 Hz from the line, where a rhythm is still strong
# Where a response fades, or its average is cut off, the fluctuations have lines at the harmonics of
# the stimulus rate. Those are no stronger than the response's own, so a line must be twice that.
_OVER_RESPONSE = 2
_DEGREE = 3  # of the polynomial that a line's amplitude and phase follow within a block
_DAMPING = 1.5e-8  # Such lines may be so close that they nearly repeat each other.
_NEAR = 64  # on each side of a line, in halves of the bins of the plain spectrum
# A cell of the spectrum holds so many Fourier bins, or this share of its frequency if that is more,
# since the harmonics of a line that wanders are wider.
_BINS, _WIDTH = 32, 0.004
_CELL_FLANKS = range(2, 6)  # cells from a line


def _regress_out(
    rows: Array,
    cycles: Array,
    good: AnyArray,
    degree: int,
    baseline: bool = True,
    damping: float = 0,
) -> Float[Array, "row time"]:
    """Remove lines at `cycles` a sample from the `good` samples; the others must be finite.

    Each line's amplitude and phase follow a polynomial of `degree`. A `baseline` of that degree is
    fitted too, so that it does not bias the lines, and is left in. Zero cycles are no line.
    """
    times = jnp.arange(rows.shape[1], dtype=rows.dtype)
    ramp = 2 * times / len(times) - 1
    legendre = jnp.ones_like(ramp), ramp, (3 * ramp**2 - 1) / 2, (5 * ramp**3 - 3 * ramp) / 2
    envelopes = jnp.stack(legendre[: degree + 1]) * good
    cycles = cycles.astype(rows.dtype)[:, None]
    angles = 2 * jnp.pi * (cycles * times % 1)
    waves = jnp.stack([jnp.cos(angles), jnp.sin(angles)]) * (cycles != 0)
    lines = (waves[:, :, None] * envelopes).reshape(-1, len(times))
    design = jnp.concatenate([lines, envelopes]) if baseline else lines
    gram = design @ design.T
    ridge = (jnp.finfo(rows.dtype).eps ** 0.75 + damping) * (1 + good.sum())
    weights = lapack.solve(gram + ridge * jnp.eye(len(gram)), (rows @ design.T).T).T
    return rows - weights[:, : len(lines)] @ lines


@kernel("sfreq", "nominal", "prominence")
def find_mains(
    data: Float[ArrayLike, "channel time"],
    *,
    sfreq: float,
    nominal: tuple[float, ...] = (50.0, 60.0),
    projector: Float[ArrayLike, "channel channel"] | None = None,
    prominence: tuple[float, float] = (1.5, 8.0),
) -> Float[Array, ""]:
    """Return the mains' frequency in Hz, to 0.01, or zero if no line stands out.

    Parameters
    ----------
    data : (channel, time)
        Some ten seconds without a break. `analyze` takes one block of the longest span.
    sfreq : float
        The sampling rate in Hz.
    nominal : tuple of float
        The line is sought within 0.5 Hz of each.
    projector : (channel, channel), optional
        As for `clean`.
    prominence : (a, b)
        The line's power over that of its flanks, as a mean over the channels, must exceed
        ``a + b / sqrt(n)`` if they are worth n independent ones. In noise that mean is about 1, and
        scatters by ``1 / sqrt(n)``.

    Returns
    -------
    ()
        Hz, or zero.
    """
    data = as_float(data)
    if data.ndim != 2:
        raise InputError(f"data has shape {data.shape}; pass (channel, time)")
    rows = data if projector is None else jnp.matmul(projector, data)
    carried = jnp.array([line for line in nominal if 0 < line < sfreq / 2 - 3], data.dtype)
    if not len(carried):
        return jnp.zeros((), data.dtype)
    lines, powers = each(lambda line: _measure_line(rows, sfreq, line), carried)
    count = jnp.maximum(data.any(axis=1).sum(), 1)
    steps = safe_unit(jnp.diff(rows / magnitude(rows, axis=1, keepdims=True)))
    independent = safe_divide(count**2, jnp.sum((steps @ steps.T) ** 2))
    clear = powers.max() / count > prominence[0] + prominence[1] / jnp.sqrt(independent)
    return jnp.where(clear, lines[powers.argmax()], 0)


def _measure_line(data: Array, sfreq: float, nominal: Array) -> tuple[Array, Array]:
    """Return the frequency of the line near `nominal`, and the channels' sum of its prominence."""
    steps = jnp.diff(data / magnitude(data, axis=1, keepdims=True), axis=1)
    # The harmonics of a stimulator's pulses would pass for the line. No noise reaches this limit.
    limit = 10 * jnp.median(jnp.abs(steps[:, ::17]), axis=1, keepdims=True)
    steps = jnp.where(limit > 0, jnp.clip(steps, -limit, limit), steps)
    times = jnp.arange(steps.shape[1]) / sfreq
    frequencies = nominal + np.concatenate([_SEARCH, _MAINS_FLANKS])
    angles = 2 * jnp.pi * times[:, None] * frequencies
    steps *= jnp.hanning(len(times))
    power = (steps @ jnp.cos(angles)) ** 2 + (steps @ jnp.sin(angles)) ** 2
    line, flanks = jnp.split(power, [len(_SEARCH)], axis=1)
    relative = safe_divide(line, flanks.mean(axis=1, keepdims=True)).sum(axis=0)
    return frequencies[relative.argmax()], relative.max()


@kernel("n_harmonics")
def remove_mains(
    data: Float[ArrayLike, "channel time"],
    frequency: ArrayLike,
    *,
    sfreq: float,
    n_harmonics: int = 5,
    good: Bool[ArrayLike, " time"] | None = None,
) -> Float[Array, "channel time"]:
    """Regress a line and its harmonics below the Nyquist frequency out of every channel.

    Each line's amplitude and phase may drift linearly, which suits some ten seconds of data; pass
    longer recordings in blocks.

    Parameters
    ----------
    data : (channel, time)
        In any unit.
    frequency, sfreq : float
        The line's exact frequency, as from `find_mains`, and the sampling rate, in Hz.
    n_harmonics : int
        How many multiples of it to remove, itself included.
    good : (time,) booleans, optional
        False where samples are to be left out. Those become zero.

    Returns
    -------
    (channel, time)
        In the data's unit.
    """
    data = as_float(data)
    if data.ndim != 2:
        raise InputError(f"data has shape {data.shape}; pass (channel, time)")
    mask = jnp.ones(data.shape[1], bool) if good is None else jnp.asarray(good, bool)
    cycles = jnp.arange(1, n_harmonics + 1, dtype=data.dtype) * frequency / sfreq
    return _regress_out(jnp.where(mask, data, 0), cycles * (cycles < 0.5), mask, degree=1)


@kernel()
def block_power(
    data: Float[Array, "channel time"], timing: Timing, average: Array, start: int
) -> Float[Array, "2 channel bin"]:
    """Return the spectra of a block's fluctuations and of its responses.

    They are of the steps between samples, from which slow drifts do not leak.
    """
    rest = filtered_fluctuations(None, data, timing, average, start)
    parts = jnp.stack([rest, data - rest])
    steps = jnp.diff(parts, prepend=parts[..., :1])
    return jnp.abs(jnp.fft.rfft(steps * jnp.hanning(data.shape[1]))) ** 2


@kernel("most", brief=True)
def find_lines(
    spectra: Float[Array, "2 channel bin"],
    sfreq: float,
    lowpass: float,
    spared: ArrayLike,
    prominence: float,
    most: int,
) -> Float[Array, " line"]:
    """Return the frequencies of the `most` prominent lines, and zeros where there are fewer.

    A line's power over that of its higher flank, as a mean over the channels, exceeds `prominence`.
    None is sought within 1 Hz of a frequency that is `spared`. Above `lowpass`, where any trace
    would stand out, a flank is taken to be at least the median of the pass band.
    """
    power = spectra[0]
    bins = jnp.arange(power.shape[1])
    hertz = bins * sfreq / (2 * bins[-1])
    below, above = (sum(jnp.roll(power, side * x, axis=1) for x in _FLANKS) for side in (1, -1))
    flank = jnp.maximum(below, above) / len(_FLANKS)
    usual = jnp.nanmedian(jnp.where(hertz <= lowpass, power, jnp.nan), axis=1, keepdims=True)
    flank = jnp.maximum(flank, usual * (hertz > lowpass))
    ratio, locked = safe_divide(spectra, flank).sum(axis=1) / power.any(axis=1).sum()
    allowed = (bins > 2 * _FLANKS[-1]) & (bins < len(bins) - _FLANKS[-1])
    allowed &= ratio > _OVER_RESPONSE * locked
    allowed &= (jnp.abs(hertz[:, None] - spared) > 1).all(axis=1)

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        peak = left.argmax()
        near = jnp.abs(bins - peak) <= _LOBE
        weights = near * (safe_divide(1, flank[:, peak]) @ power)
        centre = jnp.where(left[peak] > prominence, safe_divide(weights @ hertz, weights.sum()), 0)
        return jnp.where(near, 0, left), centre

    return lax.scan(pick, jnp.where(allowed, ratio, 0), length=most)[1]


@kernel()
def remove_lines(
    data: Float[Array, "channel time"], frequencies: ArrayLike, sfreq: float
) -> Float[Array, "channel time"]:
    """Regress lines out of a block without offsets. Zero marks a bad sample, and no line."""
    cycles, good = jnp.asarray(frequencies) / sfreq, data.any(axis=0)
    return _regress_out(data, cycles, good, _DEGREE, baseline=False, damping=_DAMPING)


@no_gradient()
def remove_periodic(
    series: Float[ArrayLike, "source time"],
    *,
    spans: Int[ArrayLike, "span 2"] | None = None,
    prominence: float = 40.0,
    most: int = 32,
) -> Float[Array, "source time"]:
    """Find the sinusoids that keep their phase throughout, and regress them out of all series.

    Parameters
    ----------
    series : (source, time)
        Of one continuous recording. Without such a sinusoid they are returned as they are.
    spans : (span, 2) integers, optional
        The first sample and the end of each good stretch; by default, the whole.
    prominence : float
        A sinusoid has so many times the power of the 64 frequencies about it, in some series. In
        theory, Gaussian noise reaches half of that once in about a million frequencies.
    most : int
        Sinusoids that are removed, the most prominent first.

    Returns
    -------
    (source, time)
        The series without the sinusoids, in their own units.
    """
    if np.ndim(series) != 2 or not np.size(series):
        raise InputError(f"series has shape {np.shape(series)}; pass (source, time)")
    n_times = np.shape(series)[1]
    bounds = as_spans(spans, n_times)
    end = int(bounds[-1, 1])
    if end < 8 * _NEAR:
        return as_float(series)
    return _remove_periodic(series, in_spans(bounds, 0, n_times), end, prominence, most)


@kernel()
def _remove_periodic(
    series: ArrayLike, good: AnyArray, end: int, prominence: float, most: int
) -> Array:
    series = as_float(series)
    size = next_fast_len(2 * len(good), real=True)
    times, bins = jnp.arange(len(good)), jnp.arange(size // 2 + 1)
    window = jnp.sin(np.pi * times / (end - 1)).astype(series.dtype) ** 2 * good
    near = jnp.round(_NEAR * size / (2 * end)).astype(bins.dtype)  # Padding makes the bins finer.
    tiny = jnp.finfo(series.dtype).eps ** 2

    def strongest(row: Array) -> tuple[Array, Array]:
        row = jnp.where(good, row - jnp.mean(row, where=good), 0)
        level = jnp.log(jnp.abs(jnp.fft.rfft(window * row / magnitude(row), size)) ** 2 + tiny)
        sums = jnp.cumsum(level - level.mean())
        # The higher side, or the edge of a band would pass for a line.
        sides = jnp.maximum(jnp.roll(sums, -near) - sums, sums - jnp.roll(sums, near)) / near
        excess = level - level.mean() - sides - np.euler_gamma
        excess = jnp.where((bins >= near) & (bins < len(bins) - near), excess, -jnp.inf)
        beside = jnp.abs(bins - excess.argmax()) <= 2 * near // _NEAR
        peak = jnp.where(beside, level, -jnp.inf).argmax()
        low, middle, high = lax.dynamic_slice_in_dim(level, peak - 1, 3)
        shift = jnp.clip(safe_divide(high - low, 4 * middle - 2 * (low + high)), -1, 1)
        return excess.max(), (peak + shift) / size

    def step(state: tuple) -> tuple:
        number, rows, _ = state
        excess, cycles = each(strongest, lax.stop_gradient(rows))
        rest = _regress_out(jnp.where(good, rows, 0), cycles[excess.argmax(), None], good, degree=0)
        found = excess.max() > jnp.log(prominence)
        return number + 1, jnp.where(found & good, rest, rows), found

    def unfinished(state: tuple) -> Array:
        number, _, found = state
        return found & (number < most)

    return lax.while_loop(unfinished, step, (0, series, jnp.asarray(True)))[1]


def level_lines(rows: Float[Array, "source time"], n_times: Array, prominence: float) -> Array:
    """Lower each cell that some series has `prominence` times above both flanks, to the higher.

    All series get this one filter, so it cancels in every link. The rows are zero from `n_times`
    on, and the result does not depend on how far they are padded.
    """
    size = padded_length(rows.shape[1], len(rows))
    bins, most = jnp.arange(size // 2 + 1, dtype=rows.dtype), int(_place(np, size / 2)) + 1
    places = _place(jnp, bins * (n_times / size).astype(rows.dtype))
    cells = jnp.minimum(places, jnp.maximum(places[-1] - 1, 0)).astype(jnp.int32)
    spectra = jnp.fft.rfft(rows, size)
    scaled = (spectra / magnitude(rows, axis=1, keepdims=True)).T
    squares = jnp.column_stack([power_of(scaled), jnp.ones_like(bins)])
    sums = jax.ops.segment_sum(squares, cells, most, True)
    power = safe_divide(sums[:, :-1], sums[:, -1:])
    near = jnp.arange(most)[:, None, None] + np.outer([-1, 1], _CELL_FLANKS)
    flank = jnp.maximum(*power[near.clip(0, cells[-1])].mean(axis=2).swapaxes(0, 1))
    ratio = jax.vmap(greatest)(safe_divide(power, flank)) * (cells[-1] >= 2 * _CELL_FLANKS[-1])
    removed = jnp.where(ratio > prominence, 1 - safe_sqrt(safe_divide(1, ratio)), 0)
    return rows - jnp.fft.irfft(spectra * removed[cells], size)[:, : rows.shape[1]]


def _place(xp: ModuleType, bins: ArrayLike) -> Array:
    """Return the cells below each bin of the unpadded spectrum."""
    knee = _BINS / _WIDTH
    return xp.minimum(bins, knee) / _BINS + xp.log(xp.maximum(bins / knee, 1)) / _WIDTH

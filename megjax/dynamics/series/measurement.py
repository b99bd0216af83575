"""From series to the correlations that a model is fitted to: prefilter, blocks and loading."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...numerics import InputError, as_float, kernel, magnitude, safe_divide
from ...numerics.scaling import greatest, least
from ...numerics.tracing import AnyArray
from ...timeseries.cleaning.lines import level_lines
from ...timeseries.timing.spans import NEVER, as_spans, extent, spaced_like
from ..statespace.correlations import (
    LOADING,
    STOP_BAND,
    WIDEST_PASS,
    pooled_correlations,
    segment_power,
)
from ..statespace.identification import check_rows
from ..statespace.inputs import are_distinct, check_length, check_values
from ..statespace.model import Measurement

GAP = 3  # times the blocks: the lags of the correlations, none of which may join two spans
_ENOUGH = 320  # times the model's memory: the samples beyond which no shape depends on them
_SEGMENT = 16  # times the model's memory, in the spectrum that shows the bandwidth
_LIFTED = 0.2  # of its width; a band that starts above this has been high-passed


class MeasureOptions(NamedTuple):
    """The constants of `measure_series` and `measure_correlations`.

    Attributes
    ----------
    span, least_blocks : float, int
        The model sees so many seconds of the past at first, and at least so many samples. Direct
        links between cortical areas take up to a few tens of milliseconds.
    wider : tuple of float
        Factors by which `remove_other_tissue` lets that grow, to span a later link.
    samples_a_row : int
        Of the Hankel matrix, for a block count that is chosen here. With fewer, chance alone gives
        large canonical correlations.
    smooth : float
        If every series' correlation at one sample exceeds this, all pass one filter ``1 - a / z``,
        which keeps drift and the edges of epochs from swamping the fast activity. It cancels in
        every link and measure.
    forgotten : float
        The filter's inverse must fall to this within the model's memory, which bounds a.
    loading : float
        As for `identify`.
    stop_band : float
        Where the low-pass is under a third of the sampling rate, the loading fills the stop band to
        this share of the pass band's level, or the model would spend its states on the edge.
    prominence : float
        The prefilter also levels each narrow line that is so many times stronger than the spectrum
        on both sides of it. In theory, noise does so in one of 10,000 cells of 32 frequencies.
    narrow : (float, float)
        A band is narrow if its width times the model's first memory is less. The second is for a
        band that does not start at zero, in which simulations have false links up to about 2.
    """

    span: float = 0.05
    least_blocks: int = 16
    wider: tuple[float, ...] = (1.6, 2.5)
    samples_a_row: int = 10
    smooth: float = 0.8
    forgotten: float = 0.01
    loading: float = LOADING
    stop_band: float = STOP_BAND
    prominence: float = 2.0
    narrow: tuple[float, float] = (1.0, 3.0)


def measure_series(
    series: Float[ArrayLike, "source time"],
    *,
    sfreq: float,
    lowpass: float | None = None,
    spans: Int[ArrayLike, "span 2"] | None = None,
    n_blocks: int | None = None,
    prefilter: bool = True,
    names: Sequence[str] | None = None,
    options: MeasureOptions = MeasureOptions(),
) -> Measurement:
    """Prefilter series, and return their correlations.

    Parameters
    ----------
    series : (source, time)
        Stationary, each in any unit.
    sfreq, lowpass : float
        The sampling rate and the recording's low-pass, in Hz.
    spans : (span, 2) integers, optional
        The first sample and the end of each unbroken good stretch; by default, the whole.
    n_blocks : int, optional
        Samples of the past that the model sees. By default 50 ms, which `remove_other_tissue`
        widens where there are later links.
    prefilter : bool
        Turn it off for the method ``"var"``, whose few lags cannot undo the filter.
    names : list of str, optional
        For the messages about NumPy series that are not finite, constant or collinear.
    options : MeasureOptions

    Returns
    -------
    Measurement
        What `fit_network`, `identify_correlations` and `assess_links` take.
    """
    floor = _stop_band(sfreq, lowpass, options)
    shape = np.shape(series)
    if len(shape) != 2 or not shape[0] or (names is not None and len(names) != shape[0]):
        raise InputError(f"series has shape {shape}; pass (source, time), and any names one a row")
    n, n_times = shape
    bounds, names = as_spans(spans, n_times), names or [str(row) for row in range(n)]
    check_length(names, bounds, options.samples_a_row)
    if isinstance(series, np.ndarray):
        check_values(series, names, bounds)
    counts = _block_counts(n, bounds, sfreq, n_blocks, options)
    samples = spaced_like(shape, bounds, GAP * counts[-1])
    segment = min(_SEGMENT * _memory(sfreq, options), int(np.diff(bounds).max()) // 2)
    measured = _measure(
        series, samples, float(sfreq), floor, counts, max(4, segment), prefilter, options
    )
    enough = _ENOUGH * max(counts[0], _memory(sfreq, options))
    return replace(measured, length=2 ** int(np.log2(min(np.diff(bounds).sum(), enough))))


def _block_counts(
    n: int, spans: np.ndarray, sfreq: float, n_blocks: int | None, options: MeasureOptions
) -> tuple[int, ...]:
    """Return the block counts to choose from, which is `n_blocks` alone if it is given."""
    longest, n_samples = int(np.diff(spans).max()), int(np.diff(spans).sum())
    if n_blocks is not None:
        most = min(longest // 2 - 1, n_samples // (2 * n))
        if not 2 <= n_blocks <= most:
            raise InputError(
                f"{n_blocks} blocks do not suit {n_samples} samples, at most {longest} in a "
                f"row, of {n} series; ask for 2 to {most} with --blocks (n_blocks= in Python)"
            )
        check_rows(n, n_blocks)
        return (int(n_blocks),)
    most = min(longest // 3, n_samples // (options.samples_a_row * n))
    first = min(most, _memory(sfreq, options), 2048 // n)
    wider = {min(most, round(factor * first)) for factor in options.wider}
    return first, *sorted(count for count in wider if count > first and n * count <= 1024)


def _memory(sfreq: float, options: MeasureOptions) -> int:
    return max(options.least_blocks, round(options.span * sfreq))


def _stop_band(sfreq: float, lowpass: float | None, options: MeasureOptions) -> float:
    """Return the white noise, as a share of a series' variance, that fills the stop band."""
    if not 0 < sfreq < np.inf or not (lowpass is None or lowpass >= 0):
        raise InputError(f"sfreq is {sfreq} and lowpass {lowpass}; pass both in Hz")
    held = 2 * lowpass / sfreq if lowpass else 1.0
    return options.stop_band / held if held <= WIDEST_PASS else 0.0


def _pole(smoothness: Array, n_blocks: int, prefilter: bool, options: MeasureOptions) -> Array:
    roughest = least(smoothness)
    pole = jnp.minimum(roughest, options.forgotten ** (1 / n_blocks))
    return jnp.where(prefilter & (roughest > options.smooth), pole, 0)


def _loading(correlations: Array, floor: float, options: MeasureOptions) -> Array:
    smoothness = safe_divide(jnp.diag(correlations[1]), jnp.diag(correlations[0]))
    return jnp.maximum(options.loading, safe_divide(floor, greatest(1 - smoothness**2)))


@kernel("sfreq", "counts", "segment", "prefilter", "options", brief=True)
def _measure(
    series: ArrayLike,
    samples: AnyArray,
    sfreq: float,
    floor: float,
    counts: tuple[int, ...],
    segment: int,
    prefilter: bool,
    options: MeasureOptions,
) -> Measurement:
    rows, good = jnp.take(as_float(series), samples, axis=1, fill_value=0), samples < NEVER
    n_samples = good.sum().astype(rows.dtype)
    rows = jnp.where(good, rows - rows.sum(axis=1, keepdims=True) / n_samples, 0)
    follows = good & jnp.append(False, good[:-1])
    scaled = rows / magnitude(rows, axis=1, keepdims=True)
    rows = jnp.where(are_distinct(scaled), rows, jnp.nan)
    lagged = jnp.sum(scaled[:, 1:] * scaled[:, :-1], axis=1)
    smoothness = safe_divide(lagged, jnp.sum(scaled**2 * follows, 1))
    pole = _pole(smoothness, counts[0], prefilter, options)
    weights = jnp.where(pole > 0, follows, good).astype(rows.dtype)
    rows = (rows - pole * jnp.roll(rows, 1, axis=1)) * weights
    unlevelled = rows
    if prefilter:
        rows = level_lines(rows, extent(good), options.prominence) * weights
    tensor = pooled_correlations(rows[None], weights[None], GAP * counts[0])
    # The levelling of lines spreads the ends of short spans over a stop band.
    shown = lax.stop_gradient(jnp.where(floor > 0, unlevelled, rows))
    blur = _band_blur(shown, weights, segment, _memory(sfreq, options), options) / sfreq
    loading = _loading(tensor, floor, options)
    measured = Measurement(tensor, n_samples, loading, rows, weights, sfreq, blur)
    return replace(measured, pole=pole, gap=GAP * counts[-1], choices=counts)


def _band_blur(
    rows: Array, weights: Array, size: int, memory: int, options: MeasureOptions
) -> Float[Array, ""]:
    """Return the inverse of the narrowest series' bandwidth in samples, or 0 if it is wide.

    Within a narrow band a delay is little more than a phase, which a later link in the other
    direction gives as well. The spectra are of segments of `size`.
    """
    power = segment_power(rows[None] / magnitude(rows, axis=1, keepdims=True), weights[None], size)
    held = power >= LOADING * power.mean(axis=1, keepdims=True)  # A model sees no less.
    width, start = held.mean(axis=1, dtype=rows.dtype) / 2, held.argmax(axis=1) / size
    from_zero, lifted = options.narrow
    narrow = width < jnp.where(start > _LIFTED * width, lifted / memory, from_zero / memory)
    return jnp.max(narrow / width)


def measure_correlations(
    correlations: Float[ArrayLike, "lag source source"],
    *,
    sfreq: float,
    n_samples: ArrayLike,
    n_blocks: int,
    lowpass: float | None = None,
    prefilter: bool = True,
    options: MeasureOptions = MeasureOptions(),
) -> Measurement:
    """Do as `measure_series`, from the series' correlations at lags 0 to ``3 * n_blocks`` or more.

    Without the series there is nothing to resample, so no link can be tested, and lines stay in.

    Parameters
    ----------
    correlations : (lag, source, source)
        From lag 0, as `mj.correlations` gives them.
    n_samples : float
        From which they were made.
    sfreq, n_blocks, lowpass, prefilter, options
        As for `measure_series`.

    Returns
    -------
    Measurement
        What `identify_correlations` takes.
    """
    shape = np.shape(correlations)
    if len(shape) != 3 or shape[1] != shape[2] or not 2 <= n_blocks < shape[0] / 3:
        raise InputError(
            f"correlations has shape {shape}; pass (lag, source, source), with more than three "
            f"times as many lags as the {n_blocks} blocks"
        )
    floor = _stop_band(sfreq, lowpass, options)
    return _filtered(correlations, n_samples, float(sfreq), floor, n_blocks, prefilter, options)


@kernel("sfreq", "n_blocks", "prefilter", "options")
def _filtered(
    correlations: ArrayLike,
    n_samples: ArrayLike,
    sfreq: float,
    floor: float,
    n_blocks: int,
    prefilter: bool,
    options: MeasureOptions,
) -> Measurement:
    raw = as_float(correlations)[: 3 * n_blocks + 1]
    pole = _pole(safe_divide(jnp.diag(raw[1]), jnp.diag(raw[0])), n_blocks, prefilter, options)
    earlier = jnp.concatenate([raw[1:2].mT, raw[:-2]])
    tensor = (1 + pole**2) * raw[:-1] - pole * (earlier + raw[1:])
    count = jnp.asarray(n_samples, raw.dtype)
    return Measurement(tensor, count, _loading(tensor, floor, options), None, None, sfreq)

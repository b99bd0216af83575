"""The control for varying trials: does a link hold between the responses, as during them?

Whatever differs between trials of a response can fake a link only while its target responds. A link
of the ongoing activity is as strong at any time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from scipy.fft import next_fast_len

from ...numerics import InputError, as_float, kernel, magnitude, safe_divide, safe_sqrt
from ...numerics.batching import each
from ...numerics.gradients import no_gradient
from ...numerics.status import finite_status
from ...numerics.tracing import AnyArray
from ...timeseries import Timing
from ...timeseries.timing.spans import NEVER
from ..links.feedback import off_diagonal
from ..network.significance import Rejection
from ..series.variation import VariationOptions, check_trials
from ..statespace.correlations import LOADING
from ..statespace.realisation import prediction_error_filter
from .assessment import Assessment

_STRETCHES = 20  # of the recording, whose scatter gives the errors
_SMOOTHED = 0.1  # of a response, over which its power is averaged


class Control(NamedTuple):
    """Each link's strength while its target responds, and at other times. It has no gradient.

    Attributes
    ----------
    gains, errors : (2, target, source)
        During the responses and between them: the factor on the link's response that predicts the
        target best, and its standard error. Noise in the source lowers both alike. They are NaN on
        the diagonal, and say nothing of a link that chance explains.
    links : Assessment
        As given, but a link that fades between the responses is not `significant`.
    """

    gains: Float[Array, "2 target source"]
    errors: Float[Array, "2 target source"]
    links: Assessment

    @property
    def status(self) -> Array:
        """A `Status`, for each of a batch: ``NOT_FINITE`` if some link could not be measured."""
        return finite_status((jnp.where(off_diagonal(self.gains.shape[-1]), self.gains, 0), 3))


@no_gradient("gains", "errors")
def control_links(
    links: Assessment,
    series: Float[ArrayLike, "source time"],
    timing: Timing,
    responses: Float[ArrayLike, "source lag"],
    *,
    options: VariationOptions = VariationOptions(),
) -> Control:
    """Measure each link during the responses and between them, and reject those that fade.

    Parameters
    ----------
    links : Assessment
        From `assess_links`.
    series : (source, time)
        The fluctuations from which those links were measured.
    timing, responses, options
        As for `remove_variation`.

    Returns
    -------
    Control
        The gains at both times, and the links with any that fade rejected.
    """
    check_trials(series, timing, responses)
    if not isinstance(links, Assessment) or len(links.responses) != np.shape(series)[0]:
        raise InputError("links are not those of these series; pass the result of assess_links")
    gains, errors = _gains(
        links.responses, series, responses, timing.starts, timing.bounds, options
    )
    significant, rejection = _verdict(links.significant, links.rejection, gains, errors, options)
    return Control(gains, errors, links._replace(significant=significant, rejection=rejection))


@kernel("options", brief=True)
def _gains(
    taps: Array,
    series: ArrayLike,
    responses: ArrayLike,
    starts: AnyArray,
    bounds: AnyArray,
    options: VariationOptions,
) -> tuple[Array, Array]:
    series, responses = lax.stop_gradient(as_float(series)), lax.stop_gradient(as_float(responses))
    taps = lax.stop_gradient(taps)
    (n, n_times), unit = series.shape, magnitude(series, axis=1)
    order, times = taps.shape[-1] // 4, jnp.arange(n_times)
    spans, earlier = (jnp.searchsorted(bounds, times - lag, "right") for lag in (0, 2 * order))
    good = (spans % 2 == 1) & (spans == earlier)
    rows, inside = series / unit[:, None], spans % 2 == 1
    rows = jnp.where(inside, rows - rows.mean(axis=1, keepdims=True, where=inside), 0)
    size = next_fast_len(n_times + 2 * taps.shape[-1], real=True)
    spectra = jnp.fft.rfft(rows, size)
    stretches = jnp.cumsum(good) * (_STRETCHES / (good.sum() + 1))
    samples = starts[:, None] + np.arange(responses.shape[1])
    samples = jnp.where(samples < 0, NEVER, samples)

    def of_target(target: Array) -> tuple[Array, Array]:
        sent = jnp.fft.rfft(taps[target] * (unit / unit[target])[:, None], size) * spectra
        rest = spectra[target] - sent.sum(axis=0)
        white = jnp.fft.rfft(_whitening(jnp.fft.irfft(jnp.abs(rest) ** 2, size)[: order + 1]), size)
        rest, sent = (jnp.fft.irfft(white * x, size)[..., :n_times] * good for x in (rest, sent))
        responding = jnp.broadcast_to(_responding(responses[target], options.quiet), samples.shape)
        between = ~jnp.zeros(n_times, bool).at[samples].max(responding, mode="drop")
        cells = stretches.astype(int) + _STRETCHES * between
        shared, power = (
            jax.ops.segment_sum(x.T, cells, 2 * _STRETCHES).reshape(2, _STRETCHES, n)
            for x in (sent * (sent + rest), sent**2)
        )
        total = jnp.where(power.any(axis=1), power.sum(axis=1), jnp.nan)
        gain = shared.sum(axis=1) / total
        scatter = jnp.sum((shared - gain[:, None] * power) ** 2, axis=1)
        return gain, safe_sqrt(scatter * _STRETCHES / (_STRETCHES - 1)) / total

    gains, errors = each(of_target, jnp.arange(n))
    return gains.swapaxes(0, 1), errors.swapaxes(0, 1)


def _whitening(correlations: Array) -> Array:
    """Return the filter that leaves a series' errors of prediction."""
    standard = safe_divide(correlations, correlations[0]).at[0].set(1 + LOADING)
    return prediction_error_filter(standard[:, None, None])[:, 0, 0]


def _responding(response: Array, quiet: float) -> Array:
    """Say at which times, up to half of them, a response or its slope is large."""
    shapes = jnp.stack([response - jnp.median(response), jnp.diff(response, prepend=response[0])])
    window = (1, 2 * int(_SMOOTHED * len(response) / 2) + 1)
    power = (shapes / magnitude(shapes, axis=1, keepdims=True)) ** 2
    power = lax.reduce_window(power, 0.0, lax.add, window, (1, 1), "SAME")
    power = safe_divide(power, power.max(axis=1, keepdims=True)).mean(axis=0)
    return power > jnp.maximum(jnp.median(power), quiet * power.max())


@kernel("options", brief=True)
def _verdict(
    significant: Array, rejection: Array, gains: Array, errors: Array, options: VariationOptions
) -> tuple[Array, Array]:
    share, margin = options.fading
    lack = share * gains[0] - gains[1]
    fades = significant & (lack > margin * jnp.hypot(share * errors[0], errors[1]))
    return significant & ~fades, jnp.where(fades, Rejection.FADES, rejection).astype(int)

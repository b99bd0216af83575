"""Bootstrap intervals that allow for the bias of a low order, and of noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ...numerics import kernel, magnitude, safe_divide
from ...numerics.batching import each
from ...numerics.tracing import AnyArray
from ..links.feedback import delays, uniform_frequency_responses
from ..series.noise import lost_gain
from ..statespace.model import Measurement
from .resampling import Halves

_TAIL = 0.025


class AssessOptions(NamedTuple):
    """The constants of `assess_links`.

    Attributes
    ----------
    clear, fade : float
        The intervals also hold a long autoregression, up to the highest frequency at which a link's
        gain exceeds `clear` standard errors, and fading out by `fade` times that. They are set so
        that the 95% band covers a simulated link's peak about that often.
    """

    clear: float = 1.0
    fade: float = 2.0


class Intervals(NamedTuple):
    """Pointwise 95% intervals, with their two ends on the first axis. Delays are in seconds."""

    responses: Float[Array, "2 target source lag"]
    magnitude: Float[Array, "2 target source frequency"]
    phase: Float[Array, "2 target source frequency"]
    delay: Float[Array, "2 target source"]


@kernel(brief=True)
def intervals(
    halves: Halves,
    transfer: Complex[Array, "target source frequency"],
    leaky: Bool[Array, "target source lag"],
    targets: AnyArray,
    moved: Float[Array, "target source"],
    measured: Measurement,
    options: AssessOptions,
) -> Intervals:
    """Return the intervals of the links into `targets`.

    Each holds the central 95% of the resamples both with their model's smoothing and without it;
    the latter also regain what the noise may have cost. That of a delay is wider by the blur of a
    narrow band, and is `moved` as far as the delay itself is from the model's own peak.
    """
    models, taps, resampled, mixtures = halves
    estimate, count = transfer[targets], 2 * (transfer.shape[-1] - 1)
    spectra = each(lambda model: uniform_frequency_responses(model, count, targets), models)
    change = _smoothing(spectra, taps[:, :, targets], estimate, targets, options)
    if measured.noise is not None:
        change += (spectra + change) * (lost_gain(measured.noise, spectra.shape[-1]) - 1)
    lagged = jnp.fft.irfft(change)[..., : resampled.shape[-1]].at[..., 0].set(0)
    own, n = resampled[:, targets], len(transfer)
    both = [jnp.stack([x, x + more], axis=1) for x, more in ((own, lagged), (spectra, change))]
    rows = np.arange(len(targets)).repeat(n - 1)
    columns = (targets[rows] + 1 + np.tile(np.arange(n - 1), len(targets))) % n

    def of_link(link: tuple[Array, Array]) -> tuple[Array, ...]:
        row, column = link
        responses, gains = (mixtures.of(x[:, :, row, column]) for x in both)
        lags = delays(responses.mT * ~leaky[targets[row], column], sfreq=measured.sfreq)[:, None]
        turned = gains * estimate[row, column, :, None].conj()
        parts = responses, jnp.abs(gains), _turn(turned), lags
        ends = _central(jnp.concatenate(parts, axis=1), mixtures.usable)
        return tuple(jnp.split(ends, np.cumsum([part.shape[1] for part in parts[:-1]]), axis=1))

    def placed(ends: Array, diagonal: float = 0) -> Array:
        whole = jnp.full((len(targets), n, *ends.shape[1:]), diagonal, ends.dtype)
        return jnp.moveaxis(whole.at[rows, columns].set(ends), 2, 0)

    impulse, size, turn, lag = each(of_link, (rows, columns))
    lag = placed(lag, np.nan)[..., 0]
    lag = jnp.stack([jnp.maximum(lag[0] - measured.blur, 0), lag[1] + measured.blur])
    phase = jnp.unwrap(jnp.angle(estimate)) + placed(_angle(turn))
    return Intervals(placed(impulse), placed(size), phase, lag + moved[targets])


def _turn(values: Array) -> Array:
    """Return what rises with the angle, from -2 to 2, and costs far less."""
    x, y = values.real, values.imag
    slope = safe_divide(y, jnp.abs(x) + jnp.abs(y))
    return jnp.where(x < 0, jnp.where(y < 0, -2, 2) - slope, slope)


def _angle(turn: Array) -> Array:
    """Return the angle that has this `_turn`."""
    across = 1 - jnp.abs(turn)
    return jnp.arctan2(jnp.sign(turn) * (1 - jnp.abs(across)), across)


def _central(values: Float[Array, "sample ... resample"], usable: Array) -> Float[Array, "2 ..."]:
    """Return the ends of the narrowest interval that holds the central 95% of each sample."""
    rank = (_TAIL * usable.sum()).astype(int)
    # Ranks are found in float32, in which a CPU selects twenty times faster than it sorts.
    keys = jnp.where(usable, values - values[..., usable.argmax(), None], 0)
    keys = (keys / magnitude(keys, axis=-1, keepdims=True)).astype(jnp.float32)

    def end(sign: int) -> Array:
        order = lax.top_k(jnp.where(usable, sign * keys, -jnp.inf), int(_TAIL * len(usable)) + 1)[1]
        return jnp.take_along_axis(values, order[..., rank, None], axis=-1)[..., 0]

    unknown = (usable & jnp.isnan(values)).any(axis=(0, -1))
    return jnp.where(unknown, jnp.nan, jnp.stack([end(-1).min(axis=0), end(1).max(axis=0)]))


def _smoothing(
    transfers: Array, taps: Array, estimate: Array, targets: AnyArray, options: AssessOptions
) -> Complex[Array, "resample target source frequency"]:
    """Return what the resampled transfer functions have lost to the smoothing of their model.

    A model of low order drops what is too weak to measure, and so rounds off a peak by more than
    its resamples scatter. The autoregression `taps` on the whole past does not, but is noisy. It
    takes the model's place in the band where the link's `estimate` is seen.
    """
    (_, n, n_frequencies), (clear, fade) = estimate.shape, options
    delayed = jnp.pad(jnp.moveaxis(taps, 1, -1), ((0, 0), (0, 0), (0, 0), (1, 0)))
    own = jnp.eye(n, dtype=bool)[targets, :, None]
    inverse = own - jnp.fft.rfft(delayed, 2 * (n_frequencies - 1))
    unbiased = -inverse / inverse[:, jnp.arange(len(targets)), targets, None]
    bins = jnp.arange(n_frequencies, dtype=taps.dtype)
    seen = jnp.abs(estimate) > clear * jnp.nanstd(unbiased, axis=0)
    highest = jnp.max(seen * (bins + 1), axis=-1, keepdims=True)
    share = jnp.clip((fade * highest - bins) / jnp.maximum((fade - 1) * highest, 1), 0, 1)
    return share * ~own * (unbiased - transfers)

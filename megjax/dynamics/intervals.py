"""Bootstrap intervals that allow for the bias of a low order, and of noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..numerics import kernel, magnitude
from ..timeseries import NoiseShares
from .feedback import delays, uniform_frequency_responses
from .model import Model
from .noise import lost_gain

_TAIL = 0.025


class Intervals(NamedTuple):
    """Pointwise 95% intervals, with their two ends on the first axis. Delays are in seconds."""

    responses: Float[Array, "2 target source lag"]
    magnitude: Float[Array, "2 target source frequency"]
    phase: Float[Array, "2 target source frequency"]
    delay: Float[Array, "2 target source"]


@kernel()
def intervals(
    models: Model,
    taps: Float[Array, "resample lag source source"],
    resampled: Float[Array, "resample target source lag"],
    transfer: Complex[Array, "target source frequency"],
    leaky: Bool[Array, "target source lag"],
    targets: Any,
    sfreq: float,
    clear: float,
    fade: float,
    blur: Any,
    noise: NoiseShares | None,
    noisier: tuple[float, float],
) -> Intervals:
    """Return the intervals of the links into `targets`, from the resampled `models`.

    Each holds the central 95% of the resamples both with their model's smoothing and without it;
    the latter also regain what the `noise` may have cost. That of a delay is `blur` seconds wider
    at each end.
    """
    estimate, count = transfer[targets], 2 * (transfer.shape[-1] - 1)
    spectra = lax.map(lambda model: uniform_frequency_responses(model, count, targets), models)
    change = _smoothing(spectra, taps[:, :, targets], estimate, targets, clear, fade)
    if noise is not None:
        change += (spectra + change) * (lost_gain(noise, spectra.shape[-1], *noisier) - 1)
    lagged = jnp.fft.irfft(change)[..., : resampled.shape[-1]].at[..., 0].set(0)
    responses = jnp.stack([resampled[:, targets], resampled[:, targets] + lagged])
    spectra = jnp.stack([spectra, spectra + change])
    lags = delays(responses * ~leaky[targets], sfreq=sfreq)[..., None]
    turns = jnp.where(estimate == 0, 0, jnp.angle(spectra * estimate.conj()))
    parts = responses, jnp.abs(spectra), turns, lags
    ends = _central(jnp.concatenate(parts, axis=-1), jnp.isfinite(resampled).all(axis=(1, 2, 3)))
    first, n_frequencies = responses.shape[-1], spectra.shape[-1]
    impulse, size, turn, lag = jnp.split(ends, [first + k * n_frequencies for k in range(3)], -1)
    lag = jnp.stack([jnp.maximum(lag[0] - blur, 0), lag[1] + blur])
    return Intervals(impulse, size, jnp.unwrap(jnp.angle(estimate)) + turn, lag[..., 0])


def _central(samples: Float[Array, "sample resample ..."], usable: Array) -> Float[Array, "2 ..."]:
    """Return the ends of the narrowest interval that holds the central 95% of each sample."""
    values, rank = jnp.moveaxis(samples, 1, -1), (_TAIL * usable.sum()).astype(int)
    # Ranks are found in float32, in which a CPU selects twenty times faster than it sorts.
    keys = jnp.where(usable, values - values[..., usable.argmax(), None], 0)
    keys = (keys / magnitude(keys, axis=-1, keepdims=True)).astype(jnp.float32)

    def end(sign: int) -> Array:
        order = lax.top_k(jnp.where(usable, sign * keys, -jnp.inf), int(_TAIL * len(usable)) + 1)[1]
        return jnp.take_along_axis(values, order[..., rank, None], axis=-1)[..., 0]

    unknown = (usable & jnp.isnan(values)).any(axis=(0, -1))
    return jnp.where(unknown, jnp.nan, jnp.stack([end(-1).min(axis=0), end(1).max(axis=0)]))


def _smoothing(
    transfers: Array, taps: Array, estimate: Array, targets: Array, clear: float, fade: float
) -> Complex[Array, "resample target source frequency"]:
    """Return what the resampled transfer functions have lost to the smoothing of their model.

    A model of low order drops what is too weak to measure, and so rounds off a peak by more than
    its resamples scatter. The autoregression `taps` on the whole past does not, but is noisy. It
    takes the model's place in the band where the link's `estimate` is seen.
    """
    _, n, n_frequencies = estimate.shape
    delayed = jnp.pad(jnp.moveaxis(taps, 1, -1), ((0, 0), (0, 0), (0, 0), (1, 0)))
    own = jnp.eye(n, dtype=bool)[targets, :, None]
    inverse = own - jnp.fft.rfft(delayed, 2 * (n_frequencies - 1))
    unbiased = -inverse / inverse[:, jnp.arange(len(targets)), targets, None]
    bins = jnp.arange(n_frequencies, dtype=taps.dtype)
    seen = jnp.abs(estimate) > clear * jnp.nanstd(unbiased, axis=0)
    highest = jnp.max(seen * (bins + 1), axis=-1, keepdims=True)
    share = jnp.clip((fade * highest - bins) / jnp.maximum((fade - 1) * highest, 1), 0, 1)
    return share * ~own * (unbiased - transfers)

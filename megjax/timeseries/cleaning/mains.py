"""Measuring and removing the mains line."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...numerics import InputError, as_float, kernel, lapack, magnitude, safe_divide
from ...numerics.batching import each
from ...numerics.scaling import safe_unit

_SEARCH = np.linspace(-0.5, 0.5, 101)  # Hz from the nominal frequency
_FLANKS = np.concatenate([np.linspace(-2.4, -1.2, 7), np.linspace(1.2, 2.4, 7)])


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
    frequencies = nominal + np.concatenate([_SEARCH, _FLANKS])
    angles = 2 * jnp.pi * times[:, None] * frequencies
    steps *= jnp.hanning(len(times))
    power = (steps @ jnp.cos(angles)) ** 2 + (steps @ jnp.sin(angles)) ** 2
    line, flanks = jnp.split(power, [len(_SEARCH)], axis=1)
    relative = safe_divide(line, flanks.mean(axis=1, keepdims=True)).sum(axis=0)
    return frequencies[relative.argmax()], relative.max()


@kernel("n_harmonics")
def remove_mains(
    data: Float[ArrayLike, "channel time"],
    frequency: float,
    *,
    sfreq: float,
    n_harmonics: int = 5,
    good: Bool[ArrayLike, " time"] | None = None,
) -> Float[Array, "channel time"]:
    """Regress a line and its harmonics below the Nyquist frequency out of every channel.

    Each line's amplitude and phase may drift linearly, which suits some ten seconds of data; pass
    longer recordings in blocks. Frequencies are in Hz. Samples where `good` is False become zero.

    Parameters
    ----------
    data : (channel, time)
        In any unit.
    frequency : float
        The line's exact frequency in Hz, as from `find_mains`.
    sfreq : float
        The sampling rate in Hz.
    n_harmonics : int
        How many multiples of it to remove, itself included.
    good : (time,) booleans, optional
        False where samples are to be left out.

    Returns
    -------
    (channel, time)
        In the data's unit.
    """
    data = as_float(data)
    if data.ndim != 2:
        raise InputError(f"data has shape {data.shape}; pass (channel, time)")
    mask = jnp.ones(data.shape[1], bool) if good is None else jnp.asarray(good, bool)
    data, samples = jnp.where(mask, data, 0), jnp.arange(data.shape[1], dtype=data.dtype)
    cycles = jnp.arange(1, n_harmonics + 1, dtype=data.dtype)[:, None] * frequency / sfreq
    angles = 2 * jnp.pi * cycles * samples
    lines = (jnp.stack([jnp.cos(angles), jnp.sin(angles)]) * (cycles < 0.5)).reshape(-1, len(mask))
    ramp = 2 * samples / len(samples) - 1
    # The offset and the trend are fitted so that they do not bias the lines, and then left in.
    design = jnp.concatenate([jnp.ones_like(ramp)[None], ramp[None], lines, lines * ramp]) * mask
    gram = design @ design.T
    ridge = jnp.finfo(data.dtype).eps ** 0.75 * (1 + gram[0, 0]) * jnp.eye(len(gram))
    weights = lapack.solve(gram + ridge, (data @ design.T).T).T
    return data - weights[:, 2:] @ design[2:]

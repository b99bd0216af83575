"""What in a recording is not the brain's: bad channels, overwhelming fields, stimulus artefacts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...forward import Head, Sensors
from ...numerics import InputError, kernel, lapack, safe_divide, safe_sqrt
from ...numerics.linalg import descending_eigh
from ...numerics.scaling import safe_unit
from ...numerics.tracing import is_concrete, to_host
from ...timeseries import EvokedStatistics, Whitener
from ...timeseries.statistics import Summary, projected_statistics, summarize
from ..evoked.sources import scaled_range, within_range
from .artefacts import find_artefact
from .options import CAUSES, InterferenceOptions


class Interference(NamedTuple):
    """What was found, and the projector that removes it all.

    Attributes
    ----------
    projector : (channel, channel) or None
        Apply it to the cleaned data, and to the lead fields with ``sensors.projected``. It is None
        if nothing was found.
    noisy : (channel,)
        The channels that it sets to zero.
    patterns : (channel, pattern)
        The fields that it removes, each of length one in units of ``sensors.typical_noise``.
    causes : tuple of str
        For each pattern, ``"overwhelming"``, ``"stimulus"`` or ``"outside"``.
    complete : bool
        False if there was more than may be removed.
    """

    projector: Float[np.ndarray, "channel channel"] | None
    noisy: Bool[np.ndarray, " channel"]
    patterns: Float[np.ndarray, "channel pattern"]
    causes: tuple[str, ...]
    complete: bool


def find_interference(
    statistics: EvokedStatistics,
    sensors: Sensors,
    head: Head | None,
    *,
    options: InterferenceOptions = InterferenceOptions(),
) -> Interference:
    """Find bad channels, and the field patterns that would pass for sources or hide them.

    It looks for three things in turn, and again after each find: channels with far more noise of
    their own than the others; fields so strong that they would hide the data's rank; and parts of
    the response that begin with the stimulus or come from outside the helmet, and that dipoles in
    the head do not explain. Its values decide shapes, so it runs on the host and not under ``jit``.

    If it returns a projector, clean the data again with the projected sensors, and repeat. After an
    overwhelming field it must be repeated, since the response is searched only without one.

    Parameters
    ----------
    statistics, sensors
        As for `find_sources`.
    head : Head or None
        Without one, the response is not searched.
    options : InterferenceOptions

    Returns
    -------
    Interference
        What was found, and its projector, which is None if nothing was.
    """
    if not isinstance(statistics, EvokedStatistics) or not is_concrete(statistics, sensors, head):
        raise InputError(
            "interference is found in the result of evoked_statistics, and not under jit, vmap or "
            "grad; find it beforehand, and apply its projector"
        )
    check_keep(options)
    summary = summarize(statistics, len(sensors))
    return search_interference(statistics, summary, sensors, head, options)


def search_interference(
    statistics: EvokedStatistics,
    summary: Summary,
    sensors: Sensors,
    head: Head | None,
    options: InterferenceOptions,
) -> Interference:
    """Return `find_interference`, given the statistics' `summary`."""
    count, typical = len(sensors), sensors.typical_noise
    found = Interference(None, np.zeros(count, bool), np.zeros((count, 0)), (), True)
    kinds: Any = np.equal.outer(np.unique(sensors.kinds), sensors.kinds)
    while True:
        noisy, pattern, overwhelms = to_host(_screen(statistics, summary, kinds, typical, options))
        noisy = noisy & ~found.noisy & ("channels" not in options.keep)
        if (found.noisy | noisy).mean() > options.most_channels:
            found = found._replace(complete=False)
        if noisy.any() and found.complete:
            found = found._replace(noisy=found.noisy | noisy)
            step = _without_channels(summary.white, noisy, typical, _so_far(found))
        else:
            cause = "overwhelming" if overwhelms and "overwhelming" not in options.keep else None
            if cause is None and head is not None and "overwhelming" not in found.causes:
                seen = sensors if found.projector is None else sensors.projected(found.projector)
                seen = within_range(seen, summary.white)
                timed = "stimulus" in found.causes
                cause, pattern = find_artefact(summary, seen, head, options, timed)
            if cause is None:
                return found
            if len(found.causes) >= min(options.most_patterns, count // 4):
                return found._replace(complete=False)
            step, pattern = _without_pattern(pattern, typical, _so_far(found))
            patterns = np.column_stack([found.patterns, pattern])
            found = found._replace(patterns=patterns, causes=(*found.causes, cause))
        found = found._replace(projector=np.asarray(step))
        # The second projection removes what rounding has left of an overwhelming field.
        for _ in range(2):
            statistics = projected_statistics(statistics, found.projector)
        summary = summarize(statistics, count)


def check_keep(options: InterferenceOptions) -> None:
    if isinstance(options.keep, str) or not set(options.keep) <= set(CAUSES):
        raise InputError(f"keep is {options.keep!r}; list any of {', '.join(CAUSES)}")


def _so_far(found: Interference) -> Any:
    return np.eye(len(found.noisy)) if found.projector is None else found.projector


@kernel("options", brief=True)
def _screen(
    statistics: EvokedStatistics,
    summary: Summary,
    kinds: Bool[Array, "kind channel"],
    typical: Any,
    options: InterferenceOptions,
) -> tuple[Array, Array, Array]:
    """Return the noisy channels, the strongest pattern, and whether it is overwhelming."""
    # What the others cannot predict of a channel is its own noise. Where a projection has spread
    # it over many channels, its leverage is low and it cannot be judged.
    within = scaled_range(summary.white, typical)
    leverage, alone = jnp.diag(within), summary.white.matrix * typical @ within
    precision = jnp.sum((summary.band_white @ alone) ** 2, axis=1)
    own = jnp.where(leverage > 0.5, safe_sqrt(safe_divide(leverage, precision)), jnp.nan)
    usual = jnp.nanmedian(jnp.where(kinds, own[:, None], jnp.nan), axis=-1)
    noisy = (own > options.noisy * usual[:, kinds.argmax(axis=0)]).any(axis=0)

    response = statistics.average / typical[:, None]
    moments = statistics.covariance / typical / typical[:, None]
    moments += response @ response.T / response.shape[1]
    powers, patterns = descending_eigh(moments)
    rest = powers[min(options.most_patterns, len(powers) // 4)]
    overwhelms = (powers[0] > options.overwhelming**2) & (powers[0] > options.alone**2 * rest)
    return noisy, patterns[:, 0] * typical, overwhelms


@kernel()
def _without_pattern(pattern: Array, typical: Any, before: Array) -> tuple[Array, Array]:
    """Return the projector that also removes a pattern, and that pattern at length one."""
    unit = safe_unit(before @ pattern / typical)
    return before - jnp.outer(unit * typical, unit / typical @ before), unit * typical


@kernel()
def _without_channels(white: Whitener, noisy: Array, typical: Any, before: Array) -> Array:
    """Project on the fields that the data can have, and that are zero at the `noisy` channels."""
    within = scaled_range(white, typical)
    rows = within * noisy[:, None]
    kept = within - rows.T @ lapack.pinv(rows * noisy) @ rows
    # A whitener would blow up what rounding leaves of a channel, so those rows are made zero.
    live = ~noisy & white.inverse.any(axis=1)
    return (live * typical)[:, None] * kept / typical @ before

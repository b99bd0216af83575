"""Continuous head localisation (Wilson, 2004)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...forward import Sensors
from ...forward.tree import as_points
from ...numerics import InputError, Status, kernel, safe_norm
from ...numerics.scaling import greatest
from ...numerics.verdicts import require, verdict
from .coils import CoilFit, coil_patterns, fit_coils, window_starts
from .pose import Pose, fit_pose


class HeadTrack(NamedTuple):
    """The head's pose in consecutive windows that divide a recording evenly.

    Attributes
    ----------
    times : (window,)
        Each window's middle, in seconds from the first sample.
    pose : Pose
        From device to head coordinates, with a leading window axis.
    coils : CoilFit
        (window, coil), in the device frame.
    misfit : (window,)
        The largest distance between a used coil's fitted and digitised places, in metres.
    status : (window,)
        ``DEGENERATE`` where fewer than three coils fit well, or `misfit` is too large.
    """

    times: Float[np.ndarray, " window"]
    pose: Pose
    coils: CoilFit
    misfit: Float[Array, " window"]
    status: Int[Array, " window"]


def track_head(
    data: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    sfreq: float,
    frequencies: Sequence[float],
    digitized: Float[ArrayLike, "coil 3"],
    *,
    window: float = 1 / 15,
    mains: float | None = None,
    origin: Any = (0, 0, 0),
    min_gof: float = 0.98,
    max_misfit: float = 0.01,
) -> HeadTrack:
    """Follow the head by its driven coils: demodulate, fit each coil, then fit a rigid motion.

    Parameters
    ----------
    data : (channel, time)
    sensors : Sensors
        In the device frame: ``sensors_from_info(info, frame="device")``.
    sfreq, frequencies, window, mains
        As in `coil_patterns`.
    digitized : (coil, 3)
        The coils' places in metres in the head frame, in the order of `frequencies`.
    origin : (3,)
        As in `fit_coils`.
    min_gof : float
        A coil that fits a window less well is left out of that window's pose.
    max_misfit : float
        Metres.

    Returns
    -------
    HeadTrack
        The head's pose in each window, in metres, and the coils' fits.
    """
    digitized = as_points(digitized, "digitized", "coil")
    if len(digitized) != len(frequencies) or len(digitized) < 3:
        raise InputError(
            f"there are {len(frequencies)} frequencies and {len(digitized)} digitised places; pass "
            "one of each for three or more coils"
        )
    spreads = _spreads(digitized)
    message = "the digitised coils lie on a line or metres apart; pass metres"
    digitized = require((spreads[0] <= 1) & (spreads[1] >= 1e-3), digitized, message)
    patterns = coil_patterns(data, sensors, sfreq, frequencies, window=window, mains=mains)
    coils = fit_coils(patterns, sensors, origin=origin)
    pose, misfit, status = _poses(coils, digitized, min_gof, max_misfit)
    edges = window_starts(np.shape(data)[1], len(patterns))
    return HeadTrack((edges[:-1] + edges[1:] - 1) / (2 * sfreq), pose, coils, misfit, status)


@verdict
def _spreads(xp: Any, points: Any) -> Any:
    return xp.linalg.svdvals(points - points.mean(axis=0))


@kernel()
def _poses(
    coils: CoilFit, digitized: Array, min_gof: float, max_misfit: float
) -> tuple[Pose, Array, Array]:
    def one(coils: CoilFit) -> tuple[Pose, Array, Array]:
        good = (coils.gof >= min_gof) & (coils.status == Status.OK)
        enough = good.sum() >= 3
        used = good | ~enough
        places = jnp.where(used[:, None], coils.positions, 0)
        pose = fit_pose(places, digitized, used.astype(places.dtype))
        misfit = greatest(used * safe_norm(places @ pose.rotation.T + pose.translation - digitized))
        status = jnp.where(enough & (misfit <= max_misfit), Status.OK, Status.DEGENERATE)
        return pose, misfit, jnp.where(jnp.isfinite(coils.gof).any(), status, Status.NOT_FINITE)

    return jax.vmap(one)(coils)

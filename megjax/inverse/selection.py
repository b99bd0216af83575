"""Choosing the number of dipoles."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ..forward import Head, Sensors
from ..forward.fields import as_field
from ..forward.head import check_geometry
from ..numerics import InputError, Status
from ..numerics.tracing import is_concrete
from .dipoles import DipoleFit, count_free_positions, fit_dipoles
from .inputs import independent_share, sensor_weights
from .problem import Orientation


def select_dipoles(
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    head: Head,
    *,
    max_dipoles: int = 4,
    noise_cov: Any = None,
    orientation: Orientation = "rotating",
    mirror: bool = False,
    n_independent: float | None = None,
    min_gain: float = 0.0,
) -> DipoleFit:
    """Fit more and more dipoles, and return the fit that an information criterion favours.

    It is Schwarz's, n ln(RSS) + k ln n for n independent values, where each dipole counts its
    position, its direction and one amplitude a sample. Each also pays twice the logarithm of the
    number of channels, for being the best of about so many places. A larger fit is taken only if
    its status is ``OK``. The result's size depends on the data, so this cannot run under ``jit``.

    Parameters
    ----------
    field, sensors, head, noise_cov, orientation, mirror
        As for `fit_dipoles`. The noise's level is taken from the residual.
    max_dipoles : int
        Fewer are tried if the channels cannot determine so many.
    n_independent : float, optional
        How many independent samples the field is worth, if its noise is correlated in time.
    min_gain : float
        The least rise in goodness of fit for which a dipole, or a mirrored pair, is added. Real
        fields are never exactly dipolar, so at high signal-to-noise ratios about 0.05 is needed.
    """
    check_geometry(sensors, head)
    if not is_concrete(field, sensors, head):
        raise InputError("select_dipoles cannot run under jit, vmap or grad; use fit_dipoles there")
    field = as_field(field, sensors)
    step = 1 + mirror
    count_free_positions(min(max_dipoles, step), len(sensors), orientation, mirror)
    rank = int(sensor_weights(noise_cov, sensors).rank)
    n_samples = field.shape[1] * float(independent_share(n_independent, field.shape[1]))
    n_values = max(rank, 1) * n_samples

    def criterion(fit: DipoleFit) -> float:
        left = max(1 - float(fit.gof), 1e3 * float(np.finfo(fit.gof.dtype).eps))
        price = (4 + n_samples) * np.log(n_values) + 2 * np.log(max(rank, 1))
        return n_values * np.log(left) + len(fit.positions) * price

    options: dict[str, Any] = {"noise_cov": noise_cov, "orientation": orientation, "mirror": mirror}
    best = fit = fit_dipoles(field, sensors, head, n_dipoles=step, **options)
    for count in range(2 * step, min(max_dipoles, (rank - 1) // 5) + 1, step):
        if fit.status == Status.NOT_FINITE or 1 - best.gof <= min_gain:
            break
        last, start = fit, fit.positions[::step]
        fit = fit_dipoles(field, sensors, head, n_dipoles=count, start=start, **options)
        if not (criterion(fit) < criterion(last) and fit.gof - last.gof >= min_gain):
            break
        if fit.status == Status.OK:
            best = fit
    return best

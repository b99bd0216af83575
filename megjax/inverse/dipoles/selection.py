"""Choosing the number of dipoles."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ...forward import Head, Sensors
from ...forward.fields import as_field
from ...forward.head import check_geometry
from ...numerics import InputError, Status
from ...numerics.errors import Default, either
from ...numerics.tracing import is_concrete
from ..counting import count_dipoles
from ..inputs import independent_share, sensor_weights
from ..problem import Orientation
from ..source_options import SourceOptions
from .fit import DipoleFit, count_free_positions, fit_dipoles
from .optimization import dipole_misfit

_FOUR = Default(4)


def select_dipoles(
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    head: Head,
    *,
    max_dipoles: int = _FOUR,
    noise_cov: Any = None,
    orientation: Orientation = "rotating",
    mirror: bool = False,
    n_independent: float | None = None,
    min_gain: float = 0.0,
    max_sources: int = _FOUR,
    options: SourceOptions = SourceOptions(),
) -> DipoleFit:
    """Count the dipoles of a field as `find_sources` does, with an information criterion as judge.

    A field has no trials to show its noise. So the criterion is Schwarz's, n ln(RSS) + k ln n for n
    independent values, where each dipole counts its position, its direction and one amplitude a
    sample. Each also pays twice the logarithm of the number of channels, for being the best of
    about so many places. A larger fit is taken only if its status is ``OK``. The result's size
    depends on the data, so this cannot run under ``jit``.

    Parameters
    ----------
    field, sensors, head, noise_cov, orientation, mirror
        As for `fit_dipoles`. The noise's level is taken from the residual.
    max_dipoles, max_sources : int
        Two names for the most to try. Fewer are tried if the channels cannot determine so many.
    n_independent : float, optional
        How many independent samples the field is worth, if its noise is correlated in time.
    min_gain : float
        The least rise in goodness of fit for which a dipole, or a mirrored pair, is added. Real
        fields are never exactly dipolar, so at high signal-to-noise ratios about 0.05 is needed.
    options : SourceOptions
        Only `closest` applies.

    Returns
    -------
    DipoleFit
        As from `fit_dipoles`, with as many dipoles as were counted.
    """
    check_geometry(sensors, head)
    if not is_concrete(field, sensors, head):
        raise InputError("select_dipoles cannot run under jit, vmap or grad; use fit_dipoles there")
    field = as_field(field, sensors)
    name, most = either(max_dipoles=max_dipoles, max_sources=max_sources)
    count_free_positions(min(most, 1 + mirror), len(sensors), orientation, mirror, name)
    model = {"noise_cov": noise_cov, "orientation": orientation, "mirror": mirror}
    evidence = FieldFit((field, sensors, head), model, most, n_independent)
    return count_dipoles(evidence, min_gain, most, options.closest).fit


class FieldFit:
    """The `counting.Evidence` of a field without its trials: what a dipole adds to the fit.

    A dipole that Schwarz's criterion does not favour has none. Mirrored ones come in pairs.
    """

    def __init__(
        self, scene: tuple[Any, Sensors, Head], model: dict[str, Any], most: int, n_independent: Any
    ) -> None:
        self.scene, self.model, self.step = scene, model, 1 + model["mirror"]
        self.rank = max(int(sensor_weights(model["noise_cov"], scene[1]).rank), 1)
        self.most, n_times = min(most, (self.rank - 1) // 5), scene[0].shape[1]
        self.n_samples = n_times * float(independent_share(n_independent, n_times))
        self._larger = self._fit(self.step, None)

    def for_another(self, fit: DipoleFit | None, enough: Any) -> float:
        assert fit is not None
        last = fit
        # Correlated sources can leave every smaller fit unsound, so the count looks past those.
        while len(last.positions) + self.step <= self.most and 1 - last.gof > enough:
            self._larger = self._fit(len(last.positions) + self.step, last.positions[:: self.step])
            gain = float(self._larger.gof - last.gof)
            if not (self._criterion(self._larger) < self._criterion(last) and gain >= enough):
                break
            if self._larger.status == Status.OK:
                return gain
            last = self._larger
        return -np.inf

    def with_another(self, fit: DipoleFit | None) -> DipoleFit:
        return self._larger

    def for_each(self, fit: DipoleFit) -> np.ndarray:
        count = len(fit.positions)
        # One rotating dipole can stand for two fixed ones, so the misfit cannot weigh those.
        if count == self.step or self.model["orientation"] == "fixed":
            return np.full(count, np.inf)
        places: list[Any] = [fit.positions, *(self._others(fit, x) for x in range(count))]
        noise_cov = self.model["noise_cov"]
        misfits = np.array([dipole_misfit(*self.scene, x, noise_cov=noise_cov) for x in places])
        return misfits[1:] - misfits[0]

    def without(self, fit: DipoleFit, number: int) -> DipoleFit:
        others = self._others(fit, number)
        return self._fit(len(others), others[:: self.step])

    def _others(self, fit: DipoleFit, number: int) -> np.ndarray:
        positions = np.asarray(fit.positions)
        return positions[np.arange(len(positions)) // self.step != number // self.step]

    def _fit(self, count: int, start: Any) -> DipoleFit:
        return fit_dipoles(*self.scene, n_sources=count, start=start, **self.model)

    def _criterion(self, fit: DipoleFit) -> float:
        n_values = self.rank * self.n_samples
        left = max(1 - float(fit.gof), 1e3 * float(np.finfo(fit.gof.dtype).eps))
        price = (4 + self.n_samples) * np.log(n_values) + 2 * np.log(self.rank)
        return n_values * np.log(left) + len(fit.positions) * price

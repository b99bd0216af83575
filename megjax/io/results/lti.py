"""Links as SciPy's linear systems, and their poles and zeros."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import linalg

from ...numerics import InputError
from .result import series_index

if TYPE_CHECKING:
    from scipy import signal


def to_dlti(
    result: xr.Dataset, *, source: int | str, target: int | str, reduced: bool = True
) -> "signal.dlti":
    """Return one link of a result of `analyze` or `connect` as a ``scipy.signal.dlti``.

    Parameters
    ----------
    result : Result
    source, target : str or int
        By name or by position.
    reduced : bool
        Take the link that balanced truncation left, or else the model's full one.

    Returns
    -------
    scipy.signal.dlti
        With the result's sampling interval.
    """
    from scipy import signal  # Not at the top: it takes a second, and no command needs it.

    if "model_transition" not in result:
        raise InputError("the result holds no model; give one from analyze or connect, with links")
    i, j = series_index(result, target), series_index(result, source)
    if i == j:
        raise InputError("source and target are the same; a link joins two different series")
    if reduced:
        link = result.isel(target=i, source=j)
        order = int(link["link_order"])
        if order < 0:
            raise InputError("this link was not reduced; pass reduced=False")
        a = link["link_transition"].values[:order, :order]
        b, c = link["link_input"].values[:order], link["link_output"].values[:order]
    else:
        gain, output = result["model_gain"].values, result["model_output"].values
        a = result["model_transition"].values - gain @ output + np.outer(gain[:, i], output[i])
        b, c = gain[:, j], output[i]
    return signal.dlti(a, *_balance(b, c), np.zeros((1, 1)), dt=1 / result.attrs["sfreq"])


def _balance(b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give input and output the same size: in tesla they are 26 orders of magnitude apart."""
    factor = np.sqrt(linalg.norm(c) / linalg.norm(b)) if b.any() and c.any() else 1.0
    return factor * b[:, None], c[None] / factor


def poles_and_zeros(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the poles and the finite zeros of ``c inv(z - A) b``, largest first."""
    if not (b.any() and c.any()):
        return np.zeros(0, complex), np.zeros(0, complex)
    system = np.block([[a, b[:, None] / linalg.norm(b)], [c / linalg.norm(c), 0]])
    tops, bottoms = linalg.eigvals(system, np.diag([1.0] * len(a) + [0]), homogeneous_eigvals=True)
    finite = np.abs(bottoms) > 1e-10 * np.abs(tops)
    poles, zeros = linalg.eigvals(a), tops[finite] / bottoms[finite]
    return poles[np.argsort(-np.abs(poles))], zeros[np.argsort(-np.abs(zeros))]

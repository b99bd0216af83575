"""A result's links as the objects of mne-connectivity."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...numerics import InputError

if TYPE_CHECKING:
    from mne_connectivity.base import BaseConnectivity

_LINK = ("target", "source")
_AXES = _LINK, (*_LINK, "frequency"), (*_LINK, "lag")


def to_mne_connectivity(
    result: xr.Dataset, measure: str = "strength", *, links: str = "significant"
) -> "BaseConnectivity":
    """Return one measure of the links for mne-connectivity, which must be installed.

    Parameters
    ----------
    result : Result
        From `analyze`, `connect`, `compare` or `group`.
    measure : str
        A variable of the links, such as ``"gain"``, ``"delay"``, ``"pdc"`` or
        ``"impulse_response"``.
    links : {"significant", "all"}
        Which to take. An untested or rejected link has numbers too, which may mean nothing.

    Returns
    -------
    Connectivity, SpectralConnectivity or TemporalConnectivity
        Its ``indices`` are the links' sources, which MNE calls seeds, and then their targets. So a
        dense array is indexed ``[source, target]``, and is NaN where there is no link.
    """
    import mne_connectivity  # Not at the top: it is optional.

    measures = _measures(result)
    sources, targets = np.nonzero(_chosen(result, links).T)
    if measure not in measures:
        raise InputError(f"the links have no {measure!r}; choose one of {', '.join(measures)}")
    values = result[measure].values[targets, sources].astype(float)
    common = {
        "n_nodes": result.sizes["source"],
        "names": result["source"].values.tolist(),
        "indices": (sources, targets),
        "method": f"megjax {measure}",
    }
    if "frequency" in result[measure].dims:
        return mne_connectivity.SpectralConnectivity(values, result["frequency"].values, **common)
    if "lag" in result[measure].dims:
        return mne_connectivity.TemporalConnectivity(values, result["lag"].values, **common)
    return mne_connectivity.Connectivity(values, **common)


def _measures(result: xr.Dataset) -> list[str]:
    variables = result.data_vars if isinstance(result, xr.Dataset) else {}
    measures = [
        str(name)
        for name, variable in variables.items()
        if variable.dims in _AXES and variable.dtype.kind in "biuf"
    ]
    if not measures:
        raise InputError(
            "the result holds no links; pass one of analyze, connect, compare or group"
        )
    if not np.array_equal(result["source"], result["target"]):
        raise InputError("the result's sources are not its targets; select the same of both")
    return measures


def _chosen(result: xr.Dataset, links: str) -> np.ndarray:
    if links == "all":
        return ~np.eye(result.sizes["source"], dtype=bool)
    if links != "significant":
        raise InputError(f"links is {links!r}; choose significant or all")
    if "significant" not in result:
        raise InputError("the links were not tested; analyse with resamples, or pass links='all'")
    return result["significant"].values

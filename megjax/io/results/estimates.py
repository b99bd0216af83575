"""Images, and the sources of a result, as MNE's source estimates."""

import warnings
from typing import Any

import mne
import numpy as np
import xarray as xr
from mne.io.constants import FIFF

from ...numerics import InputError
from ...numerics.errors import listed

_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
}


def to_mne_source_estimate(
    values: Any, *, source_space: Any = None, sfreq: float | None = None, tmin: float = 0.0
) -> Any:
    """Return an image, or a result's responses, as the MNE source estimate that suits the space.

    Parameters
    ----------
    values : (source,), (source, time) or (source, 3, time); or Result
        One part of an image, such as ``dspm``, ``pseudo_t`` or ``moments``. Of a result of
        `analyze` or `compare`, each reliable source's waveform fills its ``confidence_radius``.
    source_space : mne.SourceSpaces or mne.Forward, optional
        The space whose points in use, in order, made the gain. Without it the estimate is a volume
        whose vertices number the sources, as in ``mne.setup_volume_source_space(pos=dict(...))``.
        A result needs one in head coordinates, as a ``Forward`` has.
    sfreq : float, optional
        Hz. Needed for more than one sample, but a result has its own times.
    tmin : float
        The time of the first sample, in seconds.

    Returns
    -------
    MNE source estimate
        With the image's own values.
    """
    if hasattr(values, "_fields"):
        raise InputError(f"values is a whole image; pass one of its parts: {values._fields}")
    space = source_space["src"] if isinstance(source_space, mne.Forward) else source_space
    if isinstance(values, xr.Dataset):
        values, sfreq, tmin = _painted(values, space), values.attrs["sfreq"], values["time"].item(0)
    data = np.array(values, float)
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim not in (2, 3) or data.shape[1:-1] not in ((), (1,), (3,)):
        raise InputError(f"values has shape {data.shape}; pass (source, time) or (source, 3, time)")
    data = data[:, 0] if data.shape[1:-1] == (1,) else data
    if not (data.shape[-1] == 1 if sfreq is None else sfreq > 0):
        raise InputError(f"values has {data.shape[-1]} samples; pass their rate in Hz as sfreq")
    kind, subject, vertices = "discrete", None, [np.arange(len(data))]
    if space is not None:
        kind, subject = space.kind, space[0].get("subject_his_id")
        vertices = [part["vertno"].copy() for part in space]
    count = sum(map(len, vertices))
    if count != len(data):
        raise InputError(
            f"values has {len(data)} sources and the source space {count}; make the gain from that "
            "space's points in use, such as forward['source_rr']"
        )
    return _CLASSES[kind][data.ndim - 2](data, vertices, tmin, 1 / (sfreq or 1), subject=subject)


def _painted(result: xr.Dataset, space: mne.SourceSpaces | None) -> np.ndarray:
    """Give each point the waveform of the nearest reliable source that may lie there."""
    if not {"source_average", "confidence_radius"} <= set(result):
        raise InputError("the result holds no placed responses; give one of analyze or compare")
    if space is None or any(part["coord_frame"] != FIFF.FIFFV_COORD_HEAD for part in space):
        raise InputError(
            "a result's sources are in head coordinates; pass the recording's mne.Forward as "
            "source_space"
        )
    points = np.vstack([part["rr"][part["vertno"]] for part in space])
    distances = np.linalg.norm(points[:, None] - result["position"].values, axis=-1)
    within = (distances <= result["confidence_radius"].values) & result["reliable"].values
    nearest, covered = np.where(within, distances, np.inf).argmin(axis=1), within.any(axis=1)
    if not covered.any():
        raise InputError(
            "no reliable source lies near the source space; check the result, and that the forward "
            "solution is this recording's"
        )
    if absent := np.delete(result["source"].values, nearest[covered]).tolist():
        text = f"Left out as not reliable, or too far from the source space: {listed(absent)}."
        warnings.warn(text, stacklevel=3)
    return result["source_average"].values[nearest] * covered[:, None]

"""Images as MNE source estimates."""

from typing import Any

import mne
import numpy as np

from ...numerics import InputError

_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
}


def to_mne_source_estimate(
    values: Any, *, source_space: Any = None, sfreq: float | None = None, tmin: float = 0.0
) -> Any:
    """Return an image as the MNE source estimate that suits its source space.

    Parameters
    ----------
    values : (source,), (source, time) or (source, 3, time)
        One part of an image, such as ``dspm``, ``pseudo_t`` or ``moments``.
    source_space : mne.SourceSpaces or mne.Forward, optional
        The space whose points in use, in order, made the gain. Without it the estimate is a volume
        whose vertices number the sources, as in ``mne.setup_volume_source_space(pos=dict(...))``.
    sfreq : float, optional
        Hz. Needed for more than one sample.
    tmin : float
        The time of the first sample, in seconds.

    Returns
    -------
    MNE source estimate
        With the image's own values.
    """
    if hasattr(values, "_fields"):
        raise InputError(f"values is a whole image; pass one of its parts: {values._fields}")
    data = np.array(values, float)
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim not in (2, 3) or data.shape[1:-1] not in ((), (1,), (3,)):
        raise InputError(f"values has shape {data.shape}; pass (source, time) or (source, 3, time)")
    data = data[:, 0] if data.shape[1:-1] == (1,) else data
    if not (data.shape[-1] == 1 if sfreq is None else sfreq > 0):
        raise InputError(f"values has {data.shape[-1]} samples; pass their rate in Hz as sfreq")
    kind, subject, vertices = "discrete", None, [np.arange(len(data))]
    if source_space is not None:
        space = source_space["src"] if isinstance(source_space, mne.Forward) else source_space
        kind, subject = space.kind, space[0].get("subject_his_id")
        vertices = [part["vertno"].copy() for part in space]
    if (count := sum(map(len, vertices))) != len(data):
        raise InputError(
            f"values has {len(data)} sources and the source space {count}; make the gain from that "
            "space's points in use, such as forward['source_rr']"
        )
    return _CLASSES[kind][data.ndim - 2](data, vertices, tmin, 1 / (sfreq or 1), subject=subject)

"""Bootstrap intervals that allow for the bias of a low order."""

import numpy as np

_CLEAR = 1.0  # standard errors above which a link's gain counts as seen
_FADE = 2.0  # times the highest such frequency, at which the autoregression has faded out


def interval(*samples: np.ndarray) -> np.ndarray:
    """Return the ends of the narrowest interval that holds the central 95% of each sample."""
    ends = []
    for values in samples:
        ordered, rank = np.sort(np.moveaxis(values, 0, -1).copy()), int(0.025 * len(values))
        ends += [ordered[..., rank], ordered[..., -1 - rank]]
    return np.array([np.min(ends, axis=0), np.max(ends, axis=0)])


def unsmoothed(
    responses: np.ndarray,
    transfers: np.ndarray,
    taps: np.ndarray,
    estimate: np.ndarray,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return resampled responses and transfer functions without the smoothing of their model.

    A model of low order drops what is too weak to measure, and so rounds off a peak by more than
    its resamples scatter. The autoregression `taps` (resample, lag, i, j) on the whole past does
    not, but is noisy. It takes the model's place in the band where the link `estimate` is seen.
    All arrays hold only the links into `targets`.
    """
    _, n, n_frequencies = estimate.shape
    delayed = np.pad(np.moveaxis(taps, 1, -1), ((0, 0), (0, 0), (0, 0), (1, 0)))
    inverse = np.eye(n)[targets, :, None] - np.fft.rfft(delayed, 2 * (n_frequencies - 1))
    with np.errstate(invalid="ignore"):  # resamples without a valid model are NaN
        unbiased = -inverse / inverse[:, np.arange(len(targets)), targets, None]
    bins = np.arange(n_frequencies)
    seen = np.abs(estimate) > _CLEAR * np.nanstd(unbiased, axis=0)
    highest = np.max(seen * (bins + 1), axis=-1, keepdims=True)
    share = np.clip((_FADE * highest - bins) / np.maximum((_FADE - 1) * highest, 1), 0, 1)
    change = share * ~np.eye(n, dtype=bool)[targets, :, None] * (unbiased - transfers)
    lagged = np.fft.irfft(change)[..., : responses.shape[-1]]
    lagged[..., 0] = 0
    return responses + lagged, transfers + change

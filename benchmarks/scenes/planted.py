"""Two linked sources planted in measured EEG, with the fields of MNE's layered sphere.

The brain has lagged activity of its own, so a link that was not planted need not be false.
"""

from functools import cache

import mne
import numpy as np
from scipy import signal

from benchmarks.scenes import DATA

PLACES, DELAY, GAIN = np.array([[-0.045, 0.0, 0.095], [0.05, -0.02, 0.075]]), 0.03, 0.6


@cache
def measured(name):
    """Return the three runs of eegmmidb (Schalk and others, 2004), or EEGLAB's sample."""
    if name == "eeglab":
        raw = mne.io.read_raw_eeglab(DATA / "eeglab/eeglab_data.set", preload=True)
        raw.drop_channels([x for x in raw.ch_names if x.startswith("EOG")])
    else:
        paths = sorted((DATA / name).glob("*.edf"))
        raw = mne.concatenate_raws([mne.io.read_raw_edf(path, preload=True) for path in paths])
        mne.datasets.eegbci.standardize(raw)
    kept = [text.startswith(("BAD", "EDGE")) for text in raw.annotations.description]
    return raw.set_annotations(raw.annotations[kept]).set_montage("standard_1005", match_case=False)


def plant(raw, seed, fluctuation=30.0, linked=True):
    """Return a copy with the sources and a trigger, and the truth. `fluctuation` is in nAm RMS."""
    rng, raw, sfreq, n_times = (
        np.random.default_rng(seed),
        raw.copy(),
        raw.info["sfreq"],
        raw.n_times,
    )
    places, sphere = (
        PLACES + rng.normal(0, 0.004, PLACES.shape),
        mne.make_sphere_model("auto", "auto", raw.info),
    )
    ways = rng.standard_normal(places.shape)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    forward = mne.make_forward_solution(
        raw.info, None, mne.setup_volume_source_space(pos={"rr": places, "nn": ways}), sphere
    )
    patterns = np.einsum("cdk,dk->cd", forward["sol"]["data"].reshape(-1, 2, 3), ways)

    f, lags = np.fft.rfftfreq(n_times, 1 / sfreq), np.arange(int(0.1 * sfreq)) / sfreq
    moments = np.fft.irfft(
        np.sqrt((f > 0.5) / (3 + f)) * np.fft.rfft(rng.standard_normal((2, n_times))), n_times
    )
    moments *= fluctuation / moments.std(axis=1, keepdims=True)
    responses, bump = np.zeros((2, 2, len(lags))), np.exp(-0.5 * ((lags - DELAY) / 0.005) ** 2)
    responses[1, 0] = linked * GAIN * bump / bump.sum()
    moments[1] += signal.lfilter(responses[1, 0], [1], moments[0])
    onsets = np.cumsum(
        np.round(sfreq * rng.uniform(0.5, 0.7, int(n_times / sfreq / 0.7) - 1)).astype(int)
    )
    trigger, times = np.zeros((1, n_times)), np.arange(int(0.3 * sfreq)) / sfreq
    trigger[0, onsets] = 1
    for row, peak in zip(moments, (0.07, 0.13), strict=True):
        row += signal.fftconvolve(trigger[0], 80 * np.exp(-0.5 * ((times - peak) / 0.014) ** 2))[
            :n_times
        ]
    raw.apply_function(lambda data: data + 1e-9 * patterns @ moments, channel_wise=False)
    raw.add_channels(
        [mne.io.RawArray(trigger, mne.create_info(["STI101"], sfreq, "stim"))],
        force_update_info=True,
    )
    return raw, {
        "origin": None,
        "sfreq": sfreq,
        "positions": places,
        "impulse_responses": responses,
        "patterns": patterns,
    }

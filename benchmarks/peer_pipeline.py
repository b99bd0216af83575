"""The peer of ``megjax analyze``: MNE's RAP-MUSIC and LCMV, then a VAR from statsmodels.

Run as ``python -m benchmarks.peer_pipeline RECORDING X Y Z``, with the origin in millimetres. It is
told that there are three sources, and makes no tests and no report. It prints their positions, and
the lag in seconds of each link's largest coefficient.
"""

import json
import sys

import mne
import numpy as np
from statsmodels.tsa.api import VAR


def main(path, origin):
    mne.set_log_level("ERROR")
    raw = mne.io.read_raw_fif(path, preload=True)
    epochs = mne.Epochs(raw, mne.find_events(raw), tmin=-0.05, tmax=0.35, picks="meg", preload=True)
    evoked, covariance = epochs.average(), mne.compute_raw_covariance(raw, picks="meg")
    sphere = mne.make_sphere_model(origin, head_radius=None)
    grid = mne.setup_volume_source_space(pos=5.7, sphere=(*origin, 0.075), mindist=0)
    forward = mne.make_forward_solution(raw.info, None, grid, sphere, eeg=False)
    dipoles = mne.beamformer.rap_music(evoked, forward, covariance, n_dipoles=3)
    found = {
        "rr": np.array([one.pos[0] for one in dipoles]),
        "nn": np.array([one.ori[0] for one in dipoles]),
    }
    forward = mne.make_forward_solution(
        raw.info, None, mne.setup_volume_source_space(pos=found), sphere, eeg=False
    )
    filters = mne.beamformer.make_lcmv(
        evoked.info,
        forward,
        covariance,
        noise_cov=mne.make_ad_hoc_cov(evoked.info),
        pick_ori="max-power",
        reduce_rank=True,
    )
    series = mne.beamformer.apply_lcmv_raw(raw, filters).data
    taps = VAR((series / series.std()).T).fit(maxlags=60, ic="aic").coefs
    delays = (1 + np.abs(taps).argmax(axis=0)) / raw.info["sfreq"]
    print(json.dumps({"position": found["rr"].tolist(), "delay": delays.tolist()}))


if __name__ == "__main__":
    main(sys.argv[1], np.array(sys.argv[2:5], float) / 1e3)

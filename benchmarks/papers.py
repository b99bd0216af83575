"""Kishida's pipelines of 2009 and 2012 to the letter, in public calls.

Two things stand in for his eye. Components are chosen by `evoked_components`, and of the dipoles,
the two nearest to the `expected` places are kept.
"""

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment

import megjax as mj
from benchmarks.scenes import recording
from megjax import inverse, separation, timeseries


def kishida_2009(trials, sensors, head, expected):
    """`trials` (trial, channel, time) are the consecutive periods of one recording."""
    data, period = np.hstack(trials), trials.shape[-1]
    parts, check = (mj.sobi(data, mj.fractional_lags(period, k)) for k in (7, 8))
    robust = np.abs(separation.distribution_matrix(parts, check)).max(axis=0) > 0.98
    kept = separation.evoked_components(parts, trials).selected & robust
    remixed = separation.remix_matrix(parts, kept) @ trials  # eq. 6
    return linked_dipoles(np.asarray(remixed), sensors, head, expected, n_sources=4)


def kishida_2012(trials, sensors, head, expected):
    fluctuations, period = trials - trials.mean(axis=0), trials.shape[-1]
    parts = mj.sobi(np.hstack(trials), mj.fractional_lags(period, 30))
    honest = mj.sobi(np.hstack(fluctuations), mj.fractional_lags(period, 25))
    evoked = separation.evoked_components(parts, trials).selected
    carried = np.abs(separation.distribution_matrix(parts, honest)[:, evoked]) > 0.6  # eq. 11
    remixed = separation.remix_matrix(honest, carried.any(axis=1)) @ fluctuations  # eq. 13
    return linked_dipoles(np.asarray(remixed), sensors, head, expected, n_sources=5)


def linked_dipoles(remixed, sensors, head, expected, n_sources):
    """Return two dipoles' places, and the model of their fluctuations."""
    grid = mj.forward.source_grid(sensors, head, spacing=0.0057)  # about 9,500 points
    space = inverse.signal_space(mj.correlations(remixed, [0])[0], rank=n_sources)
    gain = mj.lead_field(sensors, head, grid)
    scan = inverse.scan_dipoles(space, gain, grid, n_sources=n_sources, criterion="determinant")
    series = inverse.source_filters(inverse.dipole_patterns(scan, sensors, head)) @ remixed
    rows = linear_sum_assignment(np.linalg.norm(expected[:, None] - scan.positions, axis=-1))[1]
    fluctuations = np.hstack(series[:, rows] - series[:, rows].mean(axis=0))
    return scan.positions[rows], mj.identify(fluctuations, n_blocks=60, method="hankel")


PIPELINES = {"2009": kishida_2009, "2012": kishida_2012}


@mj.numerics.in_float64
def run(scenario, year, seed):
    """Score one pipeline on one simulated recording, without its drift and its mains."""
    raw, truth = recording.simulate(recording.SCENARIOS[scenario], seed)
    data, sfreq = raw.get_data("meg"), raw.info["sfreq"]
    onsets = mne.find_events(raw)[:, 0] - raw.first_samp
    timing = timeseries.stimulus_timing(onsets, data.shape, sfreq=sfreq)
    mains = timeseries.find_mains(data[:, : timing.block], sfreq=sfreq)
    data = np.asarray(timeseries.clean(data, timing, mains=mains).data)
    period = round(np.diff(onsets).mean())
    trials = np.array([data[:, start : start + period] for start in onsets[:-1]])
    sensors, head = mj.io.sensors_from_info(raw.info), mj.Sphere(truth["origin"], radius=0.075)
    expected, true = np.array(truth["positions"]), np.array(truth["impulse_responses"])[1, 0]
    places, model = PIPELINES[year](trials, sensors, head, expected)
    if model.status != mj.Status.OK:
        return {"valid model": False}
    response = np.asarray(mj.impulse_responses(model, len(true))[1, 0])
    error = min(np.linalg.norm(response - sign * true) for sign in (1, -1)) / np.linalg.norm(true)
    return {
        "valid model": True,
        "within 4 ms": abs(np.abs(response).argmax() - np.abs(true).argmax()) <= 0.004 * sfreq,
        "median mm": 1e3 * np.linalg.norm(places - expected, axis=1).max(),
        "median error": error,
    }

"""Calls that reach the kernels which no row of the transform test does.

They have the shapes of the workflows' own tests, so that nothing is compiled for them alone.
"""

import functools
import tempfile
import warnings
from pathlib import Path

import jax
import mne
import numpy as np

import megjax as mj
from benchmarks import instrument_recordings, instrument_scenes, source_scenes
from megjax import dynamics, inverse, timeseries
from megjax.sweeps.commands.recordings import sweep_recordings
from megjax.timeseries.cleaning.passband import in_common_band
from megjax.timeseries.evoked.conditions import condition_bands
from tests.kernels.sides import lower_for_cuda
from tests.workflows.experiment import (
    COILS,
    LINKS,
    SETUP,
    only_cautions,
    planar_recording,
    prepared,
)

SWEEP = """
recordings = ["1_raw.fif"]
block_counts = [25]
orders = [12, 16]
sources = 2
origin_mm = [0, 0, 45]
resamples = 40
"""


def instruments():
    sensors = mj.forward.arrays.opms(*mj.forward.arrays.helmet_sites(64, radius=0.09))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "SSS on this array")
        mj.instruments.sss(np.eye(64), sensors, instrument_scenes.ORIGIN, regularize=True)


def three_sources_in_an_approximate_head():
    """It is only traced, so its shapes cost nothing."""
    sensors, rates = source_scenes.helmet("neuromag", 4), {"sfreq": 500.0}
    head = mj.OverlappingSpheres(0.8 * sensors.positions + 0.2 * instrument_scenes.ORIGIN)
    shape = len(sensors), 20_000
    timing = timeseries.stimulus_timing(np.arange(50, 19_900, 100), shape, **rates)

    def route(data):
        statistics = timeseries.evoked_statistics(data, timing, n_lags=40)
        sources = inverse.find_sources(statistics, sensors, head, n_sources=3)
        filters = inverse.band_filters(statistics, sources, sensors, head)
        tensor = inverse.source_correlations(statistics, filters)
        measured = dynamics.measure_series(
            inverse.source_series(data, filters), n_blocks=8, **rates
        )
        return (
            dynamics.measure_correlations(tensor, n_samples=shape[1], n_blocks=8, **rates),
            dynamics.assess_links(measured, dynamics.identify_correlations(measured)),
        )

    lower_for_cuda(jax.jit(route), jax.ShapeDtypeStruct(shape, float))


def analyze(route):
    planar = route == "sensor-pairs"
    raw = planar_recording() if planar else mj.simulate.recording(links=LINKS, **SETUP)[0]
    only_cautions(mj.analyze, raw, route=route, n_resamples=100, progress=False)


def interference():
    raw = mj.simulate.recording(links=LINKS, troubles=["shock", "channels"], **SETUP)[0]
    only_cautions(mj.analyze, raw, n_resamples=100, progress=False)


def hidden_driver():
    raw = mj.simulate.recording(links=[], troubles="hidden", **SETUP)[0]
    only_cautions(mj.analyze, raw, n_resamples=100, progress=False)


def corrections():
    raw = instrument_recordings.moving_recording(coils=COILS, links=LINKS, **SETUP)[0]
    prepared(raw, sss="temporal")
    raw = instrument_recordings.with_references(mj.simulate.recording(links=LINKS, **SETUP)[0])
    prepared(raw)

    def temporal(data):
        given = data, mj.io.sensors_from_info(raw.info), instrument_scenes.ORIGIN
        return mj.instruments.maxwell_filter(*given, sfreq=100, duration=1, inner=2, outer=1).data

    lower_for_cuda(jax.jit(temporal), jax.ShapeDtypeStruct((40, 300), float))


def sweep():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        raw = mj.simulate.recording(n_channels=32, sfreq=500.0, n_stimuli=300, seed=1)[0]
        raw.save(folder / "1_raw.fif")
        (folder / "a.toml").write_text(SWEEP)
        sweep_recordings(folder / "a.toml", folder / "out", progress=False)


def study():
    """Its few kernels of their own are only traced, on the shapes of a small recording."""
    sensors, head = source_scenes.helmet("neuromag", 8), mj.Sphere(instrument_scenes.ORIGIN)
    shape, options = (len(sensors), 4096), inverse.SourceOptions(n_points=60)
    timing = timeseries.stimulus_timing(np.arange(50, 4000, 100), shape, sfreq=500.0)

    def steps(data, places):
        statistics = timeseries.evoked_statistics(data, timing)
        pool = inverse.pool_runs([statistics], [sensors])
        sources = inverse.given_sources(statistics, places, sensors, head, options=options)
        filters = inverse.band_filters(statistics, sources, sensors, head)
        sums = inverse.lag_sums(data, timing, statistics.average, filters)
        bands = condition_bands(data, timing, statistics.average, np.arange(4096) % 2, 0, 2)
        scene = sources.positions, sources.patterns, sensors, head, inverse.FilterOptions()
        levels = inverse.filters.bands.noise_levels(pool.statistics, bands, *scene)
        return (
            inverse.runs.pooled_lag_sums(pool.maps, [sums]),
            inverse.runs.response_sizes(sources[:2], [pool[0]], [sensors], head, np.ones(1)),
            inverse.runs.pooled_noise([filters], np.ones(1)),
            inverse.runs.pooled_levels([filters], [levels], [bands.counts], np.ones(1)),
            dynamics.inference.people.mean_gain(dynamics.Estimate(places, places, places)),
            dynamics.inference.people.noise_margins(*[(places, places[None, None])] * 2, True),
            inverse.ongoing.given._clipped(places, sensors, head),
            dynamics.inference.people.aligned_signs(data[None, :2], places[None], 2),
            dynamics.inference.people.signs_of_links(places[None, :, :2]),
            dynamics.remove_variation(data, timing, statistics.average),
            inverse.inputs.without_seams(data[:, : len(data)], np.ones(len(data), bool), True),
            in_common_band(data, 0.1),
            dynamics.inference.people.on_grid(places, np.arange(3.0), np.arange(2.0)),
        )

    lower_for_cuda(jax.jit(steps), *(jax.ShapeDtypeStruct(x, float) for x in (shape, (2, 3))))


def connect():
    link = mj.simulate.Link(0, 1, 0.03, 0.008)
    series = mj.simulate.coupled_series([link], n_times=12000, sfreq=250.0)
    for data in series, series.reshape(2, 100, 120).transpose(1, 0, 2):
        only_cautions(mj.connect, data, sfreq=250.0, n_resamples=200, progress=False)


def localize():
    origin, info = instrument_scenes.ORIGIN, source_scenes.centred_info("neuromag", 4)
    sensors = source_scenes.helmet("neuromag", 4)
    field = source_scenes.dipole_field(sensors, origin + [[0.05, 0, 0.04]], np.eye(3)[1:2] / 1e8)
    evoked = mne.EvokedArray(field[:, None], info)
    only_cautions(mj.localize, evoked, window=(0, 0), origin=origin, baseline=False, progress=False)


# A program is run only while some kernel is still missing, so those with most of their own lead.
PROGRAMS = [
    instruments,
    study,
    three_sources_in_an_approximate_head,
    functools.partial(analyze, "honest"),
    connect,
    interference,
    hidden_driver,
    corrections,
    sweep,
    *(functools.partial(analyze, x) for x in ("beamformer", "separate-first", "sensor-pairs")),
    localize,
]

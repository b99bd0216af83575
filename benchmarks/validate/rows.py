"""Each row of the validation: a function of a seed, and how many seeds it takes."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import mne
import numpy as np
import pandas as pd
from scipy import signal

import megjax as mj
from benchmarks import false_links, measured_links, papers, studies, validation
from benchmarks.scenes import DATA, cortex, lifelike, planted, recording
from benchmarks.validate.score import score_links, score_recording

MEDIAN, TONES = cortex.EXPERIMENTS["median"], cortex.EXPERIMENTS["tones"]
FORK = replace(MEDIAN, links=((0, 1, 0.018, 0.6), (0, 2, 0.030, 0.6)))
LOOP = replace(TONES, links=((1, 0, 0.020, 0.6), (0, 1, 0.030, 0.6)))
PAIRS = list(itertools.combinations(range(10), 2))


class Row(NamedTuple):
    """`quick` is the count in the subset. A row of measured data numbers its runs from 0."""

    run: Callable
    count: int
    quick: int
    needs_data: bool = False
    seeded: bool = True


def analysed(raw, truth, **options):
    return score_recording(
        mj.analyze(raw, origin=truth["origin"], progress=False, **options), truth
    )


def in_cortex(experiment, seed, **options):
    return analysed(*cortex.simulate(experiment, seed, **options))


def louder(seed):
    """Both sources' activity doubles in the second condition, and the gain stays."""
    raw, _ = cortex.simulate(TONES, seed, louder=2.0)
    result = mj.compare(raw, events=[1, 2], progress=False)
    return {"found": result["significant"].any(), "false difference": result["different"].any()}


def in_eeg(name, fluctuation, linked, seed):
    return analysed(*planted.plant(planted.measured(name), seed, fluctuation, linked))


def in_sphere(name, seed, route="beamformer"):
    return analysed(*recording.simulate(recording.SCENARIOS[name], seed), route=route)


def troubled(name, troubles, seed, **changes):
    return analysed(
        *lifelike.simulate(replace(lifelike.SCENARIOS[name], **changes), troubles, seed)
    )


def under_a_skull(name, known, seed):
    """`analyze` is given the skull if it is `known`, and else has only the head's shape."""
    raw, truth = lifelike.simulate(lifelike.SCENARIOS[name], (*lifelike.EVERYDAY, "anatomy"), seed)
    skull = {
        "surface": DATA / "anatomy/sample-1280-bem.fif",
        "trans": DATA / "anatomy/sample_audvis_trunc-trans.fif",
    }
    return analysed(raw, truth | {"origin": None}, **(skull if known else {}))


def mixed_pair(seed):
    """Two independent sources and a third, mixed at random. With odd seeds they come in bursts."""
    rng, n_times = np.random.default_rng(seed), 12_000
    rows = []
    for _ in range(3):
        radius, angle = rng.uniform(0.5, 0.97), 2 * np.pi * rng.uniform(0, 30) / 250
        row = signal.lfilter(
            [1], [1, -2 * radius * np.cos(angle), radius**2], rng.normal(size=n_times)
        )
        rows.append(row / row.std())
    slow = signal.lfilter([1], [1, -0.99], rng.normal(size=(4, n_times))) * np.sqrt(1 - 0.99**2)
    envelopes = np.exp(0.7 * (slow[:3] + slow[3]) * (seed % 2))
    series = (np.eye(2, 3) + rng.uniform(-0.7, 0.7, (2, 3))) @ (envelopes * rows)
    result = mj.connect(series, sfreq=250.0, n_blocks=16, progress=False)
    p_value = result["chance_p_value"].values[1, 0]
    figures = {"coupled": result["coupled"].any(), "false link": result["significant"].any()}
    return figures | {f"p under {level}": p_value <= level for level in (0.2, 0.5, 0.8)}


def inviting(row, seed):
    result, truth = false_links.run(row, seed)
    significant = result["significant"].values
    figures = {"false link": significant[~truth].any()}
    if truth.any():
        figures |= {
            "coupled": result["coupled"].values[truth].all(),
            "found": significant[truth].all(),
        }
    return figures


def one_link(seed):
    """Is the delay within its interval, and the true peak within the band, without any noise?"""
    links, size = [mj.simulate.Link(0, 1, 0.03)], {"n_series": 2, "sfreq": 1000.0}
    series = mj.simulate.coupled_series(links, n_times=30_000, seed=seed, **size)
    result = mj.connect(series, sfreq=1000.0, noise=0.0, n_resamples=200, progress=False)
    link = result.isel(target=1, source=0)
    held = {"delay held": link["delay_low"] <= 0.03 <= link["delay_high"]}
    return score_links(result, mj.simulate.link_responses(links, n_lags=100, **size), 1000.0) | held


def unlinked(seed):
    series = mj.simulate.coupled_series([], n_series=2, n_times=12_000, sfreq=250.0, seed=seed)
    result = mj.connect(series, sfreq=250.0, n_resamples=200, progress=False)
    return {"coupled": result["coupled"].any(), "false link": result["significant"].any()}


def no_response(seed):
    """How often does noise yield a source, at each stated rate?"""
    raw, _ = mj.simulate.recording(n_channels=40, sfreq=500.0, rate=4.0, evoked=0, seed=seed)
    data, onsets = raw.get_data("meg"), mne.find_events(raw, verbose="error")[:, 0]
    scene, found = (mj.io.sensors_from_info(raw.info), mj.io.head_from_info(raw.info)), {}
    with jax.enable_x64(True):
        rates = {"sfreq": raw.info["sfreq"], "lowpass": raw.info["lowpass"]}
        timing = mj.timeseries.stimulus_timing(onsets, data.shape, **rates)
        cleaned = mj.timeseries.clean(data, timing, mains=60.012).data
        statistics = mj.timeseries.evoked_statistics(cleaned, timing)
        for rate in 0.02, 0.5:
            options = mj.inverse.SourceOptions(false_alarms=rate)
            status = mj.inverse.find_sources(statistics, *scene, options=options).status
            found[f"a source at the rate {rate}"] = bool(status != mj.Status.NO_RESPONSE)
    return found


def radius(seed):
    """Without the allowances for the model, which is exact here, the radius is the noise's own."""
    raw, truth = mj.simulate.recording(
        n_channels=40, sfreq=500.0, rate=4.0, n_stimuli=300, evoked=15e-9, seed=seed
    )
    options = mj.inverse.SourceOptions(model_error=(0, 0), field_error=0)
    result = mj.analyze(raw, n_sources=2, n_resamples=0, options=options, progress=False)
    errors = np.linalg.norm(result["position"].values - truth["position"].values, axis=1)
    ratios = errors / result["confidence_radius"].values
    return {"sources": 2, "within radius": sum(ratios < 1), "beyond 15% of it": sum(ratios > 0.15)}


def retina(number):
    row = pd.read_csv(DATA / "retina_lgn" / "delays.csv").iloc[number]
    result = measured_links.connect(measured_links.spike_counts(DATA, row["name"]), 1000.0)
    clear, significant = row["peak_z"] > measured_links.CLEAR, result["significant"].values
    close = abs(1e3 * result["delay"].values[1, 0] - row["ccg_peak_ms"]) <= 0.5
    return {
        "clear": clear,
        "coupled": clear and result["coupled"].any(),
        "found": clear and significant[1, 0],
        "within 0.5 ms": clear and significant[1, 0] and close,
        "false link": significant[0, 1],
    }


def strangers(kind, number):
    trials = measured_links.people(DATA, PAIRS[number], kind)
    result = measured_links.connect(trials, measured_links.MEG_RATE)
    significant, linked = result["significant"].values, kind == "planted"
    close = abs(result["delay"].values[1, 0] - measured_links.PLANTED.delay) <= 0.002
    figures = {
        "coupled": result["coupled"].any(),
        "false link": significant.sum() > linked * significant[1, 0],
    }
    return figures | ({"found": significant[1, 0] and close} if linked else {})


def _cortex(experiment, count, quick, **options):
    return Row(partial(in_cortex, experiment, **options), count, quick, True)


LARGE = {"evoked": (50, 30), "fluctuation": 6}
ROWS = {
    "cortex-median": _cortex(MEDIAN, 20, 6),
    "cortex-fork": _cortex(FORK, 10, 2),
    "cortex-median-unlinked": _cortex(MEDIAN, 10, 3, linked=False),
    "cortex-median-connected": _cortex(MEDIAN, 10, 2, connected=True),
    "cortex-median-connected-unlinked": _cortex(MEDIAN, 10, 2, connected=True, linked=False),
    "cortex-tones": _cortex(TONES, 20, 6),
    "cortex-loop": _cortex(LOOP, 10, 2),
    "cortex-tones-unlinked": _cortex(TONES, 10, 3, linked=False),
    "cortex-tones-connected-unlinked": _cortex(TONES, 10, 2, connected=True, linked=False),
    "cortex-louder": Row(louder, 20, 4, True),
    **{
        f"{name}-{size}{'-unlinked' * (not linked)}": Row(
            partial(in_eeg, name, size, linked), 20, 5, True
        )
        for name in ("eegmmidb", "eeglab")
        for size in (15, 30)
        for linked in (True, False)
    },
    "retina": Row(retina, 47, 47, True, seeded=False),
    **{
        f"strangers-{kind}": Row(partial(strangers, kind), 45, 45, True, seeded=False)
        for kind in ("plain", "mixed", "planted")
    },
    **{
        name: Row(partial(in_sphere, name), count, 3)
        for name, count in {"sef5hz": 20, "sparse": 5, "uncoupled": 5}.items()
    },
    "varying": Row(partial(troubled, "sef5hz", ["varying"], **LARGE), 20, 3),
    "varying-unlinked": Row(partial(troubled, "sef5hz", ["varying"], links=(), **LARGE), 20, 3),
    "hidden": Row(partial(troubled, "sef5hz", ["hidden"]), 20, 3),
    "hidden-unlinked": Row(partial(troubled, "sef5hz", ["hidden"], links=()), 20, 3),
    **{
        name: Row(partial(troubled, "sef5hz", [name]), 3, 1)
        for name in lifelike.TROUBLES
        if name not in ("varying", "hidden", "anatomy")
    },
    "everyday": Row(partial(troubled, "sef5hz", lifelike.EVERYDAY), 6, 2),
    "sef2hz": Row(partial(in_sphere, "sef2hz"), 20, 3),
    **{
        f"{name}-{route}": Row(partial(in_sphere, name, route=route), 4, 1)
        for name in ("sef5hz", "sef2hz")
        for route in ("honest", "separate-first")
    },
    **{
        f"{name}-{year}": Row(partial(papers.run, name, year), 4, 1)
        for name in ("sef5hz", "sef2hz")
        for year in papers.PIPELINES
    },
    "chain306": Row(partial(in_sphere, "chain306"), 4, 1),
    **{
        f"{name}-{given}": Row(partial(under_a_skull, name, given == "skull"), 4, 1, True)
        for name in ("chain306", "network306")
        for given in ("skull", "shape")
    },
    "mixed-pairs": Row(mixed_pair, 1000, 200),
    **{
        f"series-{name}": Row(partial(inviting, row), 100, 20)
        for name, row in (false_links.ROWS | false_links.UNSEEN_DRIVES).items()
    },
    "series-unlinked": Row(unlinked, 100, 20),
    "no-response": Row(no_response, 200, 24),
    "radius": Row(radius, 100, 10),
    "series-one-link": Row(one_link, 100, 20),
    **{
        f"study-{name}": Row(run, 20 if name in studies.CONDITIONS else 10, 2)
        for name, run in studies.ROWS.items()
    },
    **{f"trouble-{name}": Row(partial(validation.run, name), 3, 1) for name in validation.ROWS},
}

"""What a study in one process pays: compilations for each recording, and resampling."""

import warnings

import numpy as np
import pandas as pd

import megjax as mj
from benchmarks import head_scenes, measured_links
from benchmarks.harness import best_time, compilations
from benchmarks.whole import CHAIN
from megjax import dynamics


def _counted(title, calls, settled):
    """Print what each call compiles, and say whether that is nothing after the first few."""
    counts = []
    for call in calls:
        with warnings.catch_warnings(action="ignore"), compilations() as names:
            call()
        counts.append(names)
    late = sorted({name for names in counts[settled:] for name in names})
    print(f"{title}\n  compilations: {[*map(len, counts)]}" + f"; late: {late}" * bool(late))
    return not late


def people():
    def person(seed):
        rng = np.random.default_rng(seed)
        setup = CHAIN | {"system": "ctf151", "n_channels": 100, "n_stimuli": rng.integers(200, 400)}
        raw = mj.simulate.recording(seed=seed, **setup)[0]
        raw.info["bads"] = rng.choice(raw.ch_names[:100], seed % 5, replace=False).tolist()
        return lambda: mj.analyze(raw, progress=False)

    return _counted(
        "ten people, of 100 to 200 s and with 0 to 4 bad channels", map(person, range(10)), 2
    )


def retina():
    def recording(name):
        counts = measured_links.spike_counts(head_scenes.DATA, name)
        return lambda: mj.connect(counts, sfreq=1000.0, progress=False)

    names = pd.read_csv(head_scenes.DATA / "retina_lgn" / "delays.csv")["name"][:20]
    return _counted("twenty retinal recordings", map(recording, names), 3)


@mj.numerics.in_float64
def resampling():
    series = mj.simulate.coupled_series(CHAIN["links"], n_series=3, n_times=150_000, sfreq=1000.0)
    measured = dynamics.measure_series(series, sfreq=1000.0)
    model = dynamics.identify_correlations(measured)
    plain = {"order": int(model.order), "n_blocks": measured.n_blocks}
    calls = (
        lambda: dynamics.assess_links(measured, model, n_resamples=1000),
        lambda: dynamics.bootstrap(series, n_resamples=1000, **plain),
    )
    ours, peer = (call() and best_time(call, budget=5)[0] for call in calls)
    print(
        f"a thousand resamples of three series, against identifying each in full ({peer:.3g} s)\n"
        f"  float64: warm {peer / ours:.3g}x ({ours:.3g} s), with the tests and the bands"
    )
    return True


JOBS = {"people": people, "resampling": resampling}
if (head_scenes.DATA / "retina_lgn").is_dir():
    JOBS["retina"] = retina

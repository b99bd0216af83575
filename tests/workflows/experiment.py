import warnings

import numpy as np
import pytest

import megjax as mj
from benchmarks.scenes import recording
from benchmarks.study_scenes import Condition, Person
from megjax.workflows.analyze.runs import prepare_runs
from megjax.workflows.common.progress import Progress

# One small experiment serves most tests, so that they share their compiled kernels.
SETUP = {"n_channels": 40, "sfreq": 500.0, "rate": 4.0, "n_stimuli": 300, "mains": 50.0}
LINKS = [mj.simulate.Link(0, 1, 0.024, 0.004)]
FEW_TERMS = mj.instruments.CorrectionOptions(inner=4, outer=1)  # for SSS on so few channels
COILS = (83.0, 97.0, 113.0)  # Hz; below the low-pass, as they must be to be recorded


@mj.numerics.in_float64
def prepared(raw, keep=(), **changes):
    """The steps of `analyze` before it seeks sources, which compile for each kind of sensors."""
    interference = mj.inverse.InterferenceOptions(keep=keep)
    settings = mj.Settings(options=[FEW_TERMS, interference], **changes)
    return prepare_runs(raw, settings, Progress(warns=False))


def planar_recording():
    """The experiment on 40 planar gradiometers: the ten pairs nearest to each source in turn."""
    setup = SETUP | {"system": "neuromag", "n_channels": None}
    raw, truth = mj.simulate.recording(links=LINKS, **setup)
    sensors = mj.io.sensors_from_info(raw.pick(["grad", "stim"]).info)
    distances = np.linalg.norm(sensors.positions - truth["position"].values[:, None], axis=2)
    rows = np.argsort(distances.round(3), kind="stable")[:, :20].ravel()
    return raw.reorder_channels([*(sensors.names[row] for row in rows), "STI"])


def person(**options):
    """Someone whose runs of 300 stimuli have the experiment's shapes."""
    return Person(0, n_channels=SETUP["n_channels"], **options)


def three_runs():
    """Runs with the head 10 mm apart and a response that fades, and their person."""
    known, shifts = person(), [(0, 0, 0), (0.01, 0, 0), (0, 0, 0.01)]
    runs = zip((1.5, 1.0, 0.5), shifts, strict=True)
    return [known.run([Condition(response=x)], n_stimuli=300, shift=y) for x, y in runs], known


def only_cautions(workflow, *args, **options):
    """Run a workflow, and raise any warning that is not among its result's own cautions."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = workflow(*args, **options)
    cautions = result.attrs["cautions"].splitlines()
    for warning in caught:
        # The garbage collector reports, at any moment, what earlier tests have left open.
        if str(warning.message) not in cautions and warning.category is not ResourceWarning:
            raise warning.message
    return result


@pytest.fixture(scope="session")
def experiment():
    return mj.simulate.recording(links=LINKS, **SETUP)


@pytest.fixture
def raw(experiment):
    return experiment[0].copy()


@pytest.fixture(scope="session")
def analyze():
    def run(recording, **options):
        options = {"n_resamples": 100, "progress": False} | options
        return only_cautions(mj.analyze, recording, **options)

    return run


@pytest.fixture(scope="session")
def clean(experiment, analyze):
    return analyze(experiment[0])


@pytest.fixture(scope="session")
def check(experiment):
    """Assert that a result holds the experiment's sources and exactly its link."""
    truth = experiment[1]

    def run(result, millimetres=3, error=0.3):
        assert result.sizes["source"] == 2
        distances = np.linalg.norm(result["position"].values - truth["position"].values, axis=1)
        assert distances.max() < 1e-3 * millimetres
        assert (result["significant"].values == truth["significant"].values).all()
        assert abs(result["delay"].values[1, 0] - 0.024) < 0.002
        known = truth["impulse_response"].values[1, 0]
        found = result["impulse_response"].values[1, 0, : len(known)]
        assert np.linalg.norm(found - known) < error * np.linalg.norm(known)

    return run


@pytest.fixture(scope="session")
def reference():
    """The module that makes recordings from MNE's forward model."""
    return recording

"""A program written for the first release still runs.

`formats/released.json` lists that release's names, parameters (``=`` marks an optional one),
fields, flags and result variables. Like the results beside it, it is never rewritten.
"""

import functools
import inspect
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import megjax as mj
from benchmarks import source_scenes as scenes
from benchmarks.instrument_scenes import HEAD, ORIGIN, brain
from megjax.forward.heads.surface import fit_sphere
from tests.helpers import relative_error
from tests.kernels.test_transforms import CASES
from tests.workflows.experiment import LINKS, SETUP, planar_recording
from tests.workflows.released_commands import (
    COMMON,
    LINES,
    RELEASED,
    assert_released_parts,
    run_released,
)

LINK = mj.simulate.Link(0, 1, 0.03, 0.008)
PAIR = ORIGIN + np.array([[0.05, 0, 0.03], [-0.05, 0, 0.03]])
FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
KIND = inspect.Parameter


def find(name):
    return functools.reduce(getattr, name.split("."), mj)


def parameters(text):
    """Return each parameter's name, kind, and whether a call may leave it out."""
    kind = KIND.POSITIONAL_OR_KEYWORD
    for word in text.split():
        if word.startswith("**"):
            yield word[2:], KIND.VAR_KEYWORD, True
        elif word.startswith("*"):
            kind = KIND.KEYWORD_ONLY
            if word != "*":
                yield word[1:], KIND.VAR_POSITIONAL, True
        else:
            yield word.rstrip("="), kind, word.endswith("=")


def is_optional(parameter):
    variable = parameter.kind in (KIND.VAR_POSITIONAL, KIND.VAR_KEYWORD)
    return variable or parameter.default is not KIND.empty


@pytest.mark.parametrize("group", ["functions", "classes", "members"])
def test_every_name_takes_its_released_parameters(group):
    for name, text in RELEASED[group].items():
        value = find(name)
        if text is None:
            continue
        now = {x.name: x for x in inspect.signature(value).parameters.values() if x.name != "self"}
        old = list(parameters(text))
        if name == "analyze":  # Its keywords are the fields of its settings.
            known = now | inspect.signature(mj.Settings).parameters
            now = {x: known[x] for x, _, _ in old}
        names = [parameter for parameter, _, _ in old]
        assert [parameter for parameter in now if parameter in names] == names, name
        for index, (parameter, kind, optional) in enumerate(old):
            assert now[parameter].kind == kind and is_optional(now[parameter]) >= optional, name
            assert kind != KIND.POSITIONAL_OR_KEYWORD or list(now)[index] == parameter, name
        assert all(is_optional(x) for x in now.values() if x.name not in names), name


def test_results_unpack_as_released_and_statuses_keep_their_numbers():
    assert {name: " ".join(find(name)._fields) for name in RELEASED["fields"]} == RELEASED["fields"]
    assert {name: mj.Status[name] for name in RELEASED["status"]} == RELEASED["status"]


def test_the_command_lines_use_every_released_flag():
    for command, flags in RELEASED["flags"].items():
        lines = [(line + COMMON).split() for line in LINES.values() if line.startswith(command)]
        assert {word for line in lines for word in line if word[:2] == "--"} == set(flags.split())


@pytest.mark.slow
def test_analyze_takes_its_released_flags(raw, check, tmp_path):
    raw.save(tmp_path / "a_raw.fif")
    result = run_released("honest", tmp_path / "honest", recording=tmp_path / "a_raw.fif")
    assert_released_parts(result)
    check(result, millimetres=8, error=0.5)
    assert result.attrs["lags"].tolist() == list(range(1, 8))
    assert [result.attrs[name] for name in ("alpha", "seed", "n_resamples")] == [0.1, 3, 100]

    planar = planar_recording().pick("grad")
    planar.save(tmp_path / "b_raw.fif")
    names = {"first": planar.ch_names[0], "second": planar.ch_names[20]}
    result = run_released("pairs", tmp_path / "pairs", recording=tmp_path / "b_raw.fif", **names)
    assert [name.split("+")[0] for name in result["source"].values] == [*names.values()]
    assert result.sizes["component"] == 30 and result["sensor_position"].shape == (2, 3)
    assert abs(result["delay"].values[1, 0] - 0.024) < 0.002


@pytest.mark.slow
def test_connect_takes_its_released_flags(tmp_path):
    series = mj.simulate.coupled_series([LINK], n_times=12000, sfreq=250.0)
    frame = pd.DataFrame({"b": series[1], "é": series[0]})
    frame.to_csv(tmp_path / "t.csv", sep=";", decimal=",", encoding="cp850", index=False)
    result = run_released("text", tmp_path / "text", table=tmp_path / "t.csv")
    assert_released_parts(result)
    assert result["significant"].sel(source="é", target="b") and result.attrs["alpha"] == 0.1

    np.savez(tmp_path / "t.npz", other=series[::-1].T, wanted=series.T)
    same = run_released("array", tmp_path / "array", table=tmp_path / "t.npz")
    assert relative_error(same["impulse_response"], result["impulse_response"]) < 1e-9

    info = mne.create_info(["a", "b", "STI"], 250.0, ["eeg", "eeg", "stim"])
    data = np.vstack([1e-5 * series, np.arange(12000) % 120 == 60])
    mne.io.RawArray(data, info).save(tmp_path / "t_raw.fif")
    result = run_released("channels", tmp_path / "channels", recording=tmp_path / "t_raw.fif")
    assert abs(result["delay"].values[1, 0] - 0.03) < 0.002 and "source_average" in result


@pytest.mark.slow
def test_localize_takes_its_released_flags(tmp_path):
    sensors, info = scenes.helmet("neuromag", 4), scenes.centred_info("neuromag", 4)
    pattern = scenes.dipole_field(sensors, PAIR, np.array([[0, 5e-8, 0], [0, 4e-8, 0]]))
    data = np.outer(pattern, np.exp(-(((np.arange(-60, 120) / 600 - 0.1) / 0.02) ** 2)))
    data += 0.1 * sensors.typical_noise[:, None] * np.random.default_rng(0).normal(size=data.shape)
    files = {"average": tmp_path / "a-ave.fif", "noise": tmp_path / "a-cov.fif"}
    averages = [mne.EvokedArray(x * data, info, -0.1, y) for x, y in ((0, "rest"), (1, "tone"))]
    mne.write_evokeds(files["average"], averages)
    mne.make_ad_hoc_cov(info).save(files["noise"])
    result = run_released("origin", tmp_path / "origin", **files)
    assert_released_parts(result)
    assert scenes.errors_mm(result["position"], PAIR).max() < 1 and result.attrs["mirror"]

    # A transform that puts the middle of the template's inner skull at the same origin.
    files |= {"surface": FSAVERAGE / "fsaverage-inner_skull-bem.fif"}
    matrix, files["trans"] = np.eye(4), tmp_path / "a-trans.fif"
    middle = fit_sphere(mne.read_bem_surfaces(files["surface"])[0]["rr"])
    matrix[:3, 3] = middle - ORIGIN
    mne.transforms.Transform("head", "mri", matrix).save(files["trans"])
    result = run_released("surface", tmp_path / "surface", **files)
    assert scenes.errors_mm(result["position"], PAIR).max() < 1
    assert result.attrs["baseline"] == "none" and result.attrs["orientation"] == "fixed"


def test_every_released_function_runs(check, tmp_path):
    """The kernels run in the rows of the transform test, and all the others here."""
    called = {name for case in CASES.values() for name in case.covers}

    def call(name, *args, **options):
        called.add(name.split(".")[-1])
        return find(name)(*args, **options)

    def draw(name, *args, panels=1, **options):
        figure = Figure()
        call(f"viz.plot_{name}", *args, figure.subplots(1, panels), **options)
        assert any(ax.has_data() for ax in figure.axes), name

    raw, truth = call("simulate.recording", links=LINKS, **SETUP)
    result = call("analyze", raw, n_resamples=100, progress=False)
    check(result)
    call("io.save_result", result, tmp_path / "a.nc")
    assert call("io.load_result", tmp_path / "a.nc").identical(result)
    assert call("io.to_dlti", result, source="S1", target="S2").dt == 1 / 500
    for name in "impulse_response", "links", "orders", "innovations", "average", "waveforms":
        draw(name, result)
    draw("bode", result, panels=2)
    draw("measures", result, source="S1", target="S2")
    assert np.abs(call("io.head_from_info", raw.info).origin - truth.attrs["origin"]).max() < 1e-6
    assert call("fractional_lags", 100, 3).tolist() == [100, 50, 33]

    series = call("simulate.coupled_series", [LINK], n_times=12000, sfreq=250.0)
    np.save(tmp_path / "a.npy", series)
    table = call("io.read_table", tmp_path / "a.npy", sfreq=250.0)
    found = call("connect", table, n_resamples=0, progress=False)["impulse_response"]
    known = call("simulate.link_responses", [LINK], n_series=2, n_lags=32, sfreq=250.0)
    assert relative_error(found[1, 0], known[1, 0]) < 0.2
    swept = call("sweep", lambda x: 2 * x, {"x": [1.0, 2.0]}, jit=False, progress=False)
    assert swept["value"].values.tolist() == [2, 4]
    draw("sweep", swept["value"], "x")

    info, grid = scenes.centred_info("neuromag", 4), brain(60)
    sensors = call("io.sensors_from_info", info)
    patch = call("simulate.half_cylinder", PAIR[0], crest=(0, 1, 0), axis=(1, 0, 0), radius=0.001)
    field = np.asarray(patch.field(sensors, HEAD))
    fit = call("inverse.select_dipoles", field, sensors, HEAD, max_dipoles=1)
    assert scenes.errors_mm(call("io.to_mne_dipoles", fit)[0].pos, patch.centroid[None]) < 1
    evoked = mne.EvokedArray(field[:, None], info)
    options = {"window": (0, 0), "n_sources": 1, "baseline": False, "progress": False}
    placed = call("localize", evoked, origin=ORIGIN, **options)
    assert scenes.errors_mm(placed["position"], fit.positions) < 0.01
    gain = np.asarray(mj.lead_field(sensors, HEAD, grid))
    forward = call("io.to_mne_forward", gain, grid, sensors, info)
    assert relative_error(call("io.gain_from_forward", forward, sensors)[0], gain) < 1e-6
    assert call("io.to_mne_source_estimate", gain[0, :, 0]).shape == (60, 1)
    cubic = call("forward.source_grid", sensors, HEAD, spacing=0.03)
    assert np.allclose((cubic - ORIGIN) / 0.03, np.round((cubic - ORIGIN) / 0.03))
    draw("sources", fit, panels=3)
    draw("moments", fit)
    draw("field", field, sensors)
    draw("image", gain[0, :, 0], grid, panels=3)
    draw("scan", mj.inverse.Scan(*fit, np.zeros(1, int), np.linspace(0, 1, 60)), grid, panels=3)
    draw("descent", mj.inverse.Optimum(None, 1.0, None, np.ones((2, 3)), np.zeros(2, int)))

    sites = call("forward.arrays.helmet_sites", 8)
    np.savetxt(tmp_path / "a.txt", np.hstack(sites))
    assert relative_error(call("io.read_sensors", tmp_path / "a.txt").positions, sites[0]) < 1e-9
    assert call("forward.arrays.flat_sites", (2, 3))[0].shape == (6, 3)
    assert call("instruments.calibration_coils")[0].shape == (31, 3)
    draw("layout", sites[0], origin=ORIGIN)
    pose = mj.instruments.Pose(np.tile(np.eye(3), (3, 1, 1)), np.zeros((3, 3)))
    edge, ones = np.arange(3.0), np.ones((3, 3))
    draw("head_track", mj.instruments.HeadTrack(edge, pose, None, None, np.zeros(3, int)))
    draw("current_arrows", mj.instruments.FieldMap(edge, edge, ones, np.ones((3, 3, 2))))
    draw("erd_ers", mj.timeseries.rhythms.ErdErs(ones, ones > 0, edge + 10, edge))

    assert not {name for name in RELEASED["functions"] if name.split(".")[-1] not in called}

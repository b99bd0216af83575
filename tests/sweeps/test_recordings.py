import functools
from collections import Counter

import numpy as np
import pytest
from click.testing import CliRunner

import megjax as mj
from megjax import simulate
from megjax.cli import app
from megjax.io.files.output import claimed
from megjax.sweeps.chunks import Chunk
from megjax.sweeps.commands import analysis
from megjax.sweeps.commands.checkpoint import Checkpoint
from megjax.sweeps.commands.recordings import sweep_recordings
from megjax.sweeps.commands.stability import match_sources, stability_variables
from megjax.workflows.common import couplings
from tests.helpers import call_command
from tests.workflows.experiment import only_cautions
from tests.workflows.released_commands import assert_released_parts, run_released

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*cells failed")]

CONFIG = """
recordings = [{path = "1_raw.fif", name = "<b>one</b>"}, "2_raw.fif"]
routes = ["beamformer", "honest", "sensor-pairs"]
lag_counts = [5, 7]
block_counts = [2, 25]
orders = [12, 16]
sources = 2
origin_mm = [0, 0, 45]
resamples = 40
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    for seed in (1, 2):
        raw, _ = simulate.recording(n_channels=32, sfreq=500.0, n_stimuli=300, seed=seed)
        raw.save(folder / f"{seed}_raw.fif")
    (folder / "a.toml").write_text(CONFIG)
    return folder


@pytest.fixture(scope="module")
def finished(folder):
    """The command's result and output, and how often it ran each step."""
    calls = Counter()
    with pytest.MonkeyPatch.context() as patch:
        for module, name in (
            (analysis, "measure_run"),
            (analysis, "extract_series"),
            (couplings, "network_of"),
        ):

            def counted(*args, name=name, step=getattr(module, name), **kwargs):  # noqa: B008
                calls[name] += 1
                return step(*args, **kwargs)

            patch.setattr(module, name, counted)
        arguments = ["sweep", str(folder / "a.toml"), "--out", str(folder / "out")]
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    return mj.io.load_result(folder / "out"), done.stdout, calls


def test_the_planted_delay_is_stable_and_reported(folder, finished):
    result, printed, _ = finished
    link = result.sel(source="S1", target="S2")
    assert link["group_count"] == 2 and abs(link["group_delay_median"] - 0.030) < 0.002
    assert link["delay_iqr"].max() < 0.003
    assert "S1 to S2     2 of 2" in printed
    report = (folder / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;one" in report and "<b>one" not in report
    assert sorted(path.name for path in (folder / "out").iterdir()) == ["report.html", "result.nc"]


def test_shared_steps_run_once(finished):
    """The network of 25 blocks serves both orders; that of 2 is refused for each."""
    assert finished[2] == {"measure_run": 2, "extract_series": 2 * 3, "network_of": 2 * 3 * 3}


@pytest.mark.parametrize("route", ["beamformer", "honest"])
def test_each_cell_is_what_analyze_gives(folder, finished, tmp_path, route):
    """An order of 2 is far too low, and has its own delays and cautions."""
    config = folder / f"{route}.toml"
    config.write_text(
        f'recordings = ["2_raw.fif"]\nroutes = ["{route}"]\nlag_counts = [5]\nblock_counts = [25]\n'
        "orders = [2, 12, 16]\nsources = 2\norigin_mm = [0, 0, 45]\nresamples = 40"
    )
    assert call_command("sweep", config, "--out", tmp_path) == 0
    result = mj.io.load_result(tmp_path).isel(recording=0, route=0, n_lags=0, n_blocks=0)
    options = {"origin": (0, 0, 0.045), "n_sources": 2, "route": route, "n_lags": 5}
    options |= {"n_blocks": 25, "n_resamples": 40, "progress": False}
    analyze = functools.partial(only_cautions, mj.analyze, folder / "2_raw.fif", **options)
    for order in 2, 12, 16:
        cell, alone = result.sel(order=order), analyze(orders=[order])
        assert cell["cautions"] == alone.attrs["cautions"]
        for name in "delay", "p_value", "significant", "coupled", "position":
            np.testing.assert_allclose(cell[name], alone[name])
    assert (result["best_order"] == analyze(orders=[2, 12, 16])["model_order"].item()).all()


def test_a_recording_of_one_source_gives_its_place_and_no_link(tmp_path):
    place = [[-0.05, 0.01, 0.09]]
    raw, _ = simulate.recording(
        n_channels=32, sfreq=500.0, n_stimuli=300, positions=place, links=[]
    )
    raw.save(tmp_path / "a_raw.fif")
    (tmp_path / "a.toml").write_text('recordings = ["a_raw.fif"]\norigin_mm = [0, 0, 45]')
    assert call_command("sweep", tmp_path / "a.toml", "--out", tmp_path / "out") == 0
    result = mj.io.load_result(tmp_path / "out")
    assert "only one source" in result["cautions"].item() and not result["significant"].any()
    assert np.linalg.norm(result["position"].values - place) < 0.003


def test_a_second_command_on_one_folder_is_refused(folder, tmp_path):
    with claimed(tmp_path):
        assert "another run is writing" in call_command(
            "sweep", folder / "a.toml", "--out", tmp_path
        )


def test_a_cell_warns_of_a_delay_at_the_end_of_its_reach(folder, tmp_path):
    config = folder / "short.toml"
    config.write_text(
        'recordings = ["1_raw.fif"]\nblock_counts = [17, 25]\nsources = 2\n'
        "origin_mm = [0, 0, 45]\nresamples = 0"
    )
    done = CliRunner().invoke(app, ["sweep", str(config), "--out", str(tmp_path / "out")])
    assert "cells of 1_raw.fif: The delay lies near the longest lag" in done.stdout
    short, enough = mj.io.load_result(tmp_path / "out")["cautions"].values.ravel()
    assert "34 ms, for S1 to S2" in short and "ms, for S1 to S2" not in enough


def test_failed_cells_say_why(finished):
    result = finished[0]
    assert "planar gradiometers" in result["reason"].sel(route="sensor-pairs").values.flat[0]
    assert "2 blocks" in result["reason"].sel(route="honest", n_blocks=2).values.flat[0]
    assert result["failed"].sum() == 32 and result["delay"].where(result["failed"]).count() == 0


def test_an_interrupted_sweep_resumes_unless_something_changed(folder, finished, monkeypatch):
    config, out, save, saved = folder / "a.toml", folder / "resumed", Checkpoint.save, []

    def save_and_stop(self, number, chunk):
        save(self, number, chunk)
        saved.append(number)
        if number == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        sweep_recordings(config, out)
    (folder / "b.toml").write_text(CONFIG.replace("45]", "44]"))
    with pytest.raises(mj.InputError, match="the settings of 2_raw.fif changed"):
        sweep_recordings(folder / "b.toml", out)
    original = (folder / "2_raw.fif").read_bytes()
    (folder / "2_raw.fif").write_bytes(original[:-1000] + bytes(4) + original[-996:])
    with pytest.raises(mj.InputError, match="the recording 2_raw.fif changed"):
        sweep_recordings(config, out)
    (folder / "2_raw.fif").write_bytes(original)
    assert sweep_recordings(config, out).equals(finished[0])
    assert saved == list(range(10))
    with pytest.raises(mj.InputError, match="--overwrite"):
        sweep_recordings(config, out)


def test_the_commands_flags_are_settings_and_their_files_count_on_resuming(
    folder, tmp_path, monkeypatch
):
    seen = []

    def stop(self, number):
        seen.append(self.file.recordings[0].options)
        raise mj.InputError("stopped")

    monkeypatch.setattr(analysis.Analysis, "__call__", stop)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bem").mkdir()
    flags = "--modality", "meg", "--surface", "bem", "--trans", "fsaverage", "--quiet"
    for text, ending in ("a", "stopped"), ("a", "stopped"), ("b", "cannot be resumed"):
        (tmp_path / "bem/inner_skull.surf").write_text(text)
        assert ending in call_command("sweep", folder / "a.toml", "--out", "out", *flags)
    expected = {"modality": "meg", "surface": str(tmp_path / "bem"), "trans": "fsaverage"}
    assert seen[0] == expected | {"origin": (0, 0, 0.045)}


def test_the_command_runs_on_dask(folder, finished):
    distributed = pytest.importorskip("distributed")
    # Workers in this process reuse its compiled code; test_everywhere has separate ones.
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, **options
    ) as cluster:
        given = {"config": folder / "a.toml", "address": cluster.scheduler_address}
        result = run_released("sweep", folder / "dask", **given)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 10
    np.testing.assert_allclose(result["delay"], finished[0]["delay"])
    assert_released_parts(result)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[12, 16]", "{from = 1, to = 9999999}", "sweep cells.*GB of memory"),
        ('"honest"', '"best"', "no route 'best'"),
        ('"beamformer", "honest", ', "", "every cell failed.*planar"),
    ],
)
def test_a_sweep_that_cannot_work_leaves_nothing(folder, tmp_path, old, new, message):
    (folder / "c.toml").write_text(CONFIG.replace(old, new))
    with pytest.raises(mj.InputError, match=message):
        sweep_recordings(folder / "c.toml", tmp_path)
    assert not list(tmp_path.iterdir())


def test_sources_are_matched_by_place():
    def chunk(places, delay):
        outputs = {"position": np.array([places]), "delay": np.array([delay])}
        return Chunk(outputs, np.array([""]))

    left, right, back = np.array([[-0.05, 0, 0.09], [0.05, 0, 0.09], [0, -0.06, 0.06]])
    link = [[np.nan, np.nan], [0.03, np.nan]]
    chunks = [chunk([1.5 * right, 1.5 * left], link), chunk([left, right], link)]
    chunks += [chunk([right + 0.005, left], link), chunk([back, left], link)]
    matched = match_sources(chunks, [True, False, False, False], 0.03)
    found = [np.argwhere(each.outputs["delay"][0] > 0).tolist() for each in matched]
    assert found == [[[0, 1]], [[1, 0]], [[0, 1]], [[0, 2]]]


def test_only_significant_delays_count():
    delay = np.array([[1, 2, 3, 90], [5, 5, 5, np.nan], [70, 70, 70, 70]]).reshape(3, 4, 1, 1)
    significant = np.array([[1, 1, 1, 0], [1, 1, 1, 0], [1, 0, 0, 0]], bool).reshape(delay.shape)
    found = {k: v[1].ravel().tolist() for k, v in stability_variables(delay, significant).items()}
    assert found["share_significant"] == [0.75, 1, 0.25] and found["delay_iqr"] == [1, 0, 0]
    assert found["group_count"] == [2] and found["group_delay_median"] == [3.5]

import datetime
import re

import jax
import mne
import numpy as np
import pytest
import xarray as xr
from scipy import signal

import megjax as mj
from benchmarks.scoring import score
from megjax.workflows.analyze.runs import prepare_runs
from megjax.workflows.common import stream
from megjax.workflows.common.progress import Progress
from tests.helpers import call_command, relative_error
from tests.workflows.experiment import LINKS, SETUP


def same(result, clean, tolerance=1e-3):
    assert np.abs(result["position"].values - clean["position"].values).max() < 0.01 * tolerance
    assert relative_error(result["impulse_response"], clean["impulse_response"]) < 10 * tolerance


def test_sources_links_and_waveforms_are_recovered(clean, check, experiment):
    check(clean, error=0.2)
    assert np.abs(clean.attrs["origin"] - experiment[1].attrs["origin"]).max() < 1e-6
    assert abs(clean.attrs["mains"] - 50.01) < 0.011
    assert np.sum(clean["orientation"] * experiment[1]["orientation"], axis=1).min() > 0.99
    assert np.abs(clean["peak_amplitude"] / [30e-9, 20e-9] - 1).max() < 0.2
    link = clean.sel(source="S1", target="S2")
    assert link["delay_low"] < link["delay"] < link["delay_high"]
    assert np.isnan([np.diag(clean[name]) for name in ("delay", "delay_low", "delay_high")]).all()
    assert clean["lag"][0] == 0 and clean["lag"][-1] >= 0.1
    assert clean["gof"] > 0.95 and not clean.attrs["cautions"]


def test_the_callers_data_and_precision_are_left_alone(raw, experiment, analyze, clean):
    with jax.enable_x64(False):
        same(analyze(raw), clean, 1e-9)
        assert jax.numpy.ones(1).dtype == np.float32
    assert np.array_equal(raw.get_data(), experiment[0].get_data())


@pytest.mark.parametrize("route", ["honest", "separate-first"])
def test_the_published_routes_find_the_link(raw, analyze, check, route):
    result = analyze(raw, route=route)
    check(result, millimetres=8, error=0.5)
    assert result.attrs["lags"].tolist() == [125, 62, 41, 31, 25, 20, 17]
    chosen = analyze(raw, route=route, components=range(30), n_resamples=0)
    assert sorted(chosen["component"].values) == list(range(30)) and "p_value" not in chosen


def test_reading_again_from_disk_gives_what_the_cache_does(raw, analyze, clean, monkeypatch):
    monkeypatch.setattr(stream, "_CACHE_BYTES", 3 * 40 * 4096 * 8)
    same(analyze(raw), clean, 1e-9)


def test_scale_and_channel_order_change_nothing(raw, analyze, clean):
    raw.apply_function(lambda data: 1e-13 * data, picks="meg", channel_wise=False)
    same(analyze(raw.reorder_channels(raw.ch_names[::-1])), clean)


def test_first_samp_annotations_and_a_stated_rate(raw, analyze, clean, check):
    shifted = mne.io.RawArray(raw.get_data(), raw.info, first_samp=4321)
    same(analyze(shifted), clean, 1e-9)
    events = mne.find_events(shifted)
    for date in None, datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC):
        noted = shifted.copy().set_meas_date(date).pick("meg")
        noted.set_annotations(mne.Annotations((events[:, 0] - 4321) / 500, 0, "shock"))
        same(analyze(noted), clean, 1e-9)
    check(analyze(raw.pick("meg"), rate=4))


def test_several_codes_are_listed_and_chosen(raw, analyze, clean):
    raw._data[-1, 60:6000:250] = 7
    with pytest.raises(
        mj.InputError, match=r"1 \(300 times\), 7 \(24 times\); choose with --event"
    ):
        analyze(raw)
    with pytest.raises(mj.InputError, match="no event 3"):
        analyze(raw, event=3)
    result = analyze(raw, event=1)
    assert relative_error(result["position"], clean["position"]) < 1e-10
    # The other code's average is taken from the series, which moves the links a little.
    same(result, clean)


@pytest.mark.slow
def test_bad_flat_and_missing_channels_are_alike(raw, analyze, check):
    dropped = analyze(raw.copy().drop_channels(raw.ch_names[5]))
    check(dropped)
    raw._data[5] = 0
    flat = analyze(raw)
    same(flat, dropped, 1e-9)
    assert raw.ch_names[5] in flat.attrs["cautions"]
    raw._data[5] = np.nan
    with pytest.raises(mj.InputError, match=f"{raw.ch_names[5]} holds NaN"):
        analyze(raw)
    raw.info["bads"] = [raw.ch_names[5]]
    same(analyze(raw), dropped, 1e-9)


def test_offsets_drift_bad_spans_joins_and_events_at_the_ends(raw, analyze, check):
    rng = np.random.default_rng(0)
    raw._data[:-1] += rng.standard_normal((40, 1)) * (1e-9 + 2e-11 * raw.times / raw.times[-1])
    raw._data[:-1, 9000:9700] = np.nan
    raw.set_annotations(mne.Annotations(17.9, 1.6, "BAD_jump"))
    first, second = raw.copy().crop(0.246, 40.1), raw.copy().crop(40.6, 75.01)
    second._data[:-1] += 1e-9 * rng.standard_normal((40, 1))
    check(analyze(mne.concatenate_raws([first, second])))


@pytest.mark.slow
def test_jittered_and_overlapping_responses(analyze, check):
    check(analyze(mj.simulate.recording(links=LINKS, jitter=0.6, **SETUP)[0], window=(0, 0.2)))


def test_reduced_rank_and_projectors(raw, analyze, check):
    removed = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 3)))[0]
    data = {
        "nrow": 3,
        "ncol": 40,
        "row_names": None,
        "col_names": raw.ch_names[:40],
        "data": removed.T,
    }
    noted = analyze(raw.copy().add_proj(mne.Projection(data=data)).apply_proj())
    check(noted)
    raw._data[:40] -= removed @ (removed.T @ raw._data[:40])
    unnoted = analyze(raw)
    assert unnoted.attrs["rank"] == 37
    same(unnoted, noted)


@pytest.mark.slow
def test_a_single_shell_serves_as_the_head(raw, analyze, check):
    result = analyze(raw, head="single-shell")
    assert result.attrs["head"] == "SingleShell"
    check(result)


def test_epochs(raw, analyze, check, tmp_path):
    epochs = mne.Epochs(raw, mne.find_events(raw), tmin=-0.03, tmax=0.218)
    check(analyze(epochs), error=0.35)
    epochs.save(tmp_path / "a-epo.fif")
    check(analyze(tmp_path / "a-epo.fif"), error=0.35)


def test_epochs_that_overlap_give_what_the_raw_data_do(raw, analyze, check, clean):
    result = analyze(mne.Epochs(raw, mne.find_events(raw)))
    check(result)
    assert np.array_equal(result["peak_latency"], clean["peak_latency"])


@pytest.mark.parametrize("event", [[1, 2], 1])
def test_a_condition_with_a_response_of_its_own_makes_no_link(analyze, event):
    raw, truth = mj.simulate.recording(links=[], **SETUP)
    sensors, head = mj.io.sensors_from_info(raw.info), mj.Sphere(truth.attrs["origin"])
    gain = mj.lead_field(sensors, head, truth["position"].values)
    waves = 30e-9 * np.exp(-0.5 * ((np.arange(100) - np.array([[60], [72]])) / 2) ** 2)
    field = np.einsum("csk,sk,st->ct", gain, truth["orientation"].values, waves)
    for onset in np.random.default_rng(0).permutation(mne.find_events(raw)[:, 0])[:150]:
        raw._data[:40, onset : onset + 100] += field
        raw._data[-1, onset : onset + 100] *= 2
    result = analyze(raw, event=event)
    assert result.sizes["source"] == 2 and not result["significant"].any()


def test_a_single_source_has_no_links(raw, analyze, tmp_path):
    result = analyze(raw, n_sources=1, out=tmp_path)
    assert result["impulse_response"].shape[:2] == (1, 1) and not result["significant"].any()
    assert "only one source" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_slow_stimuli_show_rhythms(analyze, tmp_path):
    raw, truth = mj.simulate.recording(
        links=LINKS, **SETUP | {"rate": 0.8, "n_stimuli": 60, "evoked": 1e-7}
    )
    sensors, head = mj.io.sensors_from_info(raw.info), mj.Sphere(truth.attrs["origin"])
    pattern = (
        mj.lead_field(sensors, head, truth["position"].values)[:, 0]
        @ truth["orientation"].values[0]
    )
    since = raw.times % 1.25
    beta = 3e-8 * np.sin(2 * np.pi * 21.3 * raw.times) * ((since < 0.1) | (since > 0.6))
    raw._data[:-1] += np.outer(pattern, beta)
    result = analyze(raw, out=tmp_path)
    change = result["erd_ers"].sel(rhythm=22, trial_time=slice(0.3, 0.4)).mean("trial_time")
    assert change[0] < -0.7 and abs(change[1]) < 0.4
    assert "ERD/ERS" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["sujet é 1_raw.fif.gz", "SPLIT_RAW.FIF", "PACKED_RAW.FIF.GZ"])
def test_files_as_people_have_them(raw, analyze, clean, tmp_path, name):
    folder = tmp_path / "mes données"
    folder.mkdir()
    raw.save(folder / name.lower(), split_size="4MB" if "SPLIT" in name else "2GB")
    same(analyze((folder / name.lower()).rename(folder / name)), clean)


def test_the_command_writes_a_private_result_and_never_overwrites(raw, clean, tmp_path, capsys):
    raw.info["subject_info"] = {"last_name": "Quillfeather", "birthday": datetime.date(1971, 3, 4)}
    raw.save(tmp_path / "a_raw.fif")
    arguments = "analyze", tmp_path / "a_raw.fif", "--out", tmp_path / "out", "--resamples", 100
    assert call_command(*arguments, "--origin-mm", 0, 0, 45) == 0
    printed = capsys.readouterr()
    assert "Fitting the sources" in printed.err
    rejected = [
        line for line in printed.out.splitlines() if " no the opposite link explains it" in line
    ]
    assert len(rejected) == 1 and re.match(r" *S2 \(.*\) +S1 \(.*\) +- ", rejected[0])
    with xr.open_dataset(tmp_path / "out/result.nc") as stored:
        same(stored, clean)
        assert stored["significant"].dtype == bool and stored["lag"].dtype == float
        assert stored.attrs["format_version"] == 2 and stored.attrs["route"] == "beamformer"
    before = {file.name: file.read_bytes() for file in (tmp_path / "out").iterdir()}
    assert set(before) == {"links.tsv", "report.html", "result.nc", "sources.tsv"}
    assert not any(b"Quillfeather" in data or b"1971-03-04" in data for data in before.values())
    assert "--overwrite" in call_command(*arguments)
    assert before == {file.name: file.read_bytes() for file in (tmp_path / "out").iterdir()}


def test_what_cannot_be_analysed_is_one_sentence_and_no_result(raw, tmp_path):
    def refusal(instance, *options, ending="_raw.fif"):
        instance.save(tmp_path / f"a{ending}", overwrite=True)
        message = call_command(
            "analyze", tmp_path / f"a{ending}", "--out", tmp_path / "out", *options
        )
        assert "\n" not in message and "; " in message and not (tmp_path / "out").exists()
        return message

    assert "no events" in refusal(raw.copy().pick("meg"))
    assert "no evoked response" in refusal(raw.copy().pick("meg"), "--rate", 4.37)
    assert "valid model" in refusal(raw, "--method", "hankel", "--orders", 48, 50)
    assert "planar gradiometers" in refusal(raw, "--route", "sensor-pairs")
    assert "choose one of" in refusal(raw, "--route", "best")
    assert "too few" in refusal(raw.copy().crop(0, 1))
    average = mne.Epochs(raw, mne.find_events(raw), tmin=0, tmax=0.1, baseline=None).average()
    assert "megjax localize" in refusal(average, ending="-ave.fif")
    raw.info["dig"].clear()
    assert "--origin-mm" in refusal(raw)
    raw.info["dev_head_t"] = None
    assert "device-to-head transform" in refusal(raw)


def test_an_origin_in_millimetres_is_refused(raw, analyze):
    with pytest.raises(mj.InputError, match="millimetres"):
        analyze(raw, origin=(0, 0, 45))


def test_links_export_to_scipy(clean):
    known = clean["impulse_response"].values[1, 0]
    full, small = (mj.io.to_dlti(clean, source="S1", target="S2", reduced=x) for x in (False, True))
    assert full.dt == 1 / 500 and len(small.A) < len(full.A)
    assert relative_error(signal.dimpulse(full, n=len(known))[1][0][:, 0], known) < 1e-9
    change = signal.dimpulse(small, n=len(known))[1][0][:, 0] - known
    link = clean.isel(target=1, source=0)
    assert np.abs(np.fft.rfft(change)).max() <= link["link_error_bound"]
    poles, zeros = (
        (link[f"{x}_real"] + 1j * link[f"{x}_imag"]).dropna("root").values for x in ("pole", "zero")
    )
    circle = np.exp(1j * np.linspace(0.1, 1, 5))[:, None]
    values = [
        (small.C @ np.linalg.solve(z * np.eye(len(small.A)) - small.A, small.B)).item()
        for z in circle
    ]
    factor = values / (np.prod(circle - zeros, axis=1) / np.prod(circle - poles, axis=1))
    assert np.abs(factor / factor[0] - 1).max() < 1e-6


@pytest.mark.slow
def test_a_recording_from_mnes_forward_model(reference, analyze):
    raw, truth = reference.simulate(reference.SCENARIOS["sef2hz"], 0)
    found = score(analyze(raw, origin=truth["origin"]), truth)
    assert found["mm"] < 3 and found["peak ms"] <= 2 and found["error"] < 0.4 and found["verdicts"]


@pytest.mark.slow
def test_a_source_between_grid_points_is_counted_in_clean_data():
    links = [mj.simulate.Link(0, 1, 0.030), mj.simulate.Link(1, 0, 0.008, 0.002, -0.3)]
    raw, truth = mj.simulate.recording(links=links, n_stimuli=200)
    raw.info["bads"] = [raw.ch_names[10]]
    prepared = prepare_runs(raw, mj.Settings(), Progress())
    sources = mj.inverse.find_sources(prepared.summary, prepared.sensors, prepared.head)
    assert np.linalg.norm(sources.positions - truth["position"].values, axis=1).max() < 0.002

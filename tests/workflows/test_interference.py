"""Interference is found and removed with no option given, and the brain's response never is."""

import jax
import mne
import numpy as np
import pytest

import megjax as mj
from megjax import inverse
from tests.workflows.experiment import LINKS, SETUP, prepared


def troubled(*names, **sizes):
    troubles = dict.fromkeys(names, 1) | sizes
    return mj.simulate.recording(links=LINKS, troubles=troubles, **SETUP)[0]


def causes(result):
    return result["interference_cause"].values.tolist() if "interference" in result.dims else []


@pytest.mark.parametrize(
    ("trouble", "size", "found"),
    [
        ("shock", 1, {"stimulus"}),
        ("shock", 1 / 30, {"stimulus"}),
        ("pickup", 1, {"stimulus"}),
        ("earphone", 1, {"stimulus"}),
        ("valve", 1, {"outside"}),
        ("shock", 3000, {"overwhelming"}),
        ("room", 3000, {"overwhelming"}),
    ],
)
def test_interference_is_removed_and_named(analyze, check, trouble, size, found):
    result = analyze(troubled(**{trouble: size}))
    check(result)
    assert set(causes(result)) == found and result["reliable"].all()
    assert result.attrs["rank"] == 40 - len(causes(result))
    assert all(f"--keep {cause}" in result.attrs["cautions"] for cause in found)


def test_bad_channels_are_left_out_as_if_they_were_marked(analyze, check):
    raw, truth = mj.simulate.recording(links=LINKS, troubles="channels", **SETUP)
    result = analyze(raw)
    changed = np.isin(result["channel"], truth["bad_channel"])
    check(result)
    assert (result["channel_noisy"] == changed).all() and result.attrs["rank"] == 38
    assert not result["average"].values[changed].any() and not causes(result)
    assert all(name in result.attrs["cautions"] for name in result["channel"].values[changed])


def test_a_bad_channel_is_found_under_a_projector(raw, analyze, check):
    vector = np.ones((1, 40)) / np.sqrt(40)
    data = {"nrow": 1, "ncol": 40, "row_names": None, "col_names": raw.ch_names[:40]}
    raw = troubled("channels", "shock")
    result = analyze(raw.add_proj(mne.Projection(data=data | {"data": vector})).apply_proj())
    check(result)
    assert result["channel_noisy"].sum() == 2 and result.attrs["rank"] == 37 - len(causes(result))


def test_a_clean_recording_passes_unharmed(raw, analyze, clean):
    everything = ["channels", "overwhelming", "stimulus", "outside", "lines"]
    untouched = analyze(raw, options=inverse.InterferenceOptions(keep=everything))
    assert np.array_equal(untouched["impulse_response"], clean["impulse_response"])
    assert not clean["channel_noisy"].any() and "uncleaned_average" not in clean
    assert "line_frequency" not in clean


@pytest.mark.parametrize("seed", range(4))
def test_the_drift_that_epochs_keep_is_no_artefact(seed):
    raw = mj.simulate.recording(links=LINKS, seed=seed, **SETUP)[0]
    epochs = mne.Epochs(raw, mne.find_events(raw), None, -0.05, 0.198, None, "meg", preload=True)
    assert prepared(epochs).summary.white.rank == 40


def test_narrow_lines_are_found_and_removed_unless_they_are_kept(analyze, check, clean):
    raw = troubled("lines")
    result = analyze(raw)
    check(result)
    assert np.abs(result["line_frequency"].values - [16.7, 37]).max() < 0.02
    assert "16.7, 37.0 Hz; --keep lines" in result.attrs["cautions"]
    kept = analyze(raw, options=inverse.InterferenceOptions(keep=("lines",)))
    assert "line_frequency" not in kept

    def power(found):
        return np.trace(found.summary.bands.sum(axis=0))

    brain = power(prepared(troubled()))
    assert (
        abs(power(prepared(raw)) / brain - 1) < 0.05 < power(prepared(raw, ("lines",))) / brain - 1
    )


def test_no_rhythm_no_varying_response_and_no_trace_in_a_stop_band_is_a_line(raw):
    setup = SETUP | {"evoked": 300e-9, "troubles": ["varying", "rhythmic"]}
    for recording in mj.simulate.recording(links=LINKS, **setup)[0], raw.filter(None, 40):
        assert not prepared(recording).quality.lines


def test_a_mains_that_is_to_be_left_in_is_not_taken_for_another_line():
    assert not prepared(troubled("mains"), mains=0).quality.lines


@pytest.mark.parametrize("late", [0.012, 0.016, 0.04])
def test_a_response_at_a_late_trigger_is_spared(raw, analyze, late):
    result = analyze(raw, stim_delay=late)
    assert not causes(result) and result.sizes["source"] == 2


@pytest.mark.parametrize("later", [5, 7])
def test_a_response_that_comes_soon_after_an_artefact_is_spared(analyze, check, later):
    """Artefact and stimulus come so many samples later: the first peak is at 14 or 10 ms."""
    raw = troubled()
    raw._data += np.roll(troubled("shock").get_data() - raw.get_data(), later, axis=1)
    result = analyze(raw, stim_delay=later / SETUP["sfreq"])
    check(result)
    assert len(causes(result)) == 2


def test_deep_sources_are_spared(analyze):
    positions = np.array([[-0.025, 0, 0.065], [0.025, 0, 0.065]])
    raw = mj.simulate.recording(positions=positions, links=LINKS, evoked=80e-9, **SETUP)[0]
    result = analyze(raw)
    assert not causes(result) and np.abs(result["position"] - positions).max() < 0.003


def test_an_artefact_that_is_kept_makes_no_reliable_source_and_no_link(analyze, experiment):
    options = inverse.InterferenceOptions(keep=("stimulus", "outside"))
    result = analyze(troubled("earphone"), options=options)
    truth = experiment[1]["position"].values
    errors = np.linalg.norm(result["position"].values[:, None] - truth, axis=-1).min(axis=1)
    assert not causes(result) and (errors > 0.015).any()
    assert not result["reliable"].values[errors > 0.015].any()


def test_the_radius_is_of_the_size_of_the_error(analyze):
    """The model is exact here, so it gets no allowance.

    Twice a 95% radius is almost never exceeded. The validation's row ``radius`` bounds the rate.
    """
    options = inverse.SourceOptions(model_error=(0, 0), field_error=0)
    raw, truth = mj.simulate.recording(links=LINKS, evoked=15e-9, seed=1, **SETUP)
    result = analyze(raw, n_sources=2, n_resamples=0, options=options)
    errors = np.linalg.norm(result["position"].values - truth["position"].values, axis=1)
    assert 0.15 < np.max(errors / result["confidence_radius"].values) < 2


def test_the_links_of_an_unreliable_source_are_not_significant(raw, analyze, clean):
    assert clean["reliable"].all() and clean["significant"].any()
    widest = float(np.hypot(clean["confidence_radius"] - 0.01, 0.01).mean())
    result = analyze(raw, options=inverse.SourceOptions(linked=False, widest=(widest, widest)))
    wider = clean["source"].values[clean["confidence_radius"].values.argmax()]
    assert (result["reliable"] == (result["source"] != wider)).all()
    assert not result["significant"].any() and f"{wider} may be" in result.attrs["cautions"]


def test_the_report_begins_with_the_datas_quality(tmp_path, capsys):
    from megjax.cli import app

    troubled("shock", "channels").save(tmp_path / "a_raw.fif")
    arguments = ["analyze", str(tmp_path / "a_raw.fif"), "--out", str(tmp_path), "--quiet"]
    with pytest.warns(UserWarning, match="begins with the stimulus|from outside the head"):
        app([*arguments, "--resamples", "0", "--keep", "channels"], standalone_mode=False)
    assert not mj.io.load_result(tmp_path)["channel_noisy"].any()
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    titles = "Data quality", "The average before and after", "Removed patterns", "Sources"
    places = [report.index(title) for title in titles]
    assert places == sorted(places)


def test_misuse_names_the_remedy(raw, analyze):
    with pytest.raises(mj.InputError, match="list any of channels, overwhelming"):
        analyze(raw, options=inverse.InterferenceOptions(keep=("heart",)))
    with pytest.raises(mj.InputError, match="not under jit"):
        jax.jit(inverse.find_interference)(np.ones(3), None, None)

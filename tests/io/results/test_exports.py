"""Each export is saved, read back and plotted by MNE, and holds what the simulation put in."""

import matplotlib.pyplot as plt
import mne
import mne_connectivity
import nibabel
import numpy as np
import pytest
from mne_connectivity.viz import plot_connectivity_circle

import megjax as mj
from tests.helpers import relative_error

FIRST_SAMP = 1234
pytestmark = [
    pytest.mark.filterwarnings("ignore:You are writing invalid netcdf"),  # as mne-connectivity does
    pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:mne.dipole"),  # a moment of 0
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def recording(experiment):
    """The experiment as a file has it: its clock began earlier, and a span is marked bad."""
    known = experiment[0]
    raw = mne.io.RawArray(known.get_data(), known.info, FIRST_SAMP)
    return raw.set_annotations(mne.Annotations(20.0, 1.0, "BAD_blink"))


@pytest.fixture(scope="module")
def result(recording, analyze, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    mj.io.save_result(analyze(recording, keep_series=True), folder)
    return mj.io.load_result(folder)


def cut(raw, events, result):
    times = result["time"].values
    return mne.Epochs(raw, events, None, times[0], times[-1], None, "all", preload=True)


@pytest.mark.parametrize("name", ["S1.dip", "S1.bdip"])
def test_a_dipole_gives_mne_the_field_and_holds_the_truth(
    name, result, recording, experiment, tmp_path
):
    truth, dipoles = experiment[1], mj.io.to_mne_dipoles(result)
    assert [dipole.name for dipole in dipoles] == ["S1", "S2"]
    dipoles[0].save(tmp_path / name)
    back = mne.read_dipole(tmp_path / name)
    assert back.plot_amplitudes(show=False).axes[0].lines
    radius = result["confidence_radius"].values[0]
    for axis in "depth", "long", "trans":
        assert back.conf[axis] == pytest.approx(radius, rel=1e-3)
    assert back.conf["vol"] == pytest.approx(4.18879 * radius**3, rel=1e-3)
    assert np.linalg.norm(back.pos - truth["position"].values[0], axis=1).max() < radius

    moments = result["source_average"].values[0, :, None] * result["orientation"].values[0]
    assert relative_error(np.nan_to_num(back.ori) * back.amplitude[:, None], moments) < 1e-3

    peak, info = back.amplitude.argmax(), recording.copy().pick("meg").info
    sphere = mne.make_sphere_model(result.attrs["origin"], None)
    forward, _ = mne.make_forward_dipole(back[int(peak)], sphere, info)
    field = forward["sol"]["data"][:, 0] * back.amplitude[peak]
    ours = result["source_pattern"].values[0] * result["source_average"].values[0, peak]
    assert relative_error(field, ours) < 0.05


def test_what_is_not_reliable_says_so_in_mne(result):
    doubted = result.assign(reliable=("source", [True, False]))
    assert [x.name for x in mj.io.to_mne_dipoles(doubted)] == ["S1", "S2 (not reliable)"]
    assert mj.io.to_mne_raw(doubted).info["bads"] == ["S2"]


def ball_of_cortex(folder, info, origin, radius):
    """Return the forward solution of a subject whose hemispheres are two balls, 1 mm apart."""
    surfaces = folder / "ball" / "surf"
    surfaces.mkdir(parents=True)
    ball = mne.surface._get_ico_surface(4)
    for side, size in ("lh", radius), ("rh", radius - 0.001):
        points = 1e3 * (origin + size * ball["rr"])
        for name in "white", "inflated", "sphere", "sphere.reg":
            rows = 100 * ball["rr"] if "sphere" in name else points
            mne.write_surface(surfaces / f"{side}.{name}", rows, ball["tris"])
        nibabel.freesurfer.write_morph_data(surfaces / f"{side}.curv", ball["rr"][:, 0])
    space = mne.setup_source_space("ball", "ico3", subjects_dir=folder, add_dist=False)
    return mne.make_forward_solution(info, None, space, mne.make_sphere_model(origin, None))


def test_each_response_is_painted_where_its_source_is(result, recording, experiment, tmp_path):
    origin, places = result.attrs["origin"], experiment[1]["position"].values
    forward = ball_of_cortex(tmp_path, recording.info, origin, np.linalg.norm(places[0] - origin))
    mj.io.to_mne_source_estimate(result, source_space=forward).save(tmp_path / "sources")
    back = mne.read_source_estimate(tmp_path / "sources", "ball")
    drawn = abs(back).plot(
        subjects_dir=tmp_path,
        initial_time=0.024,
        clim={"kind": "value", "lims": [5e-9, 15e-9, 30e-9]},
        smoothing_steps=2,
        backend="matplotlib",
        spacing="ico3",
    )
    assert drawn.axes[0].collections
    assert np.abs(back.times - result["time"].values).max() < 1e-6
    distances = np.linalg.norm(forward["source_rr"] - places[:, None], axis=-1)
    assert relative_error(back.data[distances.argmin(axis=1)], result["source_average"]) < 1e-6
    assert not back.data[distances.min(axis=0) > 0.015].any()

    doubted = result.assign(reliable=("source", [True, False]))
    with pytest.warns(UserWarning, match="not reliable.*: S2"):
        one = mj.io.to_mne_source_estimate(doubted, source_space=forward)
    assert one.data[distances[0].argmin()].any() and not one.data[distances[1] < 0.03].any()
    with pytest.raises(mj.InputError, match="no reliable source lies near"):
        mj.io.to_mne_source_estimate(
            result.assign(position=result.position / 2), source_space=forward
        )
    with pytest.raises(mj.InputError, match="pass the recording's mne.Forward"):
        mj.io.to_mne_source_estimate(result)


def test_the_residual_is_noise_and_shows_a_missing_source(result, recording, tmp_path):
    parts = [mj.io.to_mne_evoked(result, recording.info, part=x) for x in ("measured", "fitted")]
    mne.write_evokeds(tmp_path / "a-ave.fif", [*parts, mj.io.to_mne_evoked(result, recording.info)])
    measured, fitted, residual = mne.read_evokeds(tmp_path / "a-ave.fif")
    assert residual.plot(show=False).axes[0].lines
    assert residual.comment == "residual" and residual.nave == result.attrs["n_stimuli"]
    assert relative_error(fitted.data + residual.data, measured.data) < 1e-6
    assert np.abs(residual.times - result["time"].values).max() < 1e-6

    epochs = cut(recording, mne.find_events(recording), result).pick("meg")
    epochs.apply_baseline((None, -0.001))
    noise = epochs.standard_error().data
    assert np.linalg.norm(measured.data - epochs.average().data) < np.linalg.norm(noise)
    assert np.abs(residual.data / noise).max() < 5
    one_source = mj.io.to_mne_evoked(result.isel(source=[0]), recording.info)
    assert np.abs(one_source.data / noise).max() > 8


def test_the_recordings_own_events_fit_the_series(result, recording, tmp_path):
    mj.io.to_mne_raw(result).save(tmp_path / "series_raw.fif")
    series, events = mne.io.read_raw_fif(tmp_path / "series_raw.fif"), mne.find_events(recording)
    assert series.plot(picks="all", show=False).mne.traces
    assert np.array_equal(mne.events_from_annotations(series)[0][:, 0], events[:, 0])
    theirs = cut(series, events, result)
    assert np.array_equal(theirs.selection, cut(recording, events, result).selection)
    assert len(theirs) < len(events) and not series.get_data(tmin=20.1, tmax=20.9).any()
    average = theirs.average("all").data
    average -= np.median(average, axis=1, keepdims=True)
    assert relative_error(average, result["source_average"].values) < 0.25

    mj.io.to_mne_epochs(result).save(tmp_path / "series-epo.fif")
    ours = mne.read_epochs(tmp_path / "series-epo.fif")
    assert ours.plot_image(picks="S1", show=False)[0].axes[0].images
    assert np.array_equal(ours.selection, theirs.selection)
    assert relative_error(ours.get_data(), theirs.get_data()) < 1e-6


def test_keeping_the_series_changes_nothing_else(result, recording, analyze):
    plain = analyze(recording)
    assert "series" not in plain and repr(plain) == repr(result)
    assert np.array_equal(plain["impulse_response"], result["impulse_response"])


@pytest.mark.slow
def test_each_run_has_its_own_clock(recording, analyze):
    runs = [recording.copy().crop(0, 37), recording.copy().crop(38, None)]
    result = analyze(runs, keep_series=True, n_sources=2, n_resamples=0)
    trials = []
    for number, run in enumerate(runs, 1):
        series = mj.io.to_mne_raw(result, run=number)
        assert (series.first_samp, series.n_times) == (run.first_samp, run.n_times)
        trials.append(cut(series, mne.find_events(run), result).get_data())
    assert np.array_equal(np.vstack(trials), mj.io.to_mne_epochs(result).get_data())
    with pytest.raises(mj.InputError, match="pass run=, from 1 to 2"):
        mj.io.to_mne_raw(result)


@pytest.mark.slow
def test_epochs_come_back_with_their_conditions(result, recording, analyze):
    events = mne.find_events(recording)
    events[:, 2] = 1 + np.arange(len(events)) % 3
    names = {"left": 1, "right": 2, "other": 3}
    epochs = mne.Epochs(recording, events, names, -0.024, 0.2, None, preload=True)
    found = analyze(epochs, event=["left", "right"], keep_series=True, n_resamples=0)
    ours, chosen = mj.io.to_mne_epochs(found), epochs[["left", "right"]]
    assert np.abs(ours.times - epochs.times).max() < 1e-9
    assert np.array_equal(ours.events[:, 2], chosen.events[:, 2])
    assert ours.event_id == chosen.event_id
    from_raw = cut(mj.io.to_mne_raw(result), chosen.events, found).apply_baseline()
    assert relative_error(ours.apply_baseline().get_data(), from_raw.get_data()) < 0.25
    with pytest.raises(mj.InputError, match="use to_mne_epochs"):
        mj.io.to_mne_raw(found)


@pytest.mark.parametrize("measure", ["strength", "pdc", "impulse_response"])
def test_links_keep_their_direction(measure, result, tmp_path):
    mj.io.to_mne_connectivity(result, measure).save(tmp_path / "links.nc")
    links = mne_connectivity.read_connectivity(tmp_path / "links.nc")
    assert list(links.names) == ["S1", "S2"]
    dense = links.get_data("dense")
    assert np.array_equal(dense[0, 1], result[measure].sel(source="S1", target="S2"))
    assert np.isnan(dense[1, 0]).all()
    sizes, ends = links.get_data().reshape(1, -1).max(axis=1), np.array(links.indices)
    _, ax = plot_connectivity_circle(sizes, links.names, ends, vmin=0, show=False)
    assert ax.patches


def test_mne_connectivity_finds_the_same_sender_in_the_trials(result):
    ours = mj.io.to_mne_connectivity(result, "granger_spectrum", links="all")
    indices, trials = tuple(np.array(ours.indices)[..., None]), mj.io.to_mne_epochs(result)
    theirs = mne_connectivity.spectral_connectivity_epochs(
        trials.subtract_evoked(trials.average("all")),
        method="gc",
        indices=indices,
        fmin=20,
        fmax=100,
        gc_n_lags=15,
    )
    assert theirs.get_data().mean(axis=1).argmax() == ours.get_data().mean(axis=1).argmax() == 0


def test_a_result_without_a_significant_link_exports_none(result, tmp_path):
    none = result.assign(significant=result["significant"] & False)
    mj.io.to_mne_connectivity(none).save(tmp_path / "links.nc")
    dense = mne_connectivity.read_connectivity(tmp_path / "links.nc").get_data("dense")
    assert dense.shape == (2, 2) and np.isnan(dense).all()


def test_what_cannot_be_exported_is_refused_with_its_remedy(result, clean, recording):
    slower = mne.create_info(recording.ch_names, 250.0)
    fewer = mne.pick_info(recording.info, [0, 1])
    untested = result.drop_vars("significant")
    for call, message in [
        (lambda: mj.io.to_mne_raw(clean), "keep_series=True"),
        (lambda: mj.io.to_mne_raw(result, run=2), "from 1 to 1"),
        (lambda: mj.io.to_mne_epochs(result, tmin=0.2, tmax=0.1), "the earlier first"),
        (lambda: mj.io.to_mne_epochs(result, tmax=100), "no trial is whole"),
        (lambda: mj.io.to_mne_evoked(result, slower), "another sampling rate"),
        (lambda: mj.io.to_mne_evoked(result, fewer), "info has no channel"),
        (lambda: mj.io.to_mne_evoked(result, recording.info, part="rest"), "one of residual"),
        (lambda: mj.io.to_mne_connectivity(result, "rejection"), "choose one of .*strength"),
        (lambda: mj.io.to_mne_connectivity(result.isel(source=[1])), "the same of both"),
        (lambda: mj.io.to_mne_connectivity(untested), "pass links='all'"),
        (lambda: mj.io.to_mne_dipoles(result.drop_vars("source_average")), "no dipoles"),
    ]:
        with pytest.raises(mj.InputError, match=message):
            call()

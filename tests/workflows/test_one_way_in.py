"""The same samples give the same verdicts, whatever holds them and whatever lies between them."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import io, signal

import megjax as mj
from tests.io.vendor_files import fieldtrip_raw

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SFREQ, N_TIMES, PERIOD = 250.0, 15000, 75
Link = mj.simulate.Link
LINKED = [Link(0, 1, 0.03, 0.008)]
ONSETS = np.arange(0, N_TIMES, PERIOD)


def series(links, seed, n_series=2):
    data = mj.simulate.coupled_series(
        links, n_series=n_series, n_times=N_TIMES, sfreq=SFREQ, seed=seed
    )
    return data / data.std(axis=1, keepdims=True)


def with_responses(data, onsets=ONSETS, sizes=1.0, latencies=(0.04, 0.07)):
    """Bumps of 3 SD, which are no link."""
    waves = 3 * np.exp(-0.5 * ((np.arange(40) / SFREQ - np.c_[list(latencies)]) / 0.008) ** 2)
    data = data.copy()
    for onset, size in np.broadcast(onsets, sizes):
        data[:, onset : onset + 40] += size * waves
    return data


def as_raw(data, onsets=()):
    line = np.zeros(data.shape[1])
    line[list(onsets)] = 1
    info = mne.create_info(["a", "b", "STI 014"], SFREQ, ["eeg", "eeg", "stim"])
    return mne.io.RawArray(np.vstack([1e-5 * data, line]), info)


def as_events(onsets, code=1):
    return np.c_[onsets, 0 * onsets, code + 0 * onsets]


def cut(data, length=PERIOD):
    return data.reshape(len(data), -1, length).swapaxes(0, 1).copy()


def connect(data, **options):
    return mj.connect(data, **{"sfreq": SFREQ, "n_resamples": 100, "progress": False} | options)


def check(result, links):
    found = np.argwhere(result["significant"].values).tolist()
    assert found == [[link.target, link.source] for link in links]
    for link in links:
        assert abs(result["delay"].values[link.target, link.source] - link.delay) < 0.004


def containers(data, rng, folder):
    """Yield the same samples in every container, each with mishaps that it can have."""
    onsets, gap = (
        ONSETS[1:],
        PERIOD * rng.integers(10, 150) + np.arange(PERIOD * rng.integers(4, 14)),
    )
    raw, blank, missing = as_raw(data, onsets), data.copy(), data.copy()
    blank[:, gap], missing[:, gap] = rng.choice([0, -9999]), np.nan
    as_raw(blank, onsets).save(folder / "a_raw.fif")
    yield "a file with a blank stretch", folder / "a_raw.fif"
    yield "a run twice", mne.concatenate_raws([raw.copy(), raw.copy()])
    frame = as_raw(data, onsets).to_data_frame()
    frame.loc[gap, ["a", "b", "STI 014"]] = np.nan
    yield "a frame with a gap", frame
    frame.drop(columns="time").to_csv(folder / "a.csv", index=False, sep=";", decimal=",")
    yield "a table with empty rows", folder / "a.csv"
    yield "an array of trials with a gap", cut(missing)
    lengths = rng.integers(60, PERIOD + 1, len(ONSETS))
    uneven = [trial[:, :length] for trial, length in zip(cut(data), lengths, strict=True)]
    yield "unequal trials, some twice", uneven + uneven[: rng.integers(20, 100)]
    yield (
        "estimates",
        [mne.SourceEstimate(x - data.mean(), [[1], [1]], 0, 1 / SFREQ) for x in uneven],
    )
    io.savemat(folder / "a.mat", {"data": fieldtrip_raw(uneven, ["a", "b"], SFREQ, 0 * lengths)})
    yield "FieldTrip's trials", folder / "a.mat"
    times = {"tmin": -0.1, "tmax": rng.uniform(0.5, 0.9), "preload": True}
    epochs = mne.Epochs(raw, as_events(onsets), **times).drop(rng.choice(190, 5))
    yield "epochs that overlap", epochs
    yield "those twice", mne.concatenate_epochs([epochs, epochs])
    apart = [mne.Epochs(raw, as_events(onsets[k::4], k + 1), **times) for k in range(4)]
    yield "conditions that were cut apart", mne.concatenate_epochs(apart)
    yield "those without their events", mne.concatenate_epochs(apart).get_data("eeg")


@pytest.mark.parametrize("seed", [0, 1], ids=["unlinked", "linked"])
def test_every_container_gives_the_same_verdicts(seed, tmp_path):
    rng, links = np.random.default_rng(seed), LINKED * (seed % 2)
    data = with_responses(series(links, seed), sizes=rng.normal(1, 0.5, len(ONSETS)))
    for name, held in containers(data + rng.uniform(-30, 30, (2, 1)), rng, tmp_path):
        print(name)
        result = connect(held)
        check(result, links)
        assert 0.75 * N_TIMES < result.attrs["n_samples"] <= N_TIMES and result["trials_vary"]


def test_trials_without_a_clock_state_no_interval():
    data = series([], 0)
    assert connect(cut(data))["event_interval"].isnull().all()
    epochs = mne.Epochs(as_raw(data), as_events(ONSETS[::2]), tmin=0, tmax=0.296, baseline=None)
    assert np.allclose(connect(epochs)["event_interval"], 0.6)


def test_trials_that_overlap_unevenly_need_their_events():
    data, starts = series([], 0), np.cumsum(np.random.default_rng(0).integers(40, 80, 200))
    with pytest.raises(mj.InputError, match="overlap unevenly"):
        connect([data[:, start : start + 200] for start in starts])


def test_variation_goes_from_more_than_sixteen_series():
    rng = np.random.default_rng(0)
    own = series([], 0, 20)
    data = with_responses(own, ONSETS, rng.normal(1, 0.6, 200), rng.uniform(0.03, 0.12, 20))
    timing = mj.timeseries.stimulus_timing(ONSETS + 8, data.shape, sfreq=SFREQ)
    average = mj.timeseries.evoked_sums(data, timing).average
    rest = mj.timeseries.fluctuations(data, timing, average)
    found = mj.dynamics.remove_variation(rest, timing, average)
    before, after = (np.var(x - own, axis=1) for x in (rest, found.series))
    assert found.vary and (after < 0.4 * before).all()
    assert np.nanmin(np.corrcoef(found.amplitude[:, 1:-1])) > 0.3


@pytest.mark.parametrize("band", [(8, 13), (13, 30)])
def test_trials_in_a_narrow_band_are_judged_as_continuous_data_are(band):
    chain = [Link(0, 1, 0.012, 0.004, 0.9), Link(1, 2, 0.02, 0.005, 0.9)]
    data = series(chain, 1, 3)
    whole = mne.filter.filter_data(data, SFREQ, *band)
    for held in whole, cut(whole, 250), mne.filter.filter_data(cut(data, 250), SFREQ, *band):
        result = connect(held)
        check(result, chain if band[1] > 20 else [])
        assert result["rejection"].values[1, 0] in ("", "the band is too narrow to tell")
        assert "fill a band of only" in result.attrs["cautions"]


def test_a_low_pass_is_found_where_no_file_states_it():
    raw = as_raw(series(LINKED, 0)).filter(None, 20)
    stated, found = connect(raw), connect(raw.get_data("eeg"))
    assert (
        20 <= found.attrs["lowpass"] < 25
        and abs(found["delay"].values - stated["delay"].values)[1, 0] < 0.001
    )
    check(found, LINKED)


@pytest.mark.parametrize("slow", [0, 1])
def test_an_edf_file_of_two_rates_gives_the_link_from_the_common_band(tmp_path, slow):
    edfio = pytest.importorskip("edfio")
    rows = list(20 * series(LINKED, 0))
    rows[slow] = signal.resample(rows[slow], N_TIMES // 5)
    signals = [
        edfio.EdfSignal(x, len(x) / 60, label=y, physical_dimension="uV")
        for x, y in zip(rows, "ab", strict=True)
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    result = connect(tmp_path / "a.edf")
    check(result, LINKED)
    assert f"{'ab'[slow]} holds nothing above 25" in result.attrs["cautions"]


def test_a_steady_drive_is_no_link_in_epochs_either():
    times = np.arange(N_TIMES) / SFREQ - np.array([[0], [0.03]])
    data = series([], 2) + 3 * np.maximum(0, np.sin(2 * np.pi * 3.57 * times))
    onsets = np.cumsum(np.random.default_rng(0).integers(260, 330, 48))
    for held in (
        cut(data, 250),
        mne.Epochs(as_raw(data), as_events(onsets), tmin=0, tmax=1, baseline=None),
    ):
        assert not connect(held)["coupled"].any()


def test_magnitudes_are_refused():
    data = series(LINKED, 0)
    lengths = np.sqrt(data**2 + series([], 1) ** 2 + series([], 2) ** 2)
    labels = [mne.Label([0], hemi=side, name=side) for side in ("lh", "rh")]
    for held, names in [
        (mne.SourceEstimate(lengths, [[0], [0]], 0, 1 / SFREQ), None),
        (list(cut(lengths)), labels),
        (np.abs(data), None),
    ]:
        with pytest.raises(mj.InputError, match="magnitudes.*signed estimates"):
            connect(held, names=names)
    check(connect(data - data.min()), LINKED)


@pytest.mark.parametrize("rows", [[0, 1], [1]])
def test_a_stretch_of_zeros_is_a_gap(rows):
    data = series(LINKED, 0) + [[10], [-40]]
    data[rows, 5000:5500] = 0
    result = connect(data)
    check(result, LINKED)
    assert result.attrs["n_samples"] == N_TIMES - 502 and "at 19.996 s" in result.attrs["cautions"]


def test_spike_counts_may_stand_still():
    counts = np.random.default_rng(0).poisson(
        0.01 * (np.arange(N_TIMES) % 3000 < 2000), (2, N_TIMES)
    )
    assert connect(counts).attrs["n_samples"] == N_TIMES


@pytest.mark.parametrize("tmax", [0.016, 0.024, 0.04])
def test_a_blanked_artefact_is_a_gap(tmax):
    rng = np.random.default_rng(1)
    onsets, drift = (
        np.cumsum(rng.integers(60, 90, 190)),
        20 * np.sin(np.arange(N_TIMES) / 1500 + np.c_[[0, 2]]),
    )
    raw = as_raw(with_responses(series(LINKED, 1), onsets) + drift, onsets)
    mne.preprocessing.fix_stim_artifact(raw, as_events(onsets), tmax=tmax, mode="window")
    result = connect(raw)
    check(result, LINKED)
    assert "were blanked" in result.attrs["cautions"]


def test_a_last_row_that_was_cut_leaves_the_link(tmp_path):
    data = 1e-13 * series(LINKED, 0)
    text = pd.DataFrame(data.T, columns=["a", "b"]).to_csv(index=False)
    (tmp_path / "a.csv").write_text(text[: text.rindex("e")])
    result = connect(tmp_path / "a.csv")
    check(result, LINKED)
    assert "leap far beyond" in result.attrs["cautions"]


@pytest.mark.slow
def test_delays_do_not_shrink_with_many_series():
    link = connect(series(LINKED, 0, 20), n_resamples=20).isel(target=1, source=0)
    assert (
        abs(link["delay"] - 0.03) < 0.002 and link["delay_low"] < link["delay"] < link["delay_high"]
    )


def test_an_unstable_link_keeps_its_response_and_has_no_delay():
    noise, data = np.random.default_rng(0).normal(size=(2, N_TIMES)), np.zeros((2, N_TIMES))
    for k in range(2, N_TIMES):
        data[:, k] = noise[:, k] + [
            -0.2 * data[1, k - 1],
            1.02 * data[1, k - 1] + 0.3 * data[0, k - 2],
        ]
    link = connect(data).isel(target=1, source=0)
    assert np.abs(link["impulse_response"][2:12] - 0.3 * 1.02 ** np.arange(10)).max() < 0.05
    assert np.isnan(link["delay"]) and not link["stable"] and "Unstable" in link.attrs["cautions"]


def test_people_whose_series_have_either_sign_add_up():
    people = [connect(series(LINKED, seed) * [[1], [(-1) ** seed]]) for seed in range(6)]
    link = mj.group(people, progress=False).isel(target=1, source=0)
    own = [one["impulse_response"].values[1, 0].sum() for one in people]
    assert abs(link["gain"] - 0.65) < 0.1
    assert abs(link["impulse_response"].sum() - np.abs(own).mean()) < 0.01

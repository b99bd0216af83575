"""Neither noise nor the error of a model becomes a source."""

import mne
import numpy as np
import pytest
from scipy import stats

import megjax as mj
from megjax import inverse, timeseries
from megjax.inverse.evoked.detection import chance_margin
from tests.workflows.experiment import LINKS, SETUP, prepared


def statistics_of(raw, **options):
    data, onsets = raw.get_data("meg"), mne.find_events(raw)[:, 0]
    timing = timeseries.stimulus_timing(
        onsets,
        data.shape,
        sfreq=SETUP["sfreq"],
        lowpass=raw.info["lowpass"],
        options=timeseries.TimingOptions(**options),
    )
    return timeseries.evoked_statistics(timeseries.clean(data, timing, mains=50.01).data, timing)


def geometry(raw):
    return mj.io.sensors_from_info(raw.info), mj.io.head_from_info(raw.info)


@pytest.mark.parametrize(("rate", "count"), [(0.02, 19), (0.2, 19), (0.05, 3)])
def test_the_margin_is_exceeded_as_often_as_is_asked(rate, count):
    draws = stats.gumbel_r(40, 7).rvs((100_000, 1 + count), random_state=1)
    usual = np.sort(draws[:, 1:])[:, : round(0.9 * count)]
    limit = usual.mean(axis=1) + chance_margin(rate, count) * usual.std(axis=1, ddof=1)
    assert np.mean(draws[:, 0] > limit) == pytest.approx(rate, rel=0.1)


def with_lucky_rhythm(seed, **options):
    """A rhythm at twice the stimulus rate, of which 8 times the usual power survives averaging."""
    raw, truth = mj.simulate.recording(links=LINKS, seed=seed, **SETUP, **options)
    phases = 2 * np.pi * np.random.default_rng(seed).permutation(20) / 20
    sizes = np.sqrt(2) * (np.exp(1j * phases) + np.sqrt(8 / 20))
    times = raw.times - mne.find_events(raw)[0, 0] / SETUP["sfreq"]
    wave = (sizes[(times * 20 / 75).astype(int).clip(0, 19)] * np.exp(16j * np.pi * times)).real
    place = truth.attrs["origin"] + [[0, -0.055, 0.035]]
    raw._data[:40] += np.outer(mj.lead_field(*geometry(raw), place)[:, 0, 0], 10e-9 * wave)
    return raw


@pytest.mark.slow
def test_a_rhythm_that_happens_to_survive_averaging_is_no_source():
    counts = {inverse.SourceOptions().rhythm: [], (1e3, 1e3): []}
    for seed in range(6):
        scene = statistics_of(raw := with_lucky_rhythm(seed)), *geometry(raw)
        for bounds, found in counts.items():
            options = inverse.SourceOptions(rhythm=bounds)
            found.append(len(inverse.find_sources(*scene, options=options).positions))
    discounted, plain = counts.values()
    assert set(discounted) == {2} and 3 in plain


def test_nor_does_it_enter_the_pattern_of_an_artefact():
    found = prepared(with_lucky_rhythm(0, troubles="shock"))
    assert len(inverse.find_sources(found.summary, found.sensors, found.head).positions) == 2


def test_a_response_that_ends_halfway_is_still_a_source():
    raw, truth = mj.simulate.recording(links=[], **SETUP)
    place = truth.attrs["origin"] + [[0, -0.055, 0.035]]
    wave = 30e-9 * np.exp(-0.5 * ((np.arange(100) - 60) / 5) ** 2)
    field = np.outer(mj.lead_field(*geometry(raw), place)[:, 0, 0], wave)
    for onset in mne.find_events(raw)[:150, 0]:
        raw._data[:40, onset : onset + 100] += field
    found = inverse.find_sources(statistics_of(raw), *geometry(raw))
    assert found.reliable.tolist() == [True] * 3
    assert np.linalg.norm(found.positions[2] - place) < 0.003


@pytest.mark.parametrize("evoked", [30e-9, 3000e-9])
def test_no_strength_makes_a_source_or_a_link_of_the_models_error(analyze, evoked):
    """A response 100 times as strong stands out as that of 10,000 times as many trials would."""
    raw, truth = mj.simulate.recording(links=LINKS, evoked=evoked, troubles="patches", **SETUP)
    result = analyze(raw, origin=truth.attrs["origin"] + [0.003, 0.005, -0.003])
    assert result.sizes["source"] == 2 and result["reliable"].all()
    errors = np.linalg.norm(result["position"].values - truth["position"].values, axis=1)
    assert (errors < result["confidence_radius"]).all()
    assert (result["significant"].values == truth["significant"].values).all()


@pytest.mark.parametrize("apart", [0.025, -0.025, 0.04])
def test_a_weak_neighbour_with_a_course_of_its_own_is_a_source(experiment, apart):
    """It has a fifth of the other's size, and responds 60 ms later."""
    places = experiment[1]["position"].values[0] + [[0, 0, 0], [0, apart, 0]]
    raw = mj.simulate.recording(positions=places[:1], links=[], evoked=200e-9, **SETUP)[0]
    sensors, head = geometry(raw)
    wave = 40e-9 * np.exp(-0.5 * ((np.arange(100) - 42) / 4) ** 2)
    field = np.outer(mj.lead_field(sensors, head, places[1:])[:, 0, 1], wave)
    for onset in mne.find_events(raw)[:, 0]:
        raw._data[:40, onset : onset + 100] += field
    found = inverse.find_sources(statistics_of(raw), sensors, head).positions
    assert len(found) == 2 and np.linalg.norm(found - places, axis=1).max() < 0.005


def test_neighbours_at_two_heights_are_told_apart():
    places = np.array([[-0.05, 0.01, 0.092], [-0.052, 0.01, 0.062]])
    raw = mj.simulate.recording(positions=places, links=[], **SETUP)[0]
    sources = inverse.find_sources(statistics_of(raw), *geometry(raw))
    assert sources.reliable.tolist() == [True, True]
    assert np.linalg.norm(sources.positions - places, axis=1).max() < 0.003


def test_the_patterns_are_nearer_the_truth_than_a_wrong_heads(raw, experiment):
    truth, (sensors, head) = experiment[1], geometry(raw)
    wrong = mj.Sphere(head.origin + np.array([0.01, 0.015, -0.01]))
    sources = inverse.find_sources(prepared(raw).summary, sensors, wrong, n_sources=2)

    def fields(head, positions, directions):
        return np.einsum("csk,sk->cs", mj.lead_field(sensors, head, positions), directions)

    def sines(patterns):
        true = fields(head, truth["position"].values, truth["orientation"].values)
        cosines = np.sum(patterns * true, 0) / np.prod(np.linalg.norm([patterns, true], axis=1), 0)
        return np.sqrt(1 - cosines**2)

    modelled = fields(wrong, sources.positions, sources.directions)
    assert (sines(np.asarray(sources.patterns)) < sines(modelled) / 2).all()


def test_a_source_that_barely_passes_is_not_reliable(raw):
    scene = statistics_of(raw), *geometry(raw)
    # The second has about 0.27 of the first one's evidence.
    for weakest, reliable in (0.1, [True, True]), (0.23, [True, False]):
        sources = inverse.find_sources(*scene, options=inverse.SourceOptions(weakest=weakest))
        assert sources.reliable.tolist() == reliable


def test_misuse_names_the_remedy(raw):
    with pytest.raises(mj.InputError, match="at least 4 stimuli"):
        inverse.find_sources(statistics_of(raw, n_groups=3), *geometry(raw))
    with pytest.raises(mj.InputError, match=r"a chance such as 0\.02"):
        options = inverse.SourceOptions(false_alarms=5)
        inverse.find_sources(statistics_of(raw), *geometry(raw), options=options)


def test_no_link_is_significant_while_the_response_holds_more(experiment, analyze):
    places = [*experiment[1]["position"].values, [0, -0.05, 0.08]]
    raw = mj.simulate.recording(positions=places, links=LINKS, **SETUP)[0]
    result = analyze(raw, options=inverse.SourceOptions(most=2, linked=False))
    assert "holds more than these sources" in result.attrs["cautions"]
    assert result["coupled"].any() and not result["significant"].any()

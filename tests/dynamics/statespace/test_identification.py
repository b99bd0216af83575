import jax
import mne
import numpy as np
import pytest
from scipy import linalg, signal
from statsmodels.tsa.api import VAR

import megjax as mj
from benchmarks.harness import compilations
from megjax import dynamics
from megjax.dynamics.links.feedback import uniform_frequency_responses
from tests.dynamics.systems import (
    CHAIN,
    CHAIN_NOISE,
    chain_responses,
    var_correlations,
    var_inverse,
    var_series,
)
from tests.helpers import relative_error

EXACT = var_correlations(CHAIN, CHAIN_NOISE, 24)


@pytest.mark.parametrize("method", ["hankel", "canonical", "var"])
def test_exact_correlations_give_the_direct_links(method):
    model = dynamics.identify_correlations(EXACT, orders=range(1, 11), method=method, loading=0)
    assert model.status == mj.Status.OK
    assert relative_error(mj.impulse_responses(model, 30), chain_responses(30)) < 1e-6
    assert relative_error(model.innovation_cov, CHAIN_NOISE) < 1e-6
    whiteness = dynamics.innovation_correlations(model, EXACT, 6)
    assert np.abs(whiteness[1:]).max() < 1e-6


def test_hankel_marks_orders_without_a_valid_model():
    noisy = np.asarray(mj.correlations(var_series(CHAIN, CHAIN_NOISE, 600), range(24)))
    model = dynamics.identify_correlations(noisy, orders=range(21, 31), method="hankel", loading=0)
    assert not model.valid.all() and np.isinf(model.criterion[~model.valid]).all()
    for a, k, c in zip(*(x[model.valid] for x in model.candidates[:3]), strict=True):
        assert max(np.abs(linalg.eigvals(x)).max() for x in (a, a - k @ c)) < 1


def test_bode_data_match_the_closed_form():
    model, cycles = dynamics.var_model(CHAIN, CHAIN_NOISE), np.fft.rfftfreq(16)
    inverse = var_inverse(CHAIN, cycles)
    expected = (-inverse / np.diagonal(inverse, axis1=1, axis2=2)[..., None] + np.eye(3)).transpose(
        1, 2, 0
    )
    assert (
        relative_error(dynamics.frequency_responses(model, 250 * cycles, sfreq=250), expected)
        < 1e-12
    )
    assert (
        relative_error(jax.jit(uniform_frequency_responses, static_argnums=1)(model, 16), expected)
        < 1e-12
    )


def test_an_unstable_link_in_a_stable_loop_is_detected():
    coefficients = np.array([[[1.1, -0.6], [0.6, 0.2]]])
    assert np.abs(linalg.eigvals(coefficients[0])).max() < 1
    links = dynamics.feedback_links(dynamics.var_model(coefficients, np.eye(2)))
    assert links.stable.tolist() == [[True, False], [True, True]]


def test_delays_lie_between_samples():
    bump = -np.exp(-0.5 * ((np.arange(60) - 30.3) / 4) ** 2)
    found = dynamics.delays(np.array([bump, 0 * bump]), sfreq=1000)
    assert abs(found[0] - 0.0303) < 1e-5 and np.isnan(found[1])


@pytest.fixture(scope="module")
def loop():
    """Low-passed series with a slow link and a fast return, in units far apart."""
    links = [mj.simulate.Link(0, 1, 0.030), mj.simulate.Link(1, 0, 0.006, 0.002, -0.3)]
    series = mj.simulate.coupled_series(links, n_times=100_000)
    units = np.array([[1e-9], [1e-13]])
    truth = (
        mj.simulate.link_responses(links, n_series=2, n_lags=100, sfreq=1000)
        * (units / units.T)[..., None]
    )
    return units * signal.sosfilt(signal.butter(4, 0.5, output="sos"), series), truth


def test_identify_recovers_a_loop_in_its_own_units(loop):
    series, truth = loop
    model = mj.identify(series, n_blocks=50, orders=range(2, 31))
    responses = np.asarray(mj.impulse_responses(model, 100))
    assert model.valid.all()
    assert relative_error(responses[1, 0], truth[1, 0]) < 0.15
    assert relative_error(responses[0, 1], truth[0, 1]) < 0.2
    assert not responses[..., 0].any() and not responses[[0, 1], [0, 1]].any()
    for spoilt, status in (series * [[1], [0]], "DEGENERATE"), (series * np.nan, "NOT_FINITE"):
        failed = mj.identify(spoilt, n_blocks=50, orders=range(2, 31))
        assert failed.status == mj.Status[status] and np.isnan(failed.gain).all()


def test_new_values_and_a_loop_over_orders_trace_nothing(loop):
    series = loop[0][:, :2000]

    def run(order):
        mj.impulse_responses(mj.identify(order * series, n_blocks=16, orders=[order]), 20)
        mj.correlations(series, np.arange(40) + order % 5)

    run(2)
    with compilations() as traces:
        for order in range(3, 31):
            run(order)
    assert not traces


def test_the_var_baseline_agrees_with_statsmodels():
    series = var_series(CHAIN, CHAIN_NOISE, 20000)
    model = mj.identify(series, n_blocks=8, method="var", loading=0)
    theirs = VAR(series.T).fit(maxlags=8, ic="aic")
    assert model.order == theirs.k_ar
    expected = mj.impulse_responses(dynamics.var_model(theirs.coefs, theirs.sigma_u), 30)
    assert relative_error(mj.impulse_responses(model, 30), expected) < 2e-3


def test_bootstrap_spread_matches_that_of_fresh_data():
    def peak(model):
        return mj.impulse_responses(model, 4)[1, 0, 2]

    runs = [var_series(CHAIN, CHAIN_NOISE, 8000, seed) for seed in range(100)]
    peaks = [peak(mj.identify(run, n_blocks=6, orders=[7])) for run in runs]
    models = dynamics.bootstrap(runs[0], jax.random.key(0), order=7, n_blocks=6, n_resamples=200)
    resampled = jax.vmap(peak)(models)
    assert 0.75 < np.std(resampled) / np.std(peaks) < 1.33
    assert abs(np.mean(resampled) - peaks[0]) < 0.3 * np.std(peaks)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((5000, 2), {}, "time as the last axis"),
        ((2, 100), {}, "half as many blocks"),
        ((2, 5000), {"method": "n4sid"}, "choose one of"),
        ((2, 5000), {"orders": [0]}, "allow 1 to 120"),
        ((2, 5000), {"orders": range(1, 2000)}, "GB of memory"),
        ((151, 5000), {}, "GB of memory"),
    ],
)
def test_bad_calls_name_the_remedy(shape, options, message):
    with pytest.raises(mj.InputError, match=message):
        mj.identify(np.ones(shape), **options)


def test_a_response_has_gradients_in_the_series_and_in_a_sources_position():
    rng = np.random.default_rng(0)
    sensors = mj.forward.arrays.magnetometers(*mj.forward.arrays.helmet_sites(24, origin=[0, 0, 0]))
    head, places = (
        mj.Sphere([0, 0, 0]),
        np.array([[0.05, 0, 0.03], [-0.05, 0, 0.03], [0, 0.05, 0.04]]),
    )

    def patterns(positions):
        return mj.lead_field(sensors, head, positions) @ np.array([1.0, 1.0, 0.0])

    field = patterns(places) @ (1e-8 * var_series(CHAIN, CHAIN_NOISE, 2000))
    field = np.asarray(field) + 1e-14 * rng.standard_normal(field.shape)

    def response(field, positions):
        series = mj.inverse.source_filters(patterns(positions), 1e-28 * np.eye(24)) @ field
        return mj.impulse_responses(mj.identify(series, n_blocks=5, orders=[3, 7]), 4)[1, 0, 2]

    both = jax.jit(jax.value_and_grad(response, (0, 1)))
    slopes = both(field, places)[1]
    for step in (
        (1e-17 * rng.standard_normal(field.shape), 0),
        (0, 1e-6 * rng.standard_normal((3, 3))),
    ):
        ahead, behind = (
            both(field + sign * step[0], places + sign * step[1])[0] for sign in (1, -1)
        )
        expected = sum(np.sum(slope * part) for slope, part in zip(slopes, step, strict=True))
        assert abs((ahead - behind) / 2 / expected - 1) < 0.01


def test_invalid_orders_do_not_spoil_the_gradient_of_the_others():
    tensor = np.asarray(mj.correlations(var_series(CHAIN, CHAIN_NOISE, 300), range(10)))

    @jax.jit
    def total(size):
        scaled = tensor * size ** np.arange(10)[:, None, None]
        found = dynamics.identify_correlations(scaled, orders=range(2, 15), method="hankel")
        return found.criterion.sum(where=found.valid), found.valid

    slope, valid = jax.grad(total, has_aux=True)(0.99)
    assert valid.any() and not valid.all()
    assert slope == pytest.approx(float(total(0.99 + 1e-7)[0] - total(0.99 - 1e-7)[0]) / 2e-7, 1e-4)


@pytest.mark.parametrize("people", [(0, 1), (4, 7)])
def test_a_low_pass_does_not_draw_a_link_to_the_first_lags(shared, people):
    trials = np.float64(np.load(shared / "data/meg_trials/ten_people.npy")[list(people), :40])
    trials = (trials / trials.std(axis=(1, 2), keepdims=True)).swapaxes(0, 1)
    trials[:, 1, 8:] += 0.7 * trials[:, 0, :-8]
    trials = mne.filter.filter_data(trials[..., 8:], 600.0, None, 40)
    responses = mj.impulse_responses(mj.identify(trials, n_blocks=30), 60)
    assert abs(dynamics.delays(responses)[1, 0] - 8) < 0.5

"""Half-samples and their mixtures, against closed forms and the plain bootstrap."""

import jax
import numpy as np

import megjax as mj
from megjax import dynamics
from megjax.dynamics.inference.intervals import _angle, _turn
from megjax.dynamics.inference.resampling import N_HALVES, draw_mixtures, half_samples
from tests.helpers import relative_error

KEY = jax.random.key(0)


def test_a_sum_scatters_over_the_halves_as_over_endless_resamples():
    weights = np.asarray(half_samples(KEY, N_HALVES, 100)) - 1
    assert (weights.T @ weights == N_HALVES * np.eye(100)).all() and not weights.sum(axis=0).any()


def test_mixtures_keep_the_mean_the_covariance_and_the_share_that_fails():
    values = np.random.default_rng(0).exponential(size=(N_HALVES, 3)) @ np.tri(3)
    values[::4], valid = np.nan, np.arange(N_HALVES) % 4 > 0
    mixtures = draw_mixtures(KEY, valid, 200 * N_HALVES, float)
    found = np.asarray(mixtures.of(values))
    assert (np.isfinite(found) == mixtures.usable).all() and mixtures.usable.mean() == 0.75
    found = found[:, mixtures.usable]
    assert relative_error(found.mean(axis=1), values[valid].mean(axis=0)) < 0.01
    assert relative_error(np.cov(found), np.cov(values[valid].T, bias=True)) < 0.04


def test_a_turn_rises_with_the_angle_and_gives_it_back():
    angles = np.linspace(-3.14, 3.14, 101)
    turns = _turn(1e-13 * np.exp(1j * angles))
    assert (np.diff(turns) > 0).all() and relative_error(_angle(turns), angles) < 1e-12


def test_the_band_is_as_wide_as_that_of_the_plain_bootstrap():
    link = mj.simulate.Link(0, 1, 0.03, 0.008)
    series = mj.simulate.coupled_series([link], n_times=12_000, sfreq=250.0)
    measured = dynamics.measure_series(series, sfreq=250.0, n_blocks=16, prefilter=False)
    model = dynamics.identify_correlations(measured)
    unsmoothed = dynamics.AssessOptions(clear=np.inf)
    found = dynamics.assess_links(measured, model, n_resamples=1000, options=unsmoothed)
    models = dynamics.bootstrap(series, order=int(model.order), n_blocks=16, n_resamples=1000)
    plain = jax.vmap(lambda one: mj.impulse_responses(one, 16)[1, 0])(models)
    ours = np.ptp(found.intervals.responses[:, 1, 0, :16], axis=0).sum()
    assert abs(ours / np.ptp(np.percentile(plain, [2.5, 97.5], axis=0), axis=0).sum() - 1) < 0.1

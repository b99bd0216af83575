import control
import numpy as np
from scipy import linalg, signal

import megjax as mj
from megjax import dynamics
from tests.dynamics.systems import (
    CHAIN,
    CHAIN_NOISE,
    chain_responses,
    var_correlations,
    var_inverse,
)
from tests.helpers import relative_error

CYCLES = (np.arange(128) + 0.5) / 256
CORRELATED = CHAIN_NOISE + 0.3 * (1 - np.eye(3))


def test_dtf_pdc_and_coherence_match_their_definitions():
    found = dynamics.spectral_measures(dynamics.var_model(CHAIN, CORRELATED), CYCLES)
    inverse = var_inverse(CHAIN, CYCLES)
    closed = np.linalg.inv(inverse)
    spectrum = closed @ CORRELATED @ closed.conj().mT
    own = np.sqrt(np.diagonal(spectrum, axis1=1, axis2=2).real)
    for ours, expected in (
        (found.dtf, np.abs(closed) / np.linalg.norm(closed, axis=2, keepdims=True)),
        (found.pdc, np.abs(inverse) / np.linalg.norm(inverse, axis=1, keepdims=True)),
        (found.coherence, np.abs(spectrum) / own[:, None] / own[:, :, None]),
    ):
        assert np.abs(ours - expected.transpose(1, 2, 0)).max() < 1e-9


def test_granger_causality_of_two_series_matches_the_closed_form():
    own, driver, link = 0.4, 0.8, 0.7
    model = dynamics.var_model(np.array([[[driver, 0], [link, own]]]), 1e-26 * np.eye(2))
    middle = 1 + driver**2 + link**2
    expected = np.log((middle + np.sqrt(middle**2 - 4 * driver**2)) / 2)
    assert (
        np.abs(dynamics.granger_causality(model) - np.array([[0, 0], [expected, 0]])).max() < 1e-9
    )
    spectrum = np.log(1 + link**2 / np.abs(1 - driver * np.exp(2j * np.pi * CYCLES)) ** 2)
    assert np.abs(dynamics.spectral_measures(model, CYCLES).granger[1, 0] - spectrum).max() < 1e-9


def test_conditional_granger_causality_matches_long_regressions():
    tensor = var_correlations(CHAIN, CORRELATED, 81)
    covariance = np.block(
        [[tensor[j - i] if j >= i else tensor[i - j].T for j in range(81)] for i in range(81)]
    )
    expected = np.zeros((3, 3))
    for target, source in np.argwhere(1 - np.eye(3)):
        past = [row for row in range(3, 243) if row % 3 != source]
        seen = covariance[target, past]
        error = tensor[0, target, target] - seen @ np.linalg.solve(
            covariance[np.ix_(past, past)], seen
        )
        expected[target, source] = np.log(error / CORRELATED[target, target])
    model = dynamics.var_model(CHAIN, CORRELATED)
    assert np.abs(dynamics.granger_causality(model) - expected).max() < 1e-9
    assert abs(expected[2, 0]) < 1e-12 < expected[2, 1]
    # Geweke's decomposition: the spectrum's mean is the measure in time.
    assert (
        np.abs(dynamics.spectral_measures(model, CYCLES).granger.mean(axis=-1) - expected).max()
        < 1e-6
    )


def test_reduction_removes_cancelling_poles():
    links = dynamics.feedback_links(dynamics.var_model(CHAIN, CHAIN_NOISE))
    small = dynamics.reduce_link(*(part[1, 0] for part in links[:3]), tolerance=1e-5)
    assert small.order == 2
    poles = linalg.eigvals(small.transition[:2, :2])
    assert np.abs(np.sort(poles.real) - [0, 0.3]).max() < 1e-6
    assert dynamics.reduce_link(*(part[2, 0] for part in links[:3])).order == 0


def test_reduction_keeps_its_bound_and_agrees_with_python_control():
    rng = np.random.default_rng(0)
    a, b, c = rng.standard_normal((9, 9)), rng.standard_normal(9), rng.standard_normal(9)
    a *= 0.85 / np.abs(linalg.eigvals(a)).max()
    full = control.ss(a, b[:, None], c, 0, dt=1)
    reached, seen = (
        control.dlyap(x, np.outer(y, y), method="scipy") for x, y in ((a, b), (a.T, c))
    )
    values = np.sqrt(np.sort(linalg.eigvals(reached @ seen).real)[::-1])
    root = linalg.cholesky(reached, lower=True)
    balanced = control.similarity_transform(
        full, root @ linalg.svd(root.T @ seen @ root)[0], inverse=True
    )
    circle = np.exp(2j * np.pi * CYCLES)
    for order in 2, 4, 6:
        small = dynamics.reduce_link(a, b, c, order=order)
        assert relative_error(small.hankel_values, values) < 1e-8
        ours = control.ss(small.transition, small.input[:, None], small.output, 0, dt=1)(circle)
        assert np.abs(ours - full(circle)).max() <= small.error_bound
        theirs = control.model_reduction(balanced, range(order, 9), method="truncate")
        assert relative_error(ours, theirs(circle)) < 1e-8
    assert dynamics.reduce_link(2 * a, b, c).status == mj.Status.NO_VALID_MODEL


def test_waveforms_are_predicted_through_the_links():
    first = 1e-8 * np.exp(-0.5 * ((np.arange(80) - 15) / 3) ** 2)
    second = signal.lfilter(chain_responses(80)[1, 0], 1, first)
    found = dynamics.predict_waveforms(
        dynamics.var_model(CHAIN, CHAIN_NOISE), np.array([first, second, first])
    )
    assert relative_error(found.waveforms[1, 0], second) < 1e-12
    assert found.error[1, 0] < 1e-20 and abs(found.error[2, 0] - 1) < 1e-12

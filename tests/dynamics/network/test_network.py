"""The link model, on series whose links, noise and mixing are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import signal

import megjax as mj
from megjax import dynamics
from megjax.dynamics import Rejection
from megjax.dynamics.network import descent, model, spectra
from tests.dynamics.systems import var_series
from tests.helpers import relative_error

Link = mj.simulate.Link
SFREQ, N_TIMES = 250.0, 30_000
LINK = Link(0, 1, 0.03, 0.006, 0.6)


def series(links, n_series=2, seed=0):
    size = {"n_series": n_series, "n_times": N_TIMES, "sfreq": SFREQ}
    return np.array(mj.simulate.coupled_series(links, seed=seed, **size))


def noisy(rows, ratios):
    """Add other tissue: series of the same colour, of so many times each one's power."""
    other = series([], len(rows), seed=99)
    return rows + other * (np.sqrt(ratios) * rows.std(axis=1) / other.std(axis=1))[:, None]


def measure(rows, noise=None):
    measured = dynamics.measure_series(rows, sfreq=SFREQ)
    if noise is None:
        return measured
    shares = np.tile(np.diag(np.broadcast_to(noise, len(rows))), (2, 1, 1))
    return dynamics.remove_noise(measured, mj.timeseries.NoiseShares(np.array([0, 0.5]), shares))


def fit(rows, noise=None, **options):
    return dynamics.fit_network(measure(rows, noise), **options)


def links_of(network):
    """Return each significant link as (source, target)."""
    return sorted((int(j), int(i)) for i, j in np.argwhere(network.significant))


def test_the_coherency_is_scipys():
    rows = series([LINK])
    found = fit(rows).fits.observed.spectra.coherency[1, 0]
    rows = np.asarray(measure(rows).series)  # Its prefilter keeps the frames' edges from leaking.
    frames = {"window": "boxcar", "nperseg": 2 * (len(found) + 1), "noverlap": 0}
    cross = signal.csd(rows[0], rows[1], **frames)[1]
    expected = cross / np.sqrt(signal.welch(rows, **frames)[1].prod(axis=0))
    assert relative_error(found, expected[1:-1]) < 0.05


def test_the_written_slopes_are_the_automatic_ones():
    rng, options = np.random.default_rng(0), dynamics.NetworkOptions()
    observed = fit(series([LINK], 3), 0.2).fits.observed
    data = model.prepare(observed.spectra, observed.noise, options)
    slots = model.Slots(*map(jnp.array, ([1, 2, 0, 1], [0, 1, 1, 0], [True, True, True, False])))
    flat, unravel = ravel_pytree(model.no_links(3, 4, float)[1])
    flat = 0.2 * rng.standard_normal(flat.shape)
    local = jax.jit(descent.linearise)(slots, unravel(flat), data, options)

    def cost(flat):
        return jnp.sum(model.residuals(slots, unravel(flat), local.roughness, data, options) ** 2)

    assert relative_error(-2 * local.downhill, jax.jit(jax.grad(cost))(flat)) < 1e-8


def test_a_bump_is_the_transform_of_a_gaussian():
    bell = np.exp(-0.5 * ((np.arange(128) - 9.3) / 2.1) ** 2)
    expected = np.fft.rfft(bell / bell.sum())[1:-1]
    assert relative_error(spectra.bump(np.array(9.3), np.array(2.1), 63), expected) < 1e-4


def test_a_link_is_found_in_series_that_are_mostly_other_tissue():
    rows = noisy(series([LINK]), np.array([4, 4]))
    found = fit(rows)
    assert links_of(found) == [(0, 1)] and found.status == mj.Status.OK
    assert found.coupled.tolist() == [[False, True], [True, False]]
    assert found.rejection[0, 1] == Rejection.OPPOSITE
    assert abs(found.peaks.delay[1, 0, 0] - 0.03) < 0.004
    # Series alone show a fifth of the gain, and say that it is at least so much.
    assert found.gain_open[1, 0] and 0.05 < found.gain_low[1, 0] < 0.6 < found.gain_high[1, 0]


@pytest.mark.parametrize("share", [0.05, 0.15])
def test_known_noise_closes_the_gain_round_the_truth(share):
    found = fit(noisy(series([LINK]), np.full(2, share / (1 - share))) * [[1e-9], [1e-6]], share)
    low, gain, high = (x[1, 0] / 1e3 for x in (found.gain_low, found.gain, found.gain_high))
    assert not found.gain_open[1, 0] and low < 0.6 < high < 2 * low and abs(gain - 0.6) < 0.08


def test_the_strength_is_the_share_that_least_squares_predicts():
    rows = noisy(series([LINK]), np.array([1, 1]))
    past = np.column_stack([np.roll(rows[0], lag) for lag in range(-10, 30)])
    left = np.linalg.lstsq(past, rows[1])[1][0]
    assert fit(rows).strength[1, 0] == pytest.approx(1 - left / np.sum(rows[1] ** 2), rel=0.2)


def test_a_link_of_the_detectable_strength_is_seen():
    unlinked, full = fit(series([])), fit(series([LINK]))
    assert not unlinked.coupled.any() and unlinked.gain[1, 0] == 0
    assert 0.001 < unlinked.detectable[1, 0] < 0.03
    gain = LINK.gain * np.sqrt(unlinked.detectable[1, 0] / full.strength[1, 0])
    assert fit(series([LINK._replace(gain=float(gain))])).coupled[1, 0]


def test_both_peaks_of_a_link_are_listed():
    found = fit(series([Link(0, 1, 0.016, 0.003, 0.4), Link(0, 1, 0.052, 0.006, -0.5)]), 0.0)
    assert np.abs(found.peaks.delay[1, 0, :2] - np.array([0.016, 0.052])).max() < 0.002
    assert np.abs(found.peaks.gain[1, 0, :2] - np.array([0.4, -0.5])).max() < 0.1
    assert np.isnan(found.peaks.delay[1, 0, 2:]).all()


@pytest.mark.parametrize(
    "links",
    [
        [Link(0, 1, 0.016, 0.004), Link(1, 2, 0.028, 0.004)],
        [Link(0, 1, 0.016, 0.004), Link(0, 2, 0.04, 0.004)],
        [Link(0, 2, 0.016, 0.004), Link(1, 2, 0.028, 0.004)],
        [Link(0, 1, 0.016, 0.004, 0.6), Link(1, 0, 0.036, 0.004, 0.5)],
    ],
    ids=["chain", "fork", "collider", "loop"],
)
def test_networks_of_noisy_series_are_exactly_right(links):
    found = fit(noisy(series(links, 3), np.full(3, 0.25)), 0.2)
    assert links_of(found) == sorted(link[:2] for link in links)


def test_a_loop_amid_other_tissue_has_both_its_links():
    """Its real part, a hump and a trough, could also be rough tissue."""
    loop = [Link(0, 1, 0.02, 0.006, 0.4), Link(1, 0, 0.032, 0.006, 0.32)]
    assert links_of(fit(noisy(series(loop, seed=2), np.array([2, 2])))) == [(0, 1), (1, 0)]


@pytest.mark.parametrize(("size", "lag"), [(1, 0.0015), (3, 0.0005)])
def test_a_broad_hump_that_two_series_share_a_little_apart_is_no_loop(size, lag):
    """So muscle reaches two places of an EEG."""
    rows, cycles = noisy(series([]), np.array([1, 1])), np.fft.rfftfreq(N_TIMES, 1 / SFREQ)
    hump = size * np.exp(-(((cycles - 30) / 13) ** 4)) * np.fft.rfft(series([], seed=50)[0])
    shared = np.fft.irfft(hump * np.exp(-2j * np.pi * cycles * np.array([[0], [lag]])))
    found = fit(rows + shared, 0.5)
    assert found.coupled[1, 0] and not found.significant.any()


def test_the_gain_of_a_sharp_link_is_taken_where_its_sender_is_quiet():
    rows = series([Link(0, 1, 0.016, 0.002, 0.6)])
    noise = 0.55 * rows.std(axis=1)[:, None] * np.random.default_rng(1).normal(size=rows.shape)
    shares = dynamics.white_noise(rows + noise, noise.var(axis=1) / (rows + noise).var(axis=1))
    found = dynamics.fit_network(dynamics.remove_noise(measure(rows + noise), shares))
    assert found.gain_low[1, 0] < 0.6 < found.gain_high[1, 0] < 2 * found.gain_low[1, 0]
    assert found.shape_only[1, 0]  # At high frequencies the noise still flattens its peak.


def test_a_very_noisy_driver_makes_no_link_between_its_targets():
    for seed in range(5):
        rows = series([Link(0, 1, 0.012, 0.004, 1.5), Link(0, 2, 0.032, 0.004, 1.5)], 3, seed)
        rows[0] += 2 * rows[0].std() * np.random.default_rng([seed, 1]).standard_normal(N_TIMES)
        measured = dynamics.remove_noise(measure(rows), dynamics.white_noise(rows, [0.75, 0, 0]))
        assert links_of(dynamics.fit_network(measured)) == [(0, 1), (0, 2)]


def test_a_share_of_a_third_series_does_not_lend_its_link():
    rows = series([LINK], 3)
    rows[2] += 0.2 * rows[1]
    found = fit(rows * [[1], [1e3], [1e-3]])
    assert found.coupled[2, 0] and found.rejection[2, 0] == Rejection.THIRD
    assert links_of(found) == [(0, 1)]


def test_no_link_skips_the_noisy_middle_of_a_chain():
    chain = [Link(0, 1, 0.012, 0.004, 0.9), Link(1, 2, 0.028, 0.004, 0.9)]
    found = fit(noisy(series(chain, 3), np.array([0, 4, 0])))
    assert found.coupled[2, 0] and set(links_of(found)) <= {(0, 1), (1, 2)}


def test_the_links_of_an_autoregression_ring_on_and_add_no_other():
    taps = np.zeros((2, 3, 3))
    taps[0] = [[0.5, 0, 0], [0.4, 0.3, 0], [0, 0, 0.6]]
    taps[1, 2, 1] = 0.4
    assert links_of(fit(var_series(taps, np.eye(3), N_TIMES))) == [(0, 1), (1, 2)]


def test_a_drive_that_two_unlike_filters_share_is_no_link():
    drives = np.array([[1, 0], [0.6, 0.8]]) @ np.random.default_rng(0).normal(size=(2, N_TIMES))
    poles = [1, -0.9], [1, -0.8, 0.5]
    found = fit(np.array([signal.lfilter([1], *x) for x in zip(poles, drives, strict=True)]))
    assert found.coupled[1, 0] and found.rejection[1, 0] == Rejection.MIXING
    assert not found.significant.any()


def test_a_link_before_the_earliest_lag_is_not_significant():
    rows = series([Link(0, 1, 0.012, 0.003), Link(0, 2, 0.04, 0.004)], 3)
    found = fit(rows, 0.0, earliest=0.02)
    assert links_of(found) == [(0, 2)] and found.rejection[1, 0] == Rejection.TOO_EARLY


def test_a_late_link_widens_the_model_and_the_delay_is_the_pictures_peak():
    measured = measure(noisy(series([LINK._replace(delay=0.1)]), np.array([1, 1])))
    network = dynamics.fit_network(measured)
    wider = dynamics.remove_other_tissue(measured, network)
    assert measured.n_blocks < 0.1 * SFREQ < wider.n_blocks
    for one in measured, wider:
        found = dynamics.assess_links(
            one, dynamics.identify_correlations(one), n_resamples=0, network=network
        )
        assert abs(found.delay[1, 0] - 0.1) < 0.004
    assert abs(np.abs(found.responses[1, 0]).argmax() / SFREQ - found.delay[1, 0]) < 1 / SFREQ


@pytest.mark.slow
def test_many_series_are_fitted_in_neighbourhoods():
    links = [Link(k, k + 1, 0.016 + 0.006 * k, 0.004) for k in range(4)] + [Link(7, 5, 0.03, 0.004)]
    found = fit(noisy(series(links, 8), np.full(8, 0.1)))
    assert len(found.fits.members) == 8 and links_of(found) == sorted(x[:2] for x in links)
    assert found.coupled[2, 0] and not found.coupled[6].any()


def test_mixed_pairs_in_bursts_have_uniform_p_values():
    rng = np.random.default_rng(0)
    rows = signal.lfilter([1], [1, -0.8], rng.standard_normal((100, 3, 4096)))
    rows *= np.exp(rng.standard_normal((100, 1, 32))).repeat(128, axis=-1) ** 0.5
    mixed = (np.eye(2, 3) + rng.uniform(-0.7, 0.7, (100, 2, 3))) @ rows
    found = [fit(pair) for pair in mixed]
    p_values = np.sort([np.asarray(one.chance_p_value)[1, 0] for one in found])
    assert np.abs(p_values - np.linspace(0, 1, 100)).max() < 0.16  # Kolmogorov's 1% point
    assert sum(np.any(one.significant) for one in found) <= 2


def test_series_that_are_not_finite_are_a_status():
    found = fit(jnp.asarray(series([LINK])).at[0, 5].set(np.nan))
    assert found.status == mj.Status.NOT_FINITE and not (found.significant | found.coupled).any()

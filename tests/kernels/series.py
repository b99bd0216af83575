"""The transform test's rows for time series, separation and dynamics."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import megjax as mj
from megjax import dynamics, inverse, separation, timeseries
from megjax.inverse.filters.bands import source_filters
from megjax.inverse.ongoing.linked import lag_parts
from megjax.numerics.tracing import to_host
from tests.dynamics.systems import CHAIN, CHAIN_NOISE, chain_responses, var_correlations, var_series
from tests.kernels.case import Case

SERIES = 1e-13 * var_series(CHAIN, CHAIN_NOISE, 2000)
MIXING = np.array([[1, 0.5, 0.2], [-0.3, 1, 0.4], [0.6, 0.1, 1]])
MIXED = MIXING @ SERIES
LINK = mj.simulate.Link(0, 1, 0.03, 0.008)
LINKED = 1e-13 * np.array(mj.simulate.coupled_series([LINK], n_times=4000, sfreq=250.0))
CYCLES = (0.02, 0.1, 0.25, 0.45)


@functools.cache
def fitted_network():
    """Its fit takes long to compile, so only its own row transforms it, and the others share it."""
    with jax.enable_x64(True):
        found = to_host(dynamics.fit_network(dynamics.measure_series(LINKED.copy(), sfreq=250.0)))
    # Every float that enters a kernel costs a check, and no row reads these.
    unused = "strength", "detectable", "gain", "gain_low", "gain_high", "other"
    return found._replace(**dict.fromkeys(unused))


def flat(*arrays):
    return jnp.concatenate([jnp.ravel(array) for array in arrays])


def correlations(x):
    return 1e13 * flat(
        timeseries.pseudo_correlations(x[:, :9]),
        mj.correlations(x, range(40)),
        mj.correlations(x, [90], good=np.arange(2000) > 9),
    )


def whitening(x):
    white = timeseries.whitener(mj.correlations(x, [0])[0]).matrix * 1e-13
    return flat(
        jnp.sum(white[:, None] * white[..., None], axis=0),
        source_filters(1e7 * x[:, :2], mj.correlations(x, [0])[0]) * 1e-6,
    )


def separated(x):
    parts = mj.sobi(x, [1, 2, 3])
    score = separation.evoked_components(parts, x.reshape(3, 10, 200).transpose(1, 0, 2)).score
    spread = separation.distribution_matrix(parts._replace(mixing=x[:, :3]), parts)
    return flat(
        1e13 * parts.mixing, score, spread, separation.remix_matrix(parts, np.arange(3) < 2)
    )


def riccati(x):
    noise = 1e-26 * jnp.eye(3)
    return dynamics.solve_riccati(
        x, jnp.eye(3)[:2], noise, noise[:2, :2], 0.2 * noise[:, :2]
    ).covariance


def identified(x):
    model = mj.identify(x, n_blocks=5, orders=[3, 6])
    responses = mj.impulse_responses(model, 8)
    lowest = mj.impulse_responses(jax.tree.map(lambda x: x[0], model.candidates), 8)
    return flat(responses, dynamics.delays(responses[1, 0]), 10 * model.criterion, lowest)


def realised(x):
    return mj.impulse_responses(dynamics.identify_correlations(x, orders=[6], method="hankel"), 8)


def measures(x):
    model = dynamics.var_model(x, 1e-26 * CHAIN_NOISE)
    return flat(
        dynamics.granger_causality(model),
        *dynamics.spectral_measures(model, CYCLES),
        dynamics.frequency_responses(model, CYCLES).real,
        dynamics.closed_loop(model, CYCLES).imag,
        dynamics.predict_waveforms(model, SERIES[:, :16]).error,
        dynamics.innovation_correlations(model, 1e-26 * var_correlations(CHAIN, CHAIN_NOISE, 8), 3),
    )


def reduced(x):
    links = dynamics.feedback_links(dynamics.var_model(x, 1e-26 * CHAIN_NOISE))
    small = dynamics.reduce_link(*(part[1, 0] for part in links[:3]), order=2)
    return flat(
        small.hankel_values[:2], jnp.sum(small.output[:, None] * small.transition * small.input)
    )


def resampled(x):
    # Integer draws differ between precisions; the mean over many resamples does not.
    models = dynamics.bootstrap(x, jax.random.key(0), order=6, n_blocks=5, n_resamples=50)
    return models.innovation_cov.mean(axis=0) * 1e13


def recorded(x):
    timing = timeseries.stimulus_timing(np.arange(20, 2000, 50), x.shape, sfreq=500.0)
    mains = timeseries.find_mains(x, sfreq=500.0, nominal=(50.0,))
    cleaned = timeseries.clean(x, timing, mains=mains).data
    statistics = timeseries.evoked_statistics(cleaned, timing)
    rest = timeseries.fluctuations(cleaned, timing, timeseries.evoked_sums(cleaned, timing).average)
    rows = np.tile(np.eye(2, 3), (len(timing.plan.cycles), 1, 1))
    filters = inverse.BandFilters(rows, None, None, None)
    lags = lag_parts(inverse.lag_sums(cleaned, timing, statistics.average, filters))
    return flat(
        1e13 * lags,
        1e13 * statistics.average,
        1e13 * rest,
        1e26 * statistics.covariance,
        mains / 50,
    )


def assessed(x, network):
    noise = timeseries.NoiseShares(np.array([0.1, 0.3]), np.stack([0.1 * np.eye(2)] * 2))
    filters = inverse.BandFilters(np.stack([np.eye(2, 3), np.eye(2, 3) + 0.1]), None, None, noise)
    measured = dynamics.measure_series(inverse.source_series(x, filters), sfreq=100.0, n_blocks=5)
    measured = dynamics.remove_noise(measured, noise)
    model = dynamics.identify_correlations(measured, orders=[4])
    links = dynamics.assess_links(
        measured, model, n_resamples=40, network=network._replace(fits=None)
    )
    return flat(
        links.responses, links.significant[1, 0], 1e13 * inverse.source_responses(x[:, :9], filters)
    )


def networked(x):
    measured = dynamics.measure_series(x, sfreq=250.0)
    measured = dynamics.remove_noise(measured, dynamics.white_noise(x, 0.02))
    found = dynamics.fit_network(measured)
    rest = dynamics.remove_other_tissue(measured, found).correlations
    sizes = found.gain, found.strength, 30 * found.peaks.delay[..., 0], found.significant
    return flat(*(size[1, 0] for size in sizes), rest[:, 1, 0] / rest[0, 0, 0])


def varying(x):
    onsets, wave = np.arange(20, 1970, 50), 5e-13 * np.hanning(15)
    sizes = np.zeros(2000)
    sizes[onsets + 10] = np.random.default_rng(0).uniform(0, 2, len(onsets))
    x = x + np.convolve(sizes, wave)[:2000]
    timing = timeseries.stimulus_timing(onsets, x.shape, sfreq=500.0)
    average = timeseries.evoked_sums(x, timing).average
    found = dynamics.remove_variation(timeseries.fluctuations(x, timing, average), timing, average)
    return flat(1e13 * found.series, found.amplitude, found.vary)


def controlled(x):
    timing = timeseries.stimulus_timing(np.arange(20, 1970, 50), x.shape, sfreq=500.0)
    significant = np.tri(3, k=-1, dtype=bool)
    links = dynamics.Assessment(**dict.fromkeys(dynamics.Assessment._fields))._replace(
        responses=chain_responses(16), significant=significant, rejection=1 - significant
    )
    responses = 1e-13 * np.tile(np.hanning(timing.plan.length) ** 8, (len(x), 1))
    return dynamics.control_links(links, x, timing, responses).gains[:, 1, 0]


def conditions(x):
    onsets = np.arange(20, 1950, 40) + np.arange(49) % 7
    timing = timeseries.stimulus_timing(onsets, x.shape, sfreq=500.0)
    return timeseries.remove_conditions(x, timing, onsets, np.arange(49) % 2)


def compared(x, network):
    measured = dynamics.measure_series(x, sfreq=250.0)
    found = dynamics.compare_links(measured, np.arange(4000) // 250 % 2, network=network)
    return flat(found.links.response.value[:, 1, 0], found.links.gain.value[:, 1, 0])


def over_people(x):
    responses = 1e13 * x[:, :40].reshape(6, 2, 2, 5)
    means = dynamics.group_links(responses, np.full((6, 2, 2), 0.004), sfreq=500.0).means
    change = dynamics.compare_people(responses[:3, 0, 1], responses[3:, 0, 1]).estimate
    return flat(means.response.high, change.value)


def case(covers, f, x, network=False, **options):
    def build():
        if not network:
            return f, x
        # A copy, since JAX remembers the precision of an array that it captured.
        return functools.partial(f, network=jax.tree.map(np.array, fitted_network())), x

    return Case(tuple(covers.split()), build, **options)


CASES = {
    "correlations": case("correlations pseudo_correlations", correlations, SERIES),
    "remove_mains": case(
        "remove_mains", lambda x: timeseries.remove_mains(x, 50.0, sfreq=500.0), SERIES
    ),
    "periodic": case(
        "remove_periodic",
        lambda x: timeseries.remove_periodic(x),
        SERIES + 1e-12 * np.sin(np.arange(2000)),
        differentiable=False,
    ),
    "conditions": case("remove_conditions", conditions, SERIES),
    "statistics": case(
        "find_mains clean evoked_sums evoked_statistics fluctuations lag_sums",
        recorded,
        SERIES + 1e-12 * np.sin(2 * np.pi * 50.1 * np.arange(2000) / 500),
    ),
    "assessment": case(
        "source_series source_responses measure_series remove_noise assess_links",
        assessed,
        SERIES,
        network=True,
        slopes=0.05,
    ),
    "network": case("fit_network remove_other_tissue", networked, LINKED, float32=1e-2, step=1e-3),
    "variation": case("remove_variation", varying, SERIES, differentiable=False, float32=3e-3),
    "control": case("control_links", controlled, SERIES, differentiable=False, float32=3e-3),
    "comparison": case(
        "compare_links", compared, LINKED, network=True, differentiable=False, float32=2e-2
    ),
    "people": case("group_links compare_people", over_people, SERIES),
    "noise": case("white_noise", lambda x: dynamics.white_noise(x, 0.01).shares, SERIES),
    "whitener": case("whitener source_filters", whitening, MIXED),
    "sobi": case(
        "sobi evoked_components distribution_matrix remix_matrix",
        separated,
        MIXED,
        float32=3e-3,
        step=1e-4,
    ),
    "joint diagonalisation": case(
        "joint_diagonalize",
        lambda x: (
            mj.joint_diagonalize(x + x.mT, weights=np.arange(1.0, 4), start=np.eye(3)).rotation
        ),
        1e-26 * var_correlations(CHAIN, CHAIN_NOISE, 3),
    ),
    "riccati": case("solve_riccati", riccati, CHAIN.sum(axis=0)),
    "identify": case("identify impulse_responses delays", identified, SERIES),
    "hankel": case(
        "identify_correlations", realised, 1e-26 * var_correlations(CHAIN, CHAIN_NOISE, 10)
    ),
    "measures": case(
        "var_model granger_causality spectral_measures closed_loop "
        "frequency_responses predict_waveforms innovation_correlations",
        measures,
        CHAIN + 0.02,
    ),
    "reduction": case("feedback_links reduce_link", reduced, CHAIN + 0.02, differentiable=False),
    "bootstrap": case("bootstrap", resampled, SERIES, float32=0.02),
}

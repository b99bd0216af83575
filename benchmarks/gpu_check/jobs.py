"""What the check runs. Each job is built in the worker that runs it, from simulations alone."""

import jax
import jax.numpy as jnp
import mne
import numpy as np

import megjax as mj
from benchmarks.instrument_scenes import HEAD, brain
from benchmarks.source_scenes import dipole_field, helmet, random_dipoles
from megjax import dynamics, inverse, timeseries
from tests.kernels import forward, instruments, series
from tests.kernels import inverse as fits
from tests.kernels.case import Case

LINK = mj.simulate.Link(0, 1, 0.03, 0.008)
N_POINTS = 9514


def linked(n_times, n_series=2, sfreq=250.0, seed=0):
    size = {"n_times": n_times, "n_series": n_series, "sfreq": sfreq}
    return np.array(mj.simulate.coupled_series([LINK], seed=seed, **size))


def recording(**options):
    return mj.simulate.recording(sfreq=500.0, rate=4.0, n_stimuli=300, **options)[0]


def noisy_fields(sensors, n_dipoles, count):
    rng = np.random.default_rng(0)
    fields = [dipole_field(sensors, *random_dipoles(rng, n_dipoles)) for _ in range(count)]
    noise = sensors.typical_noise * rng.standard_normal(np.shape(fields))
    return np.transpose(2 * np.array(fields) + noise)


def lead_field():
    sensors = helmet("neuromag")
    return lambda x: mj.lead_field(sensors, HEAD, x), brain(N_POINTS)


def dipole_fits():
    sensors = helmet("neuromag")
    return lambda x: inverse.fit_moving_dipoles(x, sensors, HEAD).gof, noisy_fields(sensors, 1, 200)


def pair_search():
    sensors, grid = helmet("neuromag"), brain(N_POINTS)

    def f(x):
        return inverse.scan_pairs(x, mj.lead_field(sensors, HEAD, grid), grid, sensors=sensors).cost

    return f, noisy_fields(sensors, 2, 1)


def correlations():
    return lambda x: mj.correlations(x, range(101)), np.random.default_rng(0).standard_normal(
        (64, 125_000)
    )


def separation():
    def f(x):
        return mj.sobi(x, mj.fractional_lags(125, 30)).cost

    return f, recording(n_background=200).get_data("meg")


def orders():
    def f(x):
        return mj.identify(x, n_blocks=60, orders=range(2, 31)).criterion

    return f, linked(125_000, sfreq=1250.0)


def resampling():
    def f(x):
        return dynamics.bootstrap(x, order=12, n_blocks=30).innovation_cov.mean(axis=0)

    return f, linked(30_000, 3)


def networks():
    def strength(x):
        return dynamics.fit_network(dynamics.measure_series(x, sfreq=250.0)).strength[1, 0]

    return jax.vmap(strength), np.array([linked(12_000, seed=seed) for seed in range(30)])


def sources():
    raw = recording()
    sensors, head = mj.io.sensors_from_info(raw.info), mj.io.head_from_info(raw.info)
    data = raw.get_data("meg")
    timing = timeseries.stimulus_timing(mne.find_events(raw)[:, 0], data.shape, sfreq=500.0)

    def f(x):
        cleaned = timeseries.clean(x, timing, mains=60.0).data
        statistics = timeseries.evoked_statistics(cleaned, timing, n_lags=100)
        found = inverse.find_sources(statistics, sensors, head, n_sources=2)
        filters = inverse.band_filters(statistics, found, sensors, head)
        tensor = inverse.source_correlations(statistics, filters)
        size = {"sfreq": 500.0, "n_samples": statistics.n_samples, "n_blocks": 25}
        model = dynamics.identify_correlations(dynamics.measure_correlations(tensor, **size))
        return jnp.append(found.positions, mj.impulse_responses(model, 50)[1, 0])

    return f, data


LARGE = {
    "sources and a link, 64 x 37,500": Case((), sources, float32=0.05),
    "link model, 30 pairs": Case((), networks, float32=0.02),
    "lead field, 306 x 9,514": Case((), lead_field),
    "200 dipole fits, 306 channels": Case((), dipole_fits),
    "all pairs of 9,514 points": Case((), pair_search, float32=0.01),
    "correlations, 64 x 125,000": Case((), correlations),
    "sobi, 64 channels, 30 lags": Case((), separation, float32=0.02, float64=0.02),
    "orders 2 to 30, 2 x 125,000": Case((), orders, float32=0.01),
    "1,000 resampled models": Case((), resampling, float32=0.02),
}
KERNELS = LARGE | {
    f"small: {name}": case
    for table in (forward, instruments, fits, series)
    for name, case in table.CASES.items()
}


def links_of(result):
    """Return the significant links' responses, so that another verdict shows as a difference."""
    return (result["impulse_response"] * result["significant"]).values


def analyze(route="beamformer", **scene):
    raw = recording(**scene)
    return lambda: links_of(mj.analyze(raw, route=route, progress=False))


def compare():
    raw, halves = recording(), [(0, 0.125), (0.125, 0.25)]
    return lambda: mj.compare(raw, windows=halves, progress=False)["condition_gain"][:, 1, 0].values


def connect():
    data = linked(12_000)
    return lambda: links_of(mj.connect(data, sfreq=250.0, progress=False))


def group():
    people = [mj.connect(linked(12_000, seed=x), sfreq=250.0, progress=False) for x in range(3)]
    return lambda: mj.group(people, progress=False)["gain"].values[1, 0]


def localize():
    raw = recording()
    evoked = mne.Epochs(raw, mne.find_events(raw), tmin=-0.05, tmax=0.15).average()
    return lambda: mj.localize(evoked, window=(0.01, 0.05), progress=False)["position"].values


def sweep():
    def gain(noise, data):
        model = mj.identify(data[:2] + noise * data[2:], n_blocks=16, orders=[8])
        return {"gain": mj.impulse_responses(model, 32)[1, 0].sum()}

    grid, inputs = {"noise": np.linspace(0, 1, 100)}, {"data": linked(12_000, 4)}
    return lambda: mj.sweep(gain, grid, inputs=inputs, progress=False)["gain"].values


WORKFLOWS = {
    "analyze, 306 channels": lambda: analyze(system="neuromag", n_channels=None),
    "analyze, with interference": lambda: analyze(troubles=["shock", "channels"]),
    "analyze, route honest": lambda: analyze("honest"),
    "compare": compare,
    "connect": connect,
    "group": group,
    "localize": localize,
    "sweep": sweep,
}

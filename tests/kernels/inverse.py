"""The transform test's rows for source fitting."""

import jax.numpy as jnp
import numpy as np
import optax

import megjax as mj
from benchmarks.instrument_scenes import HEAD, brain
from benchmarks.source_scenes import dipole_field, radial_sensors
from megjax import inverse
from megjax.forward.regions import unit_sphere
from tests.kernels.case import Case

SENSORS = radial_sensors(unit_sphere(60))
GRID = brain(30, radius=0.06)
TRUTH = GRID[[3, 26]]


def field(count, n_times):
    rng = np.random.default_rng(0)
    moments = 3e-8 * rng.normal(size=(count, 3, 1)) * (1 + rng.random((count, 1, n_times)))
    clean = dipole_field(SENSORS, TRUTH[:count], moments)
    return clean + 0.01 * clean.std() * rng.normal(size=clean.shape)


def summary(fit):
    return jnp.concatenate([fit.positions.ravel(), 1e6 * fit.moments.ravel(), jnp.ravel(fit.gof)])


def two_dipoles():
    covariance = 1e-28 * (np.eye(60) + 0.2)

    def f(x):
        """The data move the origin and the covariance too, so that all gradients are tested."""
        nudge = x[0, 0] / 1e-12
        head, noise = (
            mj.Sphere(HEAD.origin + 0.01 * nudge),
            covariance + 1e-28 * nudge**2 * np.diag(np.arange(60)),
        )
        options = {"n_dipoles": 2, "start": TRUTH + 0.004, "noise_cov": noise, "n_grid": 60}
        return summary(mj.fit_dipoles(x, SENSORS, head, **options))

    return f, field(2, 2)


def moving():
    return lambda x: summary(inverse.fit_moving_dipoles(x, SENSORS, HEAD, n_grid=60)), field(1, 2)


def given_fit():
    return inverse.DipoleFit(TRUTH[:1], None, None, None)


def confidence():
    return lambda x: inverse.dipole_confidence(given_fit(), x, SENSORS, HEAD).covariance, field(
        1, 2
    )


def bootstrap():
    def f(x):
        return inverse.bootstrap_dipoles(
            given_fit(), x.T[..., None], SENSORS, HEAD, n_resamples=10
        ).samples

    return f, field(1, 6)


def scans():
    gain = np.asarray(mj.lead_field(SENSORS, HEAD, GRID))

    def f(x):
        found = (
            inverse.scan_pairs(x, gain, GRID, block_size=16),
            inverse.rap_music(x, gain, GRID, n_sources=2),
        )
        return jnp.concatenate([summary(found[0]), found[1].positions.ravel()])

    return f, field(2, 5)


def grid_search():
    gain = np.asarray(mj.lead_field(SENSORS, HEAD, GRID))

    def f(x):
        covariance = jnp.sum(x[:, None] * x, axis=-1)
        space = inverse.signal_space(covariance, rank=2)
        found = inverse.scan_dipoles(space, gain, GRID, n_sources=2, criterion="determinant")
        patterns = inverse.dipole_patterns(found, SENSORS, HEAD)
        weights = inverse.pair_filters(covariance, np.array([[0, 1], [5, 3]]))
        return jnp.concatenate([summary(found), 1e6 * patterns.ravel(), weights.ravel()])

    return f, field(2, 5)


def likelihood():
    def f(x):
        """The data move the dipole and the noise too."""
        nudge = x[0, 0] / 1e-12
        noise = 1e-28 * (np.eye(60) + 0.2 + nudge**2 * np.diag(np.arange(60)))
        found = inverse.dipole_likelihood(
            x, SENSORS, HEAD, TRUTH[:1] + 0.01 * nudge, noise_cov=noise
        )
        return jnp.append(jnp.sum(found.residual**2, axis=0), found.log_likelihood)

    return f, field(1, 2)


def explicit():
    def f(x):
        return summary(mj.explicit_sources(x, SENSORS, HEAD, n_sources=1, quadrupoles=False))

    return f, field(1, 1)[:, 0]


def ratios():
    def f(x):
        options = {"n_sources": 2, "method": "pairing", "quadrature": np.ones(60)}
        return inverse.moment_ratios(x, SENSORS, HEAD, **options).mu

    return f, field(2, 1)[:, 0]


def descent():
    def loss(positions, x):
        return inverse.dipole_misfit(x, SENSORS, HEAD, positions)

    def f(x):
        starts = TRUTH[:, None] + 0.01
        found = inverse.optimize(loss, starts, optax.sgd(1e-3), n_steps=3, args=(x,))
        return jnp.append(found.history, loss(TRUTH, x))

    return f, field(1, 2)


def residual_noise():
    residual = field(2, 3)

    def f(origin):
        return inverse.residual_noise(residual, SENSORS, mj.Sphere(origin, radius=0.07))

    return f, np.array(HEAD.origin)


def in_runs():
    """A given source in two runs, of which the second has half the channels."""
    arrays, rng = [SENSORS, SENSORS.mapped(np.eye(60)[:30])], np.random.default_rng(0)
    timing = mj.timeseries.stimulus_timing(np.arange(0, 990, 20), (60, 1000), sfreq=20.0)
    timings = mj.timeseries.shared_timing([timing, timing])
    data = field(1, 1) * rng.standard_normal(1000) + 1e-14 * rng.standard_normal((60, 1000))
    options = mj.inverse.SourceOptions(n_points=60)

    def f(x):
        runs = zip((x, x[:30, ::-1]), timings, strict=True)
        statistics = [mj.timeseries.evoked_statistics(*run) for run in runs]
        pool = mj.inverse.pool_runs(statistics, arrays)
        scene = pool.statistics, TRUTH[:1], pool.sensors, HEAD
        sources = mj.inverse.given_sources(*scene, options=options)
        scene = pool, statistics[1], arrays[1], HEAD
        return mj.inverse.sources_in_run(sources, *scene, options=options).patterns

    return f, data


def evoked_source():
    rng, onsets = np.random.default_rng(0), np.arange(0, 1980, 20)
    timing = mj.timeseries.stimulus_timing(onsets, (60, 2000), sfreq=20.0)
    course = rng.standard_normal(2000) + np.tile(3 * np.hanning(20) ** 4, 100)
    options = inverse.SourceOptions(n_points=60, most=2)  # One source is padding.

    def f(x):
        statistics = mj.timeseries.evoked_statistics(x, timing, n_lags=8)
        sources = inverse.find_sources(statistics, SENSORS, HEAD, n_sources=1, options=options)
        filters = inverse.band_filters(statistics, sources, SENSORS, HEAD)
        tensor = inverse.source_correlations(statistics, filters)
        size = {"sfreq": 20.0, "n_samples": statistics.n_samples, "n_blocks": 2}
        measured = mj.dynamics.measure_correlations(tensor * jnp.eye(2), **size)
        return jnp.append(sources.positions, 1e13 * measured.correlations)

    return f, field(1, 1) * course + 1e-14 * rng.standard_normal((60, 2000))


CASES = {
    "evoked source": Case(
        ("find_sources", "band_filters", "source_correlations", "measure_correlations"),
        evoked_source,
        float32=0.02,
    ),
    "runs": Case(("pool_runs", "given_sources", "sources_in_run"), in_runs, False, float32=0.02),
    "residual noise": Case(("residual_noise",), residual_noise),
    "two dipoles": Case(("fit_dipoles",), two_dipoles, step=1e-4),
    "moving dipoles": Case(("fit_moving_dipoles",), moving, step=1e-4),
    "confidence": Case(("dipole_confidence",), confidence),
    "resampled dipoles": Case(("bootstrap_dipoles",), bootstrap, differentiable=False),
    "scans": Case(("scan_pairs", "rap_music"), scans),
    "grid search": Case(
        ("scan_dipoles", "signal_space", "dipole_patterns", "pair_filters"), grid_search
    ),
    "likelihood": Case(("dipole_likelihood",), likelihood),
    "explicit": Case(("explicit_sources",), explicit, step=1e-4),
    "moment ratios": Case(("moment_ratios",), ratios, differentiable=False, float32=1e-2),
    "descent": Case(("optimize", "dipole_misfit"), descent),
}

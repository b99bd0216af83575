"""On an accelerator, no loop grows with the points, pairs, orders or resamples of a kernel."""

import jax
import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN
from megjax import dynamics, instruments, inverse, timeseries
from megjax.forward import collocation
from megjax.forward.mesh import round_mesh
from megjax.inverse import images
from megjax.numerics.batching import inner_programs
from tests.kernels.inverse import SENSORS, given_fit
from tests.kernels.sides import accelerator_side


def serial_steps(program):
    """Count the operations that follow each other. A loop that ends by its values counts once."""
    return sum(
        1 + equation.params.get("length", 1) * sum(map(serial_steps, inner_programs(equation)))
        for equation in program.eqns
    )


def links(series):
    measured = dynamics.measure_series(series, sfreq=100.0, n_blocks=4)
    model = dynamics.identify_correlations(measured, orders=range(2, len(series) + 2))
    return dynamics.assess_links(measured, model, n_resamples=25 * len(series))


def sources(data, n_points):
    timing = timeseries.stimulus_timing(np.arange(0, 990, 20), data.shape, sfreq=20.0)
    statistics = timeseries.evoked_statistics(data, timing)
    options = inverse.SourceOptions(n_points=n_points)
    return inverse.find_sources(statistics, SENSORS, HEAD, n_sources=1, options=options)


def measures(coefficients):
    model = dynamics.var_model(coefficients, np.eye(coefficients.shape[1]))
    frequencies = np.linspace(0, 0.5, 40 * coefficients.shape[1])
    return dynamics.granger_causality(model), dynamics.spectral_measures(model, frequencies)


def elements(points):
    return collocation._angles(points, *round_mesh(20), False)


def resampled_dipoles(trials):
    return inverse.bootstrap_dipoles(given_fit(), trials, SENSORS, HEAD, n_resamples=len(trials))


# For a size k: a kernel, and the shapes of its arguments.
KERNELS = {
    "lead field": lambda k: (lambda x: mj.lead_field(SENSORS, HEAD, x), (3000 * k, 3)),
    "quadrupoles": lambda k: (
        lambda x: mj.forward.quadrupole_lead_field(SENSORS, HEAD, x),
        (1500 * k, 3),
    ),
    "boundary elements": lambda k: (elements, (100 * k, 3)),
    "correlations": lambda k: (
        lambda x: mj.correlations(x, 500 * np.arange(1, 5 * k)),
        (8, 40_000 * k),
    ),
    "orders": lambda k: (lambda x: mj.identify(x, n_blocks=8, orders=range(1, 5 * k)), (2, 999)),
    "resampled models": lambda k: (
        lambda x: dynamics.bootstrap(x, order=2, n_blocks=4, n_resamples=101 * k),
        (2, 999),
    ),
    "links": lambda k: (links, (4 + 2 * k, 2000)),
    "measures": lambda k: (measures, (2, 3 * k, 3 * k)),
    "sources": lambda k: (lambda x: sources(x, 100 * k), (60, 1000)),
    "moving dipoles": lambda k: (
        lambda x: inverse.fit_moving_dipoles(x, SENSORS, HEAD, n_grid=100 * k),
        (60, 10 * k),
    ),
    "resampled dipoles": lambda k: (resampled_dipoles, (20 * k, 60, 1)),
    "pairs": lambda k: (inverse.scan_pairs, (60, 4), (60, 600 * k, 3), (600 * k, 3)),
    "music": lambda k: (
        lambda *x: inverse.rap_music(*x, n_sources=2),
        *((60, 4), (60, 600 * k, 3), (600 * k, 3)),
    ),
    "grid search": lambda k: (
        lambda *x: inverse.scan_dipoles(*x, n_sources=3),
        *((60, 4), (60, 600 * k, 3), (600 * k, 3)),
    ),
    "minimum norm": lambda k: (
        lambda field, gain: images.minimum_norm(field, SENSORS, gain),
        *((60, 4), (60, 600 * k, 3)),
    ),
    "head coils": lambda k: (
        lambda x: instruments.fit_coils(x, SENSORS, origin=ORIGIN),
        (20 * k, 60),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_the_serial_steps_do_not_grow(name):
    def steps(size):
        function, *shapes = KERNELS[name](size)
        with accelerator_side():
            arrays = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
            return serial_steps(jax.make_jaxpr(function)(*arrays).jaxpr)

    assert steps(3) < 1.05 * steps(1)


def test_the_count_sees_a_loop():
    def steps(count):
        return serial_steps(jax.make_jaxpr(elements)(np.ones((count, 3))).jaxpr)

    assert jax.default_backend() != "cpu" or steps(300) > 2.5 * steps(100)

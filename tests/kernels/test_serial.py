"""On an accelerator, no loop grows with the points, pairs, orders or resamples of a kernel."""

import math

import jax
import numpy as np
import optax
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN
from megjax import dynamics, instruments, inverse, timeseries
from megjax.forward.heads import boundary
from megjax.forward.mesh import round_mesh
from megjax.inverse import images
from megjax.numerics.batching import inner_programs
from tests.kernels.inverse import SENSORS, given_fit
from tests.kernels.sides import accelerator_side
from tests.kernels.test_refusals import ABOVE, HEADS
from tests.kernels.test_transforms import CASES


def serial_steps(program):
    """Count the operations that follow each other. A loop that ends by its values counts once."""
    return sum(
        one_by_one(equation)
        + equation.params.get("length", 1) * sum(map(serial_steps, inner_programs(equation)))
        for equation in program.eqns
    )


def one_by_one(equation):
    """JAX's CUDA library takes the matrices of some operations in turn; each costs many steps."""
    in_turn = equation.primitive.name in ("qr", "householder_product")
    return 10 * math.prod(equation.invars[0].aval.shape[:-2]) if in_turn else 1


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
    return boundary._angles(points, *round_mesh(20), False)


def resampled_dipoles(trials):
    return inverse.bootstrap_dipoles(given_fit(), trials, SENSORS, HEAD, n_resamples=len(trials))


def in_head(kind):
    given = ABOVE, HEADS[kind]()
    return lambda x: (mj.lead_field(*given, x), mj.forward.signed_distance(*given, x))


def descents(starts):
    def loss(positions):
        return inverse.dipole_misfit(np.ones(60), SENSORS, HEAD, positions)

    return inverse.optimize(loss, starts, optax.sgd(1e-3), n_steps=3)


def beamformers(trials, gain):
    windows = {"sfreq": 100, "active": (0.2, 0.4), "control": (0, 0.2)}
    given = trials, SENSORS, gain
    return images.sam(*given, **windows), images.eigenspace_beamformer(*given, n_signals=3)


def information(gain):
    options = {"moment": 1e-8, "region": np.eye(gain.shape[1])[0]}
    return (
        instruments.total_information(gain, 1e-26, **options),
        instruments.resolving_power(gain, 1e-26, **options),
        instruments.lead_field_angles(gain[..., 0]),
    )


def layout(sources):
    scalp = mj.forward.arrays.helmet_sites(len(sources), radius=0.09)[0]
    region = np.eye(len(sources))[0]
    return instruments.optimize_layout(scalp, HEAD, sources, region, n_sensors=3, n_steps=3)


def compared(series):
    measured, halves = dynamics.measure_series(series, sfreq=100.0), np.arange(4000) // 250 % 2
    return dynamics.compare_links(measured, halves, n_resamples=30 * len(series))


def people(responses):
    group = dynamics.group_links(responses, responses[..., 0], sfreq=500.0)
    return group, dynamics.compare_people(responses[::2, 0], responses[1::2, 0])


def coregistered(points):
    ball = round_mesh(2 * len(points))
    scalp, landmarks = (0.09 * ball.vertices, ball.triangles), 0.09 * np.eye(3)
    return instruments.coregister(points, scalp, landmarks, landmarks)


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
    **{kind: lambda k, kind=kind: (in_head(kind), (3000 * k, 3)) for kind in HEADS},
    "dipoles": lambda k: (
        lambda x: mj.fit_dipoles(x, SENSORS, HEAD, n_dipoles=2, n_grid=100 * k),
        (60, 4),
    ),
    "starts": lambda k: (descents, (10 * k, 1, 3)),
    "beamformers": lambda k: (beamformers, (4, 60, 40), (60, 600 * k, 3)),
    "information": lambda k: (information, (60, 600 * k, 3)),
    "layout": lambda k: (layout, (100 * k, 3)),
    "filters of pairs": lambda k: (
        lambda x: inverse.pair_filters(x, np.arange(20 * k).reshape(-1, 2)),
        (60, 60),
    ),
    "separation": lambda k: (lambda x: mj.sobi(x, 100 * np.arange(1, 5 * k)), (4 * k, 4000)),
    "compared links": lambda k: (compared, (4 + 2 * k, 4000)),
    "people": lambda k: (people, (20 * k, 2 * k, 2 * k, 5)),
    "rhythms": lambda k: (
        lambda x: timeseries.rhythms.erd_ers(x, 100, np.linspace(20, 40, 5 * k), baseline=(0, 0.3)),
        (5 * k, 4 * k, 60),
    ),
    "scalp points": lambda k: (coregistered, (40 * k, 3)),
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


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_nor_do_those_of_any_kernel_with_the_members_of_a_batch(name):
    f, x = CASES[name].build()
    batched = jax.vmap(jax.jit(f))
    with accelerator_side():
        few, many = (serial_steps(jax.make_jaxpr(batched)(np.stack([x] * k)).jaxpr) for k in (2, 6))
    assert many < 1.05 * few


def test_the_count_sees_a_loop():
    def steps(count):
        return serial_steps(jax.make_jaxpr(elements)(np.ones((count, 3))).jaxpr)

    assert jax.default_backend() != "cpu" or steps(300) > 2.5 * steps(100)

"""The places that ask `on_cpu`: each side is really traced, and both give the same numbers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, brain
from megjax.numerics import batching, kernel, lapack, on_cpu
from megjax.numerics.compiler import quick_flags
from megjax.numerics.least_squares import in_turn, minimize
from tests.helpers import relative_error
from tests.kernels import series
from tests.kernels.inverse import SENSORS
from tests.kernels.sides import accelerator_side, all_kernels, lower_for_cuda

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="compares with a CPU")


def both_sides(function, *args, run=True):
    """Return a function's program and its value, on the CPU's side and then on the other."""

    def once():
        traced = jax.jit(function).trace(*args)
        return str(traced.jaxpr), traced.lower().compile()(*args)

    own = once()
    with accelerator_side(run=run):
        return own, once()


def test_neither_side_is_given_the_others_trace():
    inner = kernel()(lambda x: jnp.sin(x) if on_cpu() else jnp.cos(x))
    outer = jax.jit(lambda x: inner(x))
    assert outer(0.0) == 0
    cuda = lower_for_cuda(outer, 0.0)
    assert "stablehlo.cosine" in cuda and "stablehlo.sine" not in cuda
    with accelerator_side(run=True):
        assert outer(0.0) == 1
    assert outer(0.0) == 0


def test_private_kernels_are_discovered():
    assert {"megjax.forward.gain._lead_field", "megjax.inverse.dipoles.search.search"} < set(
        all_kernels()
    )


def test_lead_fields_in_small_and_in_large_chunks():
    own, other = both_sides(functools.partial(mj.lead_field, SENSORS, HEAD), brain(2100))
    assert own[0] != other[0] and relative_error(other[1], own[1]) < 1e-12


def test_a_batch_that_exceeds_the_memory_goes_in_chunks(monkeypatch):
    monkeypatch.setattr(batching, "_BUDGET", 3 * 8 * 5 * 5)  # three members' outer products
    rows = np.random.default_rng(0).standard_normal((7, 5))
    own, other = both_sides(lambda x: batching.each(lambda y: jnp.outer(y, y).sum(0), x), rows)
    assert "f64[3,5,5]" in other[0] and "f64[7,5,5]" not in other[0]
    for _, sums in own, other:
        assert relative_error(sums, rows * rows.sum(axis=1, keepdims=True)) < 1e-12


def test_work_that_is_sent_to_the_cpu_of_a_gpu_host_takes_the_cpus_side():
    with accelerator_side():
        assert not on_cpu()
        for device in "cpu", jax.devices("cpu")[0]:
            with jax.default_device(device):
                assert on_cpu()


def test_a_command_sets_no_flag_that_a_gpu_obeys():
    assert all(flag.startswith("--xla_cpu_") for flag in quick_flags().split())


def test_iterations_in_turn_and_in_a_batch():
    def root(square):
        return in_turn(lambda x: minimize(lambda x: x**2 - square, x), jnp.ones(2)).x

    squares = np.array([[1.5, 2], [400, 9], [3, 1e4]])
    own, other = both_sides(jax.vmap(root), squares)
    assert "length=3" in own[0] and "length=3" not in other[0]
    assert relative_error(other[1], own[1]) < 1e-12
    assert relative_error(other[1], np.sqrt(squares)) < 1e-9


def test_resamples_in_turn_and_in_a_batch():
    own, other = both_sides(series.resampled, series.SERIES)
    assert own[0] != other[0] and relative_error(other[1], own[1]) < 1e-9


@pytest.mark.slow
def test_the_link_model_in_turn_and_in_a_batch():
    own, other = both_sides(series.networked, series.LINKED)
    assert own[0] != other[0] and relative_error(other[1], own[1]) < 1e-6


def test_orders_in_turn_and_in_a_batch():
    def criteria(x):
        return mj.identify(x, n_blocks=5, orders=[2, 4, 4, 4, 6, 6, 3]).criterion

    own, other = both_sides(criteria, series.SERIES)
    assert own[0] != other[0] and relative_error(other[1], own[1]) < 1e-9


@pytest.mark.parametrize("shape", [(4, 9, 3), (5, 5), (3, 7)])
def test_q_from_products_is_numpys(shape):
    matrices = np.random.default_rng(0).standard_normal(shape)
    matrices[..., 1] = 0
    own, other = both_sides(lambda x: tuple(lapack.qr(x)), matrices)
    assert " qr[" in own[0] and " qr[" not in other[0]
    assert max(map(relative_error, other[1], np.linalg.qr(matrices))) < 1e-13


def test_factorisations_in_a_loop_and_in_a_batch():
    """The matrices are too small for jaxlib to split over threads, so this cannot deadlock."""

    def everything(a):
        solved = lapack.solve_positive(a, lapack.inv(a))
        return solved * lapack.eigvalsh(a)[..., None] + lapack.pinv(a)

    roots = np.random.default_rng(0).standard_normal((7, 3, 5))
    own, other = both_sides(everything, roots @ roots.mT, run=False)
    assert ("length=7" in own[0]) == lapack._can_deadlock() and "length=7" not in other[0]
    assert relative_error(other[1], own[1]) < 1e-10

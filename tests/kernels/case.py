"""One row of the transform test, and the checks that every row goes through."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from megjax import InputError
from tests.helpers import relative_error
from tests.kernels.calls import mapped_with_calls, with_verdict
from tests.kernels.leaves import Leaves, unreported_refusals, wrong_slopes
from tests.kernels.sides import lower_calls, lower_for_cuda


@dataclass(frozen=True)
class Case:
    """`build()` returns ``(f, x)``: a kernel as a function of one NumPy array at physical scale.

    `f` returns one real array. `covers` names the public kernels that it calls. Unless it is
    `differentiable`, asking for its gradient must raise. `slopes` is the tolerance of each leaf's.
    """

    covers: tuple[str, ...]
    build: Callable
    differentiable: bool = True
    float32: float = 1e-3
    step: float = 1e-6
    float64: float = 1e-5  # between two devices
    slopes: float = 0.02


@functools.cache
def lowered(case):
    """Build a row, and lower for CUDA its accelerator side and the kernels that built it."""
    f, x = lower_calls(case.build)
    lower_for_cuda(jax.jit(f), x)
    return f, x


def check_transforms(case):
    f, x = lowered(case)
    expected = check_gradient(f, x, case.step) if case.differentiable else jax.jit(f)(x)
    assert np.isfinite(expected).all() and np.abs(expected).max() > 0

    if not case.differentiable:
        with pytest.raises(InputError, match="there is no gradient for"):
            jax.eval_shape(jax.grad(lambda x: jnp.sum(f(x))), x)

    other = with_a_loud_source(x) if is_recording(x) else x * 1.001
    batch, calls = mapped_with_calls(case, f, np.stack([other, x]))
    assert relative_error(batch[1], expected) < 1e-6

    with jax.enable_x64(False):
        single = with_verdict(case, case.build()[0])
        # Copies, since JAX remembers the precision of an array that it captured.
        (value, _), (other_value, ok) = single(x.copy()), single(other.copy())
    assert value.dtype == np.float32
    assert relative_error(value, expected) < case.float32
    if ok:
        known = ~np.isnan(batch[0])
        assert relative_error(np.asarray(other_value)[known], batch[0][known]) < case.float32

    assert set(calls) == set(case.covers)
    for name, call in calls.items():
        leaves = Leaves(call)
        assert not wrong_slopes(leaves, case.slopes), name
        assert not unreported_refusals(leaves), name


def is_recording(x):
    return x.ndim > 1 and 1e-20 < np.abs(x).max() < 1e-9


def with_a_loud_source(data):
    """Add one that is a thousand times as large to every channel, and round to float32."""
    rng = np.random.default_rng(5)
    pattern, course = rng.normal(size=(data.shape[-2], 1)), rng.normal(size=data[..., :1, :].shape)
    return (data + 1e3 * data.std() * pattern * course).astype(np.float32).astype(float)


def check_gradient(f, x, step):
    """Compare the gradient with differences, and return ``f(x)``: one compilation gives all."""
    rng = np.random.default_rng(0)
    direction = rng.standard_normal(x.shape) * np.abs(x).mean()

    def score(t, scale):
        value = f(x + t * direction)
        return jnp.sum(rng.standard_normal(value.shape) / scale * value), value

    zero = np.float64(0)
    both = jax.jit(jax.value_and_grad(score, has_aux=True)).lower(zero, zero).compile()
    value = np.asarray(both(zero, zero + 1)[0][1])

    def score_and_slope(t):
        (total, _), slope = both(np.float64(t), np.abs(value).max())
        return total, slope

    along = jax.custom_vjp(lambda t: score_and_slope(t)[0])
    along.defvjp(score_and_slope, lambda slope, cotangent: (slope * cotangent,))
    check_grads(along, (zero,), 1, modes=["rev"], eps=step, rtol=1e-2, atol=1e-5)
    return value

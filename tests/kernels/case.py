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
from tests.kernels.sides import lower_calls, lower_for_cuda


@dataclass(frozen=True)
class Case:
    """`build()` returns ``(f, x)``: a kernel as a function of one NumPy array at physical scale.

    `f` returns one real array. `covers` names the public kernels that it calls. Unless it is
    `differentiable`, asking for its gradient must raise.
    """

    covers: tuple[str, ...]
    build: Callable
    differentiable: bool = True
    float32: float = 1e-3
    step: float = 1e-6
    float64: float = 1e-5  # between two devices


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

    batch = np.asarray(jax.jit(jax.vmap(f))(np.stack([x * 1.001, x])))
    assert relative_error(batch[1], expected) < 1e-6

    with jax.enable_x64(False):
        f, x = case.build()
        single = jax.jit(f)(x.copy())  # JAX remembers the precision of an array that it captured
    assert single.dtype == np.float32
    assert relative_error(single, expected) < case.float32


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
